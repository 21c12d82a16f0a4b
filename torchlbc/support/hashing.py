"""Hashes that are the same in every process. Checkpoints hold some, so none may change."""

import hashlib
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch

#: Odd multipliers that spread the bits of a 64-bit number.
MIX = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9], dtype=np.uint64)


def digest(*parts: Any) -> bytes:
    """Return the SHA-256 of some bytes, strings, arrays and tensors, laid end to end."""
    result = hashlib.sha256()
    for part in parts:
        result.update(_bytes_of(part, "surrogatepass"))
    return result.digest()


def hash64(*parts: Any) -> int:
    """Return a signed 64-bit hash, whose collisions are rare enough to ignore."""
    return int.from_bytes(digest(*parts)[:8], signed=True)


def hash32(part: Any) -> int:
    """Return a CRC-32, which is faster, for uses in which a collision does no harm."""
    return zlib.crc32(_bytes_of(part, "replace"))


def path_digest(path: Path) -> str | None:
    """Return the SHA-256 of a file or of a folder's visible entries, or None if it is neither."""
    if path.is_dir():
        entries = sorted(each for each in path.iterdir() if not each.name.startswith("."))
        return digest(*(os.fsencode(f"{each.name}/{path_digest(each)}/") for each in entries)).hex()
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _bytes_of(part: Any, errors: str) -> Any:
    if isinstance(part, torch.Tensor):
        # A contiguous tensor of one entry may have any stride, so the stride is set.
        flat = part.detach().cpu().contiguous().as_strided((part.numel(),), (1,))
        part = flat.view(torch.uint8).numpy()  # NumPy lacks some of torch's types.
    if isinstance(part, np.ndarray):
        return part.tobytes()
    return part.encode(errors=errors) if isinstance(part, str) else part
