"""A matrix from a Parquet table, read by pyarrow."""

from pathlib import Path
from typing import Any

import numpy as np

from torchlbc.errors import InputError
from torchlbc.files import sizes
from torchlbc.files.columns import Column, Kind, choose, kind_of
from torchlbc.files.ids import is_id_name, without_ids
from torchlbc.files.libraries import explained, optional
from torchlbc.files.rows import SAMPLE_ROWS
from torchlbc.files.selection import NAME_THEM, Reading, Wanted
from torchlbc.files.values import MatrixBuilder


def read_parquet(path: Path, wanted: Wanted) -> Reading:
    parquet = optional("pyarrow.parquet", path)
    with explained("the data"), parquet.ParquetFile(path) as file:
        _require_room(file.metadata)
        sample = next(file.iter_batches(SAMPLE_ROWS), None)
        if sample is None:
            raise InputError("there are no rows. Give one row for each action.")
        index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        columns = [
            Column(position, name, *_kind(_plain(cells)), name in index or is_id_name(name))
            for position, (name, cells) in enumerate(
                zip(sample.schema.names, sample.columns, strict=True)
            )
        ]
        used = choose(columns, wanted)
        numbered = [c for c in columns if c.is_id and _is_numeric(_plain(sample[c.position]).type)]
        table = file.read(list(dict.fromkeys(column.name for column in [*used, *numbered])))

        def numbers(column: Column) -> np.ndarray:
            return _numbers(column, _plain(table[column.name].combine_chunks()))

        matrix = np.hstack([numbers(column) for column in used])
        if wanted is None and np.isfinite(matrix).all():
            ids = {column: numbers(column)[:, 0].astype(np.float64) for column in numbered}
            matrix, used = without_ids(matrix, columns, used, ids, range(1, len(matrix) + 1))
    return Reading.of(matrix, [c.title for c in columns], [c.position for c in used])


def _require_room(metadata: Any) -> None:
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    size = sum(group.total_byte_size for group in groups)
    sizes.require_size("the table", size, sizes.MAX_BINARY_BYTES)
    # Repeated values take next to no bytes, even unpacked.
    chunks = (group.column(index) for group in groups for index in range(group.num_columns))
    sizes.require_count("the table", sum(chunk.num_values for chunk in chunks))


def _plain(cells: Any) -> Any:
    """The values of a categorical or extension column."""
    cells = getattr(cells, "storage", cells)
    return cells.dictionary_decode() if hasattr(cells, "dictionary_decode") else cells


def _is_numeric(type_: Any) -> bool:
    return str(type_).startswith(("int", "uint", "halffloat", "float", "double", "decimal", "bool"))


def _is_text(type_: Any) -> bool:
    return str(type_) in ("string", "large_string", "string_view")


def _is_vector(type_: Any) -> bool:
    return hasattr(type_, "value_type") and _is_numeric(type_.value_type)


def _texts(cells: Any) -> list[str]:
    return [(cell or "").strip() for cell in cells.to_pylist()]


def _kind(cells: Any) -> tuple[Kind, int]:
    if _is_vector(cells.type):
        return Kind.VECTORS, next((len(cell) for cell in cells if cell.is_valid), 0)
    if _is_text(cells.type):
        return kind_of(_texts(cells))
    if str(cells.type) == "bool":
        return Kind.FLAGS, 1
    # Bytes, structs and deeper lists may hold the embeddings, so they are not passed over.
    is_words = str(cells.type).startswith(("date", "time", "null")) or _is_text(
        getattr(cells.type, "value_type", None)
    )
    return Kind.WORDS if is_words else Kind.NUMBERS, 1


def _numbers(column: Column, cells: Any) -> np.ndarray:
    """(A, length)."""
    if _is_text(cells.type):
        builder = MatrixBuilder([column], ",")
        for row, cell in enumerate(_texts(cells), start=1):
            builder.add(row, [""] * column.position + [cell])
        return builder.matrix()
    if not (_is_numeric(cells.type) or _is_vector(cells.type)):
        raise InputError(
            f"column {column.title!r} holds {cells.type}, which is neither numbers nor flat lists "
            f"of them. {NAME_THEM}, or convert it."
        )
    if cells.null_count:
        row = cells.is_null().index(True).as_py() + 1
        raise InputError(f"row {row} of column {column.title!r} is empty. Fill it in.")
    rows = len(cells)
    if _is_vector(cells.type):
        lengths = np.asarray(cells.value_lengths()) if hasattr(cells, "offsets") else column.length
        for row in np.flatnonzero(lengths != column.length)[:1].tolist():
            raise InputError(
                f"row {row + 1} of column {column.title!r} has {len(cells[row])} numbers, but the "
                f"first has {column.length}. {NAME_THEM}, or make the vectors equally long."
            )
        cells = cells.flatten()
    values = cells.to_numpy(zero_copy_only=False).reshape(rows, column.length)
    return values if values.dtype.kind == "f" else values.astype(np.float64)
