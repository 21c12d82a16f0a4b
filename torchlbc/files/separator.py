"""Finding the separator of a text table from its first rows.

pandas must be told a table's separator and width, and titles have widths of their own. So the
first rows are split by the csv module, which accepts rows of any width.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from torchlbc.errors import InputError
from torchlbc.files.cells import SAMPLE_ROWS, Kind, is_bracketed, is_cut_short, is_number, kind_of
from torchlbc.files.text import split_lines

# The separators in order of preference, since "0,5;0,5" also splits at its commas.
SEPARATORS = "\t;,| "
OPEN_QUOTE = "Check for a quotation mark that is never closed."


class Row(NamedTuple):
    """A row's cells, and the `number` from 1 of the line on which it ends."""

    number: int
    cells: list[str]

    @property
    def width(self) -> int:
        """The number of cells, without the empty ones at the end."""
        return max(position for position, cell in enumerate(self.cells, start=1) if cell)

    @property
    def names(self) -> list[str]:
        """The cells as a header, without numpy.savetxt's comment mark."""
        return [self.cells[0].removeprefix("# "), *self.cells[1 : self.width]]


def split_rows(text: str, separator: str, strict: bool = False) -> Iterator[Row]:
    """Yield the rows that are not blank, with their cells trimmed.

    With `strict`, a cell that begins with a quotation mark must end with one.
    """
    lines = split_lines(text)
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if separator == " " and cells[:1] == ["#"] and not any(map(is_number, cells[1:2])):
                cells[:2] = [" ".join(cells[:2])]  # numpy.savetxt's comment mark is no cell.
            if any(cells):
                yield Row(reader.line_num, cells)
    except csv.Error as error:
        raise InputError(
            f"row {reader.line_num} cannot be split ({error}). {OPEN_QUOTE}"
        ) from error


def first_rows(text: str, separator: str) -> list[Row]:
    return list(islice(split_rows(text, separator), SAMPLE_ROWS))


def find_separator(text: str, named_csv: bool) -> str:
    """Return the separator that leaves the most digits of the first rows in readable cells.

    Ties go to one that splits the rows at all, and then to the one that gives most rows one width.
    """
    # Split at spaces, "Apollo 13,0.5,1.5" seems to hold the vector 13,0.5,1.5, so the 13 earns
    # nothing. In a file that is named .csv or .tsv, neither does the 3.11 of "Python 3.11".
    end_of_name = r"^[\d.]+[\t;,|](?=.*\.)" if named_csv else r"^\d+[\t;,|](?=.*\.)"

    def score(separator: str) -> tuple[int, bool, int]:
        try:
            rows = [row.cells for row in first_rows(text, separator)]
        except InputError:  # A long row that this separator does not split is one oversized cell.
            return -1, False, 0
        data = rows[len(rows) // 2 :]  # The upper rows may be titles.
        splits = any(sum(map(bool, cells)) > 1 for cells in data)
        values = (cell for cells in data for cell in cells if _is_readable(cell, splits))
        if separator == " ":
            values = (re.sub(end_of_name, "", cell) for cell in values)
        digits = sum(sum(map(str.isdigit, cell)) or 1 for cell in values)
        return digits, splits, max(Counter(map(len, rows)).values(), default=0)

    return max(SEPARATORS, key=score)


def _is_readable(cell: str, splits: bool) -> bool:
    """Tell whether a cell is one whole value, and neither part of one nor an unsplit row."""
    accepted = Kind.VALUE if splits or is_bracketed(cell) else Kind.NUMBER
    return kind_of(cell) in accepted and not is_cut_short(cell)
