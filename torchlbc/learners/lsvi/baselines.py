"""The baselines, as strategies for the same planning loop, features and oracles."""

from typing import Any

import torch
from torch import Tensor

from torchlbc.learners.lsvi.table import TableMemory
from torchlbc.oracles.heads import ROUNDING, LinearHead
from torchlbc.planning.memory import Memory
from torchlbc.planning.strategy import Layer, Strategy, on_features
from torchlbc.settings import AgentSettings


def baseline_for(settings: AgentSettings, table: bool) -> Strategy:
    if settings.kind == "rlsvi":
        return RandomisedLSVI(settings.sigma, settings.clip)
    if settings.kind == "lsvi_ucb":
        return OptimisticLSVI(settings.bonus, settings.clip)
    strategy = RMax(settings.known_after if settings.kind == "rmax" else 0) if table else Strategy()
    strategy.epsilon = settings.epsilon if settings.kind == "epsilon_greedy" else 0.0
    return strategy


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
        memory, limits = layer.memory, layer.return_limits if self.clip else None
        table = isinstance(memory, TableMemory)
        # A plan starts at the last layer, and layers that share their data share the bonus.
        if layer.remaining == 1 or self._last is None or self._last[0] is not memory:
            ones = torch.ones_like(weights)
            spread = memory.spread(ones if table else ones[:, 0].diag())
            self._last = (
                memory,
                self.bonus * layer.rewards.scale * memory.basis.on_features(spread),
            )
        if table:
            return LinearHead(_untied(weights + self._last[1], layer), limits)
        return LinearHead(on_features(weights, layer), limits, self._last[1])


class RMax(Strategy[TableMemory]):
    """R-max: a pair with fewer than `known_after` visits is worth the highest possible return.

    With 0 it is plain value iteration on a table, as ε-greedy uses it.
    """

    def __init__(self, known_after: int) -> None:
        super().__init__()
        self.known_after = known_after

    def varies(self, memory: TableMemory) -> bool:
        return self.known_after > 1 or not memory.saturated

    def head(self, weights: Tensor, layer: Layer[TableMemory]) -> LinearHead:
        unknown = layer.memory.visits[:, None] < self.known_after
        return LinearHead(_untied(weights.masked_fill(unknown, layer.return_limits[1]), layer))


def _untied(weights: Tensor, layer: Layer[TableMemory]) -> Tensor:
    """Break a table's ties at random, or an action that bumps a wall could fill the episode."""
    if layer.memory.saturated:
        return weights
    return weights + ROUNDING * layer.rewards.scale * layer.normal()
