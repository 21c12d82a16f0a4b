"""A matrix from a text table, as people, spreadsheets and data frames save one."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, filterfalse, islice

from torchlbc.errors import InputError
from torchlbc.files.cells import is_fraction, is_vector
from torchlbc.files.columns import Column, column_of, is_id_name
from torchlbc.files.header import find_header
from torchlbc.files.rows import OPEN_QUOTE, SAMPLE_ROWS, Row, find_delimiter, split_rows
from torchlbc.files.selection import Reading, Wanted
from torchlbc.files.table import read_columns
from torchlbc.files.values import read_numbers

_SUMMARY = re.compile(r"(?:grand |sub)?totals?:?|sum|mean|average", re.IGNORECASE)


def read_table(text: str, wanted: Wanted) -> Reading:
    delimiter = find_delimiter(text)
    rows = split_rows(text, delimiter)
    titles, names, sample = find_header(list(islice(rows, SAMPLE_ROWS)), delimiter)
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in sample)
    columns = []
    for position, name in enumerate(names):
        cells = [row.cells[position] for row in sample if position < len(row.cells)]
        is_id = is_id_name(name) if any(names) else position < margin
        columns.append(column_of(position, name, cells, is_id))
    reading = read_rows(_items(chain(sample, rows), delimiter), columns, wanted, delimiter)
    return reading._replace(skipped=[*reading.skipped, *(f"row {row.number}" for row in titles)])


def read_rows(
    rows: Iterable[Row], columns: list[Column], wanted: Wanted, delimiter: str
) -> Reading:
    complete = (_complete(row, len(columns)) for row in rows)
    return read_columns(columns, wanted, lambda used: read_numbers(complete, used, delimiter))


def _complete(row: Row, width: int) -> Row:
    if len(row.cells) < width or any(row.cells[width:]):
        raise InputError(
            f"row {row.number} has {len(row.cells)} cells where {width} are expected. "
            "Complete it, or delete it if it is not an item."
        )
    return row


def _items(rows: Iterable[Row], delimiter: str) -> Iterator[Row]:
    """The rows, none of which may stand for several items."""
    for row in rows:
        # A stray quotation mark makes one cell of all the rows up to the next mark.
        for cell in filterfalse(str.isprintable, row.cells):
            first, *others = cell.splitlines()
            if (
                others
                and is_fraction(first.rpartition(delimiter)[2].strip())
                and not is_vector(cell)
            ):
                start = row.number - len(others)
                raise InputError(f"rows {start} to {row.number} are joined in a cell. {OPEN_QUOTE}")
        yield row
    for cell in filter(_SUMMARY.fullmatch, row.cells):
        raise InputError(f"row {row.number} ({cell!r}) looks like a summary. Delete or rename it.")
