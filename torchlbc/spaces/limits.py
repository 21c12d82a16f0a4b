"""Constraints and bounds as users give them, read into rows of numbers.

A row has a coefficient for each entry of the flattened action, and then a lower and an upper limit.
"""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium import spaces

from torchlbc.errors import InputError, short
from torchlbc.spaces.layout import entry_bounds, leaves, parts

#: The key of an info that has the list of actions on offer.
CANDIDATES = "action_candidates"
#: The attribute of an environment, and the key of an info, that has the current constraints.
CONSTRAINTS = "action_constraints"
#: The key under which an info carries the environment's current action space to the agent.
SPACE = "torchlbc_action_space"
_FORM = (
    "Give scipy.optimize.LinearConstraint(A, lb, ub), a dict of A, lb and ub, or a list of them. A "
    "has a row for each constraint, and a column for each entry of the flattened action."
)
#: Stands for the constraints beneath a wrapper that changes the actions. They do not fit the
#: agent's actions, and to drop them would send actions that break them.
HIDDEN = object()


def constraint_rows(given: Any, space: spaces.Space) -> np.ndarray:
    """The rows (c, m + 2) of a user's constraints on a space. A narrower space counts as one."""
    from scipy.optimize import LinearConstraint

    if given is HIDDEN:
        raise InputError(
            "The environment has action_constraints, but a wrapper changes its actions. "
            "Give the outermost wrapper its own, or pass constraints=."
        )
    width = sum(int(np.prod(leaf.shape or ())) for leaf in leaves(space))
    found = [np.zeros((0, width + 2))]
    for each in given if isinstance(given, list | tuple) else [given]:
        if isinstance(each, spaces.Space):
            found.append(bound_rows(each, space))
            continue
        try:
            if isinstance(each, Mapping):
                each = LinearConstraint(**{k: v for k, v in each.items() if v is not None})
            matrix = each.A.toarray() if hasattr(each.A, "toarray") else each.A
            rows = np.column_stack([np.asarray(matrix), each.lb, each.ub]).astype(float)
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(f"constraints is {short(repr(given))} ({error}). {_FORM}") from None
        if rows.shape[1] != width + 2:
            raise InputError(
                f"The constraints have {rows.shape[1] - 2} columns, but {short(space)} has "
                f"{width} entries. {_FORM}"
            )
        if not np.isfinite(rows[:, :-2]).all() or np.isnan(rows).any():
            raise InputError("The constraints hold NaN, or inf in A. Only a limit may be infinite.")
        found.append(_as_written(rows))
    return np.concatenate(found)


def as_constraint(rows: np.ndarray) -> dict[str, np.ndarray]:
    """The inverse of `constraint_rows`."""
    return {"A": rows[:, :-2], "lb": rows[:, -2], "ub": rows[:, -1]}


def _as_written(numbers: np.ndarray) -> np.ndarray:
    """The numbers with each float32 read as the decimal that it stands for.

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
    """A value that changes with a space's bounds, and is quick enough to take at every step."""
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
    """A row for each entry of a space whose bounds are narrower in the `current` one."""
    low, high = (each.numpy() for each in entry_bounds(space))
    with suppress(InputError):  # The two may not have the same parts.
        ours = list(parts(space, current))
        if [each.shape for each in ours] == [each.shape for each in leaves(space)]:
            lower, upper = (each.numpy() for each in entry_bounds(spaces.Tuple(ours)))
            # Gymnasium takes two Boxes for equal if their bounds are close.
            within = np.minimum(lower, low), np.maximum(upper, high)
            if np.allclose(within, (low, high)):
                narrowed = np.flatnonzero((lower > low) | (upper < high))
                entries = narrowed[:, None] == np.arange(len(low))
                return np.column_stack([entries, lower[narrowed], upper[narrowed]])
    raise InputError(
        f"The action space has become {short(current)}, which is not within the {short(space)} "
        "that the agent was made for. Make the agent while the environment declares its widest "
        "space, which may then narrow from step to step."
    )
