"""The interface between the backward pass and the data that it regresses on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from torchlbc.oracles.regression.base import Dataset
from torchlbc.planning.basis import Basis
from torchlbc.spaces.actions import State, States
from torchlbc.support.stateful import Stateful, zeros


class Transitions(NamedTuple):
    """Some n steps of one episode, or of several logged ones.

    Attributes:
        codes: The encoded states (n, k).
        actions: The n actions.
        rows: The pairs' features, from `Basis.rows`. They are empty if no memory needs them.
        rewards: The rewards (n,).
        successors: The next states, with None for a terminal one.
        steps: The time steps.
        logged: Whether they come from a log, which a replay buffer keeps whole.
    """

    codes: Tensor
    actions: Tensor
    rows: Tensor
    rewards: Tensor
    successors: Sequence[State | None]
    steps: Sequence[int]
    logged: bool = False

    def at(self, indices: list[int]) -> "Transitions":
        """Return the transitions that have these indices."""
        tensors = (self.codes, self.actions, self.rows, self.rewards)
        # A slice is several times faster than a list, and a played step comes alone.
        which = slice(indices[0], indices[0] + 1) if len(indices) == 1 else indices
        codes, actions, rows, rewards = (each[which] for each in tensors)
        successors = [self.successors[index] for index in indices]
        steps = [self.steps[index] for index in indices]
        return Transitions(codes, actions, rows, rewards, successors, steps, self.logged)


@dataclass
class Comparison:
    """How new transitions compare with the data before them. Each index is that of a transition."""

    #: Whether any of them left the span of the earlier data.
    out_of_span: bool = False
    #: Those whose Bellman residual is worth testing, each with the factor by which its prediction
    #: magnifies the rounding error in the data.
    testable: dict[int, float] = field(default_factory=dict)
    #: Those that repeated a state and an action, but led to another next state.
    nondeterministic: list[int] = field(default_factory=list)
    #: The reward prediction errors that exceed rounding, scaled to the variance of one reward.
    reward_errors: dict[int, float] = field(default_factory=dict)
    #: Those whose rewards were predicted up to rounding, each with the error that was allowed.
    confirmed_rewards: dict[int, float] = field(default_factory=dict)
    #: Whether they made a replay buffer subsample a log that it had kept beyond its capacity.
    dropped_logs: bool = False

    def record_reward_errors(
        self, errors: Tensor, predicted: Tensor, tolerances: Tensor, scales: Tensor
    ) -> None:
        """Keep the errors (n,) of the rewards that could be `predicted` (n,).

        Those within their `tolerances` (n,) are rounding. The others are divided by their `scales`
        (n,), which are their standard deviations if each reward's is 1.
        """
        wrong = errors.abs() > tolerances
        self.reward_errors = by_index(errors / scales, predicted & wrong)
        self.confirmed_rewards = by_index(tolerances, predicted & ~wrong)

    def include(self, part: "Comparison", indices: Sequence[int]) -> None:
        """Merge in the comparison of a subset of the transitions, which have these indices here."""
        self.out_of_span |= part.out_of_span
        self.dropped_logs |= part.dropped_logs
        self.nondeterministic += [indices[i] for i in part.nondeterministic]
        self.confirmed_rewards |= {indices[i]: x for i, x in part.confirmed_rewards.items()}
        self.testable |= {indices[i]: x for i, x in part.testable.items()}
        self.reward_errors |= {indices[i]: x for i, x in part.reward_errors.items()}


def by_index(values: Tensor, selected: Tensor) -> dict[int, float]:
    """Map the index of each `selected` (n,) entry to its value (n,)."""
    return dict(zip(selected.nonzero()[:, 0].tolist(), values[selected].tolist(), strict=True))


class Memory(Stateful):
    """The transitions of one time step, or of all of them, as a regression with n rows.

    Weights (d, K) are in the coordinates of `basis`. A subclass defines the members that raise
    `NotImplementedError`, which come first. The defaults of the others suit dense features.
    """

    #: Whether a transition in the span must have no Bellman residual.
    exact = True
    #: Whether `add` reads the `rows` of logged transitions.
    needs_logged_rows = True
    #: How many transitions (n,) each row stands for, or None if all count alike.
    counts: Tensor | None = None

    def __init__(self, basis: Basis) -> None:
        super().__init__()
        self.basis = basis

    def add(self, transitions: Transitions) -> Comparison:
        """Store transitions, and compare them with the earlier data.

        It must call `revise` if the fit may have changed, since plans are cached until then.
        """
        raise NotImplementedError

    def successors(self) -> tuple[States, Tensor]:
        """Return the distinct next states, and each row's index (n,) into them; −1 if terminal."""
        raise NotImplementedError

    def solve(self, targets: Tensor) -> Tensor:
        """Return the least-squares weights (d, K) for the rows' targets (n, K)."""
        raise NotImplementedError

    def reward_data(self, ridge: float | None) -> tuple[Dataset, Tensor]:
        """Return the reward regression and its targets (·, 1), with this ridge if rewards are
        noisy. A `ridge` of None says that they are exact."""
        raise NotImplementedError

    def null_part(self, vector: Tensor) -> Tensor:
        """Project a vector (d, 1) on the null space of the data. This is the paper's I − P."""
        raise NotImplementedError

    def inverse_sqrt(self, vectors: Tensor, ridge: float | None = None) -> Tensor:
        """Multiply vectors (d, K) by Σ^(-1/2), where Σ = ridge·I + Σ x xᵀ over all the data."""
        raise NotImplementedError

    def out_of_span(self, rows: Tensor) -> Tensor:
        """Return which (n,) of some feature rows lie outside the span of the data."""
        raise NotImplementedError

    @property
    def rows(self) -> Tensor:
        """The regression inputs x (n, d)."""
        raise NotImplementedError

    @property
    def rank(self) -> int:
        """The dimension of the data's span."""
        raise NotImplementedError

    @property
    def dim(self) -> int:
        """The length d of a weight vector."""
        return self.basis.features.dim

    @property
    def saturated(self) -> bool:
        """Whether every reachable feature vector lies in the span, so that exploration is over."""
        return self.rank >= self.dim

    @property
    def repeats(self) -> Tensor:
        """How often each known reward has been observed again. It is empty if none can recur."""
        return zeros(0)

    @property
    def solve_error(self) -> float:
        """A bound on the rounding error of `solve`, relative to the norm of the weights."""
        return math.inf

    def has_tried(self, state: State) -> bool:
        """Return whether some action in this state lies in the span, or True if that is unknown."""
        return True

    def predict(self, rows: Tensor, weights: Tensor) -> Tensor:
        """Return the values (n, K) of rows from `Basis.rows`."""
        return rows @ weights

    def null_part_at(self, vector: Tensor, step: int) -> Tensor:
        """Project a vector (d, 1) on what is unknown at one step, where that may be more."""
        return self.null_part(vector)

    def at_step(self, rewards: Tensor, step: int) -> Tensor:
        """Correct reward weights (d, 1) for whatever is known to depend on the time step."""
        return rewards
