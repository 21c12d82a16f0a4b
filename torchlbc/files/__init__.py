"""Readers for the files that users bring."""

from torchlbc.files.embeddings import read_embeddings
from torchlbc.files.precision import written_precision
from torchlbc.files.text import read_lines
from torchlbc.files.word_vectors import lists_text as lists_text

__all__ = ["read_embeddings", "read_lines", "written_precision"]
