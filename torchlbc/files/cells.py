"""Classifying one cell of a table: a number, a boolean, a vector, words, or nothing."""

import re
from collections import Counter
from collections.abc import Iterable
from enum import Flag, auto
from itertools import pairwise

import numpy as np

# A table's separator, header and column types are judged from this many of its first rows.
SAMPLE_ROWS = 100
BOOLEANS = {"true": "1", "false": "0"}

# The possessive quantifiers in these patterns keep a long cell from taking quadratic time.
is_number = re.compile(r"[-+−]?(?:\d++(?:[.,]\d*+)?|[.,]\d++)(?:[eE][-+−]?\d++)?").fullmatch
is_integer = re.compile(r"[-+−]?\d++").fullmatch
# The ways in which programs and spreadsheets write a missing or infinite value.
_MISSING = re.compile(
    r"(?i)[-+]?(?:nan|inf|infinity)|n/?a|<na>|null|none|#[a-z/0]++[!?]|#n/a|[-?]|"
)
# A number with a unit, a currency, brackets or digit grouping, or a boolean that is not read.
_DECORATED = re.compile(r"(?i)\W*+\d[\de\W]*+|\D{0,4}\d++[.,]\d++\D{0,4}|yes|no")
# An ISO 8601 date or time of day, which would otherwise pass for a decorated number.
_DATE_OR_TIME = re.compile(r"\d{4}-\d\d-\d\d|\d\d:\d\d:\d\d")
# A number such as 1,234, whose mark may be decimal or may separate thousands.
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
# The calls that NumPy, PyTorch, TensorFlow, JAX and R print around a vector and its entries.
_CALL = r"\b(?:\w{2,5}\.)?(?:array|tensor|float\d*+|u?int\d++|c|list)(?=\()"
# Those calls, and their keyword arguments such as dtype=float32.
_WRAPPING = re.compile(rf"(?i){_CALL}|\b[a-z_]++=(?:\([^()]*+\)|[^,()]++)")
is_bracketed = re.compile(rf"(?i)(?:{_CALL})?[\[({{]").match


class Kind(Flag):
    """What a cell holds. `MALFORMED` text is meant as numbers, in a form that cannot be read."""

    MISSING = auto()
    NUMBER = auto()
    BOOLEAN = auto()
    VECTOR = auto()
    MALFORMED = auto()
    WORDS = auto()
    VALUE = NUMBER | BOOLEAN | VECTOR
    TEXT = MALFORMED | WORDS


def kind_of(cell: str) -> Kind:
    if is_number(cell):
        return Kind.NUMBER
    if cell.lower() in BOOLEANS:
        return Kind.BOOLEAN
    if _MISSING.fullmatch(cell):
        return Kind.MISSING
    if _is_vector(cell):
        return Kind.VECTOR
    # Three long fractions in one cell are a vector in some unknown form, and no sentence.
    is_numeric = _DECORATED.fullmatch(cell) or len(re.findall(r"\d\.\d{3}", cell)) >= 3
    return Kind.MALFORMED if is_numeric and not _DATE_OR_TIME.match(cell) else Kind.WORDS


def is_fraction(cell: str) -> bool:
    return bool(is_number(cell) and not is_integer(cell))


def is_cut_short(vector: str) -> bool:
    """Tell whether a printed vector opens a bracket that it does not close at its end."""
    is_balanced = sum(map(vector.count, "([{")) == sum(map(vector.count, ")]}"))
    return bool(is_bracketed(vector)) and not (is_balanced and vector[-1] in ")]}")


def split_vector(cell: str) -> tuple[list[str], list[str]]:
    """Return a printed vector's entries, and the separators between them."""
    bare = _WRAPPING.sub("", cell) if "(" in cell else cell
    parts = re.split(r"""([\s,;|\[\](){}'"]++)""", f" {bare} ")
    return parts[2:-2:2], parts[3:-3:2]


def decimal_mark(cells: Iterable[str]) -> str:
    """Return the mark that most numbers use as a decimal mark beyond doubt, or "" if none does."""
    numbers = (cell for cell in cells if is_number(cell) and not _GROUPED.fullmatch(cell))
    marks = Counter(mark for number in numbers for mark in ".," if mark in number)
    return max(marks, key=marks.__getitem__, default="")


def are_consecutive(cells: list[str]) -> bool:
    """Tell whether the cells are consecutive integers, as the names of numbered columns are."""
    values = (float(cell.replace("−", "-")) for cell in cells)
    return all(map(is_integer, cells)) and all(b - a == 1 for a, b in pairwise(values))


def as_text(cell: object) -> str:
    """Write a cell of any type as a text table would hold it."""
    if isinstance(cell, np.ndarray):
        cell = cell.tolist()
    if isinstance(cell, list):
        return f"[{', '.join(as_text(entry) or 'None' for entry in cell)}]"
    return "" if cell is None else str(cell).strip()


def _is_vector(cell: str) -> bool:
    """Tell whether a cell is meant as a vector, even if it is shortened or has bad entries."""
    if not is_bracketed(cell) and cell.count(".") < 2:  # It takes two points to rule out 1,234.5.
        return False
    entries = split_vector(cell)[0]
    if len(entries) == 1 and cell.startswith("("):  # (1.5) is an accountant's −1.5.
        return False
    numeric = sum(map(_is_entry, entries))
    if is_bracketed(cell):
        return 2 * numeric > len(entries)
    return numeric == len(entries) > 1


def _is_entry(text: str) -> bool:
    return bool(is_number(text) or _MISSING.fullmatch(text) or text.lower() in (*BOOLEANS, "..."))
