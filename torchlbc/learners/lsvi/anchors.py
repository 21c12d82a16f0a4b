"""The span of the data, held as a few well-conditioned rows and their pseudo-inverse."""

import math

import torch
from torch import Tensor

from torchlbc.experience.store import Successors
from torchlbc.features.base import State, States
from torchlbc.learners.lsvi.reward_sums import RewardSums
from torchlbc.oracles.regression.base import Dataset
from torchlbc.planning.memory import Basis, Comparison, Memory, Transitions, empty
from torchlbc.support.stateful import Stateful

# Rank-one updates lose about eps times this much before the inverse is computed afresh.
_MOST_DRIFT = 1e4


class Span(Stateful):
    """Independent unit `rows` U (r, d) and their `dual` U⁺ (d, r), updated in O(d·r) a change."""

    plain = ("drift",)
    rows: Tensor
    dual: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.register_buffer("rows", empty(0, dim))
        self.register_buffer("dual", empty(dim, 0))
        self.drift = 0.0

    def decompose(self, units: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients (n, r) of unit rows (n, d) on U, and the lengths (n,) of the rest."""
        rows, dual = self.rows, self.dual
        coefficients = units @ dual
        if len(rows) == len(dual):
            return coefficients, units.new_zeros(len(units))
        rest = units - coefficients @ rows
        return coefficients, (rest - rest @ dual @ rows).norm(dim=1)

    def null_part(self, vectors: Tensor) -> Tensor:
        """(I − P)·vectors (d, K). The second pass removes what rounding left of the first."""
        rows, dual = self.rows, self.dual
        for _ in range(2):
            vectors = vectors - dual @ (rows @ vectors)
        return vectors

    def append(self, unit: Tensor, coefficients: Tensor) -> None:
        column = self.null_part((unit - coefficients @ self.rows)[:, None])
        column = column / (unit @ column)
        self.dual = torch.cat([self.dual - column * coefficients, column], dim=1)
        self.rows = torch.cat([self.rows, unit[None]])
        self.drift += float(column.norm())

    def swap(self, position: int, unit: Tensor, coefficients: Tensor) -> None:
        """Replace a row by one in the span, which multiplies U's volume by that coefficient."""
        column = self.dual[:, position] / coefficients[position]
        self.dual = self.dual - column[:, None] * coefficients
        self.dual[:, position] = column
        self.rows[position] = unit
        self.drift += float(coefficients[position].square())

    def settle(self) -> None:
        if self.drift > _MOST_DRIFT:
            basis, triangle = torch.linalg.qr(self.rows.T)
            dual = torch.linalg.solve_triangular(triangle.T, basis, upper=False, left=False)
            self.dual, self.drift = dual.contiguous(), 0.0


# A transition replaces an anchor if that multiplies the anchors' volume by more than this.
_SWAP_GAIN = 3.0
_MOST_PROBED_ACTIONS = 1024
# Environments often compute their rewards in float32.
FIT_PRECISION = 1e-6


class AnchorMemory(Memory):
    """Keeps only the at most d transitions that span the data.

    Under determinism and completeness the targets are exactly linear, so these anchors determine
    the fit. They are held at unit length, or the huge rows of an unstable system would drown the
    rest. Noisy rewards do need all the data, and go into `sums` unless `noisy_rewards` is False.
    """

    lengths: Tensor
    rewards: Tensor
    #: Each anchor's share in the transitions that have come since.
    reuse: Tensor

    def __init__(self, basis: Basis, noisy_rewards: bool) -> None:
        super().__init__(basis)
        self.span = Span(self.dim)
        self.next_states = Successors(basis.features.actions.count)
        self.sums = RewardSums(self.dim) if noisy_rewards else None
        for name in ("lengths", "rewards", "reuse"):
            self.register_buffer(name, empty(0))

    @property
    def rank(self) -> int:
        return len(self.lengths)

    @property
    def saturated(self) -> bool:
        assert self.basis.whitening is not None
        return self.rank >= self.basis.whitening.reachable

    @property
    def repeats(self) -> Tensor:
        return self.reuse

    @property
    def rows(self) -> Tensor:
        return self.span.rows * self.lengths[:, None]

    def has_tried(self, state: State) -> bool:
        features = self.basis.features
        if not features.actions.finite:
            return True
        every = torch.arange(features.actions.count, device=features.device)
        actions = (every if state.allowed is None else state.allowed)[:_MOST_PROBED_ACTIONS]
        rows = self.basis.rows(state.code.expand(len(actions), -1), actions)
        return not self._decompose(torch.nn.functional.normalize(rows, eps=1e-300))[1].all()

    def successors(self) -> tuple[States, Tensor]:
        return self.next_states.distinct()

    def solve(self, targets: Tensor) -> Tensor:
        return self.span.dual @ (targets / self.lengths[:, None])

    def null_part(self, vector: Tensor) -> Tensor:
        return self.span.null_part(vector)

    def reward_data(self, ridge: float | None) -> tuple[Dataset, Tensor]:
        if ridge is None or self.sums is None:
            return self, self.rewards[:, None]
        return self.sums.regression(ridge)

    def spread(self, vectors: Tensor, ridge: float | None = None) -> Tensor:
        return self.reward_data(ridge or 1.0)[0].solve(vectors)

    def add(self, transitions: Transitions) -> Comparison:
        rows = transitions.rows
        lengths = rows.norm(dim=1)
        units = rows / lengths.where(lengths > 0, 1.0)[:, None]
        coefficients, outside = self._decompose(units)
        comparison = Comparison(bool(outside.any()), testable=(~outside).nonzero()[:, 0].tolist())
        comparison.reward_errors = self._reward_errors(coefficients, lengths, transitions, outside)
        if self.sums is not None:
            self.sums.add(rows, transitions.rewards)
            squares = coefficients[~outside].square()
            self.reuse += (squares / squares.sum(dim=1, keepdim=True).clamp(min=1)).sum(dim=0)
        promising = outside | (coefficients.abs() > _SWAP_GAIN).any(dim=1)
        if promising.any():
            self._admit(promising.nonzero()[:, 0], units, lengths, transitions)
        return comparison

    def _decompose(self, units: Tensor) -> tuple[Tensor, Tensor]:
        """Coefficients on the anchors (n, r), and which rows leave the span (n,)."""
        coefficients, distances = self.span.decompose(units)
        # Each anchor's own rounding comes in with its coefficient.
        assert self.basis.whitening is not None
        rounding = 4 * self.basis.whitening.rounding * (1 + coefficients.norm(dim=1))
        return coefficients, distances > rounding.clamp(self.basis.tolerance, 0.1)

    def _reward_errors(
        self, coefficients: Tensor, lengths: Tensor, transitions: Transitions, outside: Tensor
    ) -> dict[int, float]:
        mixture = coefficients * lengths[:, None] / self.lengths
        errors = transitions.rewards - mixture @ self.rewards
        typical = self.solve(self.rewards[:, None]).norm() * lengths / math.sqrt(self.dim)
        size = typical * (1 + coefficients.norm(dim=1)) + transitions.rewards.abs()
        real = ~outside & (errors.abs() > max(FIT_PRECISION, self.basis.tolerance) * size)
        scaled = errors / (1 + mixture.square().sum(dim=1)).sqrt()
        return dict(zip(real.nonzero()[:, 0].tolist(), scaled[real].tolist(), strict=True))

    def _admit(
        self, candidates: Tensor, units: Tensor, lengths: Tensor, transitions: Transitions
    ) -> None:
        """Append or swap in each candidate that still earns it."""
        old = self.rank
        sources = list(range(old))
        for index in candidates.tolist():
            (coefficients,), (outside,) = self._decompose(units[index : index + 1])
            if outside:
                self.span.append(units[index], coefficients)
                sources.append(old + index)
            elif coefficients.abs().max() > _SWAP_GAIN:
                position = int(coefficients.abs().argmax())
                self.span.swap(position, units[index], coefficients)
                sources[position] = old + index
        self.span.settle()
        kept = torch.tensor(sources, device=units.device)
        self.lengths = torch.cat([self.lengths, lengths])[kept]
        self.rewards = torch.cat([self.rewards, transitions.rewards])[kept]
        self.reuse = torch.cat([self.reuse, self.reuse.new_zeros(len(sources) - old)])
        self.next_states.extend(transitions.successors, transitions.codes.shape[1])
        self.next_states.keep(kept)
        if max(sources) >= old:
            self.revise()
