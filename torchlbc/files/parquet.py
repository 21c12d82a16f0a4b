"""A table from a Parquet file. Its columns are judged by their text, like those of a CSV file."""

from pathlib import Path
from typing import Any

from torchlbc.errors import InputError
from torchlbc.files import sizes
from torchlbc.files.cells import as_text, decimal_mark
from torchlbc.files.columns import Column, Kind, Table, column_of, is_id_name
from torchlbc.files.libraries import explained, optional
from torchlbc.files.rows import SAMPLE_ROWS


def read_parquet(path: Path) -> Table:
    """Read the table, once its metadata has shown that it is within the limits."""
    parquet = optional("pyarrow.parquet", path)
    with explained("the data"), parquet.ParquetFile(path) as file:
        _require_size(file.metadata)
        stored = file.read()
        if not len(stored):
            raise InputError("there are no rows. Give one row for each action.")
        index = (stored.schema.pandas_metadata or {}).get("index_columns", [])
        columns = [
            _column(position, name, stored[position], name in index or is_id_name(name))
            for position, name in enumerate(stored.column_names)
        ]
        # Without pandas' own metadata, a stored index stays a column that can be named.
        frame = stored.replace_schema_metadata().to_pandas()
    frame.index += 1
    table = Table(frame, columns)
    return table._replace(decimal=decimal_mark(cell for _, cell in table.texts()) or ".")


def _require_size(metadata: Any) -> None:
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
    return column_of(position, name, list(map(as_text, cells[:SAMPLE_ROWS].to_pylist())), is_id)
