"""A matrix from a text table, as people and spreadsheets save one."""

import re
from array import array
from itertools import chain, islice
from pathlib import Path

import numpy as np

from torchlbc.errors import InputError
from torchlbc.files import ids
from torchlbc.files.cells import SAMPLE_ROWS, Row, find_delimiter, split_rows
from torchlbc.files.decimals import NumberReader
from torchlbc.files.header import find_header
from torchlbc.files.text import read_text


def read_table(path: Path) -> np.ndarray:
    """The table's numbers (A, m) in float64, without its titles, header and ids."""
    text = read_text(path, only_ascii_matters=True)
    try:
        return _parse(text)
    except InputError as error:
        raise InputError(f"In {path}, {error}") from error


def _parse(text: str) -> np.ndarray:
    delimiter = find_delimiter(text)
    rows = split_rows(text, delimiter)
    sample = list(islice(rows, SAMPLE_ROWS))
    header = find_header(sample)
    sample = sample[header.skipped_rows :]
    if delimiter == "," and header.names is None:
        _refuse_split_decimals(sample)
    labels: dict[int, list[str]] = {column: [] for column in ids.label_columns(header, sample)}
    columns = [column for column in range(header.width) if column not in labels]
    if not columns:
        raise InputError("every column is an id or a name. Name the coordinates x1, x2 and so on.")

    reader, numbers, row_numbers = NumberReader(columns, delimiter), array("d"), []
    for row in chain(sample, rows):
        if len(row.cells) < header.width or any(row.cells[header.width :]):
            raise InputError(
                f"row {row.number} has {len(row.cells)} cells where {header.width} are expected. "
                "Complete it, or delete it if it is not an item."
            )
        numbers.extend(reader.read(row.number, row.cells))
        row_numbers.append(row.number)
        for column, cells in labels.items():
            cells.append(row.cells[column])
    reader.check_decimal_mark()
    for column, cells in labels.items():
        ids.check_labels(column, cells, row_numbers)

    values = np.frombuffer(numbers).reshape(-1, len(columns))
    if any(any(cells) for column, cells in labels.items() if column < columns[0]):
        return values
    names = header.names and [header.names[column] for column in columns]
    return ids.without_row_numbers(values, names)


def _refuse_split_decimals(sample: list[Row]) -> None:
    """Refuses rows such as 0,25,-1,5, in which every second cell could be a fraction's digits."""
    lines = [",".join(row.cells) + "," for row in sample]
    could_be = all(re.fullmatch(r"(?:-?\d+,\d+,)+", line) for line in lines)
    fractions = [cell for row in sample for cell in row.cells[1::2]]
    if could_be and any(len(cell) > 1 for cell in fractions):
        raise InputError(
            f"the commas in row {sample[0].number} ({lines[0][:-1][:40]}) could be separators or "
            "decimal marks. Use decimal points, or add a header that names every column."
        )
