"""Where a table's data begins, and what its columns are called."""

import re
from collections import Counter
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from torchlbc.errors import InputError
from torchlbc.files.cells import is_number, is_text, is_value, is_vector, is_whole, to_number
from torchlbc.files.ids import is_id_name
from torchlbc.files.rows import Row


class Header(NamedTuple):
    """The rows before the data, the cells in a data row, and the column names if there are any."""

    skipped_rows: int
    width: int
    names: list[str] | None


def find_header(rows: list[Row], delimiter: str) -> Header:
    """Judged from the table's first rows."""
    widths = Counter(_width(row) for row in reversed(rows) if any(map(is_value, row.cells)))
    width = max(widths, key=widths.__getitem__, default=0)
    start = next((index for index, row in enumerate(rows) if not _is_heading(row, width)), None)
    if start is None or not width:
        raise InputError(
            "no numbers were found. Write one item a row and one number a cell, separated by "
            "commas, semicolons or tabs."
        )
    # The names are the last row that is wide enough. Titles come before it, and only data after.
    for index in reversed(range(start)):
        cells = rows[index].cells
        if _width(rows[index]) >= width and not _is_remark(rows[index], width):
            return Header(index + 1, _width(rows[index]), [cells[0].removeprefix("# "), *cells[1:]])
    if _numbers_the_columns(rows[start], rows[start + 1 :]):
        return Header(start + 1, _width(rows[start]), rows[start].cells)
    above, data = rows[start - 1] if start else Row(0, []), rows[start:]
    names = [] if _is_comment(above) else [cell for cell in above.cells if cell]
    if len(names) == width - 1 > 1 and (
        _starts_with(data, is_text) or _starts_with(data, is_whole)
    ):
        return Header(start, width, ["", *names])  # R leaves out the name of its row names.
    if len(names) == 1 and len(above.cells) >= width and _starts_with(data, is_text):
        raise InputError(
            f"row {above.number} ({names[0][:40]!r}) could be a title or an item without numbers. "
            "Delete it, or fill it in."
        )
    if delimiter == ",":
        _refuse_split_decimals(len(names), data, width)
    return Header(start, width, None)


def counts_up(cells: list[str]) -> bool:
    """Whether the cells are consecutive whole numbers, as numbered columns are."""
    steps = (to_number(after) - to_number(before) for before, after in pairwise(cells))
    return all(map(is_whole, cells)) and all(step == 1 for step in steps)


def _width(row: Row) -> int:
    return max(index for index, cell in enumerate(row.cells) if cell) + 1


def _starts_with(rows: list[Row], is_kind: Callable[[str], bool]) -> bool:
    return all(is_kind(row.cells[0]) for row in rows)


def _is_comment(row: Row) -> bool:
    return bool(row.cells) and row.cells[0].startswith("# ")


def _is_remark(row: Row, width: int) -> bool:
    return _is_comment(row) and _width(row) != width


def _is_heading(row: Row, width: int) -> bool:
    """Whether a row could be a title or the names of the columns."""
    return _is_remark(row, width) or all(is_text(cell) for cell in row.cells if cell)


def _numbers_the_columns(first: Row, later: list[Row]) -> bool:
    """Whether the first row with numbers is a header, such as 0,1,2 or name,2019,2020."""
    numbers = [cell for cell in first.cells if is_number(cell)]
    if not (numbers and later) or any(map(is_vector, first.cells)):
        return False
    corner, start = first.cells[0], to_number(numbers[0])
    is_run = [to_number(cell) - start for cell in numbers] == list(range(len(numbers)))
    are_whole = all(map(is_whole, numbers))
    is_under_ids = is_id_name(corner) and bool(later[0].cells[0])
    if is_under_ids and ((is_run and start in (0, 1)) or (corner and are_whole)):
        return True
    if not (is_run and are_whole):
        return False
    values = [cell for row in later for cell in row.cells if is_number(cell)]
    stands_out = 2 * sum(map(is_whole, values)) < len(values)
    if start == 0 and len(numbers) > 2 and stands_out:
        return True
    if (
        start == 0
        or (_width(first) > 2 and len(numbers) > 1 and stands_out)
        or (start == 1 and len(numbers) > 2)
    ):
        raise InputError(
            f"row {first.number} ({', '.join(first.cells[:4])[:60]}) could be a header or the "
            "first item. Delete it if it is a header; otherwise put one such as x1,x2 above it."
        )
    return False


def _refuse_split_decimals(names: int, data: list[Row], width: int) -> None:
    """Refuses rows such as 0,25,-1,5 that have too few names, or none to count the columns by."""
    if not all(is_whole(cell) for row in data for cell in row.cells[1:width]):
        return
    are_pairs = all(re.fullmatch(r"(?:-?\d++,\d++,)++", ",".join([*row.cells, ""])) for row in data)
    has_digits = any(len(cell) > 1 for row in data for cell in row.cells[1::2])
    if names > 1 or (are_pairs and (has_digits or 2 * names == width)):
        header = f"the header names {names} columns of {width}, and " if names > 1 else ""
        raise InputError(
            f"{header}the commas in row {data[0].number} could be separators or decimal marks. "
            "Use decimal points, or a header that names every column."
        )
