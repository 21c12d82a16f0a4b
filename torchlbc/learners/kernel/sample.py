"""One plan's regression: some of the stored steps, on freshly laid features."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlbc.features.base import States
from torchlbc.learners.kernel.afterstates import Afterstates, Steps
from torchlbc.oracles.regression.base import Dataset
from torchlbc.planning.memory import Basis, Memory


class Sample(Memory):
    """A ridge regression on (ψ, 1), whose weights (d, K) leave r̂'s at 0.

    `whitening` makes ψ orthonormal, so the ridge is in units of one visit. The null space is what
    the ridge governs and the data does not: I − P is softened to √(λ·(G + λI)⁻¹).
    """

    exact = False

    def __init__(
        self,
        features: Afterstates,
        whitening: Tensor,
        steps: Steps,
        allowed: Tensor | None,
        weights: Tensor,
        ridge: float,
    ) -> None:
        super().__init__(Basis(features))
        self.steps, self.allowed, self.ridge = steps, allowed, ridge
        self.table = features.pair(steps.codes, steps.actions)
        basis = torch.block_diag(whitening, whitening.new_tensor([[1.0], [0.0]]))
        rows = self.table @ basis
        weighted = rows * weights[:, None]
        values, vectors = torch.linalg.eigh(weighted.T @ rows)
        self.eigenvalues, self.directions = values.clamp(min=0), basis @ vectors
        self.solver = self.directions / (self.eigenvalues + ridge) @ vectors.T @ weighted.T
        #: Weights (d, 1) worth 1 far from the data and 0 on it, which move the ridge's centre.
        self.ignorance = -self.solver.sum(dim=1, keepdim=True)
        self.ignorance[-2] += 1

    @property
    def rank(self) -> int:
        return int((self.eigenvalues >= self.ridge).sum())

    @property
    def rows(self) -> Tensor:
        return self.table

    def successors(self) -> tuple[States, Tensor]:
        live = ~self.steps.terminal
        allowed = None if self.allowed is None else self.allowed[live]
        return States(self.steps.following[live], allowed), (live.cumsum(0) - 1).where(live, -1)

    def solve(self, targets: Tensor) -> Tensor:
        return self.solver @ targets

    def null_part(self, vector: Tensor) -> Tensor:
        shares = (self.ridge / (self.eigenvalues + self.ridge)).sqrt()
        return self.directions @ (shares[:, None] * vector[:-1])

    def reward_data(self, ridge: float | None) -> tuple[Dataset, Tensor]:
        return _AroundPrediction(self.table, self.solver), self.steps.rewards[:, None]


class _AroundPrediction(NamedTuple):
    """Rewards as r̂, plus a fit of what that leaves."""

    rows: Tensor
    solver: Tensor

    def solve(self, targets: Tensor) -> Tensor:
        weights = self.solver @ (targets - self.rows[:, -1:])
        weights[-1] = 1
        return weights
