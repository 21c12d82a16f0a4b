"""Reading item embeddings, one row for each action, from any of the supported formats."""

from pathlib import Path
from typing import Any

import numpy as np

from torchlbc.errors import InputError
from torchlbc.files import checks
from torchlbc.files.arrays import ARCHIVE_READERS, read_archive
from torchlbc.files.columns import columns_of, select_columns
from torchlbc.files.coordinates import find_coordinates
from torchlbc.files.selection import NAME_THEM, Selection, join_names, report_reading, select
from torchlbc.files.table import PARQUET_SUFFIXES, read_table
from torchlbc.files.text import format_suffix
from torchlbc.files.word_vectors import read_word_vectors

_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".vec")
#: A file's matrix, the names of the parts that it came from, and the names of the other parts.
_Reading = tuple[np.ndarray, list[str], list[str]]


def read_embeddings(path: str | Path, columns: Selection = None) -> np.ndarray:
    """Return the embedding of every action, (A, m), and print what was read and what was skipped.

    `columns` names the columns or arrays to use: a name, a range such as "x1..x9", a pattern such
    as "x*", or a list of those. Without a header, the names are the positions from 1.
    float16 and float32 files keep their type. Everything else becomes float64.
    """
    path = checks.readable_file(path, checks.MAX_BINARY_BYTES)
    suffix = path.suffix.lower()
    if format_suffix(path) in _TEXT_SUFFIXES or suffix in PARQUET_SUFFIXES:
        reader = _from_table
    elif suffix in ARCHIVE_READERS:
        reader = _from_archive
    elif suffix == ".npy":
        reader = _from_npy
    else:
        raise InputError(
            f"{path} is not named as a supported format. Save the embeddings as .npy, .parquet, "
            f"{', '.join([*ARCHIVE_READERS, *_TEXT_SUFFIXES])}. Only text may be compressed."
        )
    try:
        matrix, used, skipped = reader(path, columns)
    except InputError as error:
        if str(error).startswith(str(path)):
            raise
        raise InputError(f"In {path}, {error}") from error
    matrix = checked_embeddings(matrix, str(path))
    report_reading(path, f"{len(matrix)}×{matrix.shape[1]}", used, skipped)
    return matrix


def checked_embeddings(values: Any, source: str) -> np.ndarray:
    """Return `values` as a finite matrix of floats (A, m), copied only if its type must change."""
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
    checks.require_count(source, array.size)
    keeps_type = array.dtype.kind == "f" and array.itemsize <= 8
    array = array.astype(array.dtype.newbyteorder("=") if keeps_type else np.float64, copy=False)
    if not np.isfinite([array.min(), array.max()]).all():  # A mask would be as large as the array.
        row, column = np.unravel_index(np.isfinite(array).argmin(), array.shape)
        raise InputError(
            f"{source} has {array[row, column]} at row {row}, column {column} (counted from 0). "
            "Replace it with a finite number."
        )
    return array


def _from_table(path: Path, selection: Selection) -> _Reading:
    table = read_word_vectors(path) if format_suffix(path) in (".txt", ".vec") else None
    if table is None:
        table = read_table(path)
    elif selection is None:  # The first column holds the tokens, even if they look like numbers.
        selection = f"2..{table.shape[1]}"
    columns = columns_of(table)
    used = find_coordinates(columns) if selection is None else select_columns(columns, selection)
    skipped = [column.title for column in columns if column not in used]
    skipped += [f"row {number}" for number in table.attrs.get("titles", ())]
    matrix = np.hstack([column.numbers for column in used])
    return matrix, [column.title for column in used], skipped


def _from_npy(path: Path, selection: Selection) -> _Reading:
    """Memory-map the array in copy-on-write mode, so that the file never changes."""
    if selection is not None:
        raise InputError(f"{path} is one array, with no names to choose among. Leave out columns.")
    with checks.reporting_damage(path):
        return np.lib.format.open_memmap(path, mode="c"), ["its one array"], []


def _from_archive(path: Path, selection: Selection) -> _Reading:
    archive = read_archive(path)
    names = list(archive)
    shapes = {name: np.shape(array) for name, array in archive.items() if array is not None}
    contents = join_names(
        [f"{name} ({'×'.join(map(str, shapes.get(name, ())))})" for name in names]
    )
    if selection is not None:
        used = [names[index] for index in select(names, selection)]
    elif "embeddings" in names:
        used = ["embeddings"]
    elif len(names) == 1:
        used = names
    else:
        used = [name for name, shape in shapes.items() if len(shape) == 2]
        if path.suffix.lower() == ".mat":  # MATLAB gives scalars and vectors two dimensions too.
            used = [name for name in used if 1 not in shapes[name]]
        if len(used) != 1:
            raise InputError(
                f"there is not exactly one matrix among {contents or 'no arrays'}. {NAME_THEM}, "
                "or call the right array 'embeddings'."
            )
    parts = [array for name in used if (array := archive[name]) is not None]
    if len(parts) < len(used):
        raise InputError(
            f"{join_names(used)} holds pickled or other objects, which are not loaded. Save only "
            "arrays of numbers, such as numpy.stack(rows)."
        )
    if len(parts) > 1 and not all(p.ndim in (1, 2) and len(p) == len(parts[0]) for p in parts):
        raise InputError(
            f"the arrays named among {contents} cannot stand side by side. Name arrays that have "
            "one row for each action."
        )
    matrix = np.column_stack(parts) if len(parts) > 1 else parts[0]
    return matrix, used, [name for name in names if name not in used]
