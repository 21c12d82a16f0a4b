"""The result of planning."""

from typing import Self

from torch import Tensor

from torchlbc.heads.linear import LinearHead
from torchlbc.learners.planning.memory import Memory
from torchlbc.learners.planning.strategy import Strategy, log10_norm


class Plan:
    """For each step: Q̄, and θ̂ and θ̄ (d, K) in the coordinates of `memory`."""

    def __init__(self, memory: Memory, strategy: Strategy, reward_sigma: float) -> None:
        self.memory, self.strategy, self.reward_sigma = memory, strategy, reward_sigma
        self.heads: list[LinearHead] = []
        self.fitted: list[Tensor] = []
        self.perturbed: list[Tensor] = []
        self._norms: dict[int, tuple[float, float]] = {}

    def add(self, head: LinearHead, fitted: Tensor, perturbed: Tensor) -> None:
        """The layer before those that it has."""
        self.heads.append(head)
        self.fitted.append(fitted)
        self.perturbed.append(perturbed)

    def completed(self, horizon: int) -> Self:
        """In the order of the steps. Those beyond the look-ahead follow its deepest layer."""
        for layers in (self.heads, self.fitted, self.perturbed):
            layers[:] = [layers[min(left, len(layers) - 1)] for left in reversed(range(horizon))]  # type: ignore[misc]
        return self

    def log10_norms(self, step: int) -> tuple[float, float]:
        """log10 of ‖θ̂_h‖ and ‖θ̄_h‖ as weights on φ. Each tier counts at σ = 1."""
        if step not in self._norms:
            fitted, perturbed = (
                log10_norm(self.strategy.written_out(weights[step], self.memory))
                for weights in (self.fitted, self.perturbed)
            )
            self._norms[step] = (fitted, perturbed)
        return self._norms[step]

    def tier_norms(self) -> dict[int, float]:
        return self.strategy.tier_norms(self.perturbed, self.fitted, self.memory)
