"""Tables that an environment keeps by observation or action, which a wrapper may relabel."""

import copy
from typing import Any

import gymnasium as gym
from gymnasium.utils.env_checker import data_equivalence

from torchlbc.envs.conventions import wrapping
from torchlbc.envs.optimum import TRANSPARENT_WRAPPERS
from torchlbc.spaces.layout import sample_space

_PROBES = 1024


def labelled_array(env: gym.Env, name: str, by_observation: bool = False) -> Any:
    """The outermost attribute `name`, which refers to actions and perhaps to observations.

    None if there is none, or if a wrapper outside it changes what those mean.
    """
    outside: list[Any] = []
    for layer in wrapping(env):
        if hasattr(layer, name):
            changes = [_changes(each) for each in outside]
            hidden = any(actions or (by_observation and seen) for seen, actions in changes)
            return None if hidden else getattr(layer, name)
        outside.append(layer)
    return None


def changes_actions(wrapper: Any) -> bool:
    """Whether the actions that a wrapper passes on differ from those that it is given."""
    return _changes(wrapper)[1]


def _changes(wrapper: gym.Wrapper) -> tuple[bool, bool]:
    """Whether it changes observations, and actions. A copy of it is tried on a dummy."""
    inner = wrapper.env
    observations = wrapper.observation_space != inner.observation_space
    actions = wrapper.action_space != inner.action_space
    if actions or type(wrapper) in TRANSPARENT_WRAPPERS:
        return observations, actions
    try:
        dummy = _Dummy(inner)
        twin = copy.deepcopy(wrapper, {id(inner): dummy})
        twin.reset(seed=0)
        for sent, shown in zip(
            _probes(inner.action_space), _probes(inner.observation_space), strict=True
        ):
            dummy.shown = shown
            observations |= not data_equivalence(_plain(twin.step(sent)[0]), _plain(shown))
            actions |= not data_equivalence(_plain(dummy.received), _plain(sent))
    except Exception:  # The wrapper is the user's, and may need the real thing. Go by its kind.
        observations |= isinstance(wrapper, gym.ObservationWrapper)
        actions |= isinstance(wrapper, gym.ActionWrapper)
    return observations, actions


def _probes(space: gym.Space) -> list[Any]:
    if isinstance(space, gym.spaces.Discrete) and space.n <= _PROBES:
        return [int(space.start + each % space.n) for each in range(_PROBES)]
    return sample_space(space, _PROBES)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


class _Dummy(gym.Env):
    """Shows what it is told to, and notes the action that reached it."""

    def __init__(self, env: gym.Env) -> None:
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self.shown, self.received = sample_space(env.observation_space, 1)[0], None

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        return self.shown, {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.received = action
        return self.shown, 0.0, False, False, {"mean_reward": 0.0}
