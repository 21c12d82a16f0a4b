"""Which columns of a table make the matrix. Text and Parquet follow the same rules."""

import re
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from torchlbc.errors import InputError
from torchlbc.files.cells import is_flag, is_missing, is_vector, is_words, vector_parts
from torchlbc.files.selection import NAME_THEM, Wanted, listed, select

_VECTOR_NAME = re.compile(r"(?:^|[\W_])(?:emb|embed|embedding|vec|vector)s?$", re.IGNORECASE)


class Kind(Enum):
    NUMBERS = auto()
    FLAGS = auto()
    VECTORS = auto()
    WORDS = auto()


class Column(NamedTuple):
    """`position` counts from 0. `length` is how many numbers a cell holds."""

    position: int
    name: str
    kind: Kind
    length: int = 1
    is_id: bool = False

    @property
    def title(self) -> str:
        return self.name or f"column {self.position + 1}"


def kind_of(cells: Sequence[str]) -> tuple[Kind, int]:
    """The kind and length of a column of text. Whatever is in doubt must read as numbers."""
    filled = [cell for cell in cells if not is_missing(cell)]
    if 2 * len(vectors := list(filter(is_vector, filled))) > len(filled):
        return Kind.VECTORS, len(vector_parts(vectors[0])[0])
    if 2 * sum(map(is_flag, filled)) > len(filled):
        return Kind.FLAGS, 1
    # Names may include 1984, but a column of numbers may as well repeat "unknown".
    words = list(filter(is_words, filled))
    if 0 < len(words) == len(filled) or 2 * len(set(words)) > len(filled):
        return Kind.WORDS, 1
    return Kind.NUMBERS, 1


def choose(columns: list[Column], wanted: Wanted) -> list[Column]:
    """The named columns; otherwise the one column of vectors, or all that hold numbers."""
    if wanted is not None:
        names = [column.name for column in columns]
        names = names if any(names) else [str(column.position + 1) for column in columns]
        return [columns[index] for index in select(names, wanted)]
    usable = [column for column in columns if column.kind is not Kind.WORDS and not column.is_id]
    vectors = [column for column in usable if column.kind is Kind.VECTORS]
    if not usable:
        raise InputError(f"every column holds ids or words. {NAME_THEM}.")
    if not vectors:
        for column in columns:
            if column.kind is Kind.WORDS and _VECTOR_NAME.search(column.name):
                raise InputError(
                    f"column {listed([column.name])} holds text that is no list of numbers. "
                    f"{NAME_THEM}, or write each vector as [0.5, 1.5]."
                )
        return usable
    first = vectors[0]
    outweighs = first.length >= len(usable) and (first.name or first == usable[-1])
    if len(vectors) == 1 and (outweighs or _VECTOR_NAME.search(first.name)):
        return vectors
    rivals = vectors[1:] or [column for column in usable if column != first]
    raise InputError(
        f"the embeddings could be the vectors in {listed([first.title])}, or "
        f"{listed([column.title for column in rivals])}. {NAME_THEM}."
    )
