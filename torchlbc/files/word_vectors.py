"""word2vec, fastText and GloVe text: a token and its numbers on each line, with no quoting."""

import re
from itertools import islice, takewhile
from pathlib import Path

from torchlbc.errors import InputError
from torchlbc.files.cells import counts_up, is_fraction, is_number, is_text, is_whole
from torchlbc.files.columns import Column, Kind
from torchlbc.files.coordinates import read_coordinates
from torchlbc.files.delimited import parse_rows
from torchlbc.files.rows import SAMPLE_ROWS, Row
from torchlbc.files.selection import Reading, Wanted
from torchlbc.files.text import format_suffix, read_text, split_lines

# "move 2 3" is an action, but no sentence has this many numbers.
_MANY_NUMBERS = 8


def lists_text(path: str | Path | None) -> bool:
    """Tell whether this is a .txt file of items for a sentence model, and not of vectors."""
    if path is None or format_suffix(Path(path)) != ".txt":
        return False
    try:
        text = read_text(path, only_ascii_matters=True)
    except InputError:  # Reading its lines will say what is wrong.
        return True
    sample = _first_rows(text)
    lines = [re.findall(r"""[^\s,;|\[\]"]+""", " ".join(row.cells)) for row in sample]
    has_fractions = any(is_fraction(field) for fields in lines for field in fields)

    def is_data(fields: list[str]) -> bool:
        numbers = sum(map(is_number, fields))
        is_telling = has_fractions or numbers == len(fields) or numbers >= _MANY_NUMBERS
        return is_telling and numbers > max(1, len(fields) - numbers)

    return not (_declared_shape(sample) or 2 * sum(map(is_data, lines)) >= max(1, len(lines)))


def read_word_vectors(path: Path, wanted: Wanted) -> Reading | None:
    """Read the vectors, or return None if the file is not of this form and may be a table."""
    text = read_text(path, only_ascii_matters=True)
    sample = _first_rows(text)
    count, dim = _declared_shape(sample) or (None, _glove_dimension(sample))
    if not dim:
        return None
    lines_above = 0 if count is None else sample[0].number
    text = "\n".join(_as_tsv(line, dim) for line in islice(split_lines(text), lines_above, None))
    columns = [Column(position, "", Kind.NUMBERS) for position in range(dim + 1)]
    table = parse_rows(text, "\t", columns, lines_above)
    reading = read_coordinates(table, f"2..{dim + 1}" if wanted is None else wanted)
    if count not in (None, len(reading.matrix)):
        raise InputError(
            f"the first line announces {count} vectors, but there are {len(reading.matrix)}. If "
            "the file was shortened on purpose, correct that line or delete it."
        )
    return reading


def _as_tsv(line: str, dim: int) -> str:
    """Rewrite a line as a row of a table, with its token in one cell and no quotation marks."""
    cells = _cells(line.replace('"', "'"))
    token = cells[:-dim]
    # GloVe has tokens with spaces, such as ". . .". A number too many is no part of one.
    if token and not (token[0] and is_number(token[-1])):
        cells[:-dim] = [" ".join(token)]
    return "\t".join(cells)


def _first_rows(text: str) -> list[Row]:
    lines = enumerate(split_lines(text), start=1)
    return list(islice((Row(n, _cells(line)) for n, line in lines if line.strip()), SAMPLE_ROWS))


def _cells(line: str) -> list[str]:
    # A token may be any other white space. One that is a plain space leaves an empty first cell.
    return re.split(r"[ \t]+", line.rstrip(" \t\n"))


def _declared_shape(sample: list[Row]) -> tuple[int, int] | None:
    """Return the count and dimension on word2vec's first line, if the next lines bear them out."""
    sizes = [cell for row in sample[:1] for cell in row.cells if cell]
    if len(sizes) != 2 or not all(size.isdecimal() and len(size) < 12 for size in sizes):
        return None
    count, dim = map(int, sizes)
    widths = [sum(map(bool, row.cells)) for row in sample[1:] if is_number(row.cells[-1])]
    # With one dimension the first line is as wide as the rest, and only tokens set it apart.
    has_tokens = dim > 1 or any(is_text(row.cells[0]) for row in sample)
    return (count, dim) if dim and has_tokens and dim + 1 in widths else None


def _glove_dimension(sample: list[Row]) -> int:
    """Count the numbers on the first line, or return 0 if the lines do not begin with tokens."""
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
