"""A matrix from a Parquet table, read by pyarrow. Cells are judged by their text, as in a CSV."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchlbc.errors import InputError
from torchlbc.files import sizes
from torchlbc.files.columns import Column, Kind, Numbers, column_of, is_id_name
from torchlbc.files.libraries import explained, optional
from torchlbc.files.rows import SAMPLE_ROWS, Row
from torchlbc.files.selection import Reading, Wanted
from torchlbc.files.table import read_columns
from torchlbc.files.values import read_numbers


def read_parquet(path: Path, wanted: Wanted) -> Reading:
    parquet = optional("pyarrow.parquet", path)
    with explained("the data"), parquet.ParquetFile(path) as file:
        _check_size(file.metadata)
        sample = next(file.iter_batches(SAMPLE_ROWS), None)
        if sample is None:
            raise InputError("there are no rows. Give one row for each action.")
        index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        columns = [
            _column(position, name, sample[position], name in index or is_id_name(name))
            for position, name in enumerate(sample.schema.names)
        ]

        def read(used: list[Column]) -> tuple[Numbers, range]:
            table = file.read([column.name for column in used])
            return {c: _numbers(c, table[c.name]) for c in used}, range(1, len(table) + 1)

        return read_columns(columns, wanted, read)


def _check_size(metadata: Any) -> None:
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    size = sum(group.total_byte_size for group in groups)
    sizes.require_size("the table", size, sizes.MAX_BINARY_BYTES)
    # Repeated values take next to no bytes, even unpacked.
    chunks = (group.column(index) for group in groups for index in range(group.num_columns))
    sizes.require_count("the table", sum(chunk.num_values for chunk in chunks))


def _column(position: int, name: str, cells: Any, is_id: bool) -> Column:
    if str(cells.type).startswith(("date", "time", "null")):
        return Column(position, name, Kind.WORDS, is_id)
    # Bytes and structs may hold the embeddings, so they are not passed over.
    if not is_id and any(word in str(cells.type) for word in ("binary", "struct<", "map<")):
        return Column(position, name, Kind.NUMBERS)
    return column_of(position, name, list(map(_text, cells)), is_id)


def _text(cell: Any) -> str:
    value = cell.as_py() if cell.is_valid else ""
    return f"[{', '.join(map(str, value))}]" if isinstance(value, list) else str(value).strip()


def _numbers(column: Column, cells: Any) -> np.ndarray:
    """Sound numbers keep their type. All else is read as text, which names a bad cell."""
    values = cells.to_numpy()
    with suppress(ValueError):  # Lists of unequal lengths.
        values = np.stack(values) if isinstance(values[0], np.ndarray) else values[:, None]
    if values.dtype.kind in "fiub" and np.isfinite(values).all():
        return values if values.dtype.kind == "f" else values.astype(np.float64)
    margin = [""] * column.position
    rows = (Row(number, [*margin, _text(cell)]) for number, cell in enumerate(cells, start=1))
    return read_numbers(rows, [column], ",")[0][column]
