"""A table's cells as numbers, with one decimal mark for the whole file."""

import math
import re

from torchlbc.errors import InputError
from torchlbc.files.cells import plain_spelling, to_number

_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


class NumberReader:
    """Reads rows one by one. Call `check_decimal_mark` after the last."""

    def __init__(self, columns: list[int], delimiter: str) -> None:
        self._columns = columns
        self._delimiter = delimiter
        self._first_use: dict[str, str] = {}
        self._mark_is_decimal = False

    def read(self, row: int, all_cells: list[str]) -> list[float]:
        cells = [all_cells[column] for column in self._columns]
        joined = "\0".join(cells)
        try:
            values = list(map(float, plain_spelling(joined).split("\0")))
        except ValueError:
            values = [math.nan]
        # float() also takes nan, inf and 1_000.
        if "_" in joined or not all(map(math.isfinite, values)):
            column = next(
                column
                for column in self._columns
                if not math.isfinite(to_number(all_cells[column]))
            )
            raise InputError(
                f"{_place(row, column, all_cells)} is not a finite number. Write a plain number "
                "there, without units or thousands separators, or delete the column."
            )
        for mark in ".,":
            if mark in joined and mark not in self._first_use:
                column = next(column for column in self._columns if mark in all_cells[column])
                self._first_use[mark] = _place(row, column, all_cells)
        if not self._mark_is_decimal:
            marked = (cell for cell in cells if "." in cell or "," in cell)
            self._mark_is_decimal = not all(map(_GROUPED.fullmatch, marked))
        return values

    def check_decimal_mark(self) -> None:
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


def _place(row: int, column: int, cells: list[str]) -> str:
    return (
        f"row {row}, column {column + 1} ({repr(cells[column][:40]) if cells[column] else 'empty'})"
    )
