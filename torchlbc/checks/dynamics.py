"""Whether the same action in the same observation always leads to the same place.

Where none repeats, local linear fits tell: they get better as the data gets denser unless it
is noisy.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchlbc.checks.rollouts import Step, repeats
from torchlbc.checks.subject import NoFeatures
from torchlbc.errors import short
from torchlbc.features.base import FLOAT32_EPS, FeatureMap
from torchlbc.features.embeddings.action_linear import ActionLinear
from torchlbc.spaces.layout import is_continuous
from torchlbc.support.linalg import pinv

FEWEST_REPEATS = 20
# Repeats speak for a continuous system only if they are this share of its steps, and not just
# the first steps from a fixed start.
_TELLING_SHARE = 0.2


class Dynamics(NamedTuple):
    """`deterministic` is None if the data cannot say."""

    deterministic: bool | None
    evidence: str


def has_neighbours(features: FeatureMap) -> bool:
    """Whether observations are quantities, as whole numbers are too if they do not suit a table."""
    return isinstance(features, NoFeatures) or is_continuous(features.observation_space)


def repeats_tell(features: FeatureMap, groups: Sequence[list[Step]]) -> bool:
    """Whether there are enough repeats that their agreeing means something."""
    count = sum(map(len, groups))
    share = _TELLING_SHARE if is_continuous(features.observation_space) else 0
    # A fixed start repeats each pair at one step only. Other repeats show that states recur.
    recurring = sum(len({step.index for step in group}) > 1 for group in groups)
    return count - len(groups) >= max(FEWEST_REPEATS, share * count) or recurring >= FEWEST_REPEATS


def outcomes_depend_on_step(steps: Sequence[Step]) -> bool:
    """Whether repeats disagree between the steps of an episode, but never at the same step."""
    unsettled = [group for group in repeats(steps) if len({step.outcome for step in group}) > 1]
    timed = repeats([step for group in unsettled for step in group], by_index=True)
    # Rare noise also agrees with itself, unless its rare result is the one that is repeated.
    rarer = 0
    for group in unsettled:
        outcomes = [step.outcome for step in group]
        usual = max(dict.fromkeys(outcomes), key=outcomes.count)
        unusual = [step for step in group if step.outcome != usual]
        rarer += len(unusual) - len(repeats(unusual, by_index=True))
    return rarer >= FEWEST_REPEATS and all(len({s.outcome for s in each}) == 1 for each in timed)


def judge_dynamics(features: FeatureMap, groups: Sequence[list[Step]]) -> Dynamics:
    repeated = [group for group in groups if len(group) > 1]
    split = [group for group in repeated if len({step.outcome for step in group}) > 1]
    if split:
        counts = f"{len(split)} of {len(repeated)} repeated pairs had more than one outcome"
        return Dynamics(False, f"{counts}: {_example(split[0])}")
    count = sum(map(len, repeated)) - len(repeated)
    if repeats_tell(features, groups):
        return Dynamics(True, f"all {count} repeats of an observation and action agreed")
    unknown = Dynamics(None, f"only {count} steps repeated an observation and action")
    return _by_smoothness(features, [group[0] for group in groups]) or unknown


def _example(group: list[Step]) -> str:
    first = group[0]
    other = next(step for step in group if step.outcome != first.outcome)
    ends = [step.there.text if step.successor else "the episode's end" for step in (first, other)]
    if first.successor and other.successor and first.there.key == other.there.key:
        ends[1] += " with other actions allowed"
    elif ends[0] == ends[1]:
        ends[1] = "another that begins alike"
    return (
        f"action {short(first.sent)} in {first.here.text} led to {ends[0]}, and also to {ends[1]}"
    )


def _by_smoothness(features: FeatureMap, steps: list[Step]) -> Dynamics | None:
    inputs = inputs_of(features, steps)
    entries = [step.there.entries for step in steps if step.there.entries is not None]
    if inputs is None or len(entries) < len(steps) or not has_neighbours(features):
        return None
    targets, episodes = torch.stack(entries), torch.tensor([step.episode for step in steps])
    found = scatter(inputs, targets, episodes, targets.abs().median(dim=0).values)
    if found is None:
        return None
    if found.noisy.any():
        entry = int((found.size * found.noisy).argmax())
        return Dynamics(
            False,
            f"entry {entry} of the next observation scatters by {found.size[entry]:.2g} about "
            "what nearby transitions predict, and no less in denser data",
        )
    if not found.decided.all():
        return None
    return Dynamics(
        True,
        f"nearby transitions predict the next observation to about {found.median.max():.1g}, "
        "so any noise is smaller",
    )


_THINNING = 8
_QUERIES = 1000
_MOST_ONE_HOT_ACTIONS, _MOST_ENTRIES = 16, 32
_LEAST_WIDENING = 1.5  # The test has power only if thinning widens squared distances by this.
_LEAST_GROWTH = 1.15  # An error that thinning raises by less than this factor is noise.
_MOST_EXACT_ERROR = 8 * FLOAT32_EPS
_MIN_READINGS = 32  # A target with this many values is a rounded quantity, and not a category.


@dataclass(frozen=True)
class Scatter:
    """For each of K targets: its median and its root-mean-square error, and whether that is noise.

    Where `decided` is False, the data is too thin for its dimension to say.
    """

    median: Tensor
    size: Tensor
    noisy: Tensor
    decided: Tensor


def inputs_of(features: FeatureMap, steps: Sequence[Step]) -> Tensor | None:
    """Standardised coordinates (n, k) of the observations and actions, if they have any."""
    entries = [step.here.entries for step in steps if step.here.entries is not None]
    if len(entries) < len(steps) or len(entries[0]) > _MOST_ENTRIES:
        return None
    actions, space = torch.stack([step.action for step in steps]), features.actions
    if 0 < space.count <= _MOST_ONE_HOT_ACTIONS:
        # So far apart that neighbours share their action.
        apart = 100 * space.coordinates(actions).cpu()
        return torch.cat([standardised(torch.stack(entries)), apart], dim=1)
    if space.count:
        embedded = isinstance(features, ActionLinear)
        actions = features.embed_actions(actions) if embedded else space.values(actions)  # type: ignore[operator]
    coordinates = actions.reshape(len(steps), -1).double().cpu()
    return standardised(torch.cat([torch.stack(entries), coordinates], dim=1))


def scatter(inputs: Tensor, targets: Tensor, episodes: Tensor, sizes: Tensor) -> Scatter | None:
    """How well other episodes predict targets (n, K), whose rounding follows `sizes` (K,)."""
    count = len(inputs)
    neighbours = 3 * (inputs.shape[1] + 1)
    order = torch.randperm(count, generator=torch.Generator().manual_seed(0))
    queries, thinned = order[:_QUERIES], order[-(count // _THINNING) :]
    if count // _THINNING - int(episodes[thinned].bincount().max()) < 4 * neighbours:
        return None
    errors, reach = _local_errors(inputs, targets, episodes, queries, order, neighbours)
    sparse, wider = _local_errors(inputs, targets, episodes, queries, thinned, neighbours)
    # Medians, because a wall or a wrapped angle spoils the fits beside it at any density.
    median = errors.abs().median(dim=0).values
    resolutions = sizes.new_tensor(list(map(_resolution, targets.T)))
    exact = median <= _MOST_EXACT_ERROR * sizes + resolutions / 2
    falling = sparse.abs().median(dim=0).values >= _LEAST_GROWTH * median
    powerful = wider >= _LEAST_WIDENING * reach
    size = errors.square().mean(dim=0).sqrt()
    return Scatter(median, size, ~exact & ~falling & powerful, exact | powerful)


def _resolution(values: Tensor) -> float:
    """Return the unit that readings (n,) are rounded to. Their rounding looks like noise."""
    distinct = values.unique()
    return float(distinct.diff().min()) if len(distinct) >= _MIN_READINGS else 0.0


def standardised(columns: Tensor) -> Tensor:
    spread = columns.std(dim=0, correction=0)
    return (columns - columns.mean(dim=0)) / spread.where(spread > 0, 1.0)


def _local_errors(
    inputs: Tensor, targets: Tensor, episodes: Tensor, queries: Tensor, pool: Tensor, count: int
) -> tuple[Tensor, float]:
    """Errors (q, K) of linear fits to each query's neighbours, and their typical squared reach."""
    distances = torch.cdist(inputs[queries], inputs[pool])
    distances[episodes[queries, None] == episodes[pool]] = torch.inf
    nearest = distances.topk(count, dim=1, largest=False)
    chosen = pool[nearest.indices]
    offsets = torch.nn.functional.pad(inputs[chosen] - inputs[queries, None], (1, 0), value=1.0)
    weights = pinv(offsets, rtol=1e-9)[:, :1]
    errors = (weights @ targets[chosen])[:, 0] - targets[queries]
    # The neighbours' own noise is in the prediction, and this takes it out of the error.
    errors /= (1 + weights.square().sum(dim=2)).sqrt()
    return errors, float(nearest.values[:, -1].median()) ** 2
