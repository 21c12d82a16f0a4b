"""Random rollouts, through `reset` and `step` alone."""

import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from torchlbc.api import make_agent
from torchlbc.errors import AssumptionWarning, short
from torchlbc.experience.rollout import (
    ENVIRONMENT_STREAM,
    Episode,
    Policy,
    RandomPolicy,
    episode_seed,
    play,
    played,
)
from torchlbc.features.base import FeatureMap
from torchlbc.features.tables.keys import freeze
from torchlbc.spaces.actions import ActionSet, State
from torchlbc.support.hashing import digest
from torchlbc.support.progress import progress_bar

_REPEAT_CHANCE = 0.25
_LONGEST_KEY, _MOST_KEPT_ENTRIES, _LONGEST_KEPT_LIST = 32, 128, 128
# Quoting an array is slow, so an observation of up to this many entries is kept to be quoted later.
_MAX_UNQUOTED_ENTRIES = 2048


@dataclass(frozen=True)
class Observation:
    """What tells an observation from others, itself or its words, and any few entries."""

    key: Hashable
    shown: Any
    entries: Tensor | None

    @property
    def text(self) -> str:
        return short(self.shown)


@dataclass(frozen=True)
class Step:
    """A transition. `successor` is None if it ended the episode, and `sent` is its action as the
    environment received it."""

    episode: int
    index: int
    here: Observation
    state: State
    action: Tensor
    sent: Any
    reward: float
    there: Observation
    successor: State | None

    @cached_property
    def pair(self) -> Hashable:
        return self.here.key, _key(self.action)

    @cached_property
    def outcome(self) -> Hashable:
        """All that the next state's value depends on. Dense features allow for random offers."""
        if self.successor is None:
            return None
        if self.successor.allowed is not None and self.successor.allowed.ndim > 1:
            return self.there.key, None
        return self.there.key, _key(self.successor.allowed)


class Player:
    """Plays numbered episodes. Each has its own seed: replaying one would replay its noise too."""

    def __init__(self, env: gym.Env, features: FeatureMap, seed: int) -> None:
        self.env, self.features, self.seed = env, features, seed
        self.observations: dict[Hashable, Observation] = {}
        self.width = _width(env.observation_space)

    def play(self, number: int, length: int, policy: Policy) -> list[Step]:
        seed = episode_seed(self.seed, ENVIRONMENT_STREAM, number)
        return self.steps_of(number, played(self.env, seed, self.features, length, policy))

    def steps_of(self, number: int, episode: Episode) -> list[Step]:
        seen, states = list(map(self._seen, episode.observations)), list(map(_cut, episode.states))
        return [
            Step(
                number,
                at,
                seen[at],
                states[at],
                action,
                sent,
                reward,
                seen[at + 1],
                states[at + 1],
            )
            for at, (action, sent, reward) in enumerate(
                zip(episode.actions, episode.env_actions, episode.rewards, strict=True)
            )
        ]

    def _seen(self, observation: Any) -> Observation:
        if (key := _key(observation)) not in self.observations:
            few = self.width <= _MOST_KEPT_ENTRIES
            entries = _entries(self.env.observation_space, observation) if few else None
            shown = observation if self.width <= _MAX_UNQUOTED_ENTRIES else short(observation)
            self.observations[key] = Observation(key, shown, entries)
        return self.observations[key]


class _Repeating(RandomPolicy):
    """Among many actions a random policy never repeats one, and repeats are what shows noise."""

    def __init__(self, actions: ActionSet, seed: int) -> None:
        super().__init__(actions, torch.Generator().manual_seed(seed))
        self.tried: dict[Hashable, list[Tensor]] = defaultdict(list)

    def observe(self, episode: Episode) -> None:
        self.here = self.tried[_key(episode.observations[-1])]

    def choose(self, state: State, step: int) -> Tensor:
        action, tried, generator = None, self.here, self.generator
        if tried and float(torch.rand((), generator=generator)) < _REPEAT_CHANCE:
            action = tried[int(torch.randint(len(tried), (), generator=generator))]
        if action is None or not self.actions.allows(state, action):
            action = self.actions.sample_allowed(state.allowed, generator).clone()
        tried.append(action)
        return action


def roll_out(player: Player, horizon: int, count: int, progress: bool) -> list[Step]:
    """`count` steps of a random policy."""
    steps: list[Step] = []
    policy, numbers = _Repeating(player.features.actions, player.seed), itertools.count()
    with progress_bar(count, "step", progress) as bar:
        while len(steps) < count:
            steps += player.play(next(numbers), min(horizon, count - len(steps)), policy)
            bar.update(len(steps) - bar.n)
    return steps


def search_for_reward(player: Player, horizon: int, steps: Sequence[Step]) -> list[Step]:
    """Up to as many steps again of `search`, until one of them pays."""
    agent = make_agent(player.env, "tabular", horizon, player.seed, reward_noise=0)
    number = steps[-1].episode
    taken: list[Step] = []
    while len(taken) < len(steps) and not any(step.reward for step in taken[-horizon:]):
        number += 1
        rollout = play(
            player.env, episode_seed(player.seed, ENVIRONMENT_STREAM, number), agent.begin
        )
        with warnings.catch_warnings(action="ignore", category=AssumptionWarning):
            agent.commit(rollout)
        taken += player.steps_of(number, rollout.episode)
    return taken


def repeats(steps: Sequence[Step], by_index: bool = False) -> list[list[Step]]:
    """The steps, grouped by observation and action, and on request by their place in an episode."""
    groups = defaultdict(list)
    for step in steps:
        groups[step.pair, step.index if by_index else None].append(step)
    return list(groups.values())


def rows_of(features: FeatureMap, steps: Sequence[Step]) -> Tensor:
    """φ (n, d) of the steps."""
    codes = features.stack([step.state.code for step in steps])
    return features.pair(codes, torch.stack([step.action for step in steps]))


def _cut(state: Any) -> Any:
    """Every step is kept, so a long list is cut to some entries that are evenly spread."""
    if state is None or state.offer is None or state.allowed.ndim == 1:
        return state
    some = slice(None, None, math.ceil(len(state.offer) / _LONGEST_KEPT_LIST))
    return State(state.code, state.allowed[some].clone(), range(len(state.offer))[some])


def _key(value: Any) -> Hashable:
    if isinstance(value, Tensor):
        value = value.cpu().numpy()
    if isinstance(value, np.ndarray) and value.size > _LONGEST_KEY:
        return digest(value)
    return freeze(value)


def _width(space: gym.Space) -> float:
    """Return the length of a flattened observation, or infinity if the space has none."""
    try:
        return gym.spaces.flatdim(space)
    except (NotImplementedError, ValueError):
        return math.inf


def _entries(space: gym.Space, observation: Any) -> Tensor | None:
    try:
        boxed = isinstance(space, gym.spaces.Box)  # Flattening would round it to the space's type.
        numbers = np.ravel(observation) if boxed else gym.spaces.flatten(space, observation)
        return torch.tensor(numbers, dtype=torch.float64)
    except (
        NotImplementedError,
        ValueError,
        KeyError,
        TypeError,
    ):  # Not every space can be flattened.
        return None
