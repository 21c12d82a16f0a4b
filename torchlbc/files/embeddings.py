"""Item embeddings: one row for each action, from any of the supported formats."""

from pathlib import Path
from typing import Any

import numpy as np

from torchlbc.errors import InputError
from torchlbc.files import sizes
from torchlbc.files.arrays import ARCHIVE_READERS, Archive, read_archive, read_npy
from torchlbc.files.coordinates import read_coordinates
from torchlbc.files.selection import NAME_THEM, Reading, Wanted, announce, listed, select
from torchlbc.files.table import PARQUET_SUFFIXES, read_table
from torchlbc.files.text import format_suffix, is_compressed
from torchlbc.files.word_vectors import read_word_vectors

_WORD_VECTORS = (".txt", ".vec")
_TEXT = (".csv", ".tsv", *_WORD_VECTORS)


def read_embeddings(path: str | Path, columns: Wanted = None) -> np.ndarray:
    """e(a) for every action, (A, m). A line on stderr says what was read and what was skipped.

    `columns` names the columns or arrays to use: a name, a range such as "x1..x9", a pattern such
    as "x*", or a list of those. Without a header, the names are the positions from 1.
    float16 and float32 files keep their type. Everything else becomes float64.
    """
    path = sizes.readable_file(path, sizes.MAX_BINARY_BYTES)
    try:
        reading = _read(path, columns)
    except InputError as error:
        if str(error).startswith(str(path)):
            raise
        raise InputError(f"In {path}, {error}") from error
    matrix = checked_embeddings(reading.matrix, str(path))
    announce(path, f"{len(matrix)}×{matrix.shape[1]}", reading.used, reading.skipped)
    return matrix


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
    sizes.require_count(source, array.size)
    keeps_type = array.dtype.kind == "f" and array.itemsize <= 8
    array = array.astype(array.dtype.newbyteorder("=") if keeps_type else np.float64, copy=False)
    if not np.isfinite([array.min(), array.max()]).all():  # A mask would be as large as the array.
        row, column = np.unravel_index(np.isfinite(array).argmin(), array.shape)
        raise InputError(
            f"{source} has {array[row, column]} at row {row}, column {column} (counted from 0). "
            "Replace it with a finite number."
        )
    return array


def _read(path: Path, wanted: Wanted) -> Reading:
    if format_suffix(path) in _WORD_VECTORS and (reading := read_word_vectors(path, wanted)):
        return reading
    suffix = path.suffix.lower()
    if format_suffix(path) in _TEXT or suffix in PARQUET_SUFFIXES:
        return read_coordinates(read_table(path), wanted)
    if suffix in ARCHIVE_READERS:
        return _from_archive(read_archive(path), wanted, is_matlab=suffix == ".mat")
    if suffix != ".npy":
        remedy = "Unpack it, or save" if is_compressed(path) else "Save"
        raise InputError(
            f"{path} is not named as a supported format. {remedy} the embeddings as .npy, "
            f"{', '.join([*ARCHIVE_READERS, *_TEXT])} or .parquet."
        )
    if wanted is not None:
        raise InputError(f"{path} is one array, with no names to choose among. Leave out columns.")
    return Reading(read_npy(path), ["its one array"])


def _from_archive(archive: Archive, wanted: Wanted, is_matlab: bool) -> Reading:
    names = list(archive)
    shapes = {name: () if array is None else array.shape for name, array in archive.items()}
    held = listed([f"{name} ({'×'.join(map(str, shapes[name]))})" for name in names])
    if wanted is not None:
        used = select(names, wanted)
    elif "embeddings" in names or len(names) == 1:
        used = [names.index("embeddings") if len(names) > 1 else 0]
    else:  # MATLAB gives scalars and vectors two dimensions too.
        used = [
            i for i, s in enumerate(shapes.values()) if len(s) == 2 and not (is_matlab and 1 in s)
        ]
        if len(used) != 1:
            raise InputError(
                f"there is not exactly one matrix among {held or 'no arrays'}. {NAME_THEM}, or "
                "call the right array 'embeddings'."
            )
    parts = [array for index in used if (array := archive[names[index]]) is not None]
    if len(parts) < len(used):
        raise InputError(
            f"{listed([names[index] for index in used])} holds pickled or other objects, which are "
            "not loaded. Save only arrays of numbers, such as numpy.stack(rows)."
        )
    if len(parts) > 1 and not all(p.ndim in (1, 2) and len(p) == len(parts[0]) for p in parts):
        raise InputError(
            f"the arrays named among {held} cannot stand side by side. Name arrays that have one "
            "row for each action."
        )
    matrix = np.column_stack(parts) if len(parts) > 1 else parts[0]
    skipped = [name for index, name in enumerate(names) if index not in used]
    return Reading(matrix, [names[index] for index in used], skipped)
