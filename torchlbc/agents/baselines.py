"""The baselines, as strategies for the same planning loop, features and oracles."""

import torch
from torch import Tensor

from torchlbc.agents.strategy import Layer, Strategy, on_features
from torchlbc.heads.linear import LinearHead
from torchlbc.memory.base import Memory
from torchlbc.memory.table import TableMemory

_TIE_BREAK = 1e-11


class EpsilonGreedy(Strategy):
    def __init__(self, epsilon: float) -> None:
        super().__init__()
        self.epsilon = epsilon

    def varies(self, memory: Memory) -> bool:
        return isinstance(memory, TableMemory) and not memory.saturated

    def head(self, weights: Tensor, layer: Layer) -> LinearHead:
        return super().head(_untied(weights, layer), layer)


class RandomisedLSVI(Strategy):
    """RLSVI: θ̄ = θ̂ + σ·Σ^(-1/2)z in every direction. Without `sigma`, σ is the largest reward."""

    def __init__(self, sigma: float | None, clip: bool) -> None:
        super().__init__()
        self.sigma, self.clip = sigma, clip

    def varies(self, memory: Memory) -> bool:
        return True

    def perturb(self, fitted: Tensor, layer: Layer) -> Tensor:
        sigma = layer.rewards.scale if self.sigma is None else self.sigma
        return fitted + sigma * layer.memory.spread(layer.normal())

    def head(self, weights: Tensor, layer: Layer) -> LinearHead:
        return LinearHead(on_features(weights, layer), layer.return_limits if self.clip else None)


class OptimisticLSVI(Strategy):
    """LSVI-UCB: Q = ⟨θ̂ + ω̂, φ⟩ + β·‖φ‖_Σ⁻¹, with β = `bonus` times the largest reward."""

    def __init__(self, bonus: float, clip: bool) -> None:
        super().__init__()
        self.bonus, self.clip = bonus, clip
        self._last: tuple[Memory, Tensor] | None = None

    def varies(self, memory: Memory) -> bool:
        return True

    def head(self, weights: Tensor, layer: Layer) -> LinearHead:
        limits, memory = layer.return_limits if self.clip else None, layer.memory
        # A plan starts at the last layer, and layers that share their data share the bonus.
        if layer.remaining == 1 or self._last is None or self._last[0] is not memory:
            ones = torch.ones_like(weights)
            spread = memory.spread(ones if isinstance(memory, TableMemory) else ones[:, 0].diag())
            self._last = (
                memory,
                self.bonus * layer.rewards.scale * memory.basis.on_features(spread),
            )
        if isinstance(memory, TableMemory):
            return LinearHead(_untied(weights + self._last[1], layer), limits)
        return LinearHead(on_features(weights, layer), limits, self._last[1])


class RMax(Strategy):
    """R-max: a pair with fewer than `known_after` visits is worth the highest possible return."""

    def __init__(self, known_after: int) -> None:
        super().__init__()
        self.known_after = known_after

    def varies(self, memory: Memory) -> bool:
        return self.known_after > 1 or not memory.saturated

    def head(self, weights: Tensor, layer: Layer) -> LinearHead:
        assert isinstance(layer.memory, TableMemory)
        unknown = layer.memory.visits[:, None] < self.known_after
        return LinearHead(_untied(weights.masked_fill(unknown, layer.return_limits[1]), layer))


def _untied(weights: Tensor, layer: Layer) -> Tensor:
    """Break a table's ties at random, or an action that bumps a wall could fill the episode."""
    if not isinstance(layer.memory, TableMemory) or layer.memory.saturated:
        return weights
    return weights + _TIE_BREAK * layer.rewards.scale * layer.normal()
