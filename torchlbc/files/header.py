"""Telling a text table's titles and header from its rows of data."""

import re
from collections import Counter

from torchlbc.errors import InputError
from torchlbc.files.cells import Kind, are_consecutive, is_integer, is_number, kind_of
from torchlbc.files.columns import is_id_name
from torchlbc.files.separator import Row, first_rows

# An integer, which may be written like 2019.0.
_ROUND_NUMBER = re.compile(r"[-+−]?\d++(?:[.,]0*+)?")


def find_header(text: str, separator: str) -> tuple[list[Row], list[str], int]:
    """Return the titles, the columns' names, and the number of lines above the data.

    The table's width is the commonest among the rows that hold a value. Its data starts at the
    first row that is not all text, and its header is the last row above that is wide enough.
    Without a header, the names are empty.
    """
    rows = first_rows(text, separator)
    with_values = [row for row in rows if any(kind_of(cell) in Kind.VALUE for cell in row.cells)]
    widths = Counter(row.width for row in reversed(with_values))
    width = max(widths, key=widths.__getitem__, default=0)
    start = next((i for i, row in enumerate(rows) if not _is_heading(row, width)), None)
    if start is None or not width:
        raise InputError(
            "no numbers were found. Write one item a row and one number a cell, separated by "
            "commas, semicolons or tabs."
        )
    titles = rows[:start]
    data = rows[start:]
    wide = [i for i, row in enumerate(titles) if row.width >= width and not _is_comment(row, width)]
    if wide or _starts_with_numbered_header(data):
        index = max(wide, default=start)
        return rows[:index], rows[index].names, rows[index].number

    # The row above the data, if there is one, has fewer names than the table has columns.
    above = titles[-1].cells if titles and not _is_comment(titles[-1], width) else []
    names = list(filter(None, above))
    has_row_names = all(kind_of(row.cells[0]) in Kind.TEXT for row in data)
    has_row_numbers = all(is_integer(row.cells[0]) for row in data)
    if len(names) == width - 1 > 1 and (has_row_names or has_row_numbers):
        return titles[:-1], ["", *names], titles[-1].number  # R gives its row names no name.
    if len(names) == 1 and len(above) >= width and has_row_names:
        raise InputError(
            f"row {titles[-1].number} ({names[0][:40]!r}) could be a title or an item without "
            "numbers. Delete it, or fill it in."
        )
    if separator == ",":
        _refuse_split_decimals(data, len(names), width)
    return titles, [""] * width, titles[-1].number if titles else 0


def _is_comment(row: Row, width: int) -> bool:
    return row.cells[0].startswith("# ") and row.width != width


def _is_heading(row: Row, width: int) -> bool:
    return _is_comment(row, width) or all(kind_of(cell) in Kind.TEXT for cell in row.cells if cell)


def _starts_with_numbered_header(rows: list[Row]) -> bool:
    """Tell whether the first row is a header such as name,2019,2020 or pandas' 0,1,2.

    A row that could be either that or the first item is refused.
    """
    first, *later = rows
    numbers = list(filter(is_number, first.cells))
    if not (later and numbers) or Kind.VECTOR in map(kind_of, first.cells):
        return False
    corner = first.cells[0]
    consecutive = are_consecutive(numbers)
    if is_id_name(corner) and later[0].cells[0] and all(map(_ROUND_NUMBER.fullmatch, numbers)):
        # The corner is a name such as "id", or is empty as above pandas' index.
        is_header = (
            all(map(is_integer, numbers)) if corner else consecutive and numbers[0] in ("0", "1")
        )
        could_be_header = True
    else:
        below = [cell for row in later for cell in row.cells if is_number(cell)]
        above_fractions = 2 * len(list(filter(is_integer, below))) < len(below)
        is_header = consecutive and numbers[0] == "0" and len(numbers) > 2 and above_fractions
        # In a table of integers, a pair such as 1,2 is often consecutive by chance.
        min_length = 2 if above_fractions else 3
        could_be_header = consecutive and (numbers[0] == "0" or len(numbers) >= min_length)
    if could_be_header and not is_header:
        raise InputError(
            f"row {first.number} ({', '.join(first.cells[:4])[:60]}) could be a header or the "
            "first item. Delete it if it is a header; otherwise put one such as x1,x2 above it."
        )
    return is_header


def _refuse_split_decimals(data: list[Row], names: int, width: int) -> None:
    """Refuse rows such as 0,25,-1,5, which may be two numbers with decimal commas."""
    if not all(is_integer(cell) for row in data for cell in row.cells[1:width]):
        return
    are_pairs = all(re.fullmatch(r"(?:-?\d++,\d++,)++", ",".join([*row.cells, ""])) for row in data)
    has_long_fraction = any(len(cell) > 1 for row in data for cell in row.cells[1::2])
    if names > 1 or (are_pairs and (has_long_fraction or 2 * names == width)):
        header = f"the header names {names} columns of {width}, and " if names > 1 else ""
        raise InputError(
            f"{header}the commas in row {data[0].number} could be separators or decimal marks. "
            "Use decimal points, or a header that names every column."
        )
