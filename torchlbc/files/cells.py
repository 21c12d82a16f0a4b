"""What a single cell of text holds."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import pairwise

import numpy as np

FLAGS = {"true": "1", "false": "0"}

# Possessive quantifiers keep a long cell from taking quadratic time.
_NUMBER = re.compile(r"[-+−]?(?:\d++(?:[.,]\d*+)?|[.,]\d++)(?:e[-+−]?\d++)?", re.IGNORECASE)
_WHOLE = re.compile(r"[-+−]?\d++")
_MISSING = re.compile(
    r"[-+]?(?:nan|inf|infinity)|n/?a|<na>|null|none|#[a-z/0]++[!?]|#n/a|[-?]|", re.IGNORECASE
)
# Numbers with a unit, a currency, brackets or digit grouping: bad cells rather than names.
_DECORATED = re.compile(r"\W*+\d[\de\W]*+|\D{0,4}\d++[.,]\d++\D{0,4}|yes|no", re.IGNORECASE)
# A number such as 1,234, whose mark may be decimal or may separate thousands.
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_LONG_FRACTION = re.compile(r"\d\.\d{3}")
# What NumPy, PyTorch, TensorFlow, JAX and R print around a vector and its entries.
_CALL = r"\b(?:\w{2,5}\.)?(?:array|tensor|float\d*+|u?int\d++|c|list)(?=\()"
_OPENING = re.compile(rf"(?:{_CALL})?[\[({{]", re.IGNORECASE)
_WRAPPING = re.compile(rf"{_CALL}|\b[a-z_]++=(?:\([^()]*+\)|[^,()]++)", re.IGNORECASE)
_BETWEEN = re.compile(r"""([\s,;|\[\](){}'"]++)""")


def as_text(cell: object) -> str:
    """Write a cell of any type as a text table would hold it."""
    if isinstance(cell, np.ndarray):
        cell = cell.tolist()
    if isinstance(cell, list):
        return f"[{', '.join(as_text(entry) or 'None' for entry in cell)}]"
    return "" if cell is None else str(cell).strip()


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_whole(cell: str) -> bool:
    return bool(_WHOLE.fullmatch(cell))


def is_fraction(cell: str) -> bool:
    return is_number(cell) and not is_whole(cell)


def is_flag(cell: str) -> bool:
    return cell.lower() in FLAGS


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_bracketed(cell: str) -> bool:
    return bool(_OPENING.match(cell))


def is_closed(cell: str) -> bool:
    return cell.endswith(tuple(")]}")) and sum(map(cell.count, "([{")) == sum(
        map(cell.count, ")]}")
    )


def is_vector(cell: str) -> bool:
    """Tell whether a cell is meant as a vector, even if it is shortened or has bad entries."""
    # Without brackets it takes two points to tell one from 1,234.5. (1.5) is an accountant's −1.5.
    if not (is_bracketed(cell) or cell.count(".") > 1):
        return False
    entries = vector_parts(cell)[0]
    if len(entries) == 1 and cell.startswith("("):
        return False
    numbers = sum(is_number(e) or is_flag(e) or is_missing(e) or e == "..." for e in entries)
    return 2 * numbers > len(entries) if is_bracketed(cell) else numbers == len(entries) > 1


def is_value(cell: str) -> bool:
    return is_number(cell) or is_flag(cell) or is_vector(cell)


def is_text(cell: str) -> bool:
    """Tell whether a cell is neither a value nor the mark of a missing one."""
    return not (is_missing(cell) or is_value(cell))


def is_words(cell: str) -> bool:
    """Tell whether a cell is text, and not numbers in a spelling that cannot be read."""
    return (
        is_text(cell) and not _DECORATED.fullmatch(cell) and len(_LONG_FRACTION.findall(cell)) < 3
    )


def vector_parts(cell: str) -> tuple[list[str], list[str]]:
    """Return a vector's entries, and what stands between each and the next."""
    parts = _BETWEEN.split(f" {_WRAPPING.sub('', cell) if '(' in cell else cell} ")
    return parts[2:-2:2], parts[3:-3:2]


def decimal_mark(cells: Iterable[str]) -> str:
    """Return the mark that most numbers use as a decimal mark beyond doubt, or "" if none does."""
    numbers = (cell for cell in cells if is_number(cell) and not _GROUPED.fullmatch(cell))
    marks = Counter(mark for number in numbers for mark in ".," if mark in number)
    return max(marks, key=marks.__getitem__, default="")


def counts_up(cells: list[str]) -> bool:
    """Tell whether the cells are consecutive whole numbers, as numbered columns' names are."""
    values = (float(cell.replace("−", "-")) for cell in cells)
    return all(map(is_whole, cells)) and all(b - a == 1 for a, b in pairwise(values))
