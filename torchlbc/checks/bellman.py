"""The targets whose misfit is the inherent Bellman error."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from torchlbc.building.resolution import ARGMAX_ORACLES
from torchlbc.checks.rollouts import Step
from torchlbc.experience.store import Successors
from torchlbc.features.base import FeatureMap, States
from torchlbc.learners.lsvi.feature_space import sampled_rows
from torchlbc.oracles.heads import LinearHead
from torchlbc.spaces.offers import padded

_DRAWS = 8
_SAMPLED_STATES, _SAMPLED_PAIRS = 64, 1024


def next_values(
    features: FeatureMap, groups: Sequence[list[Step]], rows: Tensor, seed: int
) -> Tensor:
    """max_a ⟨θ, φ(s', a)⟩ (n, K) for K random θ, averaged over each group of repeats.

    θ is moved to where the map claims to be complete, and the maximum is the agent's own backup.
    """
    steps = [step for group in groups for step in group]
    states, index = _next_states(features, steps)
    if not len(states.codes):
        return rows.new_zeros(len(groups), 1)
    oracle = next(each for each in ARGMAX_ORACLES.values() if not each.obstacle(features))(features)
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
    if features.actions.offered and _lists_are_drawn(groups):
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


def _next_states(features: FeatureMap, steps: Sequence[Step]) -> tuple[States, Tensor]:
    """The states that were reached, and each step's index among them or −1."""
    ahead = [step.successor for step in steps]
    if not features.actions.offered:
        successors = Successors(features.actions.count).to(features.device)
        successors.extend(ahead, len(steps[0].state.code))
        return successors.distinct()
    listed = [(state.code, state.allowed) for state in ahead if state and state.allowed is not None]
    live = torch.tensor([bool(state and state.offer is not None) for state in ahead])
    index = (live.cumsum(0) - 1).where(live, -1).to(features.device)
    if not listed:
        return States(index[:0]), index
    codes, lists = zip(*listed, strict=True)
    return States(torch.stack(codes), padded(lists)), index
