"""Telling a table's id columns from its coordinates. Row order is action order."""

import re
from itertools import pairwise

import numpy as np

from torchlbc.errors import InputError
from torchlbc.files.cells import Row, is_number, is_text, to_number
from torchlbc.files.header import Header, is_id_name

# Numbers with a unit, a currency, brackets or digit grouping: bad cells rather than names.
_DECORATED_NUMBER = re.compile(
    r"\W*\d[\d\W]*|\D{0,4}\d+[.,]\d+\D{0,4}|true|false|yes|no", re.IGNORECASE
)
_SUMMARY = re.compile(r"(?:grand |sub)?totals?:?|sum|mean|average", re.IGNORECASE)


def label_columns(header: Header, sample: list[Row]) -> list[int]:
    """The columns that hold no coordinate: named as ids, empty, or made of words."""
    columns = []
    for column in range(header.width):
        cells = [row.cells[column] for row in sample if column < len(row.cells)]
        words = [cell for cell in cells if is_text(cell) and not _DECORATED_NUMBER.fullmatch(cell)]
        are_names = column in (0, header.width - 1) and 2 * len(set(words)) > len(cells)
        is_named = header.names is not None and is_id_name(header.names[column])
        is_margin = header.names is None and all(not any(row.cells[: column + 1]) for row in sample)
        are_remarks = header.names is not None and 0 < len(words) == sum(map(bool, cells))
        if are_names or are_remarks or is_named or is_margin:
            columns.append(column)
    return columns


def check_labels(column: int, labels: list[str], rows: list[int]) -> None:
    """Refuses labels which suggest that the rows are not the items, in action order."""
    if _SUMMARY.fullmatch(labels[-1]):
        raise InputError(
            f"row {rows[-1]} ({labels[-1]!r}) looks like a summary. Delete or rename it."
        )
    if 2 * sum(map(is_number, labels)) <= len(labels):
        return
    ids = [to_number(label) for label in labels]
    for row, label, value in zip(rows, labels, ids, strict=True):
        if not value.is_integer():
            raise InputError(
                f"row {row}, column {column + 1}, has {label!r} in a column of numbered ids. "
                "Correct it, or if the column is a coordinate, give it a name such as x1."
            )
    for index, (before, after) in enumerate(pairwise(ids), start=1):
        if after <= before:
            raise InputError(
                f"row {rows[index]}, column {column + 1}, has the id {labels[index]} after "
                f"{labels[index - 1]}, but row order is action order. Sort the rows by id, "
                "without repeats, or delete the column to keep this order."
            )


def without_row_numbers(values: np.ndarray, names: list[str] | None) -> np.ndarray:
    """`values` (A, m) without a first column that counts the rows but is not named as an id."""
    first, rest = values[:, 0], values[:, 1:]
    if len(first) < 2 or not rest.size or (first % 1).any() or len(np.unique(first)) < len(first):
        return values
    if names is not None and re.sub(r"[\d\W]", "", names[0]) == re.sub(r"[\d\W]", "", names[1]):
        return values
    counts_rows = first.min() in (0, 1) and np.ptp(first) == len(first) - 1
    stands_out = bool((rest % 1).any())
    if not (counts_rows or stands_out):
        return values
    if (
        names is None
        and counts_rows
        and stands_out
        and len(first) > 2
        and (np.diff(first) > 0).all()
    ):
        return np.ascontiguousarray(rest)
    raise InputError(
        f"the first column ({first[0]:.0f}, {first[1]:.0f}, ...) could be ids or a coordinate. "
        "Say which in a header: id,x1,x2 for ids, with the rows sorted by id, or else x1,x2,x3."
    )
