"""Calling any Gymnasium environment: checked resets and steps, masks, and time limits."""

import copy
import importlib
import math
import re
import traceback
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from numbers import Integral
from typing import Any

import gymnasium as gym
import numpy as np
from torch import Tensor

from torchlbc.errors import InputError, short
from torchlbc.settings import whole_number
from torchlbc.spaces.info_keys import MASK

#: These wrappers change no observation, action or reward. A subclass of one may, so match by type.
TRANSPARENT_WRAPPERS = (
    gym.Wrapper,
    gym.wrappers.Autoreset,
    gym.wrappers.HumanRendering,
    gym.wrappers.OrderEnforcing,
    gym.wrappers.PassiveEnvChecker,
    gym.wrappers.RecordEpisodeStatistics,
    gym.wrappers.RecordVideo,
    gym.wrappers.RenderCollection,
    gym.wrappers.TimeLimit,
)
_SIGNATURES = (
    "reset(*, seed=None, options=None) must return (observation, info), and step(action) must "
    "return (observation, reward, terminated, truncated, info). If it was written for the old Gym, "
    "update those two methods, or wrap it in shimmy.GymV21CompatibilityV0."
)
# The remedy for an environment of another library, by the library's package.
_OTHER_INTERFACES = {
    "stable_baselines3": "In place of Stable-Baselines3's VecEnv, give one of the environments in "
    "it, or gymnasium.make_vec(id, copies).",
    "dm_env": "For a dm_env, use shimmy.DmControlCompatibilityV0(env) if it is from dm_control, "
    "and else a gymnasium.Env whose reset and step unpack its TimeStep.",
    "pettingzoo": "A PettingZoo game has several agents. Wrap it in a gymnasium.Env that plays the "
    "others by a fixed, deterministic policy.",
}
_FROM_FUNCTIONS = (
    "torchlbc.envs.from_functions(start, step, actions) makes one from a function that draws a "
    "start and a function step(state, action)."
)
# The package that registers the ids with each well-known prefix.
_PACKAGES = {"MiniGrid": "minigrid", "BabyAI": "minigrid", "ALE": "ale_py"}
# Calling an environment of the old Gym raises an error with one of these texts.
_OLD_GYM_ERROR = re.compile(r"unpack|unexpected keyword argument '(seed|options)'")


def make(name: str, **arguments: Any) -> gym.Env:
    """Make a registered environment, and first import the well-known package that registers it."""
    try:
        if name not in gym.registry and (package := _PACKAGES.get(re.split("[-/]", name)[0])):
            importlib.import_module(package)
        return gym.make(name, **arguments)
    except Exception as error:  # The constructor is the user's, and may raise anything.
        raise InputError(
            f"Cannot make env.id={name}: {type(error).__name__}: {error} Check the id, env.kwargs, "
            "and that the module which registers it can be imported."
        ) from error


def open_env(env: Any) -> AbstractContextManager[Any]:
    """Return a context with the environment. One that is made from an id is closed afterwards."""
    if isinstance(env, str):
        return closing(make(env))
    if not isinstance(env, gym.Env | gym.vector.VectorEnv):
        raise InputError(
            f"env is {short(repr(env))}, expected a gymnasium.Env, a vector environment or an "
            f"id. {_remedy_for(env)} {_FROM_FUNCTIONS}".replace("  ", " ")
        )
    return nullcontext(env)


def _remedy_for(env: Any) -> str:
    if isinstance(env, type):
        return "Give an instance of that class."
    for base in type(env).__mro__:
        if remedy := _OTHER_INTERFACES.get(base.__module__.partition(".")[0]):
            return remedy
    return f"Derive it from gymnasium.Env: {_SIGNATURES}" if hasattr(env, "step") else ""


def only_describes_spaces(env: gym.Env) -> bool:
    """Tell whether the environment's class has no `reset` of its own, and so cannot be played."""
    return type(env.unwrapped).reset is gym.Env.reset


def reset(env: gym.Env, seed: int) -> tuple[Any, dict[str, Any]]:
    return _checked(env, "reset", 2, seed=seed)


def step(env: gym.Env, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
    return _checked(env, "step", 5, action)


def _checked(env: gym.Env, method: str, count: int, *arguments: Any, **named: Any) -> Any:
    """Call `reset` or `step`, require `count` results, and put any action mask in the info."""
    try:
        result = getattr(env, method)(*arguments, **named)
    except (TypeError, ValueError) as error:
        # Gymnasium's wrappers trip over an old environment first. Its own errors pass through.
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        module = frame.f_globals.get("__name__", "")
        if _OLD_GYM_ERROR.search(str(error)) and module.startswith((__name__, "gymnasium.")):
            raise InputError(
                f"The environment's {method} failed ({error}). {_SIGNATURES}"
            ) from None
        raise
    if isinstance(result, tuple | list) and len(result) == count and hasattr(result[-1], "get"):
        *values, info = result
        terminated = method == "step" and values[2]
        # sb3-contrib's environments give their mask through `action_masks()`.
        mask = None if terminated or MASK in info else env_attribute(env, "action_masks")
        if mask is not None:
            info = {**info, MASK: snapshot(mask() if callable(mask) else mask)}
        return *values, info
    found = f"{len(result)} values" if isinstance(result, tuple) else type(result).__name__
    raise InputError(f"The environment's {method} returned {found}. {_SIGNATURES}")


def snapshot(value: Any) -> Any:
    """Return a copy that the environment cannot change in place, faster than `deepcopy` does."""
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return value.copy()
    if type(value) in (int, float, str, bool) or isinstance(value, np.number):
        return value
    if type(value) is dict:
        return {key: snapshot(part) for key, part in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(snapshot, value))
    if isinstance(value, Tensor):
        return value.detach().clone()
    return copy.deepcopy(value)


def checked_reward(reward: Any, step: int) -> float:
    try:
        number = float(reward.item() if hasattr(reward, "item") else reward)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(
            f"The environment gave the reward {reward!r} at step {step}, expected a finite number. "
            "Mend its reward; the episode was not learned from."
        )
    return number


def env_layers(env: gym.Env) -> Iterator[gym.Env]:
    """Yield each wrapper from the outermost in, and then the environment itself."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env
    yield env


def env_attribute(env: gym.Env, name: str) -> Any:
    """Return the attribute of the outermost layer that has it, or None."""
    return env.get_wrapper_attr(name) if env.has_wrapper_attr(name) else None


def time_limit(env: gym.Env) -> int | None:
    """Return the number of steps after which the environment truncates, if it declares one."""
    wrappers = [each for each in env_layers(env) if isinstance(each, gym.wrappers.TimeLimit)]
    limits = [each._max_episode_steps for each in wrappers]
    return shortest_limit(
        [*limits, env_attribute(env, "max_steps"), env.spec and env.spec.max_episode_steps]
    )


def own_horizon(env: gym.Env) -> int | None:
    """Return the shorter of the environment's `horizon` and its time limit, if it has either."""
    return shortest_limit([env_attribute(env, "horizon"), time_limit(env)])


def shortest_limit(limits: list[Any]) -> int | None:
    """Return the shortest of the limits that are set. BabyAI's is 0 until its first reset."""
    return min((int(each) for each in limits if isinstance(each, Integral) and each), default=None)


def require_within_time_limit(horizon: int, env: gym.Env) -> None:
    limit = time_limit(env)
    if limit is not None and horizon > limit:
        raise InputError(
            f"The horizon {horizon} exceeds the environment's time limit of {limit}, so plans "
            f"would count on rewards that never come. Use horizon={limit} or less."
        )


def resolve_horizon(env: gym.Env, horizon: int | None) -> int:
    """Return the given horizon if the environment allows it, or by default its own."""
    if env_attribute(env, "max_steps") == 0:  # A BabyAI level sets its limit as it resets.
        reset(env, 0)
    if horizon is None:
        horizon = own_horizon(env)
    if horizon is None:
        raise InputError(
            "The environment has no time limit, so give a horizon: the most steps that an episode "
            "may take, such as horizon=30."
        )
    horizon = whole_number("horizon", horizon, 1)
    require_within_time_limit(horizon, env)
    own = shortest_limit([env_attribute(env, "horizon")])
    if env.metadata.get("depends_on_step") and horizon < (own or 0):
        raise InputError(
            f"The task changes with the step up to its horizon of {own}, so horizon={horizon} "
            "would never meet its end, such as a terminal cost. Leave the horizon out, or give it "
            "to the environment."
        )
    return horizon
