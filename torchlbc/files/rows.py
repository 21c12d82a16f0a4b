"""The first rows of a text table, and the separator that splits them best.

pandas must be told a table's separator and width, and titles have widths of their own. So these
rows come from the csv module, which takes rows of any width.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from torchlbc.errors import InputError
from torchlbc.files.cells import is_bracketed, is_closed, is_number, is_value, is_vector
from torchlbc.files.text import split_lines

SAMPLE_ROWS = 100
# In order of preference: "0,5;0,5" also splits at its commas.
_SEPARATORS = "\t;,| "
OPEN_QUOTE = "Check for a quotation mark that is never closed."


class Row(NamedTuple):
    """`number` is the line of the file on which the row ends, from 1."""

    number: int
    cells: list[str]


def split_rows(text: str, separator: str) -> Iterator[Row]:
    """Yield the rows that are not blank, with their cells trimmed."""
    lines = split_lines(text)
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if separator == " " and cells[:1] == ["#"] and not any(map(is_number, cells[1:2])):
                cells[:2] = [" ".join(cells[:2])]  # numpy.savetxt's comment mark is no cell.
            if any(cells):
                yield Row(reader.line_num, cells)
    except csv.Error as error:
        raise InputError(
            f"row {reader.line_num} cannot be split into cells ({error}). {OPEN_QUOTE}"
        ) from error


def first_rows(text: str, separator: str) -> list[Row]:
    return list(islice(split_rows(text, separator), SAMPLE_ROWS))


def find_separator(text: str, named_csv: bool) -> str:
    """Return the separator that leaves the most of the first rows' digits in readable cells.

    Of equals, it is the one that splits the rows, and the most of them alike. In a row such as
    "Apollo 13,0.5,1.5" the 13 ends a name, and starts no vector. In a file that is `named_csv`,
    that holds for the 3.11 of "Python 3.11,0.5,1.5" too.
    """
    end_of_name = r"^[\d.]+[\t;,|](?=.*\.)" if named_csv else r"^\d+[\t;,|](?=.*\.)"

    def fit(separator: str) -> tuple[int, bool, int]:
        try:
            rows = [row.cells for row in first_rows(text, separator)]
        except InputError:  # A long row that this separator does not split is one oversized cell.
            return -1, False, 0
        data = rows[len(rows) // 2 :]  # Titles have no say.
        splits = any(sum(map(bool, cells)) > 1 for cells in data)
        values = (cell for cells in data for cell in cells if _is_intact(cell, splits))
        if separator == " ":
            values = (re.sub(end_of_name, "", cell) for cell in values)
        digits = sum(sum(map(str.isdigit, cell)) or 1 for cell in values)
        return digits, splits, max(Counter(map(len, rows)).values(), default=0)

    return max(_SEPARATORS, key=fit)


def _is_intact(cell: str, splits: bool) -> bool:
    """Whether a cell is one whole value, rather than part of one or a row that was not split."""
    if is_bracketed(cell):
        return is_closed(cell) and is_vector(cell)
    return is_value(cell) if splits else is_number(cell)
