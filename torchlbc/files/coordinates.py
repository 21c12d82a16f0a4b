"""Deciding which columns of a table are the embeddings, and which are ids to skip."""

import re
from collections import Counter

import numpy as np

from torchlbc.errors import InputError
from torchlbc.files.cells import Kind
from torchlbc.files.columns import Column, is_vector_name
from torchlbc.files.selection import NAME_THEM, join_names

# These endings suggest ids, but they also end words such as "humid", so they only raise a doubt.
_ID_ENDING = re.compile(r"(?i)(?:id|no|nr|num|number|code|key)s?$")
# In fewer rows than this, the integers of a coordinate are often distinct by chance.
_MIN_ROWS_TO_SUSPECT_IDS = 5


def find_coordinates(columns: list[Column]) -> list[Column]:
    """Return the one column of vectors, or else all that hold numbers and are not ids."""
    usable = [column for column in columns if column.kind is not Kind.WORDS and not column.is_id]
    if not usable:
        raise InputError(f"every column holds ids or words. {NAME_THEM}.")
    vectors = [column for column in usable if column.kind is Kind.VECTOR]
    if vectors:
        _require_one_candidate(vectors, usable)
    ids = [column for column in columns if column.is_id and column.kind is Kind.NUMBER]
    for column in ids:
        _require_rising(column, has_vectors=bool(vectors))
    if vectors or len(usable) == 1:
        return vectors or usable

    first, second, *_ = usable
    integers = [column for column in usable if not (column.numbers % 1).any()]
    has_fractions = len(integers) < len(usable)
    is_leading = all(column.is_id for column in columns[: first.position])
    may_number_rows = is_leading and not first.name and has_fractions and len(first.cells) > 2
    if may_number_rows and _counts_rows(first.numbers[:, 0]):
        usable.remove(first)
        integers.remove(first)
    integers_stand_out = has_fractions or second.position > first.position + 1
    _refuse_possible_ids(usable, integers, integers_stand_out, has_ids=bool(ids))
    return usable


def _require_one_candidate(vectors: list[Column], usable: list[Column]) -> None:
    """Refuse a column of vectors that neither its name nor its length marks as the embeddings."""
    first = vectors[0]
    outweighs_others = first.length >= len(usable) and (first.name or first is usable[-1])
    if len(vectors) > 1 or not (outweighs_others or is_vector_name(first.name)):
        rivals = vectors[1:] or [column for column in usable if column is not first]
        raise InputError(
            f"the embeddings could be the vectors in {join_names([first.title])}, or "
            f"{join_names([column.title for column in rivals])}. {NAME_THEM}."
        )


def _require_rising(column: Column, has_vectors: bool) -> None:
    """Refuse ids that are not rising integers, since row order is action order.

    A column of class labels is let through beside vectors, where it cannot be a coordinate.
    """
    ids = column.numbers[:, 0]
    is_class = column.name.lower() == "label" or not _are_distinct(ids)
    faults = np.flatnonzero((ids % 1 != 0) | (np.diff(ids, prepend=-np.inf) <= 0))
    if not len(faults) or (is_class and has_vectors):
        return
    fault = faults[0]
    row = column.cells.index[fault]
    if is_class or ids[fault] % 1:
        raise InputError(
            f"{column.label} does not number the items in order and without repeats (row {row}), "
            f"so it could be a class to skip or a coordinate. {NAME_THEM}."
        )
    raise InputError(
        f"row {row}, column {column.position + 1}, has the id {ids[fault]:.0f} after "
        f"{ids[fault - 1]:.0f}, but row order is action order. {NAME_THEM} to keep this order, or "
        f"sort the rows by {column.label}."
    )


def _refuse_possible_ids(
    coordinates: list[Column], integers: list[Column], integers_stand_out: bool, has_ids: bool
) -> None:
    """Refuse a column of distinct integers that may be ids under another name, or under none."""
    # Names such as x1, x2 share a stem, and their columns are certainly coordinates.
    stems = {column: re.sub(r"[\d\W]", "", column.name) for column in coordinates if column.name}
    counts = Counter(stems.values())
    series = {column for column, stem in stems.items() if counts[stem] > 1}
    for column in integers:
        values = column.numbers[:, 0]
        if column in series or column.kind is Kind.BOOLEAN or not _are_distinct(values):
            continue
        is_first = column is coordinates[0] and not (column.name and column.position)
        is_suspect = is_first or series or len(values) >= _MIN_ROWS_TO_SUSPECT_IDS
        stands_out = integers_stand_out or _counts_rows(np.sort(values))
        if (is_suspect and stands_out and not has_ids) or _ID_ENDING.search(column.name):
            raise InputError(
                f"{column.label} has a different whole number in each row, so it could be ids or a "
                f"coordinate. {NAME_THEM}, or say which in a header: id,x1,x2 or x1,x2,x3."
            )


def _are_distinct(values: np.ndarray) -> bool:
    return len(np.unique(values)) == len(values)


def _counts_rows(values: np.ndarray) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())
