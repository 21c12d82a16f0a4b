"""The memory for one-hot features, in which every matrix is diagonal."""

import torch
from torch import Tensor

from torchlbc.features.base import States
from torchlbc.features.tabular import Tabular
from torchlbc.features.whitening import Basis
from torchlbc.memory.base import Findings, Memory, Transitions, empty
from torchlbc.oracles.regression.base import Dataset

_REWARD_PRECISION = 1e-9


class TableMemory(Memory):
    """For each pair (d,): its visits, its rewards and the state that it last led to.

    Rewards are kept as the first one and the summed `excess` over it, so that the mean of equal
    rewards is exact. Only the baselines use a `ridge`, which shrinks the fit towards zero.
    """

    visits: Tensor
    first_reward: Tensor
    excess: Tensor
    successor: Tensor

    def __init__(self, basis: Basis, ridge: float = 0.0) -> None:
        super().__init__(basis)
        self.ridge = ridge
        for name in ("visits", "first_reward", "excess"):
            self.register_buffer(name, empty(0))
        self.register_buffer("successor", torch.zeros(0, dtype=torch.long))
        self.forget_derived()

    def forget_derived(self) -> None:
        self._untried: Tensor | None = None
        self._saturated: tuple[int, bool] | None = None

    @property
    def table(self) -> Tabular:
        assert isinstance(self.basis.features, Tabular)
        return self.basis.features

    @property
    def untried_pairs(self) -> Tensor:
        """The indices of the pairs that have no data."""
        if self._untried is None:
            self._untried = (self.visits == 0).nonzero()[:, 0]
        return self._untried

    @property
    def rank(self) -> int:
        return int(self.visits.count_nonzero())

    @property
    def saturated(self) -> bool:
        if self._saturated is None or self._saturated[0] != self.table.revision:
            open_pairs = self.table.allowed.flatten()[self.untried_pairs]
            self._saturated = (self.table.revision, not open_pairs.any())
        return self._saturated[1]

    @property
    def repeats(self) -> Tensor:
        return self.visits[self.visits > 0] - 1

    def make_room(self) -> None:
        if missing := self.dim - len(self.visits):
            for name in ("visits", "first_reward", "excess", "successor"):
                fill = -1 if name == "successor" else 0
                grown = torch.nn.functional.pad(getattr(self, name), (0, missing), value=fill)
                setattr(self, name, grown)
            self.forget_derived()

    def successors(self) -> tuple[States, Tensor]:
        return self.table.every_state(), self.successor

    def solve(self, targets: Tensor) -> Tensor:
        if not self.ridge:
            return targets
        return targets * (self.visits / (self.visits + self.ridge))[:, None]

    def predict(self, rows: Tensor, weights: Tensor) -> Tensor:
        return weights[rows]

    def null_part(self, vector: Tensor) -> Tensor:
        # Whitening multiplies one-hot features by √d, and a table keeps its weights unwhitened.
        return vector.where(self.visits[:, None] == 0, 0.0) * self.table.full_dim**0.5

    def reward_data(self, ridge: float | None) -> tuple[Dataset, Tensor]:
        return self, (self.first_reward + self.excess / self.visits.clamp(min=1))[:, None]

    def spread(self, vectors: Tensor, ridge: float | None = None) -> Tensor:
        prior = max(self.ridge, 1e-12) if ridge is None else ridge / self.table.full_dim
        return vectors * (self.visits + prior).rsqrt()[:, None]

    def add(self, transitions: Transitions) -> Findings:
        pairs, rewards = transitions.rows, transitions.rewards
        numbers = [-1 if s is None else self.table.number(s.code) for s in transitions.successors]
        findings = Findings()
        met: dict[int, tuple[float, int]] = {}
        stored = zip(
            self.visits[pairs].tolist(),
            self.first_reward[pairs].tolist(),
            self.successor[pairs].tolist(),
            strict=True,
        )
        steps = zip(pairs.tolist(), rewards.tolist(), numbers, stored, strict=True)
        for index, (pair, reward, number, (visits, *known)) in enumerate(steps):
            first, successor = met.get(pair) or (known if visits else (reward, number))
            met[pair] = (first, number)
            findings.out_of_span |= not visits
            if number != successor:
                findings.diverted.append(index)
                findings.testable += [index] if visits else []
            if abs(reward - first) > _REWARD_PRECISION * abs(first):
                findings.reward_errors[index] = (reward - first) / 2**0.5
        self.visits.index_add_(0, pairs, torch.ones_like(rewards))
        if findings.out_of_span or findings.diverted:
            firsts, successors = zip(*met.values(), strict=True)
            self.first_reward[list(met)] = rewards.new_tensor(firsts)
            self.successor[list(met)] = pairs.new_tensor(successors)
            self.forget_derived()
        if findings.reward_errors:
            noisy = list(findings.reward_errors)
            self.excess.index_add_(0, pairs[noisy], (rewards - self.first_reward[pairs])[noisy])
        # A mean that noise has moved goes on moving with every further visit.
        drifting = bool(self.ridge or self.excess[pairs].any() or findings.reward_errors)
        findings.changed = findings.out_of_span or bool(findings.diverted) or drifting
        return findings
