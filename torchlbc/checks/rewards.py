"""Splitting what the features miss of the rewards into noise and misfit."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlbc.checks.dynamics import (
    FEWEST_REPEATS,
    has_neighbours,
    inputs_of,
    repeats_tell,
    scatter,
)
from torchlbc.checks.fit import Fit
from torchlbc.checks.rollouts import Step
from torchlbc.experience.step_rewards import FLOAT32_REWARDS, REWARD_PRECISION
from torchlbc.features.base import FeatureMap
from torchlbc.features.tables.tabular import Tabular

# Misfit must exceed the noise by this many standard errors, and a share for uneven noise.
_STANDARD_ERRORS, _UNEVENNESS = 4, 0.1
_SMOOTHED_FREEDOM = 500


def mean_rewards(groups: Sequence[list[Step]]) -> Tensor:
    """(n, 1), one for each group of repeats."""
    means = [[math.fsum(step.reward for step in group) / len(group)] for group in groups]
    return torch.tensor(means, dtype=torch.float64)


def reward_noise(
    features: FeatureMap, groups: Sequence[list[Step]], fit: Fit | None
) -> tuple[float | None, int]:
    """The rewards' standard deviation at a fixed pair, or None, and its degrees of freedom."""
    means = mean_rewards(groups)
    pairs = list(zip(groups, means[:, 0].tolist(), strict=True))
    squares = math.fsum((step.reward - mean) ** 2 for group, mean in pairs for step in group)
    freedom = sum(map(len, groups)) - len(groups)
    noise = math.sqrt(squares / max(freedom, 1))
    # As training has it: a table compares each reward with its own, and features with a fit.
    rounding = FLOAT32_REWARDS * float(means.abs().mean())
    table = isinstance(features, Tabular)
    noisy = any(
        abs(step.reward - group[0].reward) > (REWARD_PRECISION * abs(mean) if table else rounding)
        for group, mean in pairs
        for step in group
    )
    if repeats_tell(features, groups) or (noisy and freedom >= FEWEST_REPEATS):
        return noise if noisy else 0.0, freedom
    if table or not has_neighbours(features):
        return None, 0
    return _by_smoothness(features, [group[0] for group in groups], fit), _SMOOTHED_FREEDOM


def excess_misfit(fit: Fit, targets: Tensor, counts: Tensor, noise: float, freedom: int) -> float:
    """The root-mean-square error beyond what the noise explains, or 0 if there is none to be seen.

    The fit's rows and `targets` (n, 1) are means of `counts` (n,) rewards, times √counts.
    """
    if not fit.spare_rows:
        return 0.0
    variance = float(fit.residuals(targets).square().sum()) / fit.spare_rows
    margin = _UNEVENNESS + _STANDARD_ERRORS * math.sqrt(2 / fit.spare_rows + 2 / freedom)
    if variance <= noise**2 * (1 + margin):
        return 0.0
    return math.sqrt((variance - noise**2) / float(counts.mean()))


def _by_smoothness(features: FeatureMap, steps: list[Step], fit: Fit | None) -> float | None:
    targets = mean_rewards([[step] for step in steps])
    size, spare_rows = targets.abs().median(dim=0).values, 0 if fit is None else fit.spare_rows
    if fit is not None and spare_rows >= len(steps) / 2:
        residuals = fit.residuals(targets.to(fit.leverages)).cpu()
        if residuals.abs().max() <= FLOAT32_REWARDS * size:
            return 0.0
        # Taking out what the features explain leaves less curvature for small noise to hide under.
        targets = torch.cat([targets, residuals], dim=1)
    if (inputs := inputs_of(features, steps)) is None:
        return None
    found = scatter(inputs, targets, torch.tensor([step.episode for step in steps]), size)
    if found is None or not found.decided[best := int(found.median.argmin())]:
        return None
    if not found.noisy[best]:
        return 0.0
    return float(found.size[best]) * (math.sqrt(len(steps) / spare_rows) if best else 1)
