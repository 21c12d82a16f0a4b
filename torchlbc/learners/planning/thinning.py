"""Choosing a weighted subset that stands for all the transitions."""

import torch
from torch import Tensor


def importances_of(counts: Tensor, leverages: Tensor, rewards: Tensor, ended: Tensor) -> Tensor:
    """(n,), by leverage, and by the share in rewards and endings, which may be rare."""
    importances, peak = (counts * leverages).clamp(max=1), float(rewards.abs().max()) or 1.0
    for rare in ((rewards / peak).square(), ended):
        shares = counts * rare
        importances += shares / (float(shares.sum()) or 1.0)
    return importances


def priority_sample(importances: Tensor, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """The sorted indices (count,) of the items to keep, and the factor for each one's weight.

    Each item's priority is its importance over a uniform draw, and the highest stay. With τ the
    best priority that does not, a factor of max(1, τ / importance) leaves every weighted sum
    unbiased. Items more important than τ always stay, with their weights as they are.
    """
    generator = torch.Generator().manual_seed(seed)
    uniform = 1 - torch.rand(len(importances), generator=generator, dtype=torch.float64)
    importances = importances.clamp(min=1e-12)
    priorities, order = (importances / uniform.to(importances)).sort(descending=True, stable=True)
    kept = order[:count].sort().values
    return kept, (priorities[count] / importances[kept]).clamp(min=1)
