"""Reading an environment's constraints and its action space, which may follow its state."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import gymnasium as gym
import numpy as np
import torch

from torchlbc.envs.conventions import attribute, reset, shortest, step, time_limit, wrapping
from torchlbc.envs.labels import changes_actions
from torchlbc.errors import InputError, NoActionError
from torchlbc.spaces.actions import ActionSet
from torchlbc.spaces.combinations import Entries
from torchlbc.spaces.constraints import constrained
from torchlbc.spaces.kinds import action_set
from torchlbc.spaces.layout import ARRAY_SPACES, count_of, leaves
from torchlbc.spaces.limits import (
    CANDIDATES,
    CONSTRAINTS,
    HIDDEN,
    SPACE,
    as_constraint,
    bound_rows,
    constraint_rows,
)
from torchlbc.spaces.slates import Slate

# The seeds of the resets from which random walks look for constraints that change. The first two
# are the same, so that only the actions differ.
_WALK_STARTS = (0, 0, 1, 2)
# The most steps of such a walk.
_WALK_LENGTH = 12
# Up to this many actions are listed if their constraints depend on the earlier choices.
_MOST_LISTED = 10_000
# Trying a wrapper out is slow, so the outcome is kept.
_changes_actions: WeakKeyDictionary[gym.Env, bool] = WeakKeyDictionary()


def current_constraints(env: gym.Env) -> Any:
    """Its `action_constraints`: None if it has no such attribute, an empty list if that is None,
    and `HIDDEN` if it lies beneath a wrapper that changes the actions."""
    for layer in wrapping(env):
        if (own := getattr(layer, CONSTRAINTS, NotImplemented)) is not NotImplemented:
            if (own := own() if callable(own) else own) is None:
                return []
            return HIDDEN if hides_constraints(env) else own
    return None


def hides_constraints(env: Any) -> bool:
    """Whether a wrapper changes the actions before they reach the layer that has constraints."""
    while isinstance(env, gym.Wrapper) and not _declares(env):
        if env not in _changes_actions:
            _changes_actions[env] = changes_actions(env)
        if _changes_actions[env]:
            return True
        env = env.env
    return False


def _declares(layer: gym.Env) -> bool:
    """Whether it has the attribute, which as a property may fail before the first reset."""
    return hasattr(type(layer), CONSTRAINTS) or CONSTRAINTS in vars(layer)


def with_limits(env: gym.Env, info: dict[str, Any], terminated: bool = False) -> dict[str, Any]:
    """A step's info with the current action space, and the constraints unless it has its own."""
    if terminated:
        return info
    if (constraints := current_constraints(env)) is None:
        return {**info, SPACE: env.action_space}
    return {CONSTRAINTS: constraints, **info, SPACE: env.action_space}


class Declared(NamedTuple):
    """The action space to make an agent for, and whether its constraints were seen to change."""

    space: gym.Space
    varies: bool = False


def declared_actions(env: gym.Env, given: Any, first_reset: Callable[[], Any]) -> Declared:
    """An environment's actions under its own constraints and any that are `given`.

    `first_reset` resets it and gives the result, or None if it only describes its spaces.
    """
    space = copy.deepcopy(env.action_space)  # The environment may change its own in place.
    first = None
    # A reset may set the attribute. A Discrete space needs no notice of that, as it gets a mask.
    has_entries = _is_numeric(space) and not isinstance(space, gym.spaces.Discrete)
    if has_entries or any(map(_declares, wrapping(env))):
        first = first_reset()
        with suppress(InputError):  # An earlier episode may have left the space narrowed.
            bound_rows(space, env.action_space)
            space = copy.deepcopy(env.action_space)
    walks = _walks(env, space, given, first[1] if first else {})
    met = [rows for walk in walks for rows in walk]
    if given is None and not any(map(len, met)):
        return Declared(space)
    _require_entries(env, space)
    standing = constraint_rows([] if given is None else given, space)
    if all(np.array_equal(rows, met[0]) for rows in met):
        return Declared(constrained(space, standing, met[0] if met else standing[:0]))
    # What is spent of a budget is missed later, and that does not add up over the entries.
    spent = not all(map(np.array_equal, *walks[:2]))
    if spent and given is None and count_of(space) <= _MOST_LISTED:
        return Declared(space, True)
    return Declared(constrained(space, standing, _hull(space, standing, met)), True)


def _is_numeric(space: gym.Space) -> bool:
    return all(isinstance(leaf, ARRAY_SPACES) for leaf in leaves(space))


def _require_entries(env: gym.Env, space: gym.Space) -> None:
    if isinstance(space, Slate) or env.metadata.get(CANDIDATES):
        raise InputError(
            "Slates and offered lists take no constraints. Use a mask, or for a slate a "
            "MultiBinary with a flag for each item, whose sum is a constraint too."
        )


def _walks(
    env: gym.Env, space: gym.Space, given: Any, info: dict[str, Any]
) -> list[list[np.ndarray]]:
    """The environment's own rows in each state of some random walks; none if it shows none."""
    if not _is_numeric(space):
        return []
    own = with_limits(env, info).get(CONSTRAINTS)
    if own is None or (own is HIDDEN and given is not None):
        return []
    if len(first := constraint_rows(own, space)):
        _require_entries(env, space)
    elif isinstance(space, Slate) or info.get(CANDIDATES) is not None:
        return []
    standing = constraint_rows([] if given is None else given, space)
    many = _MOST_LISTED < count_of(space) < math.inf
    actions = Entries(space) if many else action_set(space)
    walks = [_walk(env, actions, standing, *seeds) for seeds in enumerate(_WALK_STARTS)]
    return [walk or [first] for walk in walks]


def _walk(
    env: gym.Env, actions: ActionSet, standing: np.ndarray, seed: int, start: int
) -> list[np.ndarray]:
    met: list[np.ndarray] = []
    if type(env.unwrapped).reset is gym.Env.reset:
        return met
    generator = torch.Generator().manual_seed(seed)
    length = shortest([_WALK_LENGTH, attribute(env, "horizon"), time_limit(env)])
    with suppress(NotImplementedError, NoActionError):
        observation, info = reset(env, start)
        while True:
            info = with_limits(env, info)
            own = info.get(CONSTRAINTS) or []
            if own is HIDDEN and len(standing):  # Those that were given stand for them.
                own = []
            met.append(constraint_rows(own, actions.space))
            if len(met) == length:
                break
            info[CONSTRAINTS] = as_constraint(np.concatenate([standing, met[-1]]))
            state = actions.perceived(None, observation, info, actions.from_values)
            action = actions.to_env(actions.sample_in(state, generator), state)
            observation, _, terminated, truncated, info = step(env, action)
            if terminated or truncated:
                break
    return met


def _hull(space: gym.Space, standing: np.ndarray, met: list[np.ndarray]) -> np.ndarray:
    """Rows that bound each amount by what any of some states allowed, which gives it a scale."""
    actions = Entries(space)
    regions = [actions.region(None, torch.from_numpy(np.vstack([standing, x]))) for x in met]
    ranges = [each.ranges for each in regions if each.member is not None]
    if not ranges:
        return met[0]
    low, high = np.min(ranges, axis=(0, 1)), np.max(ranges, axis=(0, 1))
    entries = actions.amounts.numpy()[:, None] == np.arange(len(actions.low))
    return np.column_stack([entries, low, high])[low < high]
