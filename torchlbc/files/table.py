"""Which columns of a table make the matrix. Text, word vectors and Parquet share these rules."""

from collections.abc import Callable, Sequence

import numpy as np

from torchlbc.errors import InputError
from torchlbc.files.columns import Column, Kind, Numbers, is_vector_name
from torchlbc.files.ids import require_order, without_hidden_ids
from torchlbc.files.selection import NAME_THEM, Reading, Wanted, listed, select


def read_columns(
    columns: list[Column],
    wanted: Wanted,
    read: Callable[[list[Column]], tuple[Numbers, Sequence[int]]],
) -> Reading:
    """`read` gives the numbers of some columns, and the rows of the file that they stand in."""
    if wanted is not None:
        names = [column.name for column in columns]
        names = names if any(names) else [str(column.position + 1) for column in columns]
        numbers, _ = read([columns[index] for index in select(names, wanted)])
    else:
        ids = [column for column in columns if column.is_id and column.kind is Kind.NUMBERS]
        used = _coordinates(columns)
        numbers, rows = read(ids + used)
        for column in ids:
            require_order(column, numbers.pop(column)[:, 0], rows, used[0].kind is Kind.VECTORS)
        numbers = without_hidden_ids(numbers, columns, has_ids=bool(ids))
    matrix = np.hstack(list(numbers.values()))
    return Reading.of(matrix, [c.title for c in columns], [c.position for c in numbers])


def _coordinates(columns: list[Column]) -> list[Column]:
    """The one column of vectors, or else all that hold numbers."""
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
