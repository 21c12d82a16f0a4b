"""Random rollouts, through `reset` and `step` alone."""

import hashlib
import textwrap
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from torchlbc.agents.agent import ENVIRONMENT_STREAM, episode_seed
from torchlbc.features.base import FeatureMap, State
from torchlbc.features.tabular import freeze
from torchlbc.runs.episodes import checked_reward, kept, restrictions

# Among many actions a random policy never repeats one, and repeats are what shows noise.
_REPEAT_CHANCE = 0.25
_LONGEST_QUOTE = 80
_MOST_KEPT_ENTRIES = 32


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
        """All that the next state's value depends on."""
        if self.successor is None:
            return None
        return self.there.key, _key(self.successor.allowed)


def roll_out(env: gym.Env, features: FeatureMap, horizon: int, count: int, seed: int) -> list[Step]:
    """`count` steps of a random policy.

    Every episode has its own seed: replaying one would replay the environment's noise too.
    """
    generator = torch.Generator().manual_seed(seed)
    tried: dict[Hashable, list[Tensor]] = defaultdict(list)
    sights: dict[Hashable, Sight] = {}
    steps: list[Step] = []

    def see(observation: Any) -> Sight:
        key = _key(observation)
        if key not in sights:
            text = textwrap.shorten(str(observation), _LONGEST_QUOTE, placeholder="…")
            sights[key] = Sight(key, text, _entries(env.observation_space, observation))
        return sights[key]

    def perceive(observation: Any, info: dict[str, Any]) -> State:
        return State(features.encode(observation), features.actions.allowed(**restrictions(info)))

    while len(steps) < count:
        episode = steps[-1].episode + 1 if steps else 0
        observation, info = env.reset(seed=episode_seed(seed, ENVIRONMENT_STREAM, episode))
        here, state = see(observation), perceive(observation, info)
        for index in range(min(horizon, count - len(steps))):
            action = _choose(features, state, tried[here.key], generator)
            tried[here.key].append(action)
            observation, reward, terminated, truncated, info = env.step(
                kept(features.actions.to_env(action))
            )
            there, successor = see(observation), None if terminated else perceive(observation, info)
            number = checked_reward(reward, index)
            steps.append(Step(episode, index, here, state, action, number, there, successor))
            if successor is None or truncated:
                break
            here, state = there, successor
    return steps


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
        if state.allowed is None or action in state.allowed:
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
