"""Whether the same action in the same observation always leads to the same place."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from torchlbc.checks.rollouts import Step, repeats
from torchlbc.checks.smoothness import inputs_of, scatter
from torchlbc.features.base import FeatureMap
from torchlbc.learners.base import short
from torchlbc.spaces.layout import is_continuous

FEWEST_REPEATS = 20
# Repeats speak for a continuous system only if they are this share of its steps, and not just
# the first steps from a fixed start.
_TELLING_SHARE = 0.2


class Dynamics(NamedTuple):
    """`deterministic` is None if the data cannot say."""

    deterministic: bool | None
    evidence: str


def repeats_tell(features: FeatureMap, groups: Sequence[list[Step]]) -> bool:
    """Whether there are enough repeats that their agreeing means something."""
    count = sum(map(len, groups))
    share = _TELLING_SHARE if is_continuous(features.observation_space) else 0
    return count - len(groups) >= max(FEWEST_REPEATS, share * count)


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
        return Dynamics(False, f"{counts}: {_example(features, split[0])}")
    count = sum(map(len, repeated)) - len(repeated)
    if repeats_tell(features, groups):
        return Dynamics(True, f"all {count} repeats of an observation and action agreed")
    unknown = Dynamics(None, f"only {count} steps repeated an observation and action")
    return _by_smoothness(features, [group[0] for group in groups]) or unknown


def _example(features: FeatureMap, group: list[Step]) -> str:
    first = group[0]
    other = next(step for step in group if step.outcome != first.outcome)
    ends = [step.there.text if step.successor else "the episode's end" for step in (first, other)]
    if first.successor and other.successor and first.there.key == other.there.key:
        ends[1] += " with other actions allowed"
    elif ends[0] == ends[1]:
        ends[1] = "another that begins alike"
    action = short(features.to_env(first.state, first.action))
    return f"action {action} in {first.here.text} led to {ends[0]}, and also to {ends[1]}"


def _by_smoothness(features: FeatureMap, steps: list[Step]) -> Dynamics | None:
    inputs = inputs_of(features, steps)
    entries = [step.there.entries for step in steps if step.there.entries is not None]
    if inputs is None or len(entries) < len(steps) or not is_continuous(features.observation_space):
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
