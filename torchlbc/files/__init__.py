"""Readers for the files that users bring."""

from torchlbc.files.embeddings import read_embeddings
from torchlbc.files.precision import written_precision

__all__ = ["read_embeddings", "written_precision"]
