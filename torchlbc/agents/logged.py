"""Logged episodes, checked against an agent's spaces."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError, short
from torchlbc.experience.rollout import Episode, Policy, Rollout
from torchlbc.features.base import FeatureMap
from torchlbc.spaces.actions import ActionSet, State
from torchlbc.spaces.layout import MASK, fits_shape, leaves, on_host, parts, same_layout, structured
from torchlbc.spaces.offers import CANDIDATES, OfferedActions

_FORMS = (
    "Give each episode as a dict of observations (one more than steps), actions, rewards and "
    "terminations, or as a list of (observation, action, reward, next_observation, terminated)."
)


def logged_episodes(data: Any, features: FeatureMap) -> list[Episode]:
    """All the episodes of a Minari data set or a list, unless any of them does not fit."""
    observations, actions = features.observation_space, features.actions.space
    if hasattr(data, "iterate_episodes"):
        fits = features.actions.fits(data.action_space)
        if not (fits and same_layout(data.observation_space, observations)):
            raise InputError(
                f"The data set has {data.observation_space} and {data.action_space}, but the agent "
                f"was made for {observations} and {actions}. Make an agent for its environment."
            )
        data = data.iterate_episodes()
    if isinstance(data, str | Mapping) or not isinstance(data, Iterable):
        raise InputError(
            f"The data is {short(repr(data))}, expected a Minari data set or a list of episodes. "
            + _FORMS
        )
    episodes = []
    for number, logged in enumerate(data):
        try:
            episodes.append(_episode(_columns(logged), features))
        except InputError as error:
            raise InputError(
                f"Logged episode {number} (from 0) cannot be used, so nothing was learned. {error}"
            ) from error
    return episodes


class _Logged(Policy):
    def __init__(self, actions: Sequence[Any], action_set: ActionSet) -> None:
        self.actions, self.action_set = actions, action_set

    def choose(self, state: State, step: int) -> Tensor:
        return self.action_set.from_env(self.actions[step], state)


def _columns(logged: Any) -> Mapping[str, Any]:
    if hasattr(logged, "observations"):
        names = ("observations", "actions", "rewards", "terminations", "truncations", "infos")
        return {name: getattr(logged, name) for name in names if hasattr(logged, name)}
    if isinstance(logged, Mapping):
        return logged
    steps = list(logged) if isinstance(logged, Iterable) else []
    if not steps or not all(isinstance(s, Sequence) and len(s) in (5, 6, 7) for s in steps):
        raise InputError(f"It is {short(repr(logged))}. {_FORMS}")
    here, actions, rewards, there, terminations, *rest = map(list, zip(*steps, strict=False))
    columns = {"observations": [here[0], *there], "actions": actions, "rewards": rewards}
    columns |= {"terminations": terminations, "repeated": here}
    return columns | dict(zip(("truncations", "infos"), rest, strict=False))


def _episode(columns: Mapping[str, Any], features: FeatureMap) -> Episode:
    if missing := {"observations", "actions", "rewards", "terminations"} - columns.keys():
        raise InputError(f"It lacks {' and '.join(sorted(missing))}. {_FORMS}")
    space, moves = features.observation_space, features.actions
    observations = [_element(space, each) for each in _rows(space, columns["observations"])]
    actions = [
        _element(moves.space, each, "action", not isinstance(moves, OfferedActions))
        for each in _rows(moves.space, columns["actions"])
    ]
    count, rewards = len(actions), _rows(None, columns["rewards"])
    ended = _rows(None, columns["terminations"])
    cut = _rows(None, columns.get("truncations", [False] * count))
    lengths = (len(observations) - 1, len(rewards), len(ended), len(cut))
    if not count or set(lengths) != {count}:
        raise InputError(
            f"It has {len(observations)} observations, {count} actions, {len(rewards)} rewards, "
            f"{len(ended)} terminations and {len(cut)} truncations. {_FORMS}"
        )
    if not all(np.size(flag) == 1 and flag in (0, 1) for flag in (*ended, *cut)):
        raise InputError(f"Its terminations and truncations are not all True or False. {_FORMS}")
    if any(ended[:-1]) or any(cut[:-1]):
        raise InputError("It goes on after a step that ended it. Split it into episodes there.")
    for step, repeated in enumerate(columns.get("repeated", ())):
        both = (parts(space, each) for each in (_element(space, repeated), observations[step]))
        if not all(map(np.array_equal, *both)):
            raise InputError(f"Its step {step} does not start where the one before led. {_FORMS}")
    infos = _infos(columns.get("infos"), count)
    rollout = Rollout(features, count, _Logged(actions, moves), observations[0], infos[0])
    for step in range(count):
        rollout.choose()
        rollout.take(observations[step + 1], rewards[step], ended[step], False, infos[step + 1])
    return rollout.episode


def _rows(space: spaces.Space | None, batch: Any) -> list[Any]:
    """A list as it is. Minari keeps a Dict or Tuple space's elements as one batch for each part."""
    stacked = (isinstance(space, spaces.Dict) and isinstance(batch, Mapping)) or (
        isinstance(space, spaces.Tuple) and isinstance(batch, tuple)
    )
    try:
        if space is not None and stacked:
            return [structured(space, iter(row)) for row in zip(*parts(space, batch), strict=True)]
        return list(on_host(batch))
    except (TypeError, ValueError):
        raise InputError(f"{short(repr(batch))} has no entry for each step. {_FORMS}") from None


def _element(
    space: spaces.Space, value: Any, name: str = "observation", bounded: bool = False
) -> Any:
    """The value in the space's own types. Observations often pass a Box's bounds, and may."""
    checked = []
    for leaf, part in zip(leaves(space), parts(space, value), strict=True):
        fits = not isinstance(leaf, spaces.Text) or isinstance(part, str)
        if leaf.shape is not None:
            try:
                array = np.asarray(on_host(part), dtype=np.float64)
                fits = fits_shape(array.shape, leaf.shape) and bool(np.isfinite(array).all())
            except (TypeError, ValueError):
                fits = False
            if fits:
                part = np.asarray(on_host(part)).reshape(leaf.shape).astype(leaf.dtype)
                whole = part.dtype.kind == "f" or np.array_equal(part.ravel(), array.ravel())
                fits = whole and (part in leaf or (isinstance(leaf, spaces.Box) and not bounded))
        if not fits:
            raise InputError(
                f"The {name} {short(repr(part))} is not in "
                f"{leaf}. Give data from the environment that the agent was made for."
            )
        checked.append(int(part) if isinstance(leaf, spaces.Discrete) else part)
    return structured(space, iter(checked))


def _infos(logged: Any, steps: int) -> list[dict[str, Any]]:
    """The masks (steps + 1), from a list of infos or a dict of batches, with or without reset's."""
    names = (MASK, CANDIDATES)
    if isinstance(logged, Mapping):
        batches = {name: logged[name] for name in names if name in logged}
        logged = [
            dict(zip(batches, row, strict=True)) for row in zip(*batches.values(), strict=True)
        ]
    infos = [] if logged is None else list(logged)
    if len(infos) not in (0, steps, steps + 1) or not all(isinstance(i, Mapping) for i in infos):
        raise InputError(f"It has {len(infos)} infos for {steps} steps. Give a dict for each step.")
    kept = [{name: info[name] for name in names if name in info} for info in infos]
    return [{}] * (steps + 1 - len(kept)) + kept
