"""The baselines, as strategies for the same planning loop, features and oracles."""

from typing import Any

import torch
from torch import Tensor

from torchlbc.oracles.heads import LinearHead
from torchlbc.planning.memory import Memory
from torchlbc.planning.strategy import Layer, Strategy, on_features


class EpsilonGreedy(Strategy[Any]):
    def __init__(self, epsilon: float) -> None:
        super().__init__()
        self.epsilon = epsilon


class RandomisedLSVI(Strategy[Any]):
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


class OptimisticLSVI(Strategy[Any]):
    """LSVI-UCB: Q = ⟨θ̂ + ω̂, φ⟩ + β·‖φ‖_Σ⁻¹, with β = `bonus` times the largest reward."""

    def __init__(self, bonus: float, clip: bool) -> None:
        super().__init__()
        self.bonus, self.clip = bonus, clip
        self._last: tuple[Memory, Tensor] | None = None

    def varies(self, memory: Memory) -> bool:
        return True

    def head(self, weights: Tensor, layer: Layer) -> LinearHead:
        limits = layer.return_limits if self.clip else None
        return LinearHead(on_features(weights, layer), limits, self.bonus_of(weights, layer))

    def bonus_of(self, weights: Tensor, layer: Layer) -> Tensor:
        # A plan starts at the last layer, and layers that share their data share the bonus.
        if layer.remaining == 1 or self._last is None or self._last[0] is not layer.memory:
            spread = layer.memory.spread(self.identity(weights))
            scale = self.bonus * layer.rewards.scale
            self._last = (layer.memory, scale * layer.memory.basis.on_features(spread))
        return self._last[1]

    def identity(self, weights: Tensor) -> Tensor:
        return torch.ones_like(weights)[:, 0].diag()
