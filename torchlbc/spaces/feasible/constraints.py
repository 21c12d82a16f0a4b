"""Reading a user's constraints and bounds into rows, and testing actions against those."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium import spaces

from torchlbc.errors import InputError, NoActionError, short
from torchlbc.spaces.structure import entry_bounds, leaf_widths, leaves, parts

#: Stands for constraints that lie beneath a wrapper that changes the actions. They do not describe
#: the agent's actions, and to drop them would send actions that break them.
HIDDEN = object()
#: The rounding error of a sum in float64, relative to the sum of its terms' sizes.
SUM_ROUNDING = 8 * np.finfo(float).eps
# A logged action may miss a limit by this fraction of its continuous terms, as float32 would.
_CONTINUOUS_ROUNDING = 1e-6
_EXPECTED_FORM = (
    "Give scipy.optimize.LinearConstraint(A, lb, ub), a dict of A, lb and ub, or a list of them. A "
    "has a row for each constraint, and a column for each entry of the flattened action."
)


def constraint_rows(given: Any, space: spaces.Space) -> np.ndarray:
    """Return the rows of a user's constraints on a space. A narrower space is a constraint too."""
    from scipy.optimize import LinearConstraint

    if given is HIDDEN:
        raise InputError(
            "The environment has action_constraints, but a wrapper changes its actions. "
            "Give the outermost wrapper its own, or pass constraints=."
        )
    width = sum(leaf_widths(space))
    blocks = [np.zeros((0, width + 2))]
    for each in given if isinstance(given, list | tuple) else [given]:
        if isinstance(each, spaces.Space):
            blocks.append(bound_rows(each, space))
            continue
        try:
            if isinstance(each, Mapping):
                each = LinearConstraint(**{k: v for k, v in each.items() if v is not None})
            matrix = each.A.toarray() if hasattr(each.A, "toarray") else each.A
            rows = np.column_stack([np.asarray(matrix), each.lb, each.ub]).astype(float)
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f"constraints is {short(repr(given))} ({error}). {_EXPECTED_FORM}"
            ) from None
        if rows.shape[1] != width + 2:
            raise InputError(
                f"The constraints have {rows.shape[1] - 2} columns, but {short(space)} has "
                f"{width} entries. {_EXPECTED_FORM}"
            )
        if not np.isfinite(rows[:, :-2]).all() or np.isnan(rows).any():
            raise InputError("The constraints hold NaN, or inf in A. Only a limit may be infinite.")
        blocks.append(_undo_float32_rounding(rows))
    return np.concatenate(blocks)


def split_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows' matrix (c, m), their lower limits (c,) and their upper limits (c,)."""
    return rows[:, :-2], rows[:, -2], rows[:, -1]


def as_constraint(rows: np.ndarray) -> dict[str, np.ndarray]:
    """Return rows in a form that `constraint_rows` reads."""
    return dict(zip(("A", "lb", "ub"), split_rows(rows), strict=True))


def _undo_float32_rounding(numbers: np.ndarray) -> np.ndarray:
    """Replace each float32 value by the short decimal that it stands for.

    Ten times float32's 0.1 is above 1, but whoever wrote 0.1 meant ten of them to fit.
    """
    with np.errstate(over="ignore"):
        single = numbers.astype(np.float32)
    # Whole numbers and short binary fractions fit float32 without having been rounded.
    rounded = (single == numbers) & (single != single.round()) & (single.view(np.uint32) % 256 > 0)
    if rounded.any():
        decimals = np.char.mod("%.7g", numbers[rounded]).astype(float)
        same = decimals.astype(np.float32) == single[rounded]
        numbers[rounded] = np.where(same, decimals, numbers[rounded])
    return numbers


def bounds_key(space: spaces.Space) -> Hashable:
    """Return a value that changes with a space's bounds, and is cheap enough for every step."""
    match space:
        case spaces.Discrete():
            return int(space.start), int(space.n)
        case spaces.Box():
            return np.asarray(space.low).tobytes(), np.asarray(space.high).tobytes()
        case spaces.MultiDiscrete():
            return space.start.tobytes(), np.asarray(space.nvec).tobytes()
        case spaces.Dict() | spaces.Tuple():
            return tuple(map(bounds_key, leaves(space)))
    return space.shape


def bound_rows(current: spaces.Space, space: spaces.Space) -> np.ndarray:
    """Return a row for each entry of a space whose bounds are narrower in the `current` one."""
    low, high = (each.numpy() for each in entry_bounds(space))
    with suppress(InputError):  # The two spaces may not have the same parts.
        current_leaves = list(parts(space, current))
        if [each.shape for each in current_leaves] == [each.shape for each in leaves(space)]:
            lower, upper = (each.numpy() for each in entry_bounds(spaces.Tuple(current_leaves)))
            # Gymnasium takes two Boxes for equal if their bounds are close.
            if np.allclose((np.minimum(lower, low), np.maximum(upper, high)), (low, high)):
                narrowed = np.flatnonzero((lower > low) | (upper < high))
                matrix = narrowed[:, None] == np.arange(len(low))
                return np.column_stack([matrix, lower[narrowed], upper[narrowed]])
    raise InputError(
        f"The action space has become {short(current)}, which is not within the {short(space)} "
        "that the agent was made for. Make the agent while the environment declares its widest "
        "space, which may then narrow from step to step."
    )


def satisfies(rows: np.ndarray, actions: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Tell which actions (…, m) satisfy all the rows, up to rounding.

    `whole` (m,) marks the integer entries, which are allowed only float64's rounding.
    """
    matrix, lower, upper = split_rows(rows)
    sums = actions @ matrix.T
    rounding = np.abs(actions) * np.where(whole, SUM_ROUNDING, _CONTINUOUS_ROUNDING)
    slack = rounding @ np.abs(matrix).T
    return ((lower - slack <= sums) & (sums <= upper + slack)).all(axis=-1)


def infeasible_error() -> NoActionError:
    return NoActionError(
        "No action meets this state's constraints and its mask, if it has one. Allow more, or have "
        "the environment terminate the episode in this state."
    )
