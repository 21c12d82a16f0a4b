"""The memory for dense, Bellman complete features: at most d transitions that span the data."""

import math
from functools import partial

import torch
from torch import Tensor

from torchlbc.experience.step_rewards import FLOAT32_REWARDS
from torchlbc.experience.store import TransitionStore
from torchlbc.features.base import FLOAT64_EPS
from torchlbc.oracles.regression.base import Dataset, Rows
from torchlbc.planning.basis import Basis, Whitening
from torchlbc.planning.memory import Comparison, Memory, Transitions, by_index
from torchlbc.spaces.actions import FiniteActions, State, States
from torchlbc.support.linalg import pinv
from torchlbc.support.stateful import Stateful, derived, zeros

# The pseudo-inverse is computed afresh once rank-one updates have lost about this many epsilons.
_MAX_DRIFT = 1e4
# To see whether a state has been tried, at most this many of its actions are tested.
_MAX_PROBED_ACTIONS = 1024


class Span(Stateful):
    """Linearly independent unit vectors, with a pseudo-inverse that takes rank-one updates."""

    plain = ("drift",)
    #: The unit vectors U (r, d).
    rows: Tensor
    #: The pseudo-inverse U⁺ (d, r).
    dual: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.register_zeros(rows=(0, dim), dual=(dim, 0))
        #: The rounding error that the updates have left in `dual`, in epsilons.
        self.drift = 0.0

    def decompose(self, units: Tensor) -> tuple[Tensor, Tensor]:
        """Return unit vectors' coefficients (n, r) on U, and their distances (n,) from its span."""
        coefficients = units @ self.dual
        if len(self.rows) == len(self.dual):
            return coefficients, units.new_zeros(len(units))
        rest = units - coefficients @ self.rows
        return coefficients, (rest - rest @ self.dual @ self.rows).norm(dim=1)

    def null_part(self, vectors: Tensor) -> Tensor:
        """Return (I − P)·vectors (d, K). A second projection removes the first one's rounding."""
        for _ in range(2):
            vectors = vectors - self.dual @ (self.rows @ vectors)
        return vectors

    def append(self, unit: Tensor, coefficients: Tensor) -> None:
        """Add a vector from outside the span, by Greville's update of the pseudo-inverse."""
        column = self.null_part((unit - coefficients @ self.rows)[:, None])
        column = column / (unit @ column)
        self.dual = torch.cat([self.dual - column * coefficients, column], dim=1)
        self.rows = torch.cat([self.rows, unit[None]])
        self.drift += float(column.norm())

    def swap(self, position: int, unit: Tensor, coefficients: Tensor) -> None:
        """Replace a vector by one in the span. U's volume grows by its coefficient there."""
        column = self.dual[:, position] / coefficients[position]
        self.dual = self.dual - column[:, None] * coefficients
        self.dual[:, position] = column
        self.rows[position] = unit
        self.drift += float(coefficients[position].square())

    def refactorise_if_due(self) -> None:
        if self.drift > _MAX_DRIFT:
            basis, triangle = torch.linalg.qr(self.rows.T)
            dual = torch.linalg.solve_triangular(triangle.T, basis, upper=False, left=False)
            self.dual = dual.contiguous()
            self.drift = 0.0


class AnchorMemory(Memory):
    """Stores only the *anchors*: at most d transitions whose features span all the data.

    Under determinism and completeness the targets are exactly linear, so the anchors determine the
    fit. To stay well conditioned, they are swapped for later transitions that enlarge their volume,
    as in a barycentric spanner. They are kept at unit length, or else the huge rows of an unstable
    system would swamp the rest. Noisy rewards do need all the data, which `factor` summarises.
    """

    #: How often each anchor (r,) has been seen again. A mixture of anchors counts in part for each.
    reuse: Tensor
    #: The R (d, d + 1) of the QR factorisation of all the rows [X | r], or None for exact rewards.
    #: A Gram matrix would give the same fit, but would square the condition number.
    factor: Tensor | None

    def __init__(self, basis: Basis, noisy_rewards: bool, swap_gain: float) -> None:
        super().__init__(basis)
        self.swap_gain = swap_gain
        self.span = Span(self.dim)
        self.store = TransitionStore(basis.features.actions, "lengths", "rewards")
        self.register_buffer("factor", zeros(self.dim, self.dim + 1) if noisy_rewards else None)
        self.register_zeros(reuse=(0,))

    @property
    def whitening(self) -> Whitening:
        assert self.basis.whitening is not None
        return self.basis.whitening

    @property
    def rank(self) -> int:
        return self.store.size

    @property
    def saturated(self) -> bool:
        return self.rank >= min(self.dim, self.whitening.reachable)

    @property
    def repeats(self) -> Tensor:
        return self.reuse

    @derived
    def solve_error(self) -> float:
        return FLOAT64_EPS * (10 * float(self.span.dual.norm()) + self.span.drift)

    @property
    def rows(self) -> Tensor:
        return self.span.rows * self.store.lengths[:, None]

    def has_tried(self, state: State) -> bool:
        action_set = self.basis.features.actions
        if not isinstance(action_set, FiniteActions):
            return True
        actions = action_set.every()[:_MAX_PROBED_ACTIONS]
        rows = self.basis.rows(state.code.expand(len(actions), -1), actions)
        return not self.out_of_span(rows).all()

    def out_of_span(self, rows: Tensor) -> Tensor:
        return self._decompose(torch.nn.functional.normalize(rows, eps=1e-300))[1]

    def successors(self) -> tuple[States, Tensor]:
        return self.store.distinct_next_states()

    def solve(self, targets: Tensor) -> Tensor:
        return self.span.dual @ (targets / self.store.lengths[:, None])

    def null_part(self, vector: Tensor) -> Tensor:
        return self.span.null_part(vector)

    def reward_data(self, ridge: float | None) -> tuple[Dataset, Tensor]:
        if ridge is None or (factor := self.factor) is None:
            return self, self.store.rewards[:, None]
        if ridge:
            prior = torch.eye(*factor.shape).to(factor) * ridge**0.5
            factor = self.cached("ridged", ridge, lambda: self.factor_with(prior)[: self.dim])
        rows = factor[:, :-1]
        solve = partial(torch.linalg.solve_triangular, rows, upper=True)
        return Rows(rows, solve if ridge else pinv(rows, rtol=1e-10).mm), factor[:, -1:]

    def factor_with(self, rows: Tensor) -> Tensor:
        """Return the factor (d + 1, d + 1) after more rows. Its last entry is the residual norm."""
        assert self.factor is not None
        return torch.linalg.qr(torch.cat([self.factor, rows]), mode="r").R.contiguous()

    def inverse_sqrt(self, vectors: Tensor, ridge: float | None = None) -> Tensor:
        return self.reward_data(ridge or 1.0)[0].solve(vectors)

    def add(self, transitions: Transitions) -> Comparison:
        """Make an anchor of each transition that leaves the span, or enlarges the volume enough."""
        rows = transitions.rows
        lengths = rows.norm(dim=1)
        units = rows / lengths.where(lengths > 0, 1.0)[:, None]
        coefficients, outside = self._decompose(units)
        comparison = self._compare(transitions.rewards, lengths, coefficients, outside)
        if self.factor is not None:
            factor = self.factor_with(torch.column_stack([rows, transitions.rewards]))
            self.factor = factor[: self.dim]
            self._cache.pop("ridged", None)
            squares = coefficients[~outside].square()
            self.reuse += (squares / squares.sum(dim=1, keepdim=True).clamp(min=1)).sum(dim=0)
        candidates = outside | (coefficients.abs() > self.swap_gain).any(dim=1)
        if candidates.any():
            self._update_anchors(candidates.nonzero()[:, 0], units, lengths, transitions)
        return comparison

    def _decompose(self, units: Tensor) -> tuple[Tensor, Tensor]:
        """Return unit rows' coefficients (n, r) on the anchors, and which (n,) are out of span."""
        coefficients, distances = self.span.decompose(units)
        # Each anchor's own rounding error enters in proportion to its coefficient.
        rounding = 4 * self.whitening.rounding * (1 + coefficients.norm(dim=1))
        return coefficients, distances > rounding.clamp(self.basis.tolerance, 0.1)

    def _compare(
        self, rewards: Tensor, lengths: Tensor, coefficients: Tensor, outside: Tensor
    ) -> Comparison:
        """Predict each reward in the span as the same mixture of the anchors' rewards."""
        magnifications = 1 + coefficients.norm(dim=1)
        mixture = coefficients * lengths[:, None] / self.store.lengths
        errors = rewards - mixture @ self.store.rewards
        typical = self.solve(self.store.rewards[:, None]).norm() * lengths / math.sqrt(self.dim)
        size = typical * magnifications + rewards.abs()  # Rounding error is relative to this.
        tolerances = max(FLOAT32_REWARDS, self.basis.tolerance) * size
        comparison = Comparison(bool(outside.any()), by_index(magnifications, ~outside))
        scales = (1 + mixture.square().sum(dim=1)).sqrt()
        comparison.record_reward_errors(errors, ~outside, tolerances, scales)
        return comparison

    def _update_anchors(
        self, candidates: Tensor, units: Tensor, lengths: Tensor, transitions: Transitions
    ) -> None:
        """Append or swap in each candidate that still qualifies after those before it."""
        old_rank = self.rank
        # For each anchor, its row in the store once the new transitions are appended.
        sources = list(range(old_rank))
        for index in candidates.tolist():
            (coefficients,), (outside,) = self._decompose(units[index : index + 1])
            if outside:
                self.span.append(units[index], coefficients)
                sources.append(old_rank + index)
            elif coefficients.abs().max() > self.swap_gain:
                position = int(coefficients.abs().argmax())
                self.span.swap(position, units[index], coefficients)
                sources[position] = old_rank + index
        self.span.refactorise_if_due()
        self.reuse = torch.cat([self.reuse, self.reuse.new_zeros(len(sources) - old_rank)])
        columns = {"lengths": lengths, "rewards": transitions.rewards}
        self.store.append(transitions.successors, transitions.codes.shape[1], **columns)
        self.store.keep(torch.tensor(sources, device=units.device))
        if max(sources) >= old_rank:
            self.revise()
