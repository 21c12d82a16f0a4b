"""Random rollouts, through `reset` and `step` alone."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from torchlbc.envs import conventions
from torchlbc.envs.conventions import checked_reward
from torchlbc.experience.rollout import ENVIRONMENT_STREAM, episode_seed, perceive, require_offer
from torchlbc.features.base import FeatureMap, State
from torchlbc.features.tables.keys import freeze
from torchlbc.learners.base import short
from torchlbc.support.progress import progress_bar

# Among many actions a random policy never repeats one, and repeats are what shows noise.
_REPEAT_CHANCE = 0.25
_MOST_KEPT_ENTRIES, _LONGEST_KEPT_LIST = 32, 128


@dataclass(frozen=True)
class Sight:
    """An observation: what tells it from others, its words, and its entries if they are few."""

    key: Hashable
    text: str
    entries: Tensor | None


@dataclass(frozen=True)
class Step:
    """A transition. `successor` is None if it ended the episode."""

    episode: int
    index: int
    here: Sight
    state: State
    action: Tensor
    reward: float
    there: Sight
    successor: State | None

    @property
    def pair(self) -> Hashable:
        return self.here.key, _key(self.action)

    @property
    def outcome(self) -> Hashable:
        """All that the next state's value depends on. Dense features allow for random offers."""
        if self.successor is None:
            return None
        if self.successor.allowed is not None and self.successor.allowed.ndim > 1:
            return self.there.key, None
        return self.there.key, _key(self.successor.allowed)


class Player:
    """Plays episodes, and keeps one `Sight` of each observation."""

    def __init__(self, env: gym.Env, features: FeatureMap, seed: int) -> None:
        self.env, self.features, self.seed = env, features, seed
        self.sights: dict[Hashable, Sight] = {}

    def play(
        self, episode: int, length: int, policy: Callable[[int, Sight, State], Tensor | None]
    ) -> Iterator[Step]:
        """At most `length` steps from that episode's start. The policy stops with None."""
        env = self.env
        seed = episode_seed(self.seed, ENVIRONMENT_STREAM, episode)
        observation, info = conventions.reset(env, seed)
        here, state = self._see(observation), self._perceive(observation, info)
        for index in range(length):
            if self.features.actions.offered:
                require_offer(state, observation)
            if (action := policy(index, here, state)) is None:
                return
            sent = conventions.kept(self.features.to_env(state, action))
            observation, reward, terminated, truncated, info = conventions.step(env, sent)
            there = self._see(observation)
            successor = None if terminated else self._perceive(observation, info)
            number = checked_reward(reward, index)
            yield Step(episode, index, here, state, action, number, there, successor)
            if successor is None or truncated:
                return
            here, state = there, successor

    def _perceive(self, observation: Any, info: dict[str, Any]) -> State:
        state = perceive(self.features, observation, info)
        if state.offer is None or state.allowed is None or state.allowed.ndim == 1:
            return state
        # Every step is kept, so a long list is cut to some entries that are evenly spread.
        some = slice(None, None, math.ceil(len(state.offer) / _LONGEST_KEPT_LIST))
        return State(state.code, state.allowed[some].clone(), conventions.kept(state.offer[some]))

    def _see(self, observation: Any) -> Sight:
        key = _key(observation)
        if key not in self.sights:
            text = short(observation)
            self.sights[key] = Sight(key, text, _entries(self.env.observation_space, observation))
        return self.sights[key]


def roll_out(player: Player, horizon: int, count: int, progress: bool) -> list[Step]:
    """`count` steps of a random policy.

    Every episode has its own seed: replaying one would replay the environment's noise too.
    """
    generator = torch.Generator().manual_seed(player.seed)
    tried: dict[Hashable, list[Tensor]] = defaultdict(list)
    steps: list[Step] = []

    def policy(index: int, here: Sight, state: State) -> Tensor:
        tried[here.key].append(_choose(player.features, state, tried[here.key], generator))
        return tried[here.key][-1]

    with progress_bar(count, "step", progress) as bar:
        while len(steps) < count:
            episode = steps[-1].episode + 1 if steps else 0
            for step in player.play(episode, min(horizon, count - len(steps)), policy):
                steps.append(step)
                bar.update()
    return steps


def search_for_reward(player: Player, horizon: int, steps: Sequence[Step]) -> list[Step]:
    """Up to as many steps again, which head for untried actions until one of them pays."""
    edges: dict[Hashable, dict[int, Hashable]] = defaultdict(dict)
    untried: dict[Hashable, set[int]] = {}
    count, taken = player.features.actions.count, list(steps)
    offered = player.features.actions.offered

    def options(here: Sight, state: State) -> set[int]:
        if here.key not in untried:
            untried[here.key] = set(
                range(count) if state.allowed is None else state.allowed.tolist()
            )
        return untried[here.key]

    def note(step: Step) -> None:
        options(step.here, step.state).discard(int(step.action))
        if step.successor and not (offered and step.successor.offer is None):
            options(step.there, step.successor)
            edges[step.here.key][int(step.action)] = step.there.key

    def policy(index: int, here: Sight, state: State) -> Tensor | None:
        first = min(options(here, state), default=None)
        queue, met = [(here.key, first)], {here.key}
        for key, first in queue:
            if untried[key] and (state.allowed is None or first in state.allowed):
                return torch.tensor(first)
            for action, there in edges[key].items():
                if there not in met:
                    met.add(there)
                    queue.append((there, action if first is None else first))
        return None

    for step in steps:
        note(step)
    for episode in range(steps[-1].episode + 1, 2 * (steps[-1].episode + 1)):
        for step in player.play(episode, min(horizon, 2 * len(steps) - len(taken)), policy):
            note(step)
            taken.append(step)
            if step.reward:
                return taken[len(steps) :]
    return taken[len(steps) :]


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


def _choose(
    features: FeatureMap, state: State, tried: list[Tensor], generator: torch.Generator
) -> Tensor:
    def any_of(options: Any) -> Tensor:
        return options[int(torch.randint(len(options), (), generator=generator))]

    if tried and float(torch.rand((), generator=generator)) < _REPEAT_CHANCE:
        action = any_of(tried)
        if state.allows(action):
            return action
    if state.allowed is not None:
        return any_of(state.allowed)
    return features.actions.executed(features.actions.sample(1, generator)[0])


def _key(value: Any) -> Hashable:
    if isinstance(value, Tensor):
        value = value.cpu().numpy()
    if isinstance(value, np.ndarray) and value.size > _MOST_KEPT_ENTRIES:
        return hashlib.sha256(value.tobytes()).digest()
    return freeze(value)


def _entries(space: gym.Space, observation: Any) -> Tensor | None:
    try:
        if gym.spaces.flatdim(space) > _MOST_KEPT_ENTRIES:
            return None
        return torch.tensor(gym.spaces.flatten(space, observation), dtype=torch.float64)
    except (NotImplementedError, ValueError, KeyError):  # Not every space can be flattened.
        return None
