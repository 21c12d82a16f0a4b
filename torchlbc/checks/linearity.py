"""How well dense features fit the rewards and the next states' values."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.checks.fit import Fit
from torchlbc.checks.rewards import excess_misfit, mean_rewards, reward_noise
from torchlbc.checks.rollouts import Step, rows_of
from torchlbc.experience.store import TransitionStore
from torchlbc.features.base import FLOAT32_EPS, FeatureMap
from torchlbc.features.quadratic import Quadratic
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.lsvi.feature_space import every_row, sampled_rows
from torchlbc.learners.lsvi.options import ARGMAX_ORACLES, usable_oracles
from torchlbc.oracles.design import row_space
from torchlbc.oracles.heads import LinearHead
from torchlbc.spaces.actions import ContinuousActions
from torchlbc.spaces.offers import OfferedActions

_FEWEST_HELD_OUT = 20
_LONGEST_ROW = 3.0
# With this many visits to a pair on average, the rollouts have stopped finding new ones.
_THOROUGH_VISITS = 10


@dataclass(frozen=True)
class Linearity:
    """The figures of `Report` that depend on the features."""

    dim: int | None
    rank: int | None
    condition: float | None
    held_out: int
    reward_noise: float | None
    reward_error: float | None
    bellman_error: float | None


def of_rewards_alone(features: FeatureMap, groups: Sequence[list[Step]]) -> Linearity:
    """With no features to fit, only the rewards' noise can be measured."""
    return Linearity(None, None, None, 0, reward_noise(features, groups, None)[0], None, None)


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
    weights = _row_weights(rows)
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


def is_linear_quadratic(features: FeatureMap, steps: Sequence[Step], tolerance: float) -> bool:
    """Whether held-out steps have affine dynamics and a quadratic reward, which the features could
    be changed to use."""
    box = isinstance(features.observation_space, spaces.Box)
    if not box or not isinstance(features.actions, ContinuousActions) or features.complete:
        return False
    here, there = ([getattr(step, end).entries for step in steps] for end in ("here", "there"))
    if any(each is None for each in here + there):
        return False
    quadratic = Quadratic(features.observation_space, features.actions.space)
    if 2 * quadratic.dim > len(steps):
        return False
    states, actions = torch.stack(here), torch.stack([step.action for step in steps]).cpu()
    affine = torch.cat([states, actions, torch.ones_like(states[:, :1])], dim=1)

    def fits(rows: Tensor, targets: Tensor) -> bool:
        weights = _row_weights(rows)
        return _relative_error(Fit(rows * weights, FLOAT32_EPS), targets * weights) <= tolerance

    rewards = mean_rewards([[step] for step in steps])
    return (
        bool(rewards.std())
        and fits(affine, torch.stack(there))
        and fits(quadratic.pair(states, actions), rewards)
    )


def _row_weights(rows: Tensor) -> Tensor:
    """(n, 1). The huge rows of an unstable system would otherwise drown the rest."""
    lengths = rows.norm(dim=1, keepdim=True)
    weights = (_LONGEST_ROW * lengths.median() / lengths).nan_to_num(1.0).clamp(max=1)
    return weights.where(weights > 0, 1.0)


def _relative_error(fit: Fit, targets: Tensor) -> float:
    """The worst held-out error of targets (n, K), each scaled to a largest size of 1."""
    peaks = targets.abs().amax(dim=0)
    return float(fit.errors(targets / peaks.where(peaks > 0, 1.0)).max())


def _exhaustive(features: FeatureMap, groups: Sequence[list[Step]]) -> bool:
    """Whether every allowed action was tried wherever one was, so that interpolating is enough."""
    if not features.actions.listable or sum(map(len, groups)) < _THOROUGH_VISITS * len(groups):
        return False
    states = {group[0].here.key: group[0].state for group in groups}
    count = features.actions.count
    pairs = sum(count if each.allowed is None else len(each.allowed) for each in states.values())
    return len({group[0].pair for group in groups}) >= pairs


_DRAWS = 8
_SAMPLED_STATES, _SAMPLED_PAIRS = 64, 1024


def next_values(
    features: FeatureMap, groups: Sequence[list[Step]], rows: Tensor, seed: int
) -> Tensor:
    """max_a ⟨θ, φ(s', a)⟩ (n, K) for K random θ, averaged over each group of repeats.

    θ is moved to where the map claims to be complete, and the maximum is the agent's own backup.
    """
    steps = [step for group in groups for step in group]
    offered, store = isinstance(features.actions, OfferedActions), TransitionStore(features.actions)
    # A last state that came without its list has no value.
    ahead = [
        None if offered and not (s.successor and s.successor.offer) else s.successor for s in steps
    ]
    store.to(features.device).append(ahead, len(steps[0].state.code))
    states, index = store.distinct_next_states()
    if not len(states.codes):
        return rows.new_zeros(len(groups), 1)
    oracle = ARGMAX_ORACLES[usable_oracles(features)[0]]().attach(features)
    prepared = oracle.prepare(states)
    # Every feature gets a like share of the value, whatever its unit. The sample keeps a feature
    # that the rollouts barely touched from being magnified.
    sample = sampled_rows(features, _SAMPLED_STATES, _SAMPLED_PAIRS)
    peaks = rows.abs().amax(dim=0).maximum(sample.abs().amax(dim=0))
    generator = torch.Generator().manual_seed(seed)
    draws = torch.randn(features.dim, _DRAWS, generator=generator, dtype=torch.float64).to(rows)
    draws /= peaks.where(peaks > features.precision * peaks.median(), 1.0)[:, None]
    heads = [LinearHead(features.restrict(weights)) for weights in draws.split(1, dim=1)]
    values = torch.cat([oracle.backup(prepared, head) for head in heads], dim=1)
    values = values[index].masked_fill(index[:, None] < 0, 0.0)
    if offered and _lists_are_drawn(groups):
        values = _without_luck(values, steps)
    return torch.stack([part.mean(dim=0) for part in values.split(list(map(len, groups)))])


def _lists_are_drawn(groups: Sequence[list[Step]]) -> bool:
    """Whether no pair was repeated, or some repeat was followed by another list than before."""
    lists = [
        [
            step.successor.allowed
            for step in group
            if step.successor and step.successor.allowed is not None
        ]
        for group in groups
    ]
    repeats = [(each[0], other) for each in lists for other in each[1:]]
    # A list may come in any order.
    return not repeats or any(not torch.equal(a.unique(dim=0), b.unique(dim=0)) for a, b in repeats)


def _without_luck(values: Tensor, steps: Sequence[Step]) -> Tensor:
    """A list may be a random draw, so a state's value is the mean over all that it offered."""
    numbers: dict[Hashable, int] = {}
    keys = ((step.outcome, bool(step.successor and step.successor.offer is None)) for step in steps)
    index = torch.tensor([numbers.setdefault(key, len(numbers)) for key in keys]).to(values.device)
    sums = values.new_zeros(len(numbers), values.shape[1]).index_add_(0, index, values)
    return (sums / index.bincount()[:, None])[index]
