"""The columns or arrays that a user names, and the line that says which ones were read."""

import re
import sys
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from itertools import groupby
from numbers import Integral
from pathlib import Path
from textwrap import shorten
from typing import NamedTuple

import numpy as np

from torchlbc.errors import InputError, say

Wanted = str | int | Iterable[str | int] | None

NAME_THEM = "Name the columns to use with columns= (features.columns or env.columns)"
_LONGEST_LIST, _LONGEST_NAME = 300, 40


class Reading(NamedTuple):
    """A file's matrix, the parts of the file that it came from, and those that it did not."""

    matrix: np.ndarray
    used: Sequence[str]
    skipped: Sequence[str] = ()


def select(names: Sequence[str], wanted: Wanted) -> list[int]:
    """The indices of the names, ranges (x1..x9) and patterns (x*), in the order asked for."""
    terms = (
        list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    )
    if not terms or any(isinstance(t, bool) or not isinstance(t, str | Integral) for t in terms):
        raise InputError(f"columns is {wanted!r}. Give a name, or a list of names.")
    return list(dict.fromkeys(index for term in terms for index in _matches(names, str(term))))


def announce(path: Path, shape: str, used: Sequence[str], skipped: Sequence[str]) -> None:
    left_out = listed(skipped, width=sys.maxsize) or "nothing"
    say(f"Read {path}: {shape} from {listed(used)}; skipped {left_out}.", sys.stderr)


def listed(names: Sequence[str], width: int = _LONGEST_LIST) -> str:
    """The names on one line, with x1, x2, x3, x4 as x1..x4."""
    parts: list[str] = []
    for _, group in groupby(enumerate(map(_short, names)), _place_in_series):
        run = [name for _, name in group]
        parts += run if len(run) < 4 else [f"{run[0]}..{run[-1].removeprefix('column ')}"]
    return shorten(", ".join(parts), width)


def _matches(names: Sequence[str], term: str) -> Sequence[int]:
    if names.count(term) > 1:
        raise InputError(f"several columns are named {term!r}. Rename all but one.")
    first, _, last = (term, "", term) if term in names else term.partition("..")
    if first and last and first in names and last in names:
        found: Sequence[int] = range(names.index(first), names.index(last) + 1)
    else:
        found = [index for index, name in enumerate(names) if fnmatchcase(name, term)]
    if not found:
        choices = listed(list(filter(None, names)))
        raise InputError(f"nothing matches {term!r} of columns=. Choose among {choices}.")
    return found


def _short(name: str) -> str:
    name = name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}…"
    return name if name.isprintable() and "," not in name else repr(name)


def _place_in_series(numbered: tuple[int, str]) -> tuple[str, int]:
    """Equal for neighbours whose numbers count up under one stem."""
    position, name = numbered
    match = re.fullmatch(r"(.*?)([0-9]+)", name)
    return (match[1], int(match[2]) - position) if match else ("\0", position)
