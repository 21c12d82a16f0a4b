"""A table, and what each of its columns holds, judged from its name and its first cells."""

import re
from collections.abc import Iterator, Sequence
from enum import Enum
from typing import TYPE_CHECKING, NamedTuple

from torchlbc.files.cells import is_flag, is_missing, is_number, is_vector, is_words, vector_parts

if TYPE_CHECKING:
    import pandas as pd

Kind = Enum("Kind", ["NUMBERS", "FLAGS", "VECTORS", "WORDS"])

_ID_NAME = re.compile(
    r"(?i:(?:.*[\W_])?(?:id|idx|index)|(?:item|action|product|row)?[\W_]?(?:id|no|number|name)?"
    r"|key|sku|label|title|text|unnamed: \d+)|.*[a-z](?:Id|ID)"
)
_VECTOR_NAME = re.compile(r"(?:^|[\W_])(?:emb|embed|embedding|vec|vector)s?$", re.IGNORECASE)


class Column(NamedTuple):
    """`position` counts from 0. `length` is how many numbers a cell holds."""

    position: int
    name: str
    kind: Kind
    is_id: bool = False
    length: int = 1

    @property
    def title(self) -> str:
        return self.name or f"column {self.position + 1}"

    @property
    def label(self) -> str:
        return f"column {self.name[:40]!r}" if self.name else self.title


class Table(NamedTuple):
    """The rows of data, indexed by their numbers in the file, and a description of each column.

    A column of `frame` has a numeric type only if all its cells are plain numbers. Numbers that
    are still text may use the mark `decimal`. `titles` numbers the rows above the header.
    """

    frame: "pd.DataFrame"
    columns: list[Column]
    decimal: str = "."
    titles: Sequence[int] = ()

    def texts(self) -> Iterator[tuple[int, str]]:
        """Yield every cell that is text, with the number of its row."""
        for _, cells in self.frame.select_dtypes(exclude=["number", "bool"]).items():
            yield from ((row, cell) for row, cell in cells.items() if isinstance(cell, str))


def is_id_name(name: str) -> bool:
    """Tell whether a column of this name identifies items. pandas leaves its index unnamed."""
    return bool(_ID_NAME.fullmatch(name.strip("#. ")))


def is_vector_name(name: str) -> bool:
    return bool(_VECTOR_NAME.search(name))


def column_of(position: int, name: str, cells: list[str], is_id: bool) -> Column:
    """Judge a column by most of its cells. One in doubt is numbers, so a bad cell gets named."""
    filled = [cell for cell in cells if not is_missing(cell)]
    if 2 * len(vectors := list(filter(is_vector, filled))) > len(filled):
        return Column(position, name, Kind.VECTORS, is_id, len(vector_parts(vectors[0])[0]))
    if 2 * sum(map(is_flag, filled)) > len(filled):
        return Column(position, name, Kind.FLAGS, is_id)
    if is_id:
        are_words = 2 * sum(map(is_number, cells)) <= len(cells)
    else:  # Names may include 1984, but a column of numbers may as well repeat "unknown".
        words = list(filter(is_words, filled))
        are_words = 0 < len(words) == len(filled) or 2 * len(set(words)) > len(filled)
    kind = Kind.WORDS if are_words and not is_vector_name(name) else Kind.NUMBERS
    return Column(position, name, kind, is_id)
