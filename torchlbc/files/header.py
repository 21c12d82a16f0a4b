"""Where a table's data begins, and what its columns are called."""

import re
from collections import Counter
from typing import NamedTuple

from torchlbc.errors import InputError
from torchlbc.files.cells import Row, is_number, is_text, is_whole, to_number

_ID_NAME = re.compile(
    r"(?i:(?:.*[\W_])?(?:id|idx|index)|(?:item|action|product|row)?[\W_]?(?:id|no|number|name)?"
    r"|key|sku|label|title|text|unnamed: \d+)|.*[a-z](?:Id|ID)"
)


class Header(NamedTuple):
    """The rows before the data, the cells in a data row, and the column names if there are any."""

    skipped_rows: int
    width: int
    names: list[str] | None


def is_id_name(name: str) -> bool:
    """Whether a column of this name identifies items. pandas leaves its index unnamed."""
    return bool(_ID_NAME.fullmatch(name.strip("#. ")))


def find_header(rows: list[Row]) -> Header:
    """Judged from the table's first rows."""
    numeric = [row for row in rows if any(map(is_number, row.cells))]
    if not numeric:
        raise InputError(
            "no numbers were found. Write one item a row and one number a cell, separated by "
            "commas, semicolons or tabs."
        )
    width = Counter(_filled_width(row) for row in reversed(numeric)).most_common(1)[0][0]
    start = next(index for index, row in enumerate(rows) if not _is_words(row, width))
    # The names are the last row that is wide enough. Titles come before it, and only data after.
    for index in reversed(range(start)):
        cells = rows[index].cells
        if cells[0] == "#" and len(cells) == width + 1:  # numpy.savetxt's comment mark
            return Header(index + 1, width, cells[1:])
        is_title = cells[0] and sum(map(bool, cells)) == 1 < width
        if not is_title and _filled_width(rows[index]) >= width:
            return Header(index + 1, _filled_width(rows[index]), cells)
    if _numbers_the_columns(rows[start], rows[start + 1 :]):
        return Header(start + 1, _filled_width(rows[start]), rows[start].cells)
    if start:
        return _short_header(rows[start - 1], rows[start:], start, width)
    return Header(0, width, None)


def _filled_width(row: Row) -> int:
    return max(index for index, cell in enumerate(row.cells) if cell) + 1


def _is_words(row: Row, width: int) -> bool:
    """Whether a row could be a title or the names of the columns."""
    is_comment = row.cells[0].startswith("# ") and _filled_width(row) != width
    return is_comment or all(is_text(cell) for cell in row.cells if cell)


def _numbers_the_columns(first: Row, later: list[Row]) -> bool:
    """Whether the first numeric row is a header such as 0,1,2."""
    numbers = [cell for cell in first.cells if is_number(cell)]
    if not (numbers and later):
        return False
    labels = [to_number(cell) for cell in numbers]
    from_zero = labels == list(range(len(labels)))
    from_one = labels == list(range(1, len(labels) + 1))
    is_run, are_whole = from_zero or from_one, all(map(is_whole, numbers))
    corner = first.cells[0]
    if is_id_name(corner) and later[0].cells[0] and (is_run or (corner and are_whole)):
        return True
    if not (is_run and are_whole):
        return False
    if from_one and len(numbers) < 3:
        return False
    values = [cell for row in later for cell in row.cells if is_number(cell)]
    if from_zero and len(numbers) >= 3 and 2 * sum(map(is_whole, values)) < len(values):
        return True
    raise InputError(
        f"row {first.number} ({', '.join(first.cells[:4])}) could be a header or the first item. "
        "Delete it if it is a header; otherwise put a header such as x1,x2,x3 above it."
    )


def _short_header(last: Row, data: list[Row], start: int, width: int) -> Header:
    """The row just above the data is narrower than it: a title, or names without the ids'."""
    filled = sum(map(bool, last.cells))
    first_column = [row.cells[0] for row in data]
    has_text_ids = all(map(is_text, first_column))
    if filled == _filled_width(last) == width - 1 > 1 and (
        has_text_ids or all(map(is_whole, first_column))
    ):
        return Header(start, width, ["", *last.cells])
    if filled == 1 and len(last.cells) >= width > 1 and has_text_ids:
        raise InputError(
            f"row {last.number} ({last.cells[0]!r}) could be a title or an item without numbers. "
            "Delete it, or fill it in."
        )
    if filled > 1 and all(is_whole(cell) for row in data for cell in row.cells[1:width]):
        raise InputError(
            f"row {last.number} names {filled} columns, but the rows below have {width} cells. "
            "If commas are both the separator and the decimal mark, separate with semicolons."
        )
    return Header(start, width, None)
