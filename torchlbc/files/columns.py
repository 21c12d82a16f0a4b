"""The columns of a table: what each one holds, and its cells as numbers."""

import re
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from torchlbc.errors import InputError
from torchlbc.files import cells
from torchlbc.files.cells import Kind
from torchlbc.files.selection import NAME_THEM, Selection, select

if TYPE_CHECKING:
    from pandas import DataFrame

# These names mark a column that identifies items. So does no name, as pandas' index has.
is_id_name = re.compile(
    r"[#. ]*+(?:(?i:(?:.*[\W_])?(?:id|idx|index)|(?:item|action|product|row)?[\W_]?"
    r"(?:id|no|number|name)?|key|sku|label|title|text|unnamed: \d+)|.*[a-z](?:Id|ID))[#. ]*"
).fullmatch
is_vector_name = re.compile(r"(?i)(?:^|[\W_])(?:emb|embed|embedding|vec|vector)s?$").search


class Column:
    """The column at a `position`, from 0, of a frame that `read_table` returned."""

    #: What a user may do about a bad cell, besides correcting it. It takes the column's label.
    other_remedy = f" {NAME_THEM} if {{}} is not one."

    def __init__(self, table: "DataFrame", position: int, has_header: bool = True) -> None:
        self.position = position
        self.name: str = table.columns[position]
        self.title = self.name or f"column {position + 1}"
        self.label = f"column {self.name[:40]!r}" if self.name else self.title
        self.cells = table.iloc[:, position]
        self._decimal = table.attrs["decimal"]
        if has_header:
            self.is_id = bool(is_id_name(self.name)) or self.name in table.attrs.get("index", ())
        else:  # Without a header, an empty left margin is passed over like ids.
            self.is_id = self.cells.isna().all() and table.iloc[:, :position].isna().all(axis=None)

    @cached_property
    def kind(self) -> Kind:
        """What most of the first cells hold. In doubt it is numbers, so bad cells get named."""
        if self.cells.dtype.kind in "fiu" and not self.cells.hasnans:
            return Kind.NUMBER
        texts = list(map(cells.as_text, self._sample))
        kinds = list(map(cells.kind_of, texts))
        filled = len(kinds) - kinds.count(Kind.MISSING)
        for kind in (Kind.VECTOR, Kind.BOOLEAN):
            if 2 * kinds.count(kind) > filled:
                return kind
        if self.is_id:
            return Kind.NUMBER if 2 * kinds.count(Kind.NUMBER) > len(kinds) else Kind.WORDS
        # Parquet's bytes and structs may hold the embeddings, so they are not passed over.
        if is_vector_name(self.name) or any(isinstance(c, bytes | dict) for c in self._sample):
            return Kind.NUMBER
        if self.cells.dtype == object and self.cells.isna().all():  # Parquet's type null.
            return Kind.WORDS
        # Names may include 1984, and numbers may repeat "unknown", so distinct words are counted.
        words = [text for text, kind in zip(texts, kinds, strict=True) if kind is Kind.WORDS]
        is_words = 0 < len(words) == filled or 2 * len(set(words)) > filled
        return Kind.WORDS if is_words else Kind.NUMBER

    @cached_property
    def length(self) -> int:
        """How many numbers a cell holds, going by the first vector."""
        if self.kind is not Kind.VECTOR:
            return 1
        texts = map(cells.as_text, self._sample)
        return len(cells.split_vector(next(t for t in texts if cells.kind_of(t) is Kind.VECTOR))[0])

    @cached_property
    def numbers(self) -> np.ndarray:
        """The cells as an array (rows, length). Stored floats keep their type."""
        values = self.cells.to_numpy()
        with suppress(ValueError):  # The lists have unequal lengths.
            values = np.stack(values) if isinstance(values[0], np.ndarray) else values[:, None]
        if values.dtype.kind in "fiub" and np.isfinite(values).all():
            return values if values.dtype.kind == "f" else values.astype(np.float64)
        objects = self.cells.to_numpy(object, na_value=None)
        return np.array(list(map(self._convert, self.cells.index, objects)))

    def place(self, row: int, text: str) -> str:
        """Describe the cell that has this text, for a message."""
        return f"row {row}, column {self.position + 1} ({repr(text[:40]) if text else 'empty'})"

    @property
    def _sample(self) -> Any:
        return self.cells.iloc[: cells.SAMPLE_ROWS].to_numpy(object, na_value=None)

    def _convert(self, row: int, cell: object) -> np.ndarray:
        """Convert one cell to its numbers, or refuse it by its row and column."""
        text = cells.as_text(cell)
        place = self.place(row, text)
        other_marks = {".", ","} - {self._decimal}
        if isinstance(cell, str) and cells.is_number(text) and other_marks.intersection(text):
            raise InputError(
                f"in {place} a mark could be decimal or separate thousands. Use one decimal mark, "
                "best a point with commas or tabs between the cells."
            )
        entries = _vector_entries(text, place) if self.kind is Kind.VECTOR else [text]
        if self.kind is not Kind.NUMBER:
            entries = [cells.BOOLEANS.get(entry.lower(), entry) for entry in entries]
        try:
            numbers = np.array([e.replace(",", ".").replace("−", "-") for e in entries], np.float64)
        except ValueError:
            numbers = np.array([np.nan])
        if not np.isfinite(numbers).all() or "_" in "".join(entries):  # NumPy would read 1_000.
            raise InputError(
                f"{place} is not a finite number or a list of them. Write plain numbers, without "
                f"units or thousands separators.{self.other_remedy.format(self.label)}"
            )
        if len(numbers) != self.length:
            raise InputError(
                f"{place} has {len(numbers)} numbers, but the first vector has {self.length}. "
                f"Make the vectors equally long.{self.other_remedy.format(self.label)}"
            )
        return numbers


def columns_of(table: "DataFrame") -> list[Column]:
    has_header = any(table.columns)
    return [Column(table, position, has_header) for position in range(table.shape[1])]


def select_columns(columns: list[Column], selection: Selection) -> list[Column]:
    """Return the columns that the user names. Without a header, the names are positions from 1."""
    names = [column.name for column in columns]
    if not any(names):
        names = [str(column.position + 1) for column in columns]
    return [columns[position] for position in select(names, selection)]


def _vector_entries(vector: str, place: str) -> list[str]:
    """Split a printed vector, which must be whole and flat."""
    if "..." in vector or cells.is_cut_short(vector):
        raise InputError(
            f"{place} is a vector that was cut short when it was printed. Save lists "
            "(vector.tolist()) in place of arrays, or save the table as Parquet."
        )
    entries, between = cells.split_vector(vector)
    # Without points, the commas of [0,5, 1,5] differ only in their spaces.
    separators = {re.sub(r"\s+", "" if "." in vector else " ", each) for each in set(between)}
    if len(separators) > 1 or any("[" in separator for separator in separators):
        raise InputError(
            f"{place} has several rows, a gap or decimal commas. Write one flat list, such as "
            "[0.5, 1.5]."
        )
    return entries
