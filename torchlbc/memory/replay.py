"""The memory for features that are only nearly Bellman complete, and for the baselines."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchlbc.features.base import State, States
from torchlbc.features.whitening import Basis
from torchlbc.memory.base import Findings, Memory, Transitions, empty
from torchlbc.memory.successors import Successors
from torchlbc.oracles.regression.base import Dataset
from torchlbc.spaces import is_continuous

_SMALLEST_RIDGE = 1e-12
_REWARD_PRECISION = 1e-9
# A transition has left the span if this share of its squared length lies in the null space.
_OUTSIDE_SHARE = 0.01


class _Factorisation:
    """The eigenvectors of an episode's Gram matrix, which serve all H backups."""

    def __init__(self, rows: Tensor, counts: Tensor) -> None:
        self.rows, self.counts = rows, counts[:, None]
        self.eigenvalues, self.eigenvectors = torch.linalg.eigh(rows.T @ (rows * self.counts))
        self.eigenvalues = self.eigenvalues.clamp(min=0)


class ReplayMemory(Memory):
    """Up to `capacity` distinct transitions with their counts, fitted with a ridge.

    The null space is the eigenvectors of the Gram matrix below `threshold`.
    """

    exact = False
    codes: Tensor
    actions: Tensor
    rewards: Tensor
    counts: Tensor

    def __init__(self, basis: Basis, capacity: int, ridge: float, threshold: float) -> None:
        super().__init__(basis)
        self.capacity, self.ridge, self.threshold = capacity, max(ridge, _SMALLEST_RIDGE), threshold
        actions = basis.features.actions
        self.next_states = Successors(actions.count)
        self.continuous = is_continuous(basis.features.observation_space)
        for name in ("codes", "rewards", "counts"):
            self.register_buffer(name, empty(0))
        self.register_buffer("actions", actions.sample(0, torch.Generator()))

    def forget_derived(self) -> None:
        self.__dict__.pop("_factors", None)
        self.__dict__.pop("_positions", None)

    @cached_property
    def _factors(self) -> _Factorisation:
        rows = self.counts.new_zeros(0, self.dim)
        if len(self.counts):
            rows = self.basis.rows(self.codes, self.actions)
        return _Factorisation(rows, self.counts)

    @cached_property
    def _positions(self) -> dict[int, int]:
        ahead = self.next_states
        states = zip(ahead.codes, ahead.terminal.tolist(), strict=True)
        successors = [None if terminal else State(code) for code, terminal in states]
        stored = zip(self.codes, self.actions, successors, strict=True)
        return {_key(*transition): position for position, transition in enumerate(stored)}

    @property
    def rank(self) -> int:
        return int((self._factors.eigenvalues >= self.threshold).sum())

    @property
    def saturated(self) -> bool:
        return self.rank == self.dim

    @property
    def confirmations(self) -> float:
        return math.inf if self.continuous else float(self.counts.log().sum())

    @property
    def rows(self) -> Tensor:
        return self._factors.rows

    def successors(self) -> tuple[States, Tensor]:
        return self.next_states.distinct(merge=not self.continuous)

    def solve(self, targets: Tensor) -> Tensor:
        factors = self._factors
        projected = factors.eigenvectors.T @ (factors.rows.T @ (targets * factors.counts))
        return factors.eigenvectors @ (projected / (factors.eigenvalues[:, None] + self.ridge))

    def null_part(self, vector: Tensor) -> Tensor:
        null = self._factors.eigenvectors[:, : self.dim - self.rank]
        return null @ (null.T @ vector)

    def reward_data(self, ridge: float | None) -> tuple[Dataset, Tensor]:
        return self, self.rewards[:, None]

    def spread(self, vectors: Tensor, ridge: float | None = None) -> Tensor:
        factors = self._factors
        scales = (factors.eigenvalues + (ridge or self.ridge)).rsqrt()
        return factors.eigenvectors @ (scales[:, None] * vectors)

    def add(self, transitions: Transitions) -> Findings:
        rows = transitions.rows
        novelty = self.null_part(rows.T).square().sum(dim=0)
        outside = novelty > _OUTSIDE_SHARE * rows.square().sum(dim=1)
        findings = Findings(bool(outside.any()), True, (~outside).nonzero()[:, 0].tolist())
        steps = zip(transitions.codes, transitions.actions, transitions.successors, strict=True)
        positions, fresh, targets = self._positions, [], []
        for index, step in enumerate(steps):
            known = len(positions)
            targets.append(positions.setdefault(_key(*step), known))
            fresh += [index] if len(positions) > known else []
        if fresh:
            self._append(transitions, fresh)
        at = torch.tensor(targets, device=rows.device)
        errors = transitions.rewards - self.rewards[at]
        real = errors.abs() > _REWARD_PRECISION * self.rewards[at].abs()
        scaled = errors / (1 + 1 / self.counts[at].clamp(min=1)).sqrt()
        findings.reward_errors = dict(
            zip(real.nonzero()[:, 0].tolist(), scaled[real].tolist(), strict=True)
        )
        self.counts.index_add_(0, at, torch.ones_like(errors))
        self.rewards.index_add_(0, at, errors / self.counts[at])
        self.__dict__.pop("_factors", None)
        if len(self.counts) > self.capacity:
            self._thin()
        return findings

    def _append(self, transitions: Transitions, fresh: list[int]) -> None:
        width = transitions.codes.shape[1]
        self.codes = torch.cat([self.codes.reshape(-1, width), transitions.codes[fresh]])
        self.actions = torch.cat([self.actions, transitions.actions[fresh]])
        self.rewards = torch.cat([self.rewards, transitions.rewards[fresh]])
        self.counts = torch.cat([self.counts, self.counts.new_zeros(len(fresh))])
        self.next_states.extend([transitions.successors[index] for index in fresh], width)

    def _thin(self) -> None:
        """Keep the transitions of highest leverage."""
        factors = self._factors
        whitened = factors.rows @ factors.eigenvectors / (factors.eigenvalues + self.ridge).sqrt()
        leverages = whitened.square().sum(dim=1) * self.counts
        kept = leverages.topk(self.capacity).indices.sort().values
        for name in ("codes", "actions", "rewards", "counts"):
            setattr(self, name, getattr(self, name)[kept])
        self.next_states.keep(kept)
        self.forget_derived()


def _key(code: Tensor, action: Tensor, successor: State | None) -> int:
    parts = (code, action) if successor is None else (code, action, successor.code)
    return hash(b"".join(part.cpu().numpy().tobytes() for part in parts))
