"""Where a table's data begins, and what its columns are called."""

import re
from collections import Counter

from torchlbc.errors import InputError
from torchlbc.files.cells import counts_up, is_number, is_text, is_value, is_vector, is_whole
from torchlbc.files.columns import is_id_name
from torchlbc.files.rows import Row

_ROUND = re.compile(r"[-+−]?\d++(?:[.,]0*+)?")


def find_header(rows: list[Row], separator: str) -> tuple[list[Row], list[str], list[Row]]:
    """Return the titles, the columns' names (empty without a header), and the rows of data."""
    widths = Counter(_width(row) for row in reversed(rows) if any(map(is_value, row.cells)))
    width = max(widths, key=widths.__getitem__, default=0)
    start = next((index for index, row in enumerate(rows) if not _is_heading(row, width)), None)
    if start is None or not width:
        raise InputError(
            "no numbers were found. Write one item a row and one number a cell, separated by "
            "commas, semicolons or tabs."
        )
    titles, data = rows[:start], rows[start:]
    # The names are the last row that is wide enough. Titles come before it, and only data after.
    wide = [
        i for i, row in enumerate(titles) if _width(row) >= width and not _is_remark(row, width)
    ]
    if wide or _has_numbered_header(data):
        index = max(wide, default=start)
        corner, *names = rows[index].cells[: _width(rows[index])]
        return rows[:index], [corner.removeprefix("# "), *names], rows[index + 1 :]
    above = titles[-1].cells if titles and not _is_remark(titles[-1], width) else []
    names = list(filter(None, above))
    have_names = all(is_text(row.cells[0]) for row in data)
    if len(names) == width - 1 > 1 and (have_names or all(is_whole(r.cells[0]) for r in data)):
        return titles[:-1], ["", *names], data  # R leaves out the name of its row names.
    if len(names) == 1 and len(above) >= width and have_names:
        raise InputError(
            f"row {titles[-1].number} ({names[0][:40]!r}) could be a title or an item without "
            "numbers. Delete it, or fill it in."
        )
    if separator == ",":
        _refuse_split_decimals(len(names), data, width)
    return titles, [""] * width, data


def _width(row: Row) -> int:
    return max(index for index, cell in enumerate(row.cells) if cell) + 1


def _is_remark(row: Row, width: int) -> bool:
    return row.cells[0].startswith("# ") and _width(row) != width


def _is_heading(row: Row, width: int) -> bool:
    """Tell whether a row could be a title or the names of the columns."""
    return _is_remark(row, width) or all(is_text(cell) for cell in row.cells if cell)


def _has_numbered_header(rows: list[Row]) -> bool:
    """Tell whether the first row is one such as name,2019,2020 or pandas' 0,1,2."""
    first, *later = rows
    numbers = list(filter(is_number, first.cells))
    if not (later and numbers) or any(map(is_vector, first.cells)):
        return False
    corner, start = first.cells[0], numbers[0]
    heads_ids = is_id_name(corner) and later[0].cells[0] and all(map(_ROUND.fullmatch, numbers))
    if not (heads_ids or counts_up(numbers)):
        return False
    below = [is_whole(cell) for row in later for cell in row.cells if is_number(cell)]
    stands_out = 2 * sum(below) < len(below)
    if heads_ids and corner:
        is_header = all(map(is_whole, numbers))
    elif heads_ids:
        is_header = start in ("0", "1") and counts_up(numbers)
    else:
        is_header = start == "0" and len(numbers) > 2 and stands_out
    # Among whole numbers, a pair such as 1,2 counts up by chance.
    if not is_header and (heads_ids or start == "0" or len(numbers) > (1 if stands_out else 2)):
        raise InputError(
            f"row {first.number} ({', '.join(first.cells[:4])[:60]}) could be a header or the "
            "first item. Delete it if it is a header; otherwise put one such as x1,x2 above it."
        )
    return is_header


def _refuse_split_decimals(names: int, data: list[Row], width: int) -> None:
    """Refuse rows such as 0,25,-1,5 that have too few names, or none to count the columns by."""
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
