"""Opening a table whose columns the user names: a log, or the catalogue of its items."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchlbc.errors import InputError, short
from torchlbc.files import checks
from torchlbc.files.fields import label_of, labels
from torchlbc.files.header import find_header
from torchlbc.files.selection import Selection, select
from torchlbc.files.separator import SEPARATORS, find_separator, first_rows, split_rows
from torchlbc.files.table import PARQUET_SUFFIXES, parse_rows, read_table
from torchlbc.files.text import format_suffix, read_lines, read_text

if TYPE_CHECKING:
    from pandas import DataFrame

_ESCAPED_BYTE = re.compile(r"\\x[89a-f][0-9a-f]")


def is_table(data: Any) -> bool:
    """Tell whether this is a path, or a DataFrame, or a table that converts itself to one."""
    is_frame = hasattr(data, "iloc") and hasattr(data, "columns")
    return isinstance(data, str | os.PathLike) or is_frame or hasattr(data, "to_pandas")


def open_table(source: Any, wanted: Sequence[Selection], texts: Sequence[Selection]) -> "DataFrame":
    """Return a table with text for names, and with the rows' numbers for an index.

    Args:
        source: A DataFrame, or the path of a text table or a Parquet file.
        wanted: The columns that will be read. They show where a text table's header is.
        texts: Those of them that must stay text, even where a cell looks like a number.
    """
    if not isinstance(source, str | os.PathLike):
        table = source.to_pandas() if hasattr(source, "to_pandas") else source
        is_numbered = table.index.dtype.kind == "i" and table.index.is_unique
        rows = table.index.to_numpy() if is_numbered else range(len(table))
        # A named index, such as the episode, can be selected like a column.
        levels = [name for name in table.index.names if name and name not in table.columns]
        table = table.reset_index(levels).set_axis(rows)
        table.columns = list(map(str, table.columns))
        table.attrs = {"decimal": "."}
        return table
    path = checks.readable_file(Path(source), checks.MAX_BINARY_BYTES)
    if path.suffix.lower() in PARQUET_SUFFIXES:
        return read_table(path)
    if format_suffix(path) not in (".csv", ".tsv", ".txt"):
        raise InputError("the name ends in none of .csv, .tsv, .txt and .parquet. Save it as one.")
    text = read_text(path, errors="backslashreplace")
    separator, names, lines_above = _find_header(text, wanted)
    text = (text + "\n").split("\n", lines_above)[-1]
    if '"' in text:
        # A text that begins with a quotation mark, and is not escaped, would swallow later rows.
        for _ in split_rows("\n" * lines_above + text, separator, strict=True):
            pass
    verbatim = [position for selection in texts for position in select(names, selection)]
    table = parse_rows(text, separator, names, lines_above, verbatim)
    if _ESCAPED_BYTE.search("".join(map(str, table.iloc[:, verbatim].to_numpy().flat))):
        read_text(path)  # This refuses a legacy code page, whose texts would be garbled.
    return table


def select_field(table: "DataFrame", selection: Selection) -> "DataFrame":
    """Return the selected columns. Those that one pattern matches go by their numbers, if they
    have some, since a database may list x10 before x2."""
    positions = select(list(table.columns), selection)
    names = table.columns[positions]
    if isinstance(selection, str) and len({re.sub(r"\d+", "0", name) for name in names}) == 1:
        positions.sort(key=lambda at: list(map(int, re.findall(r"\d+", table.columns[at]))))
    return table.iloc[:, positions]


def read_labels(items: Any, column: Selection) -> list[str]:
    """Return the label or id of each item of a catalogue.

    `items` is a list in the order of the actions, a .txt file with one on each line, or a table
    that has them in `column`.
    """
    if isinstance(items, str | os.PathLike) and format_suffix(Path(items)) == ".txt":
        items = read_lines(Path(items))
    elif isinstance(items, str | os.PathLike) or hasattr(items, "columns"):
        try:
            table = open_table(items, [column], [column])
            items = labels(select_field(table, column))
        except InputError as error:
            raise InputError(f'in items, {error} columns["item"] names its labels.') from error
    elif isinstance(items, Mapping | Set) or not hasattr(items, "__len__"):
        raise InputError(f"items is {short(repr(items))}. List the labels in the actions' order.")
    result = list(map(label_of, items))
    if repeated := [label for label, count in Counter(result).items() if count > 1]:
        raise InputError(f"items has {repeated[0]!r} twice. Give each action a label of its own.")
    return result


def _find_header(text: str, wanted: Sequence[Selection]) -> tuple[str, list[str], int]:
    """Return the separator, the columns' names, and the number of lines above the data.

    The header is the first row that has the most of the wanted names. If they are only positions,
    the table is judged by its numbers, as a table of embeddings is.
    """
    named = [selection for selection in wanted if re.search(r"[^\W\d]", str(selection))]
    best = None
    max_matches = 0
    for separator in SEPARATORS:
        with suppress(InputError):  # A wrong separator may leave an oversized cell.
            for row in first_rows(text, separator):
                names = row.names
                matches = sum(_has_columns(names, selection) for selection in named)
                if matches > max_matches:
                    best = (separator, names, row.number)
                    max_matches = matches
                if best and matches == len(named):
                    return best
    if best:
        return best
    separator = find_separator(text, named_csv=True)
    _, names, lines_above = find_header(text, separator)
    if not any(names):
        names = [str(position) for position in range(1, len(names) + 1)]
    return separator, names, lines_above


def _has_columns(names: list[str], selection: Selection) -> bool:
    try:
        return bool(select(names, selection))
    except InputError:
        return False
