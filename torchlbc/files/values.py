"""A table's cells as numbers, with one decimal mark for the whole file."""

import math
import re
from array import array
from collections.abc import Iterable

import numpy as np

from torchlbc.errors import InputError
from torchlbc.files.cells import FLAGS, is_bracketed, is_closed, vector_parts
from torchlbc.files.columns import Column, Kind, Numbers
from torchlbc.files.rows import Row
from torchlbc.files.selection import NAME_THEM

_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


def read_numbers(
    rows: Iterable[Row], columns: list[Column], delimiter: str
) -> tuple[Numbers, list[int]]:
    """The columns' numbers in float64, and the row that each item stands in."""
    plain = [column for column in columns if column.kind is Kind.NUMBERS]
    numbers, row_numbers = array("d"), []
    first_use: dict[str, str] = {}
    is_decimal = False
    for row in rows:
        cells = [row.cells[column.position] for column in plain]
        # One call for a whole row is several times faster than one for each cell.
        values = _finite(cells) if len(plain) == len(columns) else None
        numbers.extend(values or [value for column in columns for value in _values(row, column)])
        row_numbers.append(row.number)
        for mark in ".,":
            if mark not in first_use and mark in "".join(cells):
                first_use[mark] = next(
                    _place(row, c) for c in plain if mark in row.cells[c.position]
                )
        marked = (cell for cell in cells if "." in cell or "," in cell)
        is_decimal = is_decimal or not all(map(_GROUPED.fullmatch, marked))
    # Semicolons come from the locales in which a point groups thousands.
    may_group = "," in first_use or (first_use and delimiter == ";")
    if len(first_use) == 2 or (may_group and not is_decimal):
        raise InputError(
            f"in {' and '.join(first_use.values())} a mark could be decimal or separate thousands. "
            "Use one decimal mark, best a point with commas or tabs between the cells."
        )
    matrix = np.frombuffer(numbers).reshape(len(row_numbers), -1)
    ends = np.cumsum([column.length for column in columns])
    return dict(zip(columns, np.hsplit(matrix, ends[:-1]), strict=True)), row_numbers


def _finite(cells: list[str]) -> list[float] | None:
    joined = "\0".join(cells)
    try:
        values = list(map(float, joined.replace(",", ".").replace("−", "-").split("\0")))
    except ValueError:
        return None
    # float() also takes nan, inf and 1_000.
    is_clean = "_" not in joined and len(values) == len(cells) and all(map(math.isfinite, values))
    return values if is_clean else None


def _values(row: Row, column: Column) -> list[float]:
    cell = row.cells[column.position]
    entries = _entries(cell, _place(row, column)) if column.kind is Kind.VECTORS else [cell]
    values = _finite(entries)
    if values is None and column.kind is not Kind.NUMBERS:
        values = _finite([FLAGS.get(entry.lower(), entry) for entry in entries])
    if values is None:
        raise InputError(
            f"{_place(row, column)} is not a finite number or a list of them. Write plain numbers, "
            f"without units or thousands separators. {NAME_THEM} if {column.label} is not one."
        )
    if len(values) != column.length:
        raise InputError(
            f"{_place(row, column)} has {len(values)} numbers, but the first vector has "
            f"{column.length}. {NAME_THEM}, or make the vectors equally long."
        )
    return values


def _entries(vector: str, place: str) -> list[str]:
    if "..." in vector or (is_bracketed(vector) and not is_closed(vector)):
        raise InputError(
            f"{place} is a vector that was cut short when it was printed. Save lists "
            "(vector.tolist()) in place of arrays, or save the table as Parquet."
        )
    entries, between = vector_parts(vector)
    # Without points, the commas of [0,5, 1,5] differ only in their spaces.
    separators = {re.sub(r"\s+", "" if "." in vector else " ", each) for each in set(between)}
    if len(separators) > 1 or any("[" in separator for separator in separators):
        raise InputError(
            f"{place} has several rows, a gap or decimal commas. Write one flat list, such as "
            "[0.5, 1.5]."
        )
    return entries


def _place(row: Row, column: Column) -> str:
    cell = row.cells[column.position][:40]
    return f"row {row.number}, column {column.position + 1} ({repr(cell) if cell else 'empty'})"
