"""Splitting a text table into rows of cells, and what a single cell looks like."""

import csv
import math
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from torchlbc.errors import InputError
from torchlbc.files.text import split_lines

SAMPLE_ROWS = 100
# In order of preference: "0,5;0,5" also splits at its commas.
_DELIMITERS = "\t;,| "
_NUMBER = re.compile(r"[-+−]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+−]?\d+)?", re.IGNORECASE)
_WHOLE = re.compile(r"[-+−]?\d+")
_MISSING = re.compile(
    r"[-+]?(?:nan|inf|infinity)|n/?a|<na>|null|none|#[a-z/0]+[!?]|#n/a|[-?]", re.IGNORECASE
)


class Row(NamedTuple):
    """`number` is the line of the file on which the row ends, from 1."""

    number: int
    cells: list[str]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_whole(cell: str) -> bool:
    return bool(_WHOLE.fullmatch(cell))


def is_text(cell: str) -> bool:
    """Whether a cell is words, rather than a number or a mark of a missing one."""
    return bool(cell) and not is_number(cell) and not _MISSING.fullmatch(cell)


def split_rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not blank, with their cells trimmed."""
    lines = split_lines(text)
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            if any(cells := [cell.strip() for cell in raw]):
                yield Row(reader.line_num, cells)
    except csv.Error as error:
        raise InputError(
            f"row {reader.line_num} cannot be split into cells ({error}). Check for a quotation "
            "mark that is never closed."
        ) from error


def find_delimiter(text: str) -> str:
    """The delimiter that yields the most numbers in the first rows."""

    def numbers_found(delimiter: str) -> int:
        rows = islice(split_rows(text, delimiter), SAMPLE_ROWS)
        try:
            return sum(is_number(cell) for row in rows for cell in row.cells)
        except InputError:  # A long row that this delimiter does not split is one oversized cell.
            return -1

    return max(_DELIMITERS, key=numbers_found)


def to_number(cell: str) -> float:
    """The cell's value, with either decimal mark; NaN if it is not a number."""
    return float(plain_spelling(cell)) if is_number(cell) else math.nan


def plain_spelling(text: str) -> str:
    return text.replace(",", ".").replace("−", "-")
