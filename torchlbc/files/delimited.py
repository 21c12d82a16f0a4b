"""A matrix from a text table, as people, spreadsheets and data frames save one."""

import re
from itertools import chain, islice

import numpy as np

from torchlbc.errors import InputError
from torchlbc.files.cells import is_number, to_number
from torchlbc.files.columns import Column, choose, kind_of
from torchlbc.files.header import Header, find_header
from torchlbc.files.ids import is_id_name, without_ids
from torchlbc.files.rows import SAMPLE_ROWS, Row, find_delimiter, refuse_swallowed_rows, split_rows
from torchlbc.files.selection import Reading, Wanted
from torchlbc.files.values import MatrixBuilder

_SUMMARY = re.compile(r"(?:grand |sub)?totals?:?|sum|mean|average", re.IGNORECASE)


def read_table(text: str, wanted: Wanted) -> Reading:
    """The table's numbers (A, m) in float64."""
    delimiter = find_delimiter(text)
    rows = split_rows(text, delimiter)
    sample = list(islice(rows, SAMPLE_ROWS))
    header = find_header(sample, delimiter)
    titles, sample = (
        sample[: header.skipped_rows - bool(header.names)],
        sample[header.skipped_rows :],
    )
    columns = _columns(header, sample)
    used = choose(columns, wanted)
    skipped = sorted(set(columns) - set(used))
    labels: dict[Column, list[str]] = {column: [] for column in skipped if column.is_id}

    builder, row_numbers = MatrixBuilder(used, delimiter), []
    for row in chain(sample, rows):
        if len(row.cells) < header.width or any(row.cells[header.width :]):
            raise InputError(
                f"row {row.number} has {len(row.cells)} cells where {header.width} are expected. "
                "Complete it, or delete it if it is not an item."
            )
        builder.add(row.number, row.cells)
        row_numbers.append(row.number)
        for column in skipped:
            refuse_swallowed_rows(row, row.cells[column.position], delimiter)
        for column, cells in labels.items():
            cells.append(row.cells[column.position])
    for cell in filter(_SUMMARY.fullmatch, (row.cells[column.position] for column in skipped)):
        raise InputError(f"row {row.number} ({cell!r}) looks like a summary. Delete or rename it.")

    matrix = builder.matrix()
    if wanted is None:
        ids = {
            column: np.array(list(map(to_number, cells)))
            for column, cells in labels.items()
            if 2 * sum(map(is_number, cells)) > len(cells)
        }
        matrix, used = without_ids(matrix, columns, used, ids, row_numbers)
    reading = Reading.of(matrix, [c.title for c in columns], [c.position for c in used])
    return reading._replace(skipped=[*reading.skipped, *(f"row {row.number}" for row in titles)])


def _columns(header: Header, sample: list[Row]) -> list[Column]:
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in sample)
    columns = []
    for position in range(header.width):
        cells = [row.cells[position] for row in sample if position < len(row.cells)]
        name = header.names[position] if header.names else ""
        is_id = is_id_name(name) if header.names else position < margin
        columns.append(Column(position, name, *kind_of(cells), is_id))
    return columns
