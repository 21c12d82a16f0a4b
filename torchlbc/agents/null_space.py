"""Algorithm 1's perturbation: noise only where the data says nothing."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlbc.agents.strategy import Layer, Strategy, log10_norm, on_features
from torchlbc.heads.linear import LinearHead
from torchlbc.heads.shortest import ShortestHead
from torchlbc.heads.tiered import TieredHead
from torchlbc.memory.base import Memory
from torchlbc.memory.table import TableMemory

# Beyond any normal draw, so that draw / this lies strictly between −1 and 1.
_DRAW_LIMIT = 16
# Values this close, relative to their size, are tied; and in the roughest features, this close.
_ROUNDING, _COARSEST_TIE = 1e-11, 1e-4


class NullSpaceNoise(Strategy):
    perturbs_rewards = True

    def varies(self, memory: Memory) -> bool:
        return not memory.saturated


class ScheduledNoise(NullSpaceNoise):
    """θ̄ = θ̂ + σ_h·(I − P)z, which in whitened coordinates has the paper's covariance.

    With `relative`, σ_h is in units of the largest reward so far. `bounds` are the theorem's W_h.
    """

    def __init__(
        self, sigmas: Sequence[float], relative: bool, bounds: Sequence[float] | None = None
    ) -> None:
        super().__init__()
        self.sigmas, self.relative, self.bounds = sigmas, relative, bounds

    def bound(self, layer: Layer) -> float | None:
        return None if self.bounds is None else self.bounds[layer.step]

    def perturb(self, fitted: Tensor, layer: Layer) -> Tensor:
        sigma = self.sigmas[layer.step] * (layer.rewards.scale if self.relative else 1.0)
        if layer.memory.saturated or not sigma:
            return fitted
        return fitted + sigma * layer.memory.unexplored(layer.normal(), layer.step)


class TieredNoise(NullSpaceNoise):
    """The exact limit σ_1 ≫ … ≫ σ_H ≫ 1: each layer's noise is a column of its own."""

    def perturb(self, fitted: Tensor, layer: Layer) -> Tensor:
        if fitted.shape[1] > 1:
            fitted = fitted[:, _live_columns(fitted)]
        if layer.memory.saturated:
            return fitted
        return torch.cat([layer.memory.null_part(layer.normal()), fitted], dim=1)

    def head(self, weights: Tensor, layer: Layer) -> LinearHead:
        if weights.shape[1] == 1:
            return super().head(weights, layer)
        tolerances = layer.memory.basis.tolerance * weights.norm(dim=0)
        # Rewards need only break the ties that float64 itself blurs; a real gap may be small.
        tolerances[-1] *= _ROUNDING / layer.memory.basis.tolerance
        return TieredHead(on_features(weights, layer), tolerances)

    def tier_norms(
        self, perturbed: list[Tensor], fitted: list[Tensor], memory: Memory
    ) -> dict[int, float]:
        tiers: list[int] = []
        for step in reversed(range(len(fitted))):
            alive = _live_columns(fitted[step])[:-1].tolist()
            tiers = [tier for tier, lives in zip(tiers, alive, strict=False) if lives]
            if perturbed[step].shape[1] > len(tiers) + 1:
                tiers.insert(0, step)
        columns = self.written_out(perturbed[0], memory).T[:-1]
        return dict(zip(tiers, map(log10_norm, columns), strict=True))


class TieredTableNoise(NullSpaceNoise):
    """Tiered noise for a table, where a value has at most one non-zero tier.

    One key then ranks all the tiers: draw/16 + sign(draw)·(steps left at the layer of the draw).
    """

    def perturb(self, fitted: Tensor, layer: Layer) -> Tensor:
        memory = layer.memory
        assert isinstance(memory, TableMemory)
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

    def head(self, weights: Tensor, layer: Layer) -> LinearHead:
        return LinearHead(weights) if weights.shape[1] == 1 else TieredHead(weights, None)

    def written_out(self, weights: Tensor, memory: Memory) -> Tensor:
        assert isinstance(memory, TableMemory)
        noise = weights[:, :-1].frac() * (_DRAW_LIMIT * memory.table.full_dim**0.5)
        return torch.cat([noise, weights[:, -1:]], dim=1)

    def tier_norms(
        self, perturbed: list[Tensor], fitted: list[Tensor], memory: Memory
    ) -> dict[int, float]:
        keys = perturbed[0][:, :-1].flatten().abs()
        squares = self.written_out(perturbed[0], memory)[:, :-1].flatten().square()
        sums = keys.new_zeros(len(fitted) + 1).index_add(0, keys.long(), squares).tolist()
        return {
            len(fitted) - left: math.log10(total) / 2 for left, total in enumerate(sums) if total
        }


class ShortestPlan(Strategy):
    """The noiseless plan to deploy. It keeps to the data's span, and wastes no step."""

    def __init__(self, discounted: bool, ends: bool) -> None:
        super().__init__()
        self.discounted, self.ends = discounted, ends

    def perturb(self, fitted: Tensor, layer: Layer) -> Tensor:
        # At the last layer nothing follows, so the three targets of `ShortestHead` are all zero.
        return fitted.expand(-1, 3) if layer.memory.basis.features.actions.finite else fitted

    def head(self, weights: Tensor, layer: Layer) -> LinearHead:
        memory, basis, rewards = layer.memory, layer.memory.basis, layer.rewards
        if not basis.features.actions.finite:
            return super().head(weights, layer)
        probe = memory.null_part(layer.normal()) * (memory.rank < memory.dim)
        if basis.whitening is None:
            # A table only adds rewards up, and a discount makes real values as small as it likes.
            tolerance = 0.0 if self.discounted else _ROUNDING * rewards.scale
        else:
            relative = min(max(_ROUNDING, 10 * basis.whitening.dust), _COARSEST_TIE)
            tolerance = relative * float(weights[:, -1].norm())
        return ShortestHead(
            on_features(torch.cat([probe, weights], dim=1), layer),
            basis.tolerance * float(probe.norm()),
            layer.remaining * rewards.lowest - rewards.scale,
            tolerance,
            self.ends,
        )


def _live_columns(weights: Tensor) -> Tensor:
    """Which columns (K,) to keep: the non-zero tiers, and the rewards."""
    live = weights.any(dim=0)
    live[-1] = True
    return live
