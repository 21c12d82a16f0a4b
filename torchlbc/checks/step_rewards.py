"""Whether the rewards depend on the step, which would otherwise pass for noise."""

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchlbc.checks.dynamics import (
    FEWEST_REPEATS,
    has_neighbours,
    inputs_of,
    scatter,
    standardised,
)
from torchlbc.checks.fit import Fit
from torchlbc.checks.rewards import mean_rewards
from torchlbc.checks.rollouts import Player, Step, repeats, rows_of
from torchlbc.errors import short
from torchlbc.experience.rollout import Policy
from torchlbc.experience.step_rewards import StepRewards
from torchlbc.features.base import FeatureMap
from torchlbc.features.tables.tabular import Tabular
from torchlbc.spaces.actions import ActionSet, State

_MOST_REVISITED, _SHORTCUTS, _REPLAYS = 3, 6, 3
_EXACT_FIT = 1e-5
# The step explains the rewards if knowing it leaves at most this share of the typical error.
_MAX_ERROR_LEFT = 0.2


def rewards_depend_on_step(player: Player, steps: Sequence[Step]) -> str | None:
    """The evidence that they do, in words, or None."""
    groups, record = repeats(steps), StepRewards()
    for number, group in enumerate(groups):
        for step in group:
            record.add(number, step.index, step.reward)
    # A random policy meets a sparse reward too rarely to say, so go back to it at other steps.
    sparse = sum(bool(step.reward) for step in steps) <= len(steps) / 10
    rewarded = [(n, step) for n, group in enumerate(groups) for step in group if step.reward]
    rewarded.sort(key=lambda each: -each[1].index)
    unused = itertools.count(max(step.episode for step in steps) + 1)
    for number, last in rewarded[:_MOST_REVISITED] if sparse else ():
        if not (record.noisy or record.convincing):
            route = [s for s in steps if s.episode == last.episode and s.index <= last.index]
            for step in _revisits(player, route, unused):
                record.add(number, step.index, step.reward)
    if record.convincing:
        number, paid = record.example()
        step = groups[number][0]
        return f"action {short(step.sent)} in {step.here.text} paid {paid}"
    if record.noisy or isinstance(player.features, Tabular):
        return None
    features = player.features
    evidence = _by_linearity(features, steps) if features.dim else None
    return evidence or _by_neighbours(features, [group[0] for group in groups])


def _revisits(player: Player, route: list[Step], unused: Iterator[int]) -> Iterator[Step]:
    """The route's last transition again, after more and more of its loops are cut out."""
    cuts = [len(route) * part // _SHORTCUTS for part in range(_SHORTCUTS + 1)]
    routes = {len(each): each for each in (_without_loops(route, cut) for cut in cuts)}
    for shortened in routes.values():
        found = [_followed(player, shortened, next(unused)) for _ in range(_REPLAYS)]
        # The route's own seed has its start, but its noise too, so it is never used to repeat.
        if not any(found) and len(shortened) < len(route):
            found = [_followed(player, shortened, route[0].episode)]
        yield from filter(None, found)


def _without_loops(route: list[Step], count: int) -> list[Step]:
    """The route with no observation met twice in its first `count` steps."""
    last = {step.here.key: at for at, step in enumerate(route[:count])}
    kept, at = [], 0
    while at < count:
        at = last[route[at].here.key]
        kept.append(route[at])
        at += 1
    return kept + route[count:]


class _Along(Policy):
    def __init__(self, route: list[Step], actions: ActionSet) -> None:
        self.route, self.actions = route, actions

    def choose(self, state: State, step: int) -> Tensor:
        action = self.route[step].action
        return action if self.actions.allows(state, action) else self.actions.first(state.allowed)


def _followed(player: Player, route: list[Step], episode: int) -> Step | None:
    taken = player.play(episode, len(route), _Along(route, player.features.actions))
    return taken[-1] if [each.pair for each in taken] == [each.pair for each in route] else None


def _by_linearity(features: FeatureMap, steps: Sequence[Step]) -> str | None:
    """Where nothing repeats: each step's rewards are exactly linear, and all together are not."""
    distinct = [group[0] for group in repeats(steps, by_index=True)]
    rows, rewards = rows_of(features, distinct), mean_rewards([[step] for step in distinct])
    lengths = rows.norm(dim=1, keepdim=True).clamp(min=1e-300)
    rows, rewards = rows / lengths, rewards.to(rows) / lengths
    exact = max(_EXACT_FIT, 100 * features.precision) * float(rewards.abs().max())
    together = Fit(rows, features.precision).residuals(rewards).abs().max()
    if together <= 100 * exact:
        return None
    layers: dict[int, list[int]] = {}
    for number, step in enumerate(distinct):
        layers.setdefault(step.index, []).append(number)
    apart = Fit(rows, features.precision, list(layers.values()))
    tested = apart.spare_rows >= max(FEWEST_REPEATS, len(rows) / 2)
    if tested and apart.residuals(rewards).abs().max() <= exact:
        return "each step's rewards are linear in the features, but with weights of its own"
    return None


def _by_neighbours(features: FeatureMap, steps: Sequence[Step]) -> str | None:
    """Where nothing repeats: rewards look like noise, until neighbours are near in time too."""
    inputs = inputs_of(features, steps) if has_neighbours(features) else None
    if inputs is None:
        return None
    rewards = mean_rewards([[step] for step in steps])
    episodes = torch.tensor([step.episode for step in steps])
    size = rewards.abs().median(dim=0).values
    untimed = scatter(inputs, rewards, episodes, size)
    if untimed is None or not untimed.noisy:
        return None
    times = standardised(inputs.new_tensor([[step.index] for step in steps]))
    timed = scatter(torch.cat([inputs, times], dim=1), rewards, episodes, size)
    if timed is None or timed.median > _MAX_ERROR_LEFT * untimed.median:
        return None
    return (
        f"nearby transitions predict them to about {float(timed.median):.1g} if they are near in "
        f"time too, and otherwise to {float(untimed.median):.1g}"
    )
