"""Actions whose entries must meet linear constraints."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError, NoActionError, short
from torchlbc.spaces.actions import State
from torchlbc.spaces.combinations import Entries, Factored
from torchlbc.support.programmes import Programme

# What rounding to float32 may leave of a constraint, relative to its terms.
_ROUNDING = 1e-6
_FORM = (
    "Give scipy.optimize.LinearConstraint(A, lb, ub), a dict of A, lb and ub, or a list of them. A "
    "has a row for each constraint, and a column for each entry of the flattened action."
)


def constraint_arrays(given: Any) -> list[np.ndarray]:
    """The matrix (c, m) and the lower and upper limits (c,) of a user's constraints."""
    from scipy.optimize import LinearConstraint

    found = []
    try:
        for each in given if isinstance(given, list | tuple) else [given]:
            if isinstance(each, Mapping):
                each = LinearConstraint(**{k: v for k, v in each.items() if v is not None})
            matrix = each.A.toarray() if hasattr(each.A, "toarray") else each.A
            found.append([np.array(part, dtype=float) for part in (matrix, each.lb, each.ub)])
        matrix, lower, upper = map(np.concatenate, zip(*found, strict=True))
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"constraints is {short(repr(given))} ({error}). {_FORM}") from None
    if not np.isfinite(matrix).all() or np.isnan([lower, upper]).any():
        raise InputError("The constraints hold NaN, or inf in A. Only a limit may be infinite.")
    return [matrix, lower, upper]


class ConstrainedEntries(Entries):
    """The actions a with `lower` ≤ `matrix`·a ≤ `upper`. A programme's variables are a flag for
    each part, and then the amounts."""

    def __init__(self, space: spaces.Space, constraints: Any) -> None:
        from scipy import sparse

        super().__init__(space)
        self.matrix, self.lower, self.upper = map(np.asarray, constraints)
        if self.matrix.shape[1] != len(self.low):
            raise InputError(
                f"The constraints have {self.matrix.shape[1]} columns, but {short(space)} has "
                f"{len(self.low)} entries. {_FORM}"
            )
        choices, amounts, low = self.choices.numpy(), self.amounts.numpy(), self.low.numpy()
        owners = np.concatenate([choices.repeat(self.sizes), amounts])
        values = [low[at] + np.arange(size) for at, size in zip(choices, self.sizes, strict=True)]
        values.append(np.ones(len(amounts)))
        where = (owners, np.arange(self.width))
        #: From the variables to the action, (m, v).
        self.entries = sparse.csr_array((np.concatenate(values), where))
        one_each = sparse.csr_array((np.ones(self.width), where))[choices]
        self.programme = self._programme(one_each)
        if self.programme.maximum() is None:
            raise InputError(
                f"No action in {short(space)} meets the constraints. Loosen them, and check that "
                "their columns follow the flattened action."
            )
        self._find_bounds()

    @property
    def declared(self) -> spaces.Space:
        return Factored(self.space, [self.matrix, self.lower, self.upper])

    def allows(self, state: State, action: Tensor) -> bool:
        row = action.cpu().numpy()
        sums, slack = self.matrix @ row, np.abs(self.matrix) @ (np.abs(row) * self._rounding)
        slack += 1e-9 * np.abs(self.matrix).max(axis=1) * max(1.0, np.abs(row).max())
        feasible = ((self.lower - slack <= sums) & (sums <= self.upper + slack)).all()
        return bool(feasible) and super().allows(state, action)

    def idle(self) -> Tensor | None:
        idle = super().idle()
        return idle if idle is not None and self.allows(State(None), idle) else None

    def maximum(self, tiers: Iterable[tuple[Tensor, float]], allowed: Tensor | None) -> Tensor:
        """The best action (m,) by gains (width,) on its coordinates, tier by tier."""
        halves = ((self.high - self.low)[self.amounts] / 2).cpu().numpy()
        units = np.concatenate([np.ones(self.mask_size), np.where(halves > 0, halves, np.inf)])
        high = self.programme.high.copy()
        high[: self.mask_size] = self.flags(allowed).cpu().numpy()
        gains = [(each.cpu().numpy(), tolerance) for each, tolerance in tiers]
        found = self.programme._replace(high=high).maximum(
            (each / units, tolerance) for each, tolerance in gains if abs(each).max() > tolerance
        )
        if found is None:
            raise NoActionError(
                "No action meets both the mask and the constraints. Allow more, or have the "
                "environment terminate the episode in this state."
            )
        action = self.executed(self.low.new_tensor(self.entries @ found))
        if not self.allows(State(None, allowed), action):
            raise InputError(
                "The solver's action breaks a constraint once it is rounded, so it was not sent. "
                "Rescale the constraints, so that their numbers are of like size."
            )
        return action

    def best(self, scores: Tensor, allowed: Tensor | None) -> Tensor:
        return torch.stack([self.maximum([(row, 0.0)], allowed) for row in scores])

    @property
    def _rounding(self) -> np.ndarray:
        return _ROUNDING * ~self.whole.cpu().numpy()

    def _programme(self, one_each: Any) -> Programme:
        from scipy import sparse
        from scipy.optimize import LinearConstraint

        # HiGHS's tolerance is absolute, so each row gets a largest term of 1.
        peaks = np.abs(self.matrix).max(axis=1)
        peaks, ones = np.where(peaks > 0, peaks, 1.0), np.ones(len(self.choices))
        rows = sparse.csr_array(self.matrix / peaks[:, None]) @ self.entries
        limits = (np.append(each / peaks, ones) for each in (self.lower, self.upper))
        constraint = LinearConstraint(sparse.vstack([rows, one_each], format="csc"), *limits)
        integral, low, high = (
            np.append(np.full(self.mask_size, of_parts), of_entries[self.amounts])
            for of_parts, of_entries in ((True, self.whole), (0.0, self.low), (1.0, self.high))
        )
        return Programme([constraint], integral, low, high)

    def _find_bounds(self) -> None:
        """Of the amounts that only the constraints bound."""
        for variable, at in enumerate(self.amounts.tolist(), self.mask_size):
            for sign, bounds in ((-1.0, self.low), (1.0, self.high)):
                if bounds[at].isfinite():
                    continue
                gains = sign * (np.arange(self.width) == variable)
                if (found := self.programme.maximum([(gains, 0.0)])) is None:
                    raise InputError(
                        f"Entry {at} of the action has no bound, even under the constraints, so Q "
                        "may have no maximum. Declare its bounds."
                    )
                bounds[at] = float(found[variable])
