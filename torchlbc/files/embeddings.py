"""Item embeddings: one row for each action, from any of the supported formats."""

from pathlib import Path
from typing import Any

import numpy as np

from torchlbc.errors import InputError
from torchlbc.files import arrays, limits
from torchlbc.files.tables import read_table

_CHUNK_NUMBERS = 2**20


def read_embeddings(path: str | Path) -> np.ndarray:
    """e(a) for every action, (A, m), from a .npy, .npz, .pt, .csv or .tsv file.

    float16 and float32 files keep their type. Everything else becomes float64.
    """
    path = limits.readable_file(path, limits.MAX_BINARY_BYTES)
    match path.suffix.lower():
        case ".npy":
            array = arrays.read_npy(path)
        case ".npz":
            array = _the_matrix(path, arrays.read_npz(path))
        case ".pt" | ".pth":
            array = _the_matrix(path, arrays.read_pt(path))
        case ".csv" | ".tsv":
            array = read_table(path)
        case _:
            raise InputError(
                f"{path} is not named as a supported format. Save the embeddings as .npy, .npz, "
                ".pt, .csv or .tsv."
            )
    return checked_embeddings(array, str(path))


def checked_embeddings(values: Any, source: str) -> np.ndarray:
    """`values` as a finite floating-point matrix (A, m), copied only if its type must change."""
    try:
        array = np.asarray(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{source} is not a matrix ({error}). Give a NumPy array (items, dimensions)."
        ) from error
    if array.dtype.kind not in "fiub":
        raise InputError(f"{source} holds values of type {array.dtype}. Give real numbers.")
    if array.ndim != 2 or not array.size:
        raise InputError(
            f"{source} has shape {array.shape}, expected (items, dimensions). "
            "Give one row for each action."
        )
    limits.require_count(source, array.size)
    keeps_type = array.dtype.kind == "f" and array.itemsize <= 8
    array = array.astype(array.dtype.newbyteorder("=") if keeps_type else np.float64, copy=False)
    rows = max(1, _CHUNK_NUMBERS // array.shape[1])
    for start in range(0, len(array), rows):
        finite = np.isfinite(array[start : start + rows])
        if not finite.all():
            row, column = np.argwhere(~finite)[0] + (start, 0)
            raise InputError(
                f"{source} has {array[row, column]} at row {row}, column {column} (counted from "
                "0). Replace it with a finite number."
            )
    return array


def _the_matrix(path: Path, named: dict[str, np.ndarray]) -> np.ndarray:
    if "embeddings" in named:
        return named["embeddings"]
    candidates = [array for array in named.values() if array.ndim == 2 or len(named) == 1]
    if len(candidates) != 1:
        found = ", ".join(f"{name} {array.shape}" for name, array in named.items()) or "no array"
        raise InputError(
            f"{path} holds {found}. Save exactly one matrix, or name the right one 'embeddings'."
        )
    return candidates[0]
