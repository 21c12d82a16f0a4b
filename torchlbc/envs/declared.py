"""Finding the action space to make an agent for, under constraints that may follow the state.

A few short walks show whether the constraints are fixed, depend on the state, or are a budget that
the actions spend. Constraints are held as rows [coefficients, lower limit, upper limit].
"""

import copy
import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch

from torchlbc.envs.attributes import declares_constraints, with_limits
from torchlbc.envs.conventions import env_layers, only_describes_spaces, own_horizon, reset, step
from torchlbc.errors import InputError, NoActionError
from torchlbc.spaces.actions import ActionSet, Entries, action_set
from torchlbc.spaces.actions.entries import constrained_space
from torchlbc.spaces.feasible.constraints import HIDDEN, as_constraint, bound_rows, constraint_rows
from torchlbc.spaces.info_keys import CANDIDATES, CONSTRAINTS
from torchlbc.spaces.slate import Slate
from torchlbc.spaces.structure import count_of, is_numeric, parts

# The seeds of the resets from which walks look for constraints that change. The first walk takes
# the lowest actions and the others random ones, so the first three differ only in their actions.
_WALK_STARTS = (0, 0, 0, 1, 2)
# A walk takes at most this many steps.
_WALK_LENGTH = 12
# Up to this many actions are listed if their constraints depend on the earlier choices.
_MAX_LISTED_ACTIONS = 10_000
# A limit is a budget if its fall is within this share of what was spent, which allows for interest.
_BUDGET_TOLERANCE = 0.25


def declared_actions(
    env: gym.Env, given: Any, first_reset: Callable[[], Any]
) -> tuple[gym.Space, bool]:
    """Return the action space under the environment's own constraints and any that are `given`.

    The second result is whether the constraints were seen to change. `first_reset` resets the
    environment and returns the result, or None if it only describes its spaces.
    """
    space = copy.deepcopy(env.action_space)  # The environment may change its own in place.
    first = None
    # Only a reset may set the constraints. A Discrete space can wait, since they become its mask.
    has_entries = is_numeric(space) and not isinstance(space, gym.spaces.Discrete)
    if has_entries or any(map(declares_constraints, env_layers(env))):
        first = first_reset()
        with suppress(InputError):  # An earlier episode may have left the space narrowed.
            bound_rows(space, env.action_space)
            space = copy.deepcopy(env.action_space)
    walks = _walks(env, space, given, first[1] if first else {})
    seen = [rows for walk in walks for rows in walk.rows]
    if given is None and not any(map(len, seen)):
        return space, False
    _require_constrainable(env, space)
    fixed = constraint_rows([] if given is None else given, space)
    if all(np.array_equal(rows, seen[0]) for rows in seen):
        return constrained_space(space, fixed, seen[0] if seen else fixed[:0]), False
    # Spending a budget lowers later values in a way that is not additive over an action's entries.
    pairs = list(itertools.combinations(walks[:3], 2))
    follows_actions = not all(all(map(np.array_equal, a.rows, b.rows)) for a, b in pairs)
    if follows_actions and given is None and count_of(space) <= _MAX_LISTED_ACTIONS:
        return space, True
    amounts = Entries(space).amounts.numpy()
    if any(_spends_a_budget(one, other, amounts) for one, other in pairs):
        raise InputError(
            "A constraint's limit falls by what each action spends, and no features fit the value "
            "of what is left. Spend whole units, in a Discrete or MultiDiscrete space. With over "
            f"{_MAX_LISTED_ACTIONS:,} combinations or with constraints=, also add an entry for the "
            "total, tie it to the others with an equality, and limit that entry alone. Or let one "
            "action choose the whole schedule, under a fixed constraint."
        )
    return constrained_space(space, fixed, _bounding_box(space, fixed, seen)), True


class _Walk(NamedTuple):
    """The environment's constraint rows in each state of a walk, and each action's entries."""

    rows: list[np.ndarray]
    actions: list[np.ndarray]


def _spends_a_budget(one: _Walk, other: _Walk, amounts: np.ndarray) -> bool:
    """Tell whether a constraint on several entries, or on one of the `amounts`, is a budget.

    It is if, of two walks with one start, that which uses more of it has its limit fall by about
    that much more. A budget on a single choice is harmless, since each value has its own weight.
    """
    steps = min(len(one.rows), len(other.rows))
    if steps < 2 or len({each.shape for each in one.rows + other.rows}) > 1:
        return False
    rows = np.array([one.rows[:steps], other.rows[:steps]])
    actions = np.array([one.actions[: steps - 1], other.actions[: steps - 1]])
    used = np.einsum("wscm,wsm->wsc", rows[:, :-1, :, :-2], actions)
    limits = np.nan_to_num(rows[..., -2:], posinf=0.0, neginf=0.0)
    extra_use = np.diff(used, axis=0)[0]
    extra_fall = -np.diff(np.diff(limits, axis=1), axis=0)[0]
    residual = np.abs(extra_fall - extra_use[..., None]).sum(axis=0).min(axis=1)
    is_budget = residual < _BUDGET_TOLERANCE * np.abs(extra_use).sum(axis=0)
    entries = rows[0, 0, is_budget, :-2] != 0
    return bool((entries.sum(axis=1) > 1).any() or entries[:, amounts].any())


def _require_constrainable(env: gym.Env, space: gym.Space) -> None:
    if isinstance(space, Slate) or env.metadata.get(CANDIDATES):
        raise InputError(
            "Slates and offered lists take no constraints. Use a mask, or for a slate a "
            "MultiBinary with a flag for each item, whose sum is a constraint too."
        )


def _walks(env: gym.Env, space: gym.Space, given: Any, info: dict[str, Any]) -> list[_Walk]:
    """Take short walks under the environment's constraints, or none if it shows none."""
    if not is_numeric(space):
        return []
    own = with_limits(env, info).get(CONSTRAINTS)
    if own is None or (own is HIDDEN and given is not None):
        return []
    if len(first := constraint_rows(own, space)):
        _require_constrainable(env, space)
    elif isinstance(space, Slate) or info.get(CANDIDATES) is not None:
        return []
    fixed = constraint_rows([] if given is None else given, space)
    many = _MAX_LISTED_ACTIONS < count_of(space) < math.inf
    actions = Entries(space) if many else action_set(space)
    walks = [_walk(env, actions, fixed, seed, start) for seed, start in enumerate(_WALK_STARTS)]
    return [walk if walk.rows else _Walk([first], []) for walk in walks]


def _walk(env: gym.Env, actions: ActionSet, fixed: np.ndarray, seed: int, start: int) -> _Walk:
    """Walk from `reset(seed=start)`, by the lowest actions if `seed` is 0, and else at random."""
    walk = _Walk([], [])
    if only_describes_spaces(env):
        return walk
    generator = torch.Generator().manual_seed(seed)
    length = min(_WALK_LENGTH, own_horizon(env) or _WALK_LENGTH)
    with suppress(NotImplementedError, NoActionError):
        observation, info = reset(env, start)
        while True:
            info = with_limits(env, info)
            own = info.get(CONSTRAINTS) or []
            if own is HIDDEN and len(fixed):  # The given constraints stand in for the hidden ones.
                own = []
            walk.rows.append(constraint_rows(own, actions.space))
            if len(walk.rows) == length:
                break
            info[CONSTRAINTS] = as_constraint(np.concatenate([fixed, walk.rows[-1]]))
            state = actions.state_from_info(None, observation, info, actions.from_values)
            drawn = actions.sample_in(state, generator) if seed else actions.first(state.allowed)
            action = actions.to_env(drawn, state)
            walk.actions.append(np.concatenate(list(map(np.ravel, parts(actions.space, action)))))
            observation, _, terminated, truncated, info = step(env, action)
            if terminated or truncated:
                break
    return walk


def _bounding_box(space: gym.Space, fixed: np.ndarray, seen: list[np.ndarray]) -> np.ndarray:
    """Return rows that bound each amount by its range over the states seen, to give it a scale."""
    actions = Entries(space)
    regions = [actions.region(None, torch.from_numpy(np.vstack([fixed, x]))) for x in seen]
    ranges = [each.ranges for each in regions if each.any_action is not None]
    if not ranges:
        return seen[0]
    low = np.min(ranges, axis=(0, 1))
    high = np.max(ranges, axis=(0, 1))
    entries = actions.amounts.numpy()[:, None] == np.arange(len(actions.low))
    return np.column_stack([entries, low, high])[low < high]
