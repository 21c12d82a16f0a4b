"""Measuring how well the features fit the rewards and the Bellman backups."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.checks.least_squares import LeastSquares
from torchlbc.checks.rewards import error_beyond_noise, mean_rewards, reward_column, reward_noise
from torchlbc.checks.rollouts import Groups, NoFeatures, Transition, feature_rows, one_of_each
from torchlbc.experience.store import TransitionStore
from torchlbc.features.base import FLOAT32_EPS, FeatureMap
from torchlbc.features.quadratic import Quadratic
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.lsvi.feature_space import every_row, sampled_rows
from torchlbc.learners.lsvi.options import ARGMAX_ORACLES, usable_oracles
from torchlbc.oracles.heads import LinearHead
from torchlbc.oracles.span import row_space
from torchlbc.spaces.actions import ContinuousActions, OfferedActions

# An error is reported only if at least this many transitions can be held out.
_MIN_HELD_OUT = 20
# A row of features is scaled down to at most this many times the median row's length.
_MAX_ROW_LENGTH = 3.0
# With this many visits to a pair on average, the rollouts have stopped finding new pairs.
_THOROUGH_VISITS = 10
# Backups are tested for this many random weight vectors.
_DRAWS = 8
# The scale of each feature is measured on the rollouts, and in this many sampled states.
_SAMPLED_STATES = 64
# That sample has at most this many state-action pairs.
_SAMPLED_PAIRS = 1024


@dataclass
class Linearity:
    """The fields of `Report` that depend on the features."""

    reward_noise: float | None
    dim: int | None = None
    rank: int | None = None
    condition: float | None = None
    held_out: int = 0
    reward_error: float | None = None
    bellman_error: float | None = None


def measure_linearity(features: FeatureMap, groups: Groups, by_step: bool, seed: int) -> Linearity:
    """Measure what can be measured for these features. With `by_step`, each step has its fit."""
    if isinstance(features, NoFeatures):
        return Linearity(reward_noise(features, groups).std)
    if not isinstance(features, Tabular):
        return of_dense(features, groups, by_step, seed)
    noise = reward_noise(features, groups).std
    # One-hot features fit any function of a pair, so there is nothing to hold out.
    rank = len({group[0].pair for group in groups})
    dim = max(rank, features.full_dim)
    return Linearity(noise, dim, rank, condition=1.0, reward_error=0.0, bellman_error=0.0)


def of_dense(features: FeatureMap, groups: Groups, by_step: bool, seed: int) -> Linearity:
    """Cross-validate dense features. A group is one row, so no held-out row has a copy in a fit."""
    transitions = one_of_each(groups)
    rows = feature_rows(features, transitions)
    steps = [each.step for each in transitions] if by_step else None
    weights = _row_weights(rows)
    regression = LeastSquares(rows * weights, features.precision, steps)
    unweighted = regression
    if (weights < 1).any():
        unweighted = LeastSquares(rows, features.precision, steps)
    noise = reward_noise(features, groups, unweighted)
    singular_values = row_space(rows * weights, features.precision)[1]
    rank = len(singular_values)
    condition = float(singular_values[0] / singular_values[-1]) if rank else 1.0
    held_out = int(regression.testable.sum())
    result = Linearity(noise.std, features.dim, rank, condition, held_out)

    if held_out < max(_MIN_HELD_OUT, len(rows) / 2) and not _tried_every_pair(features, groups):
        if _fit_any_function(features):
            result.reward_error = 0.0
            result.bellman_error = 0.0
        return result
    if noise.std:
        result.reward_error = error_beyond_noise(features, groups, rows, steps, noise)
    else:
        result.reward_error = regression.relative_error(mean_rewards(groups).to(rows) * weights)
    backups = _random_backups(features, groups, rows, seed)
    result.bellman_error = regression.relative_error(backups * weights)
    return result


def is_linear_quadratic(
    features: FeatureMap, transitions: Sequence[Transition], tolerance: float
) -> bool:
    """Return whether dynamics are affine and rewards quadratic, though the features are not."""
    is_box = isinstance(features.observation_space, spaces.Box)
    if not is_box or not isinstance(features.actions, ContinuousActions) or features.complete:
        return False
    ends = [end for each in transitions for end in (each.observation, each.next_observation)]
    vectors = [end.vector for end in ends if end.vector is not None]
    if len(vectors) < len(ends):
        return False
    quadratic = Quadratic(features.observation_space, features.actions.space)
    rewards = reward_column(transitions)
    if 2 * quadratic.dim > len(transitions) or not rewards.std():
        return False

    def fits(rows: Tensor, targets: Tensor) -> bool:
        weights = _row_weights(rows)
        regression = LeastSquares(rows * weights, FLOAT32_EPS)
        return regression.relative_error(targets * weights) <= tolerance

    states = torch.stack(vectors[::2])
    next_states = torch.stack(vectors[1::2])
    actions = torch.stack([each.action for each in transitions]).cpu()
    affine = torch.cat([states, actions, torch.ones_like(rewards)], dim=1)
    return fits(affine, next_states) and fits(quadratic.pair(states, actions), rewards)


def _row_weights(rows: Tensor) -> Tensor:
    """Return weights (n, 1) that keep the huge rows of an unstable system from ruling the fit."""
    lengths = rows.norm(dim=1, keepdim=True)
    weights = (_MAX_ROW_LENGTH * lengths.median() / lengths).nan_to_num(1.0).clamp(max=1)
    return weights.where(weights > 0, 1.0)


def _fit_any_function(features: FeatureMap) -> bool:
    """Return whether the features of all pairs can be listed, and are linearly independent."""
    rows = every_row(features, features.dim**2)
    return rows is not None and len(row_space(rows, features.precision)[1]) == len(rows)


def _tried_every_pair(features: FeatureMap, groups: Groups) -> bool:
    """Return whether every allowed action was tried in every state, so interpolation is enough."""
    if not features.actions.listable or sum(map(len, groups)) < _THOROUGH_VISITS * len(groups):
        return False
    states = {each.observation.key: each.state for each in one_of_each(groups)}
    count = features.actions.count
    pairs = sum(count if each.allowed is None else len(each.allowed) for each in states.values())
    return len({group[0].pair for group in groups}) >= pairs


def _random_backups(features: FeatureMap, groups: Groups, rows: Tensor, seed: int) -> Tensor:
    """Return max_a ⟨θ, φ(s', a)⟩ for K random θ, averaged over each group of repeats, (n, K).

    Complete features must fit these Bellman backups exactly. Each θ is moved into the set on which
    the features claim to be complete, and the maximum is the agent's own backup. `rows` (n, d) are
    the features of the groups.
    """
    transitions = [each for group in groups for each in group]
    next_states = [each.next_state for each in transitions]
    offered = isinstance(features.actions, OfferedActions)
    if offered:
        # A last state that came without its list of actions has no value.
        next_states = [state if state and state.offer else None for state in next_states]
    store = TransitionStore(features.actions).to(features.device)
    store.append(next_states, len(transitions[0].state.code))
    states, index = store.distinct_next_states()
    if not len(states.codes):
        return rows.new_zeros(len(groups), 1)
    oracle = ARGMAX_ORACLES[usable_oracles(features)[0]]().attach(features)
    prepared = oracle.prepare(states)
    draws = _random_weights(features, rows, seed).split(1, dim=1)
    heads = [LinearHead(features.restrict(weights)) for weights in draws]
    values = torch.cat([oracle.backup(prepared, head) for head in heads], dim=1)
    values = values[index].masked_fill(index[:, None] < 0, 0.0)
    if offered and _lists_are_random(groups):
        values = _mean_over_lists(values, transitions)
    return torch.stack([part.mean(dim=0) for part in values.split(list(map(len, groups)))])


def _random_weights(features: FeatureMap, rows: Tensor, seed: int) -> Tensor:
    """Draw weights (d, K) that give each feature a like share of the value, whatever its unit."""
    # The sample keeps a feature that the rollouts barely touched from being magnified.
    sample = sampled_rows(features, _SAMPLED_STATES, _SAMPLED_PAIRS)
    peaks = rows.abs().amax(dim=0).maximum(sample.abs().amax(dim=0))
    generator = torch.Generator().manual_seed(seed)
    draws = torch.randn(features.dim, _DRAWS, generator=generator, dtype=torch.float64).to(rows)
    return draws / peaks.where(peaks > features.precision * peaks.median(), 1.0)[:, None]


def _lists_are_random(groups: Groups) -> bool:
    """Return False only if pairs were repeated, and each always led to the same offered items."""
    repeated = False
    for group in groups:
        next_states = filter(None, (each.next_state for each in group))
        lists = [state.allowed for state in next_states if state.allowed is not None]
        for other in lists[1:]:
            repeated = True
            # A list may come in any order, and `unique` sorts it.
            if not torch.equal(lists[0].unique(dim=0), other.unique(dim=0)):
                return True
    return not repeated


def _mean_over_lists(values: Tensor, transitions: Sequence[Transition]) -> Tensor:
    """Replace each next state's values (n, K) by their mean over all the lists that it offered."""
    numbers: dict[Hashable, int] = {}
    keys = ((x.outcome, bool(x.next_state and x.next_state.offer is None)) for x in transitions)
    index = torch.tensor([numbers.setdefault(key, len(numbers)) for key in keys]).to(values.device)
    sums = values.new_zeros(len(numbers), values.shape[1]).index_add_(0, index, values)
    return (sums / index.bincount()[:, None])[index]
