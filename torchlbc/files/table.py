"""A path to a table with named columns, and the columns that a user names in it."""

from pathlib import Path

from torchlbc.files.columns import Column, Table
from torchlbc.files.delimited import read_delimited
from torchlbc.files.parquet import read_parquet
from torchlbc.files.selection import Wanted, select

PARQUET_SUFFIXES = (".parquet", ".pq")


def read_table(path: Path) -> Table:
    """Read a Parquet file or a text table, with all its columns."""
    return read_parquet(path) if path.suffix.lower() in PARQUET_SUFFIXES else read_delimited(path)


def select_columns(columns: list[Column], wanted: Wanted) -> list[Column]:
    """Return the columns that the user names. Without a header, the names are positions from 1."""
    names = [column.name for column in columns]
    if not any(names):
        names = [str(column.position + 1) for column in columns]
    return [columns[index] for index in select(names, wanted)]
