"""Tiered noise and the baselines, as they are for a table."""

import math

import torch
from torch import Tensor

from torchlbc.learners.lsvi.baselines import EpsilonGreedy, OptimisticLSVI
from torchlbc.learners.lsvi.noise import NullSpaceNoise
from torchlbc.learners.lsvi.table import TabularMemory
from torchlbc.oracles.heads import LinearHead, TieredHead
from torchlbc.planning.strategy import Layer, Strategy

# Beyond any normal draw, so that draw / this lies strictly between −1 and 1.
_DRAW_LIMIT = 16
_TIE_BREAK = 1e-11


class TieredTabularNoise(NullSpaceNoise):
    """Tiered noise for a table, where a value has at most one non-zero tier.

    One key then ranks all the tiers: draw/16 + sign(draw)·(steps left at the layer of the draw).
    """

    def perturb(self, fitted: Tensor, layer: Layer[TabularMemory]) -> Tensor:
        memory = layer.memory
        if memory.saturated:
            return fitted
        if fitted.shape[1] == 1:
            fitted = torch.cat([torch.zeros_like(fitted.T), fitted.T]).T
        untried = memory.untried_at(layer.step)
        draws = layer.normal(len(untried))[:, 0]
        keys = draws.sign().mul_(layer.remaining).add_(draws, alpha=1 / _DRAW_LIMIT)
        perturbed = fitted.clone()
        perturbed[:, 0].index_copy_(0, untried, keys)
        return perturbed

    def head(self, weights: Tensor, layer: Layer[TabularMemory]) -> LinearHead:
        return LinearHead(weights) if weights.shape[1] == 1 else TieredHead(weights, None)

    def written_out(self, weights: Tensor, memory: TabularMemory) -> Tensor:
        noise = weights[:, :-1].frac() * (_DRAW_LIMIT * memory.table.full_dim**0.5)
        return torch.cat([noise, weights[:, -1:]], dim=1)

    def tier_norms(
        self, perturbed: list[Tensor], fitted: list[Tensor], memory: TabularMemory
    ) -> dict[int, float]:
        keys = perturbed[0][:, :-1].flatten().abs()
        squares = self.written_out(perturbed[0], memory)[:, :-1].flatten().square()
        sums = keys.new_zeros(len(fitted) + 1).index_add(0, keys.long(), squares).tolist()
        return {
            len(fitted) - left: math.log10(total) / 2 for left, total in enumerate(sums) if total
        }


class TabularEpsilonGreedy(EpsilonGreedy):
    def varies(self, memory: TabularMemory) -> bool:
        return not memory.saturated

    def head(self, weights: Tensor, layer: Layer[TabularMemory]) -> LinearHead:
        return LinearHead(_untied(weights, layer))


class TabularUCB(OptimisticLSVI):
    def identity(self, weights: Tensor) -> Tensor:
        """Its diagonal (d, 1)."""
        return torch.ones_like(weights)

    def head(self, weights: Tensor, layer: Layer[TabularMemory]) -> LinearHead:
        bonus = self.bonus_of(weights, layer)
        return LinearHead(
            _untied(weights + bonus, layer), layer.return_limits if self.clip else None
        )


class RMax(Strategy[TabularMemory]):
    """R-max: a pair with fewer than `known_after` visits is worth the highest possible return."""

    def __init__(self, known_after: int) -> None:
        super().__init__()
        self.known_after = known_after

    def varies(self, memory: TabularMemory) -> bool:
        return self.known_after > 1 or not memory.saturated

    def head(self, weights: Tensor, layer: Layer[TabularMemory]) -> LinearHead:
        unknown = layer.memory.visits[:, None] < self.known_after
        return LinearHead(_untied(weights.masked_fill(unknown, layer.return_limits[1]), layer))


def _untied(weights: Tensor, layer: Layer[TabularMemory]) -> Tensor:
    """Break a table's ties at random, or an action that bumps a wall could fill the episode."""
    if layer.memory.saturated:
        return weights
    return weights + _TIE_BREAK * layer.rewards.scale * layer.normal()
