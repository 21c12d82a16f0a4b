"""Which columns of a table are the embeddings, and which are ids. Row order is action order."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from torchlbc.errors import InputError
from torchlbc.files.columns import Column, Kind, Table, is_vector_name
from torchlbc.files.selection import NAME_THEM, Reading, Wanted, listed
from torchlbc.files.table import select_columns
from torchlbc.files.values import read_numbers

# These also end words such as "humid", so they raise a doubt and no more.
_ID_ENDING = re.compile(r"(?:id|no|nr|num|number|code|key)s?$", re.IGNORECASE)
# Fewer whole numbers are often distinct by chance.
_TELLING_ROWS = 5

#: The values (rows, length) of each column that was read.
Numbers = dict[Column, np.ndarray]


def read_coordinates(table: Table, wanted: Wanted) -> Reading:
    """Read the columns that the user names, or else those that are neither words nor ids."""
    columns = table.columns
    used = _coordinates(columns) if wanted is None else select_columns(columns, wanted)
    numbers = {column: read_numbers(table, column) for column in used}
    if wanted is None:
        ids = [column for column in columns if column.is_id and column.kind is Kind.NUMBERS]
        for column in ids:
            values = read_numbers(table, column)[:, 0]
            _require_order(column, values, table.frame.index, used[0].kind is Kind.VECTORS)
        numbers = _without_hidden_ids(numbers, columns, has_ids=bool(ids))
    skipped = [column.title for column in columns if column not in numbers]
    skipped += [f"row {number}" for number in table.titles]
    return Reading(np.hstack(list(numbers.values())), [column.title for column in numbers], skipped)


def _coordinates(columns: list[Column]) -> list[Column]:
    """Return the one column of vectors, or else all that hold numbers."""
    usable = [column for column in columns if column.kind is not Kind.WORDS and not column.is_id]
    if not usable:
        raise InputError(f"every column holds ids or words. {NAME_THEM}.")
    vectors = [column for column in usable if column.kind is Kind.VECTORS]
    if not vectors:
        return usable
    first = vectors[0]
    outweighs = first.length >= len(usable) and (first.name or first == usable[-1])
    if len(vectors) == 1 and (outweighs or is_vector_name(first.name)):
        return vectors
    rivals = vectors[1:] or [column for column in usable if column != first]
    raise InputError(
        f"the embeddings could be the vectors in {listed([first.title])}, or "
        f"{listed([column.title for column in rivals])}. {NAME_THEM}."
    )


def _require_order(column: Column, ids: np.ndarray, rows: Sequence[int], has_vectors: bool) -> None:
    """Ids must be whole numbers that rise. Beside vectors, a class cannot be a coordinate."""
    is_class = column.name.lower() == "label" or not _are_distinct(ids)
    faults = np.flatnonzero((ids % 1 != 0) | (np.diff(ids, prepend=-np.inf) <= 0))
    if not len(faults) or (is_class and has_vectors):
        return
    at = faults[0]
    if is_class or ids[at] % 1:
        raise InputError(
            f"{column.label} does not number the items in order and without repeats (row "
            f"{rows[at]}), so it could be a class to skip or a coordinate. {NAME_THEM}."
        )
    raise InputError(
        f"row {rows[at]}, column {column.position + 1}, has the id {ids[at]:.0f} after "
        f"{ids[at - 1]:.0f}, but row order is action order. {NAME_THEM} to keep this order, or "
        f"sort the rows by {column.label}."
    )


def _without_hidden_ids(numbers: Numbers, columns: list[Column], has_ids: bool) -> Numbers:
    """Drop row numbers, and refuse any other distinct whole numbers that stand out."""
    if len(numbers) < 2:
        return numbers
    first, second, *_ = numbers
    whole = {c: values[:, 0] for c, values in numbers.items() if not (values % 1).any()}
    has_fractions = len(whole) < len(numbers)
    is_mixed = has_fractions or second.position > first.position + 1
    leads = all(column.is_id for column in columns[: first.position])
    values = numbers[first][:, 0]
    if leads and not first.name and has_fractions and len(values) > 2 and _count_rows(values):
        del whole[first]
        numbers = {column: numbers[column] for column in numbers if column != first}
        first = second
    stems = Counter(_stem(column) for column in numbers if column.name)
    series = {column for column in numbers if column.name and stems[_stem(column)] > 1}
    for column, values in whole.items():
        if column in series or column.kind is Kind.FLAGS or not _are_distinct(values):
            continue
        is_placed = column == first and not (column.name and column.position)
        is_telling = is_placed or series or len(values) >= _TELLING_ROWS
        stands_out = is_telling and (is_mixed or _count_rows(np.sort(values)))
        if (stands_out and not has_ids) or _ID_ENDING.search(column.name):
            raise InputError(
                f"{column.label} has a different whole number in each row, so it could be ids or a "
                f"coordinate. {NAME_THEM}, or say which in a header: id,x1,x2 or x1,x2,x3."
            )
    return numbers


def _are_distinct(values: np.ndarray) -> bool:
    return len(np.unique(values)) == len(values)


def _count_rows(values: np.ndarray) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _stem(column: Column) -> str:
    """Return what the names of a series such as x1, x2 share."""
    return re.sub(r"[\d\W]", "", column.name)
