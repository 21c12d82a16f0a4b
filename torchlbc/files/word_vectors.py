"""Reading word2vec, fastText and GloVe text: a token and its numbers on each line, unquoted."""

import re
from itertools import islice, takewhile
from pathlib import Path
from typing import TYPE_CHECKING

from torchlbc.errors import InputError
from torchlbc.files.cells import (
    SAMPLE_ROWS,
    Kind,
    are_consecutive,
    is_fraction,
    is_integer,
    is_number,
    kind_of,
)
from torchlbc.files.table import parse_rows
from torchlbc.files.text import format_suffix, read_text, split_lines

if TYPE_CHECKING:
    from pandas import DataFrame

# "move 2 3" is an action, but a line with this many integers is a vector and no sentence.
_MIN_INTEGERS_IN_VECTOR = 8


def lists_text(path: str | Path | None) -> bool:
    """Tell whether this is a .txt file of items for a sentence model, and not of vectors."""
    if path is None or format_suffix(Path(path)) != ".txt":
        return False
    try:
        rows = _first_rows(read_text(path, errors="backslashreplace"))
    except InputError:  # Reading its lines will say what is wrong.
        return True
    lines = [re.findall(r"""[^\s,;|\[\]"]+""", " ".join(row)) for row in rows]
    has_fractions = any(is_fraction(field) for fields in lines for field in fields)

    def is_vector(fields: list[str]) -> bool:
        numbers = len(list(filter(is_number, fields)))
        is_numeric = has_fractions or numbers >= min(len(fields), _MIN_INTEGERS_IN_VECTOR)
        return is_numeric and numbers > max(1, len(fields) - numbers)

    return not (_declared_shape(rows) or 2 * sum(map(is_vector, lines)) >= max(1, len(lines)))


def read_word_vectors(path: Path) -> "DataFrame | None":
    """Return a table of the tokens and their numbers, or None if the file is not of this form."""
    text = read_text(path, errors="backslashreplace")
    rows = _first_rows(text)
    count, dim = _declared_shape(rows) or (None, _glove_dimension(rows))
    if not dim:
        return None
    lines_above = 0 if count is None else text.count("\n", 0, len(text) - len(text.lstrip())) + 1
    text = "\n".join(_as_tsv(line, dim) for line in islice(split_lines(text), lines_above, None))
    table = parse_rows(text, "\t", [""] * (dim + 1), lines_above)
    if count not in (None, len(table)):
        raise InputError(
            f"the first line announces {count} vectors, but there are {len(table)}. If the file "
            "was shortened on purpose, correct that line or delete it."
        )
    return table


def _as_tsv(line: str, dim: int) -> str:
    """Rewrite a line as a row of a table, with its token in one cell and no quotation marks."""
    cells = _cells(line.replace('"', "'"))
    token = cells[:-dim]
    # GloVe has tokens with spaces, such as ". . .". A number too many is no part of one.
    if token and not (token[0] and is_number(token[-1])):
        cells[:-dim] = [" ".join(token)]
    return "\t".join(cells)


def _first_rows(text: str) -> list[list[str]]:
    return list(islice((_cells(line) for line in split_lines(text) if line.strip()), SAMPLE_ROWS))


def _cells(line: str) -> list[str]:
    # A token may be any other white space. One that is a plain space leaves an empty first cell.
    return re.split(r"[ \t]+", line.rstrip(" \t\n"))


def _declared_shape(rows: list[list[str]]) -> tuple[int, int] | None:
    """Return the count and dimension on word2vec's first line, if the next lines bear them out."""
    sizes = re.fullmatch(r" ?(\d{1,11}) (\d{1,11})", " ".join(rows[0])) if rows else None
    if not sizes:
        return None
    count, dim = map(int, sizes.groups())
    widths = [sum(map(bool, row)) for row in rows[1:] if is_number(row[-1])]
    # With one dimension the first line is as wide as the rest, and only tokens set it apart.
    has_tokens = dim > 1 or any(kind_of(row[0]) in Kind.TEXT for row in rows)
    return (count, dim) if dim and has_tokens and dim + 1 in widths else None


def _glove_dimension(rows: list[list[str]]) -> int:
    """Count the numbers on the first line, or return 0 if the lines do not begin with tokens."""
    first = rows[0] if rows else []
    numbers = list(takewhile(is_number, reversed(first[1:])))[::-1]
    tokens = [row[0] for row in rows]
    # A first column of fractions is a coordinate, whatever is wrong with some of its cells.
    fractions = sum(bool(re.search(r"\d[.,]\d|\d[,;|]$", token)) for token in tokens)
    has_words = any(kind_of(token) in Kind.TEXT for token in tokens[1:] or tokens)
    is_header = are_consecutive(numbers)
    is_title = all(map(is_integer, numbers)) and len(first) > len(numbers) + 1
    has_tokens = has_words and 2 * fractions < len(tokens)
    return len(numbers) if has_tokens and not (is_header or is_title) else 0
