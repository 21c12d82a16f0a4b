"""Encoded observations, together with the actions that they allow."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor


class State(NamedTuple):
    """An observation as a feature map encodes it, with the actions that can be taken there.

    Attributes:
        code: A row (k,), in float64 unless it holds a picture. For a table, any hashable value.
        allowed: The allowed actions (C,), or None for all. Offered actions are rows, as the feature
            map takes them. If actions are too many to list, these are their mask's set positions.
        offer: The list that the environment gave, where actions are offered.
        observation: The raw observation, for a table, whose code may be only a digest of it. It is
            valid until the next step.
        constraints: The state's own linear constraints as rows (c, m + 2) on the CPU, or None if it
            has the default ones. Where actions are listed, `allowed` satisfies them too.
        nominal: The action of the user's controller, if there is one and it has been asked.
    """

    code: Any
    allowed: Tensor | None = None
    offer: Sequence[Any] | None = None
    observation: Any = None
    constraints: Tensor | None = None
    nominal: Tensor | None = None

    def position(self, action: Tensor) -> int | None:
        """Return the action's index in `allowed`, or None if it is not listed there."""
        if self.allowed is None:
            return None
        matches = (self.allowed == action).reshape(len(self.allowed), -1).all(dim=1).nonzero()
        return int(matches[0]) if len(matches) else None


class States(NamedTuple):
    """A batch of states.

    Attributes:
        codes: The encoded observations (n, k).
        allowed: None for all actions; else indices (n, C), or offered actions (n, C, m). A short
            list is padded with its first action.
    """

    codes: Tensor
    allowed: Tensor | None = None


class ConstrainedStates(States):
    """A batch in which some states have `constraints` of their own, each as in `State`."""

    constraints: Sequence[Tensor | None]


def under_constraints(states: States, constraints: Sequence[Tensor | None]) -> States:
    """Attach each state's constraints to a batch, if any state has its own."""
    if all(each is None for each in constraints):
        return states
    states = ConstrainedStates(*states)
    states.constraints = constraints
    return states
