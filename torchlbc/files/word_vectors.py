"""word2vec, fastText and GloVe text: a token and its numbers on each line, with no quoting."""

import re
from collections.abc import Iterator
from itertools import chain, islice, takewhile
from pathlib import Path

from torchlbc.errors import InputError
from torchlbc.files.cells import counts_up, is_fraction, is_number, is_text, is_whole
from torchlbc.files.columns import Column, Kind
from torchlbc.files.delimited import read_rows
from torchlbc.files.rows import SAMPLE_ROWS, Row
from torchlbc.files.selection import Reading, Wanted
from torchlbc.files.text import format_suffix, read_text, split_lines

# "move 2 3" is an action, but no sentence has this many numbers.
_MANY_NUMBERS = 8


def lists_text(path: str | Path | None) -> bool:
    """Whether this is a .txt file of items for a sentence model, and not one of their vectors."""
    if path is None or format_suffix(Path(path)) != ".txt":
        return False
    try:
        text = read_text(path, only_ascii_matters=True)
    except InputError:  # Reading its lines will say what is wrong.
        return True
    sample = list(islice(_rows(text), SAMPLE_ROWS))
    lines = [re.findall(r"""[^\s,;|\[\]"]+""", " ".join(row.cells)) for row in sample]
    has_fractions = any(is_fraction(field) for fields in lines for field in fields)

    def is_data(fields: list[str]) -> bool:
        numbers = sum(map(is_number, fields))
        is_telling = has_fractions or numbers == len(fields) or numbers >= _MANY_NUMBERS
        return is_telling and numbers > max(1, len(fields) - numbers)

    return not (_declared_shape(sample) or 2 * sum(map(is_data, lines)) >= max(1, len(lines)))


def read_word_vectors(text: str, wanted: Wanted) -> Reading | None:
    """None if the text is not of this form, and may be a table."""
    rows = _rows(text)
    sample = list(islice(rows, SAMPLE_ROWS))
    count, dim = _declared_shape(sample) or (None, _glove_dimension(sample))
    if not dim:
        return None
    sample = sample if count is None else sample[1:]
    items = (_with_one_token(row, dim) for row in chain(sample, rows))
    columns = [Column(position, "", Kind.NUMBERS) for position in range(dim + 1)]
    reading = read_rows(items, columns, f"2..{dim + 1}" if wanted is None else wanted, " ")
    if count not in (None, len(reading.matrix)):
        raise InputError(
            f"the first line announces {count} vectors, but there are {len(reading.matrix)}. If "
            "the file was shortened on purpose, correct that line or delete it."
        )
    return reading


def _with_one_token(row: Row, dim: int) -> Row:
    """GloVe has tokens with spaces, such as ". . .". A number too many is no part of one."""
    token = row.cells[:-dim]
    if not token or (token[0] and is_number(token[-1])):
        return row
    return Row(row.number, [" ".join(token), *row.cells[-dim:]])


def _rows(text: str) -> Iterator[Row]:
    # A token may be any other white space. One that is a plain space leaves an empty first cell.
    for number, line in enumerate(split_lines(text), start=1):
        if line.strip():
            yield Row(number, re.split(r"[ \t]+", line.rstrip(" \t\r\n")))


def _declared_shape(sample: list[Row]) -> tuple[int, int] | None:
    """The count and dimension on word2vec's first line, if the next lines bear them out."""
    sizes = [cell for row in sample[:1] for cell in row.cells if cell]
    if len(sizes) != 2 or not all(size.isdecimal() and len(size) < 12 for size in sizes):
        return None
    count, dim = map(int, sizes)
    widths = [sum(map(bool, row.cells)) for row in sample[1:] if is_number(row.cells[-1])]
    # With one dimension the first line is as wide as the rest, and only tokens set it apart.
    has_tokens = dim > 1 or any(is_text(row.cells[0]) for row in sample)
    return (count, dim) if dim and has_tokens and dim + 1 in widths else None


def _glove_dimension(sample: list[Row]) -> int:
    """The numbers on the first line, or 0 if the lines do not begin with tokens."""
    first = sample[0].cells if sample else []
    numbers = list(takewhile(is_number, reversed(first[1:])))[::-1]
    tokens = [row.cells[0] for row in sample]
    # A first column of fractions is a coordinate, whatever is wrong with some of its cells.
    fractions = sum(bool(re.search(r"\d[.,]\d|\d[,;|]$", token)) for token in tokens)
    has_tokens = 2 * fractions < len(tokens) and any(map(is_text, tokens[1:] or tokens))
    is_heading = all(map(is_whole, numbers)) and (
        counts_up(numbers) or len(first) > len(numbers) + 1
    )
    return len(numbers) if has_tokens and not is_heading else 0
