"""Several episodes of one environment, which all take each step together. Each has a *lane*.

Nothing here explains bad input. It raises whatever it may, and the episode is then played alone.
"""

import copy
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from torch import Tensor

from torchlbc.envs import conventions
from torchlbc.envs.batches import call_batched, rows_of, stacked
from torchlbc.envs.conventions import env_layers, snapshot
from torchlbc.envs.functions import FunctionEnv, filled_in
from torchlbc.spaces.structure import on_host, parts

# These wrappers do nothing within the horizon, so functions beneath them can be called directly.
_IDLE_WRAPPERS = (
    gym.wrappers.OrderEnforcing,
    gym.wrappers.PassiveEnvChecker,
    gym.wrappers.TimeLimit,
)


class Step(NamedTuple):
    """The rewards (n,) and the two flags (n,) of a step. A flag may be one value for all."""

    rewards: Any
    terminated: Any = False
    truncated: Any = False


class Lanes:
    """Steps copies of an environment. A single lane is the environment itself."""

    #: Each lane's latest observation.
    states: Any
    #: Each lane's latest info, or none at all.
    infos: Sequence[Mapping[str, Any]] = ()

    def __init__(self, env: gym.Env) -> None:
        self.env = env
        self.copies: list[gym.Env] = []
        self.live: list[gym.Env] = []

    def reset(self, seeds: Sequence[int]) -> None:
        self.live = [self.env]
        if len(seeds) > 1:
            self.copies += [copy.deepcopy(self.env) for _ in seeds[len(self.copies) :]]
            self.live = self.copies[: len(seeds)]
        self.states, self.infos = zip(*map(conventions.reset, self.live, seeds), strict=True)

    def step(self, actions: Any) -> Step:
        results = map(conventions.step, self.live, actions)
        self.states, *outcome, self.infos = zip(*results, strict=True)
        return Step(*outcome)

    def keep(self, running: np.ndarray) -> None:
        """Keep only the lanes whose episodes are still `running` (n,)."""
        self.live = list(compress(self.live, running))
        self.states = list(compress(self.states, running))
        self.infos = list(compress(self.infos, running))

    def observation(self, lane: int) -> Any:
        return self.states[lane]

    def info(self, lane: int) -> Mapping[str, Any]:
        return self.infos[lane] if self.infos else {}

    def arrays(self, space: gym.Space) -> list[Any]:
        """Return the observations' part (n, …) for each leaf of a space."""
        if space.shape is not None:
            return [_as_array(self.states)]
        columns = zip(*(parts(space, state) for state in self.states), strict=True)
        return list(map(_as_array, columns))


class FunctionLanes(Lanes):
    """Calls the functions of `from_functions`, with none of an environment's work around them."""

    env: FunctionEnv

    def reset(self, seeds: Sequence[int]) -> None:
        starts = {seed: self.env.first_state(seeding.np_random(seed)[0]) for seed in set(seeds)}
        self.states = [snapshot(starts[seed]) for seed in seeds]
        self.infos = ()

    def step(self, actions: Any) -> Step:
        function = self.env.transition
        choices = self.env.choices
        results = []
        states = []
        for state, action in zip(self.states, actions, strict=True):
            result = function(state, action if choices is None else choices[action])
            results.append(result)
            states.append(snapshot(result[0]))  # The function may return one array every time.
        if len(set(map(len, results))) > 1 or len({type(each[-1]) for each in results}) > 1:
            results = list(map(filled_in, results))
        _, *columns = zip(*results, strict=True)
        self.states = states
        self.infos = columns.pop() if isinstance(columns[-1][0], Mapping) else ()
        return Step(*columns)

    def observation(self, lane: int) -> Any:
        return self.env.observed(self.states[lane])


class BatchedLanes(FunctionLanes):
    """Calls a `step` function that takes a whole batch. Its `states` and its info are batches."""

    def reset(self, seeds: Sequence[int]) -> None:
        super().reset(seeds)
        self.states = stacked(self.states)
        self.batch_info: dict[str, Any] = {}

    def step(self, actions: Any) -> Step:
        if (choices := self.env.choices) is not None:
            actions = [choices[action] for action in actions]
        actions = actions if isinstance(actions, np.ndarray) else stacked(actions)
        assert self.env.batched_transition is not None
        self.states, *columns = call_batched(self.env.batched_transition, self.states, actions)
        self.batch_info = columns.pop() if isinstance(columns[-1], dict) else {}
        return Step(*map(on_host, columns))

    def keep(self, running: np.ndarray) -> None:
        self.states, self.batch_info = rows_of((self.states, self.batch_info), running)

    def observation(self, lane: int) -> Any:
        return self.env.observed(rows_of(self.states, lane))

    def info(self, lane: int) -> Mapping[str, Any]:
        return rows_of(self.batch_info, lane)

    def arrays(self, space: gym.Space) -> list[Any]:
        return [
            np.stack(list(map(on_host, part)), axis=1) if isinstance(part, tuple) else on_host(part)
            for part in parts(space, self.states)
        ]


def _as_array(values: Sequence[Any]) -> np.ndarray:
    are_tensors = isinstance(values[0], Tensor)
    return np.array(list(map(on_host, values)) if are_tensors else values, np.float64)


def lanes_of(env: gym.Env) -> Lanes:
    """Return the fastest lanes that do what an environment does."""
    *wrappers, inner = env_layers(env)
    if not isinstance(inner, FunctionEnv) or any(type(x) not in _IDLE_WRAPPERS for x in wrappers):
        return Lanes(env)
    return FunctionLanes(inner) if inner.batched_transition is None else BatchedLanes(inner)
