"""Gymnasium's vector environments, seen as copies that each play episodes of their own."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import (
    AsyncVectorEnv,
    AutoresetMode,
    SyncVectorEnv,
    VectorActionWrapper,
    VectorEnv,
    VectorWrapper,
)
from gymnasium.vector.utils import iterate
from gymnasium.wrappers import vector as wrappers

from torchlbc.envs.attributes import current_constraints, hides_constraints
from torchlbc.envs.conventions import env_attribute, shortest_limit, time_limit
from torchlbc.errors import InputError
from torchlbc.spaces.elements import batched
from torchlbc.spaces.feasible.constraints import HIDDEN
from torchlbc.spaces.info_keys import CANDIDATES, CONSTRAINTS, MASK, SPACE
from torchlbc.spaces.structure import leaves

#: An observation and its info.
Observed = tuple[Any, dict[str, Any]]
# These entries of an info differ in length among copies that each offer a list of actions.
_RAGGED = (CANDIDATES, MASK)
# These vector wrappers change no observation, action or reward.
_TRANSPARENT = (VectorWrapper, wrappers.DictInfoToList, wrappers.RecordEpisodeStatistics)


class Copies:
    """Resets and steps a vector environment, and splits its batches into one result per copy."""

    def __init__(self, env: VectorEnv) -> None:
        self.env = env
        self.count = env.num_envs
        base = env.unwrapped
        # Environments of one class share their metadata, so it may tell of another's mode.
        mode = getattr(base, "autoreset_mode", env.metadata.get("autoreset_mode"))
        self.mode = AutoresetMode(mode or AutoresetMode.NEXT_STEP)
        # Gymnasium's own two classes give access to each copy. A hand-vectorised task does not.
        self._standard = base if isinstance(base, SyncVectorEnv | AsyncVectorEnv) else None
        shapes = [leaf.shape for leaf in leaves(base.single_observation_space)]
        if getattr(base, "shared_memory", False) and None in shapes:
            raise InputError(
                "Gymnasium's shared memory garbles observations that are text. Make the "
                "AsyncVectorEnv with shared_memory=False."
            )
        #: Whether a copy can be reset alone. Some wrappers, and most hand-vectorised tasks, cannot.
        self.resets_separately = self.mode == AutoresetMode.DISABLED or (
            self._standard is not None and not _has(env, wrappers.NormalizeObservation)
        )
        shared = getattr(base, "shared_memory", True)
        #: Without shared memory, a worker's pending autoreset outlasts a reset of ours.
        self.keeps_autoreset = self.mode == AutoresetMode.NEXT_STEP and not shared
        self._masked = self.has("action_masks")

    def has(self, name: str) -> bool:
        """Tell whether every copy has this attribute."""
        return self._standard is not None and all(self._standard.call("has_wrapper_attr", name))

    def reset(self, seeds: Mapping[int, int]) -> list[Observed]:
        """Reset the copies that have a seed. The others' entries mean nothing."""
        listed: Any = [seeds.get(copy) for copy in range(self.count)]
        mask = np.array([seed is not None for seed in listed])
        options = None if mask.all() else _PartialReset(mask)
        # A hand-vectorised task takes one seed for all.
        seed = listed if self._standard is not None else next(iter(seeds.values())) % 2**31
        with _ragged_candidates(self.env):
            return self._split(*self.env.reset(seed=seed, options=options))

    def step(self, actions: list[Any], offered: bool) -> tuple[list[Any], list[Observed]]:
        """Return each copy's own step result, and its observation and info after any autoreset."""
        # Stacking would round an offered action to the space's type.
        as_given = offered and self._standard is not None
        batch: Any = actions if as_given else batched(self.env.single_action_space, actions)
        with _ragged_candidates(self.env):
            observations, rewards, terminated, truncated, infos = self.env.step(batch)
        current = self._split(observations, infos)
        steps = []
        for copy, (observation, info) in enumerate(current):
            if self.mode == AutoresetMode.SAME_STEP and (terminated[copy] or truncated[copy]):
                observation = info["final_obs"]
                info = _unboxed(info.get("final_info", {}))
            steps.append((observation, rewards[copy], terminated[copy], truncated[copy], info))
        return steps, current

    def _split(self, observations: Any, infos: Any) -> list[Observed]:
        """Split a batch by copy, and add each copy's mask and limits to its info."""
        if not isinstance(infos, list):
            infos = [_info_of(infos, copy) for copy in range(self.count)]
        infos = list(map(_unboxed, infos))
        if self._masked and self._standard is not None:
            masks = self._standard.call("action_masks")
            infos = [{MASK: mask} | info for mask, info in zip(masks, infos, strict=True)]
        infos = [limits | info for limits, info in zip(self._limits(), infos, strict=True)]
        return list(zip(iterate(self.env.observation_space, observations), infos, strict=True))

    def _limits(self) -> list[dict[str, Any]]:
        """Return each copy's current constraints and action space, as entries of its info."""
        shared, changed = _shared_constraints(self.env)
        spaces = [self.env.single_action_space] * self.count
        if self._standard is not None and not changed:
            spaces = list(self._standard.call("action_space"))
        constraints = [shared] * self.count
        if shared is None and self._standard is not None:
            constraints = [_beneath(each, changed) for each in self._constraints(self._standard)]
        return [{CONSTRAINTS: x, SPACE: y} for x, y in zip(constraints, spaces, strict=True)]

    def _constraints(self, copies: SyncVectorEnv | AsyncVectorEnv) -> list[Any]:
        if isinstance(copies, SyncVectorEnv):
            return list(map(current_constraints, copies.envs))
        declared = copies.call("has_wrapper_attr", CONSTRAINTS)
        if not any(declared):
            return [None] * self.count
        if not all(declared):  # Asking a worker for an attribute that it lacks would end it.
            raise InputError(
                "Only some of the asynchronous copies have action_constraints. Give the class "
                "action_constraints = None for the states that have none."
            )
        found = copies.call(CONSTRAINTS)
        return [[] if each is None else _beneath(each, self._hides_constraints) for each in found]

    @cached_property
    def _hides_constraints(self) -> bool:
        assert self._standard is not None
        with closing(self._standard.env_fns[0]()) as inner:
            return hides_constraints(inner)


def _shared_constraints(env: VectorEnv) -> tuple[Any, bool]:
    """Return any constraints that hold for all copies, and whether a wrapper changes actions."""
    changed = False
    for layer in (*_wrappers(env), env.unwrapped):
        if (own := getattr(layer, CONSTRAINTS, None)) is not None:
            return _beneath(own, changed), _has(env, VectorActionWrapper)
        changed |= isinstance(layer, VectorActionWrapper)
    return None, changed


def _beneath(constraints: Any, actions_changed: bool) -> Any:
    """Return the constraints, or `HIDDEN` if they lie beneath a wrapper that changes actions."""
    unconstrained = constraints is None or constraints == []
    return HIDDEN if actions_changed and not unconstrained else constraints


class _PartialReset(dict):
    """Options for `reset` whose "reset_mask" survives being popped.

    A vector environment pops the mask. Wrappers that look for it only afterwards, such as
    RecordEpisodeStatistics, would then start every copy's record afresh.
    """

    def __init__(self, mask: np.ndarray) -> None:
        super().__init__(reset_mask=mask)
        self.mask = mask

    def __contains__(self, key: object) -> bool:
        return key == "reset_mask" or super().__contains__(key)

    def __missing__(self, key: str) -> np.ndarray:
        return {"reset_mask": self.mask}[key]

    def pop(self, key: str, *default: Any) -> Any:
        return super().pop(key, self.mask) if key == "reset_mask" else super().pop(key, *default)


class _Boxed:
    """A holder that Gymnasium takes for an opaque object, and so does not stack."""

    def __init__(self, value: Any) -> None:
        self.value = value


@contextmanager
def _ragged_candidates(env: VectorEnv) -> Iterator[None]:
    """Keep Gymnasium from stacking the copies' candidates and constraints, whose sizes differ."""
    env = env.unwrapped
    stack = env._add_info

    def add_info(infos: dict[str, Any], info: dict[str, Any], copy: int) -> dict[str, Any]:
        if CANDIDATES in info:
            info = {**info, **{key: _Boxed(info[key]) for key in _RAGGED if key in info}}
        if CONSTRAINTS in info:
            info = {**info, CONSTRAINTS: _Boxed(info[CONSTRAINTS])}
        return stack(infos, info, copy)

    vars(env)["_add_info"] = add_info
    try:
        yield
    finally:
        del vars(env)["_add_info"]


def _unboxed(info: dict[str, Any]) -> dict[str, Any]:
    return {key: each.value if isinstance(each, _Boxed) else each for key, each in info.items()}


def _info_of(infos: Mapping[str, Any], copy: int) -> dict[str, Any]:
    """Return one copy's info from a batched one, in which `_key` marks the copies with `key`."""
    return {
        key: _info_of(value, copy) if isinstance(value, Mapping) else value[copy]
        for key, value in infos.items()
        if (isinstance(value, Mapping) or np.ndim(value))
        and not (str(key).startswith("_") and str(key)[1:] in infos)
        and (f"_{key}" not in infos or infos[f"_{key}"][copy])
    }


def _wrappers(env: VectorEnv) -> Iterator[VectorWrapper]:
    while isinstance(env, VectorWrapper):
        yield env
        env = env.env


def _has(env: VectorEnv, kind: type) -> bool:
    return any(isinstance(each, kind) for each in _wrappers(env))


class _FirstCopy(gym.Env):
    """A view of a vector environment's first copy, with its spaces, limits and resets only."""

    def __init__(self, env: VectorEnv, inner: gym.Env | None) -> None:
        self.observation_space = env.single_observation_space
        self.action_space = env.single_action_space
        self._env = env
        self.metadata = {name: env.metadata.get(name) for name in ("depends_on_step", CANDIDATES)}
        if inner is None:
            own = vars(env.unwrapped).get("max_episode_steps")
            self.max_steps = shortest_limit([own, env.spec and env.spec.max_episode_steps])
        else:
            self.max_steps = time_limit(inner)
        self.horizon = inner and env_attribute(inner, "horizon")
        self._inner = inner

    @property
    def action_constraints(self) -> Any:
        shared, changed = _shared_constraints(self._env)
        if shared is not None or self._inner is None:
            return shared
        return _beneath(current_constraints(self._inner), changed)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Observed:
        with _ragged_candidates(self._env):
            observations, infos = self._env.reset(seed=seed)
        info = infos[0] if isinstance(infos, list) else _info_of(infos, 0)
        return next(iterate(self._env.observation_space, observations)), _unboxed(info)


@contextmanager
def one_copy(env: gym.Env | VectorEnv, build: bool = True) -> Iterator[gym.Env]:
    """Yield a single environment to read spaces and attributes from.

    For asynchronous copies one more is built in this process, unless `build` is False.
    """
    if not isinstance(env, VectorEnv):
        yield env
        return
    base = env.unwrapped
    unchanged = all(type(each) in _TRANSPARENT for each in _wrappers(env))
    if isinstance(base, AsyncVectorEnv) and build:
        with closing(base.env_fns[0]()) as inner:
            yield inner if unchanged else _FirstCopy(env, inner)
    elif isinstance(base, SyncVectorEnv):
        yield base.envs[0] if unchanged else _FirstCopy(env, base.envs[0])
    else:
        yield _FirstCopy(env, None)
