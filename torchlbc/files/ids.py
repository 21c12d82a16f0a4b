"""Telling a table's id columns from its coordinates. Row order is action order."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from torchlbc.errors import InputError
from torchlbc.files.columns import Column, Kind
from torchlbc.files.selection import NAME_THEM

_ID_NAME = re.compile(
    r"(?i:(?:.*[\W_])?(?:id|idx|index)|(?:item|action|product|row)?[\W_]?(?:id|no|number|name)?"
    r"|key|sku|label|title|text|unnamed: \d+)|.*[a-z](?:Id|ID)"
)
# These also end words such as "humid", so they raise a doubt and no more.
_ID_ENDING = re.compile(r"(?:id|no|nr|num|number|code|key)s?$", re.IGNORECASE)
# Fewer rows are often sorted by chance.
_TELLING_ROWS = 5
_LARGE_ID = 1000


def is_id_name(name: str) -> bool:
    """Whether a column of this name identifies items. pandas leaves its index unnamed."""
    return bool(_ID_NAME.fullmatch(name.strip("#. ")))


def without_ids(
    matrix: np.ndarray,
    columns: list[Column],
    used: list[Column],
    ids: dict[Column, np.ndarray],
    rows: Sequence[int],
) -> tuple[np.ndarray, list[Column]]:
    """The matrix and its columns, once the numbered `ids` are in order and no others hide in it."""
    has_vectors = used[0].kind is Kind.VECTORS
    for column, values in ids.items():
        is_class = column.name.lower() == "label" or len(np.unique(values)) < len(values)
        if not (has_vectors and is_class):  # Beside vectors, a class cannot be a coordinate.
            _require_order(column, values, rows, is_class)
    if len(used) < 2 or len(matrix) < 2:
        return matrix, used
    are_whole = np.array([not (values % 1).any() for values in matrix.T])
    stems = Counter(_stem(column) for column in used)
    follows_words = any(column.kind is Kind.WORDS for column in columns[: used[0].position])
    for index in np.flatnonzero(are_whole):
        column, values = used[index], matrix[:, index].astype(np.float64)
        in_series = column.name and stems[_stem(column)] > 1
        if in_series or column.kind is Kind.FLAGS or len(np.unique(values)) < len(values):
            continue
        leads = index == 0 and not follows_words
        counts_rows = values.min() in (0, 1) and np.ptp(values) == len(values) - 1
        rises, beside_fractions = (np.diff(values) > 0).all(), not are_whole.all()
        is_row_number = leads and counts_rows and rises and beside_fractions and len(values) > 2
        if is_row_number and not column.name:
            return np.ascontiguousarray(matrix[:, 1:]), used[1:]
        is_long = len(values) >= _TELLING_ROWS
        is_set_apart = (
            leads
            or (index == 0 and (values.min() >= _LARGE_ID or (counts_rows and len(values) > 2)))
            or (column.name and len(stems) == 2 < len(used))
            or (is_long and rises)
        )
        precedes_words = not column.name and used[1].position > column.position + 1
        looks_like_ids = (
            (is_set_apart and beside_fractions)
            or (counts_rows and (leads or is_long))
            or (leads and precedes_words)
        )
        if _ID_ENDING.search(column.name) or (looks_like_ids and not ids):
            raise InputError(
                f"{_called(column)} ({values[0]:.0f}, {values[1]:.0f}, ...) could be ids or a "
                f"coordinate. {NAME_THEM}, or say which in a header: id,x1,x2 or x1,x2,x3."
            )
    return matrix, used


def _require_order(column: Column, ids: np.ndarray, rows: Sequence[int], is_class: bool) -> None:
    with np.errstate(invalid="ignore"):
        broken, falls = np.flatnonzero(ids % 1 != 0), np.flatnonzero(np.diff(ids) <= 0) + 1
    if len(broken):
        raise InputError(
            f"row {rows[broken[0]]}, column {column.position + 1}, is not a whole number, but "
            f"{_called(column)} is taken for numbered ids. {NAME_THEM}, or correct the cell."
        )
    if len(falls) and is_class:
        raise InputError(
            f"{_called(column)} does not number the items in order and without repeats (row "
            f"{rows[falls[0]]}), so it could be a class to skip or a coordinate. {NAME_THEM}, or "
            "delete the column."
        )
    if len(falls):
        raise InputError(
            f"row {rows[falls[0]]}, column {column.position + 1}, has the id {ids[falls[0]]:.0f} "
            f"after {ids[falls[0] - 1]:.0f}, but row order is action order. {NAME_THEM} to keep "
            f"this order, or sort the rows by {_called(column)}."
        )


def _stem(column: Column) -> str:
    return re.sub(r"[\d\W]", "", column.name)


def _called(column: Column) -> str:
    return f"column {column.name[:40]!r}" if column.name else column.title
