"""Tiered noise for dense features."""

import torch
from torch import Tensor

from torchlbc.heads.linear import LinearHead
from torchlbc.heads.tiered import TieredHead
from torchlbc.learners.planning.memory import Memory
from torchlbc.learners.planning.noise import ROUNDING, NullSpaceNoise
from torchlbc.learners.planning.strategy import Layer, log10_norm, on_features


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
        tolerances[-1] *= ROUNDING / layer.memory.basis.tolerance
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


def _live_columns(weights: Tensor) -> Tensor:
    """Which columns (K,) to keep: the non-zero tiers, and the rewards."""
    live = weights.any(dim=0)
    live[-1] = True
    return live
