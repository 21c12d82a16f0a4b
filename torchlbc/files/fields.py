"""Converting a field of a log, which is the columns that hold one thing, such as the reward.

Each function takes those columns as a DataFrame, and refuses a bad cell by its row and column.
"""

import ast
import json
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces

from torchlbc.errors import InputError
from torchlbc.files.cells import as_text
from torchlbc.files.columns import Column
from torchlbc.files.selection import join_names
from torchlbc.spaces.structure import (
    ARRAY_SPACES,
    entry_bounds,
    fits_shape,
    gives_text,
    is_continuous,
    on_host,
)

if TYPE_CHECKING:
    from pandas import DataFrame

# A column of whole ids turns into floats as soon as one cell is empty.
_FLOAT_ID = re.compile(r"(-?\d+)\.0+")


def place(field: "DataFrame", row: int, column: int | None = None) -> str:
    """Describe a cell, or a field's cells in one row, given their positions in the field."""
    if column is None and field.shape[1] > 1:
        return f"row {field.index[row]}, columns {join_names(list(field.columns))}"
    column = column or 0
    cell = None if field.iloc[:, column].isna().iloc[row] else field.iat[row, column]
    return _LogColumn(field, column).place(field.index[row], as_text(cell))


def refuse(field: "DataFrame", faults: Any, cause: str) -> None:
    """Raise for the first fault, if there is one. `faults` has flags (n,) or (n, entries)."""
    faults = np.asarray(faults)
    if faults.any():
        row, *entry = np.argwhere(faults)[0]
        column = entry[0] if faults.shape == field.shape else None
        raise InputError(f"{place(field, row, column)} {cause}")


def map_rows(field: "DataFrame", function: Callable[..., Any], *values: Iterable) -> list[Any]:
    """Call a function with each row's values, and name the row for which it fails."""
    results = []
    try:
        for arguments in zip(*values, strict=True):
            results.append(function(*arguments))
    except (ValueError, TypeError) as error:
        raise InputError(f"{place(field, len(results))} cannot be used. {error}") from error
    return results


def filled(field: "DataFrame") -> np.ndarray:
    """Return which rows (n,) have any cell that is not empty."""
    return field.notna().to_numpy().any(axis=1)


def numbers(field: "DataFrame") -> np.ndarray:
    """Return finite numbers (n, …), from a column for each entry or from vectors in cells."""
    _require_filled(field)
    blocks = [_column_numbers(field, position) for position in range(field.shape[1])]
    if len(blocks) == 1:
        return blocks[0]
    return np.vstack([block.reshape(len(field), -1).T for block in blocks]).T


def elements(field: "DataFrame", space: spaces.Space, bounded: bool = False) -> Any:
    """Return a batch of elements of a space that has no parts: an array, or a list of texts.

    A Box's bounds hold only if `bounded` is set, since observations often exceed them.
    """
    if not isinstance(space, ARRAY_SPACES):
        if not gives_text(space):
            raise InputError(f"a table cannot hold {space}. Give a list of episodes.")
        may_be_empty = getattr(space, "min_length", 1) == 0
        return texts(field.astype(object).fillna("") if may_be_empty else field)
    shape = space.shape or ()
    values = numbers(field)
    if not fits_shape(values.shape[1:], shape):
        raise InputError(
            f"{place(field, 0)} has numbers of the shape {values.shape[1:]}, but {space} has "
            f"{shape}. Name the right columns."
        )
    values = values.reshape(len(field), -1)
    with np.errstate(over="ignore", invalid="ignore"):
        typed = values.astype(space.dtype, order="C")
    faults = ~np.isfinite(typed) if is_continuous(space) else typed != values
    if bounded or not isinstance(space, spaces.Box):
        low, high = (bound.numpy() for bound in entry_bounds(space))
        faults |= (typed < low) | (typed > high)
    refuse(field, faults, f"is not in {space}. Give data from the agent's own environment.")
    return typed.reshape(len(field), *shape)


def flags(field: "DataFrame") -> np.ndarray:
    """Return a boolean (n,) for each row. An empty cell is False."""
    result = filled(field)
    if result.any():
        given = field[result]
        values = numbers(given).reshape(len(given), -1)
        refuse(given, (values != 0) & (values != 1), "is no flag. Write True, False, 1 or 0.")
        result[result.copy()] = values.any(axis=1)
    return result


def texts(field: "DataFrame") -> list[str]:
    """Return the cells of one column as they were written."""
    if field.shape[1] > 1:
        raise InputError(f"{join_names(list(field.columns))} cannot be one text. Name one column.")
    _require_filled(field)
    cells = field.iloc[:, 0].tolist()
    return map_rows(field, lambda cell: cell.decode() if type(cell) is bytes else str(cell), cells)


def labels(field: "DataFrame") -> list[str]:
    return list(map(label_of, texts(field)))


def label_of(cell: Any) -> str:
    """Return a label or an id as text, so that 7, 7.0 and "7" are one item, and "007" another."""
    text = str(on_host(cell)).strip()
    match = _FLOAT_ID.fullmatch(text)
    return match[1] if match else text


def lists(field: "DataFrame") -> list[list[Any]]:
    """Return each row's entries, from a list in a cell or from a column for each."""
    rows = zip(field.to_numpy(object), field.notna().to_numpy(), strict=True)
    return [[entry for cell in cells[kept] for entry in _entries(cell)] for cells, kept in rows]


def ranks(field: "DataFrame") -> list[np.ndarray]:
    """Return for each column of numbers or times some integers (n,) that sort as its cells do."""
    import pandas as pd

    _require_filled(field)
    result = []
    for position, (_, cells) in enumerate(field.items()):
        if cells.dtype.kind not in "iufMm":
            times = pd.to_numeric(cells.astype(str), errors="coerce")
            if pd.isna(times.iloc[0]):
                times = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
            cause = "is not a number or a time. Write times such as 2024-12-31 23:59:00."
            refuse(field.iloc[:, [position]], times.isna(), cause)
            cells = times
        result.append(cells.factorize(sort=True)[0])
    return result


class _LogColumn(Column):
    """A column that the user has named, so messages go by that name and suggest no other."""

    other_remedy = ""

    def place(self, row: int, text: str) -> str:
        return f"row {row}, {self.label} ({repr(text[:40]) if text else 'empty'})"


def _require_filled(field: "DataFrame") -> None:
    refuse(field, field.isna(), "has no value. Fill it in, or leave out its episode.")


def _column_numbers(field: "DataFrame", position: int) -> np.ndarray:
    """Convert a column at once. If that fails, `Column` reads other forms or names the cell."""
    values = field.iloc[:, position].to_numpy()
    with suppress(ValueError, TypeError):
        if values.dtype == object:
            values = np.array(list(map(_plain_numbers, values)))
        if values.dtype.kind in "fiub" and np.isfinite(values).all():
            return values
    return _LogColumn(field, position).numbers


def _plain_numbers(cell: Any) -> Any:
    """Return a cell's number or array. The only text that it takes is a flat list in brackets."""
    if not isinstance(cell, str):
        return on_host(cell)
    if cell[:1] + cell[-1:] != "[]":
        raise ValueError(cell)
    return np.array(cell[1:-1].split("," if "," in cell else None), np.float64)


def _entries(cell: Any) -> list[Any]:
    """Return the entries of a list, even a printed one. Any other cell is a single entry."""
    cell = on_host(cell)
    if not (isinstance(cell, str) and cell.startswith("[") and cell.endswith("]")):
        return list(cell) if isinstance(cell, list | tuple | np.ndarray) else [cell]
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, TypeError, SyntaxError, RecursionError):
            return list(parse(cell))
    return [entry.strip() for entry in cell[1:-1].split("," if "," in cell else None)]
