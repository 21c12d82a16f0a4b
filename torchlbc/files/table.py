"""Reading a text table or a Parquet file into a pandas DataFrame."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from torchlbc.errors import InputError, needing
from torchlbc.files import checks
from torchlbc.files.cells import Kind, decimal_mark, is_fraction, kind_of
from torchlbc.files.header import find_header
from torchlbc.files.separator import OPEN_QUOTE, find_separator, first_rows, split_rows
from torchlbc.files.text import format_suffix, read_text

if TYPE_CHECKING:  # Importing pandas takes a third of a second, which only a table should cost.
    from pandas import DataFrame

PARQUET_SUFFIXES = (".parquet", ".pq")
_SUMMARY_ROW = re.compile(r"(?i)(?:grand |sub)?totals?:?|sum|mean|average")


def read_table(path: Path) -> "DataFrame":
    """Return the rows of data under the header's names, indexed by their row numbers in the file.

    Without a header the names are empty. `columns.columns_of` converts the numbers that are still
    text. The frame's `attrs` hold their "decimal" mark, and may hold the row numbers of the
    "titles" and the names of the columns that pandas stored as its "index".
    """
    if path.suffix.lower() in PARQUET_SUFFIXES:
        return _read_parquet(path)
    text = read_text(path, errors="backslashreplace")
    separator = find_separator(text, named_csv=format_suffix(path) in (".csv", ".tsv"))
    titles, names, lines_above = find_header(text, separator)
    table = parse_rows(text.split("\n", lines_above)[-1], separator, names, lines_above)
    table.attrs["titles"] = [row.number for row in titles]
    _require_single_items(table, separator)
    return table


def parse_rows(
    text: str, separator: str, names: list[str], lines_above: int, verbatim: Sequence[int] = ()
) -> "DataFrame":
    """Parse rows of data. Blank rows are dropped, and every other must have all the columns.

    The columns at the `verbatim` positions stay text, and are not trimmed.
    """
    import pandas as pd

    width = len(names)
    decimal = decimal_mark(cell for row in first_rows(text, separator) for cell in row.cells)
    # This row 0 tells pandas the width, and makes it count the file's rows from 1.
    blank_row = separator.join(['""'] * width) + "\n"
    try:
        with warnings.catch_warnings(action="ignore"):  # It warns of columns that are partly text.
            table = pd.read_csv(
                io.BytesIO((blank_row + text).encode()),
                sep=separator,
                decimal=decimal or "\1",  # While the mark is in doubt, fractions stay text.
                float_precision="round_trip",
                header=None,
                dtype=dict.fromkeys(verbatim, object),
                usecols=range(width),
                na_values=[""],
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except pd.errors.ParserError as error:
        raise InputError(f"the rows cannot be split into cells. {OPEN_QUOTE}") from error
    table.index += lines_above
    for position, cells in table.select_dtypes(exclude="number").items():
        if position in verbatim:
            continue
        trimmed = [(cell.strip() or None) if isinstance(cell, str) else cell for cell in cells]
        table[position] = pd.Series(trimmed, table.index, dtype=object)
    table = table.dropna(how="all")
    # pandas pads short rows and cuts long ones. Where it may have done so, the cells are counted.
    if table[width - 1].isna().any() or text.count(separator) != len(table) * (width - 1):
        for number, cells in split_rows(text, separator):
            if len(cells) < width or any(cells[width:]):
                raise InputError(
                    f"row {lines_above + number} has {len(cells)} cells where {width} are "
                    "expected. Complete it, or delete it."
                )
    table.columns = names
    decimal = decimal or decimal_mark(cell for _, cell in _text_cells(table))
    # Semicolons come from the locales in which a point groups thousands, so there it is no default.
    table.attrs["decimal"] = decimal or ("" if separator == ";" else ".")
    return table


def _require_single_items(table: "DataFrame", separator: str) -> None:
    """Refuse a row that stands for several items: a summary, or rows that a quote has joined."""
    last_row = table.index[-1]
    for row, cell in _text_cells(table):
        if row == last_row and _SUMMARY_ROW.fullmatch(cell):
            raise InputError(f"row {row} ({cell!r}) looks like a summary. Delete or rename it.")
        # A stray quotation mark makes one cell of all the rows up to the next mark.
        first, *others = cell.split("\n")
        ends_a_row = bool(others) and is_fraction(first.rpartition(separator)[2].strip())
        if ends_a_row and kind_of(cell) is not Kind.VECTOR:
            raise InputError(f"rows {row} to {row + len(others)} are joined. {OPEN_QUOTE}")


def _read_parquet(path: Path) -> "DataFrame":
    with needing("files", "A Parquet file"):
        from pyarrow.parquet import ParquetFile

    with checks.reporting_damage(path), ParquetFile(path) as file:
        groups = list(map(file.metadata.row_group, range(file.num_row_groups)))
        checks.require_size(path, sum(g.total_byte_size for g in groups), checks.MAX_BINARY_BYTES)
        # Repeated values take next to no bytes, even unpacked, so they are counted as well.
        chunks = (group.column(index) for group in groups for index in range(group.num_columns))
        checks.require_count(path, sum(chunk.num_values for chunk in chunks))
        stored = file.read()
        # Without pandas' own metadata, a stored index stays a column that can be named.
        table = stored.replace_schema_metadata().to_pandas(maps_as_pydicts="lossy")
    if table.empty:
        raise InputError("there are no rows. Give one for each item or step.")
    table.index += 1
    table.attrs["decimal"] = decimal_mark(cell for _, cell in _text_cells(table)) or "."
    table.attrs["index"] = (stored.schema.pandas_metadata or {}).get("index_columns", [])
    return table


def _text_cells(table: "DataFrame") -> Iterator[tuple[int, str]]:
    """Yield every cell that is a string, with the number of its row."""
    for _, cells in table.select_dtypes(exclude="number").items():
        yield from ((row, cell) for row, cell in cells.items() if isinstance(cell, str))
