"""How well dense features fit the rewards and the next states' values."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchlbc.checks.bellman import next_values
from torchlbc.checks.fit import Fit
from torchlbc.checks.rewards import excess_misfit, mean_rewards, reward_noise
from torchlbc.checks.rollouts import Step, rows_of
from torchlbc.features.base import FeatureMap
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.lsvi.feature_space import every_row
from torchlbc.oracles.design import row_space

_FEWEST_HELD_OUT = 20
_LONGEST_ROW = 3.0
# With so many visits to a pair on average, the rollouts have stopped finding new ones.
_THOROUGH_VISITS = 10


@dataclass(frozen=True)
class Linearity:
    """The figures of `Report` that depend on the features."""

    dim: int
    rank: int
    condition: float
    held_out: int
    reward_noise: float | None
    reward_error: float | None
    bellman_error: float | None


def of_table(features: Tabular, groups: Sequence[list[Step]]) -> Linearity:
    """One-hot features fit any function of a pair, so there is nothing to hold out."""
    rank = len({group[0].pair for group in groups})
    dim = max(rank, features.full_dim)
    return Linearity(dim, rank, 1.0, 0, reward_noise(features, groups, None)[0], 0.0, 0.0)


def is_one_hot_in_disguise(features: FeatureMap) -> bool:
    """Whether the features of all pairs can be listed, and are linearly independent."""
    rows = every_row(features, features.dim**2)
    return rows is not None and len(row_space(rows, features.precision)[1]) == len(rows)


def of_dense(
    features: FeatureMap, groups: Sequence[list[Step]], by_index: bool, seed: int
) -> Linearity:
    """Each group of repeats is one row, so that a held-out transition has no copy in the fit."""
    rows = rows_of(features, [group[0] for group in groups])
    by_layer = defaultdict(list)
    for number, group in enumerate(groups):
        by_layer[group[0].index if by_index else 0].append(number)
    layers, precision = list(by_layer.values()), features.precision
    # The huge rows of an unstable system would otherwise drown the rest.
    lengths = rows.norm(dim=1, keepdim=True)
    weights = (_LONGEST_ROW * lengths.median() / lengths).nan_to_num(1.0).clamp(max=1)
    weights = weights.where(weights > 0, 1.0)
    fit = Fit(rows * weights, precision, layers)
    counts = rows.new_tensor(list(map(len, groups)))
    roots, rewards = counts.sqrt()[:, None], mean_rewards(groups).to(rows)
    plain = fit if (weights == 1).all() else Fit(rows, precision, layers)
    noise, freedom = reward_noise(features, groups, plain)

    values = row_space(rows * weights, precision)[1]
    condition = float(values[0] / values[-1]) if len(values) else 1.0
    held_out = int(fit.testable.sum())
    shape = features.dim, len(values), condition, held_out, noise
    if held_out < max(_FEWEST_HELD_OUT, len(rows) / 2) and not _exhaustive(features, groups):
        return Linearity(*shape, None, None)
    if noise:
        weighted = Fit(rows * roots, precision, layers)
        misfit = excess_misfit(weighted, rewards * roots, counts, noise, freedom)
        reward_error = misfit / (float(rewards.abs().max()) or 1.0)
    else:
        reward_error = _relative_error(fit, rewards * weights)
    targets = next_values(features, groups, rows, seed) * weights
    return Linearity(*shape, reward_error, _relative_error(fit, targets))


def _relative_error(fit: Fit, targets: Tensor) -> float:
    """The worst held-out error of targets (n, K), each scaled to a largest size of 1."""
    peaks = targets.abs().amax(dim=0)
    return float(fit.errors(targets / peaks.where(peaks > 0, 1.0)).max())


def _exhaustive(features: FeatureMap, groups: Sequence[list[Step]]) -> bool:
    """Whether every allowed action was tried wherever one was, so that interpolating is enough."""
    listed = features.actions.finite or features.actions.offered
    if not listed or sum(map(len, groups)) < _THOROUGH_VISITS * len(groups):
        return False
    states = {group[0].here.key: group[0].state for group in groups}
    count = features.actions.count
    pairs = sum(count if each.allowed is None else len(each.allowed) for each in states.values())
    return len({group[0].pair for group in groups}) >= pairs
