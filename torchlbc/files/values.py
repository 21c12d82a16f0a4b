"""The numbers in a table's column. A cell that does not hold what it should is named."""

import re
from contextlib import suppress

import numpy as np

from torchlbc.errors import InputError
from torchlbc.files.cells import FLAGS, as_text, is_bracketed, is_closed, is_number, vector_parts
from torchlbc.files.columns import Column, Kind, Table
from torchlbc.files.selection import NAME_THEM


def read_numbers(table: Table, column: Column) -> np.ndarray:
    """Return a column as an array (rows, length). Stored floats keep their type."""
    cells = table.frame.iloc[:, column.position]
    values = cells.to_numpy()
    with suppress(ValueError):  # Lists of unequal lengths.
        values = np.stack(values) if isinstance(values[0], np.ndarray) else values[:, None]
    if values.dtype.kind in "fiub" and np.isfinite(values).all():
        return values if values.dtype.kind == "f" else values.astype(np.float64)
    cells = cells.astype(object).where(cells.notna(), None)
    return np.array([_numbers(cell, row, column, table.decimal) for row, cell in cells.items()])


def _numbers(cell: object, row: int, column: Column, decimal: str) -> np.ndarray:
    """Convert one cell, which may hold a number, a flag or a vector."""
    text = as_text(cell)
    place = f"row {row}, column {column.position + 1} ({repr(text[:40]) if text else 'empty'})"
    entries = _entries(text, place) if column.kind is Kind.VECTORS else [text]
    other_marks = {".", ","} - {decimal}
    if isinstance(cell, str) and is_number(text) and other_marks.intersection(text):
        raise InputError(
            f"in {place} a mark could be decimal or separate thousands. Use one decimal mark, best "
            "a point with commas or tabs between the cells."
        )
    numbers = _finite(entries)
    if numbers is None and column.kind is not Kind.NUMBERS:
        numbers = _finite([FLAGS.get(entry.lower(), entry) for entry in entries])
    if numbers is None:
        raise InputError(
            f"{place} is not a finite number or a list of them. Write plain numbers, without units "
            f"or thousands separators. {NAME_THEM} if {column.label} is not one."
        )
    if len(numbers) != column.length:
        raise InputError(
            f"{place} has {len(numbers)} numbers, but the first vector has {column.length}. "
            f"{NAME_THEM}, or make the vectors equally long."
        )
    return numbers


def _finite(entries: list[str]) -> np.ndarray | None:
    """Return the entries as numbers, or None if any of them is not a finite number."""
    joined = " ".join(entries)
    try:
        numbers = np.array(joined.replace(",", ".").replace("−", "-").split(" "), np.float64)
    except ValueError:
        return None
    # NumPy also takes nan, inf and 1_000.
    is_clean = "_" not in joined and len(numbers) == len(entries) and np.isfinite(numbers).all()
    return numbers if is_clean else None


def _entries(vector: str, place: str) -> list[str]:
    """Split a printed vector, which must be whole and flat."""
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
