"""A table from text, as people, spreadsheets and data frames save one. pandas parses its rows."""

import io
import re
import warnings
from pathlib import Path

from torchlbc.errors import InputError
from torchlbc.files.cells import decimal_mark, is_fraction, is_vector
from torchlbc.files.columns import Column, Kind, Table, column_of, is_id_name
from torchlbc.files.header import find_header
from torchlbc.files.rows import OPEN_QUOTE, Row, find_separator, first_rows, split_rows
from torchlbc.files.text import read_text

_SUMMARY = re.compile(r"(?:grand |sub)?totals?:?|sum|mean|average", re.IGNORECASE)


def read_delimited(path: Path) -> Table:
    """Decide the separator, titles and header from the first rows, and parse the rows below."""
    text = read_text(path, only_ascii_matters=True)
    separator = find_separator(text, bool({".csv", ".tsv"} & {*map(str.lower, path.suffixes)}))
    rows = first_rows(text, separator)
    titles, names, sample = find_header(rows, separator)
    lines_above = max((row.number for row in rows[: -len(sample)]), default=0)
    text = text.split("\n", lines_above)[-1]
    table = parse_rows(text, separator, _columns(names, sample), lines_above)
    _require_items(table, separator)
    return table._replace(titles=[row.number for row in titles])


def parse_rows(text: str, separator: str, columns: list[Column], lines_above: int) -> Table:
    """Parse rows of data. Blank rows are dropped, and every other must have all the columns."""
    import pandas as pd

    width = len(columns)
    decimal = decimal_mark(cell for row in first_rows(text, separator) for cell in row.cells)
    # This row 0 tells pandas the width, and makes it count the file's rows from 1.
    blank_row = separator.join(['""'] * width) + "\n"
    try:
        # pandas warns of columns that are partly text, and from 3.1 that round_trip is its default.
        with warnings.catch_warnings(action="ignore"):
            frame = pd.read_csv(
                io.BytesIO((blank_row + text.replace("−", "-")).encode()),
                sep=separator,
                decimal=decimal or "\1",  # While the mark is in doubt, fractions stay text.
                float_precision="round_trip",
                header=None,
                usecols=range(width),
                dtype={c.position: object for c in columns if c.kind in (Kind.WORDS, Kind.VECTORS)},
                na_values=[""],
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except pd.errors.ParserError as error:
        raise InputError(f"the rows cannot be split into cells. {OPEN_QUOTE}") from error
    frame.index += lines_above
    for position, cells in frame.select_dtypes(exclude=["number", "bool"]).items():
        frame[position] = pd.Series(list(map(_trimmed, cells)), frame.index, dtype=object)
    frame = frame.dropna(how="all")
    # pandas pads short rows and cuts long ones. Where it may have done so, the text tells.
    if frame[width - 1].isna().any() or text.count(separator) != len(frame) * (width - 1):
        _require_width(text, separator, width, lines_above)
    frame.columns = [column.name for column in columns]
    table = Table(frame, columns)
    # Semicolons come from the locales in which a point groups thousands.
    default = "" if separator == ";" else "."
    return table._replace(decimal=decimal or decimal_mark(c for _, c in table.texts()) or default)


def _columns(names: list[str], sample: list[Row]) -> list[Column]:
    """Describe the columns. Without a header, an empty left margin is passed over like ids."""
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in sample)
    columns = []
    for position, name in enumerate(names):
        cells = [row.cells[position] for row in sample if position < len(row.cells)]
        is_id = is_id_name(name) if any(names) else position < margin
        columns.append(column_of(position, name, cells, is_id))
    return columns


def _trimmed(cell: object) -> object:
    return (cell.strip() or None) if isinstance(cell, str) else cell


def _require_width(text: str, separator: str, width: int, lines_above: int) -> None:
    for number, cells in split_rows(text, separator):
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"row {lines_above + number} has {len(cells)} cells where {width} are expected. "
                "Complete it, or delete it if it is not an item."
            )


def _require_items(table: Table, separator: str) -> None:
    """Refuse a row that stands for several items: a summary, or rows that a quote has joined."""
    last_row = table.frame.index[-1]
    for row, cell in table.texts():
        if row == last_row and _SUMMARY.fullmatch(cell):
            raise InputError(f"row {row} ({cell!r}) looks like a summary. Delete or rename it.")
        # A stray quotation mark makes one cell of all the rows up to the next mark.
        first, *others = cell.split("\n")
        if others and is_fraction(first.rpartition(separator)[2].strip()) and not is_vector(cell):
            last = row + len(others)
            raise InputError(f"rows {row} to {last} are joined in a cell. {OPEN_QUOTE}")
