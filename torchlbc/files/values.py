"""A table's cells as numbers, with one decimal mark for the whole file."""

import math
import re
from array import array

import numpy as np

from torchlbc.errors import InputError
from torchlbc.files.cells import FLAGS, is_bracketed, is_closed, plain_spelling, vector_parts
from torchlbc.files.columns import Column, Kind
from torchlbc.files.selection import NAME_THEM

_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


class MatrixBuilder:
    """Takes the rows one by one, and keeps only their numbers."""

    def __init__(self, columns: list[Column], delimiter: str) -> None:
        self._columns = columns
        self._delimiter = delimiter
        self._positions = [column.position for column in columns]
        self._are_plain = all(column.kind is Kind.NUMBERS for column in columns)
        self._numbers = array("d")
        self._first_use: dict[str, str] = {}
        self._mark_is_decimal = False

    def add(self, row: int, all_cells: list[str]) -> None:
        cells = [all_cells[position] for position in self._positions]
        # One call for a whole row is several times faster than one for each cell.
        values = _finite(cells) if self._are_plain else None
        if values is None:
            values = [
                value
                for column, cell in zip(self._columns, cells, strict=True)
                for value in _cell_values(row, column, cell)
            ]
        self._numbers.extend(values)
        if not self._are_plain:
            pairs = zip(self._columns, cells, strict=True)
            cells = ["" if column.kind is Kind.VECTORS else cell for column, cell in pairs]
        self._note_marks(row, cells)

    def matrix(self) -> np.ndarray:
        if len(self._first_use) == 2:
            raise InputError(
                f"{self._first_use['.']} has a point, but {self._first_use[',']} has a comma. "
                "Use one decimal mark, and no thousands separators."
            )
        # Semicolons come from the locales in which a point groups thousands.
        for mark in ",." if self._delimiter == ";" else ",":
            if mark in self._first_use and not self._mark_is_decimal:
                raise InputError(
                    f"in {self._first_use[mark]} the mark could be decimal or separate thousands. "
                    "Save the table with decimal points, separated by commas or tabs."
                )
        width = sum(column.length for column in self._columns)
        return np.frombuffer(self._numbers).reshape(-1, width)

    def _note_marks(self, row: int, cells: list[str]) -> None:
        joined = "".join(cells)
        for mark in ".,":
            if mark in joined and mark not in self._first_use:
                index = next(index for index, cell in enumerate(cells) if mark in cell)
                self._first_use[mark] = _place(row, self._columns[index], cells[index])
        if not self._mark_is_decimal:
            marked = (cell for cell in cells if "." in cell or "," in cell)
            self._mark_is_decimal = not all(map(_GROUPED.fullmatch, marked))


def _finite(cells: list[str]) -> list[float] | None:
    joined = "\0".join(cells)
    try:
        values = list(map(float, plain_spelling(joined).split("\0")))
    except ValueError:
        return None
    # float() also takes nan, inf and 1_000.
    is_clean = "_" not in joined and len(values) == len(cells) and all(map(math.isfinite, values))
    return values if is_clean else None


def _cell_values(row: int, column: Column, cell: str) -> list[float]:
    if column.kind is Kind.VECTORS:
        return _vector(_place(row, column, cell), cell, column.length)
    if values := _finite([FLAGS.get(cell.lower(), cell) if column.kind is Kind.FLAGS else cell]):
        return values
    raise InputError(
        f"{_place(row, column, cell)} is not a finite number. Write a plain number there, without "
        f"units or thousands separators. {NAME_THEM} if {column.title[:40]} is not one of them."
    )


def _vector(place: str, cell: str, length: int) -> list[float]:
    if "..." in cell or (is_bracketed(cell) and not is_closed(cell)):
        raise InputError(
            f"{place} is a vector that was cut short when it was printed. Save lists "
            "(vector.tolist()) in place of arrays, or save the table as Parquet."
        )
    entries, between = vector_parts(cell)
    # Without points, the commas of [0,5, 1,5] differ only in their spaces.
    separators = {re.sub(r"\s+", "" if "." in cell else " ", each) for each in set(between)}
    if len(separators) > 1 or any("[" in separator for separator in separators):
        raise InputError(
            f"{place} has several rows, a gap or decimal commas. Write one flat list, such as "
            "[0.5, 1.5]."
        )
    values = _finite(entries) or _finite([FLAGS.get(entry.lower(), entry) for entry in entries])
    if values is None:
        raise InputError(f"{place} is not a vector of finite numbers. Correct it.")
    if len(values) != length:
        raise InputError(
            f"{place} has {len(values)} numbers, but the first vector has {length}. {NAME_THEM}, "
            "or make the vectors equally long."
        )
    return values


def _place(row: int, column: Column, cell: str) -> str:
    return f"row {row}, column {column.position + 1} ({repr(cell[:40]) if cell else 'empty'})"
