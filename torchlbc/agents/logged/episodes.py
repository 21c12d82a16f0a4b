"""Reading a Minari data set or a list of episodes, and checking it against the agent's spaces."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import AssumptionWarning, InputError, short
from torchlbc.experience.rollout import Episode, Policy, Rollout
from torchlbc.features.base import FeatureMap
from torchlbc.features.tables.keys import freeze
from torchlbc.features.tables.tabular import Tabular
from torchlbc.spaces.actions import ActionSet, OfferedActions, State
from torchlbc.spaces.elements import CONFORM_ERRORS, conform
from torchlbc.spaces.info_keys import CANDIDATES, CONSTRAINTS, MASK
from torchlbc.spaces.structure import (
    ARRAY_SPACES,
    is_continuous,
    leaves,
    on_host,
    parts,
    same_layout,
    structured,
)

_FORMS = (
    "Give each episode as a dict of observations (one more than steps), actions, rewards and "
    "terminations, or as a list of (observation, action, reward, next_observation, terminated)."
)


class LoggedEpisodes:
    """All the `episodes` of a Minari data set or a list. It raises if any does not fit.

    `limit_key` names a further entry of the infos to keep.
    """

    def __init__(self, data: Any, features: FeatureMap, limit_key: str | None = None) -> None:
        observation_space = features.observation_space
        action_space = features.actions.space
        if hasattr(data, "iterate_episodes"):
            offered = isinstance(features.actions, OfferedActions)
            fits = same_layout(data.action_space, action_space, bounds=not offered)
            if not (fits and same_layout(data.observation_space, observation_space)):
                raise InputError(
                    f"The data set has {data.observation_space} and {data.action_space}, but the "
                    f"agent was made for {observation_space} and {action_space}. Make an agent for "
                    "its environment."
                )
            _check_for_jpeg(data, features)
            data = data.iterate_episodes()
        if isinstance(data, Mapping) or not isinstance(data, Iterable):
            raise InputError(
                f"The data is {short(repr(data))}, expected a table, a Minari data set or a list "
                f"of episodes. {_FORMS}"
            )
        self.episodes: list[Episode] = []
        for index, logged in enumerate(data):
            try:
                columns = _columns(logged, observation_space)
                self.episodes.append(_episode(columns, features, limit_key))
            except InputError as error:
                raise unusable(self.describe(index), error) from error

    def describe(self, index: int) -> str:
        return f"Logged episode {index} (from 0)"


def unusable(episode: str, cause: InputError) -> InputError:
    """Return the error for a log, given the description of an episode that does not fit."""
    return InputError(f"{episode} cannot be used, so nothing was learned. {cause}")


def _check_for_jpeg(data: Any, features: FeatureMap) -> None:
    """Warn if Minari has compressed the pictures lossily, or raise if the agent has a table."""
    if not getattr(getattr(data, "storage", None), "jpeg_encoding", False):
        return
    from minari.dataset.minari_storage import is_image_space

    if any(map(is_image_space, [*leaves(data.observation_space), *leaves(data.action_space)])):
        cause = "Minari has stored this data set's pictures as JPEG, which changes their numbers"
        remedy = "Record it with jpeg_encoding=False."
        if isinstance(features, Tabular):
            raise InputError(f"{cause}, so a table would never meet a logged state. {remedy}")
        warnings.warn(f"{cause}, and so their features. {remedy}", AssumptionWarning, stacklevel=5)


class _LoggedPolicy(Policy):
    """Takes a log's actions, so that a `Rollout` checks and encodes it like a played episode."""

    def __init__(self, actions: Sequence[Any], action_set: ActionSet, infos: list[dict]) -> None:
        self.actions = actions
        self.action_set = action_set
        self.infos = infos

    def choose(self, state: State, step: int) -> Tensor:
        action = self.action_set.from_env(self.actions[step], state)
        if CONSTRAINTS in self.infos[step]:
            nearest = self.action_set.project(action, state)
            # A log may have rounded an action that lay on a constraint to float32.
            if not (self.action_set.allows(state, action) and nearest.allclose(action, atol=1e-6)):
                raise InputError(
                    f"Its action {short(self.actions[step])} at step {step} breaks that state's "
                    "constraints. Leave out the episodes that do."
                )
        return action


def _columns(logged: Any, space: spaces.Space) -> Mapping[str, Any]:
    """Return an episode as a dict of columns, from a dict, Minari's episode or a list of steps."""
    if hasattr(logged, "observations"):
        fields = ("observations", "actions", "rewards", "terminations", "truncations", "infos")
        return {name: getattr(logged, name) for name in fields if hasattr(logged, name)}
    if isinstance(logged, Mapping):
        return logged
    steps = list(logged) if isinstance(logged, Iterable) else []
    if not steps or not all(isinstance(s, Sequence) and len(s) in (5, 6, 7) for s in steps):
        raise InputError(f"It is {short(repr(logged))}. {_FORMS}")
    names = ("observations", "actions", "rewards", "next", "terminations", "truncations", "infos")
    columns = dict(zip(names, map(list, zip(*steps, strict=False)), strict=False))
    starts = columns["observations"]
    ends = columns.pop("next")
    for step in range(1, len(steps)):
        if freeze(_element(space, starts[step])) != freeze(_element(space, ends[step - 1])):
            raise InputError(f"Its step {step} does not start where the one before led. {_FORMS}")
    return columns | {"observations": [starts[0], *ends]}


def _episode(columns: Mapping[str, Any], features: FeatureMap, limit_key: str | None) -> Episode:
    """Check an episode's columns, and replay them through a `Rollout`."""
    if missing := {"observations", "actions", "rewards", "terminations"} - columns.keys():
        raise InputError(f"It lacks {' and '.join(sorted(missing))}. {_FORMS}")
    space = features.observation_space
    action_set = features.actions
    bounded = not isinstance(action_set, OfferedActions)
    observations = [_element(space, each) for each in _rows(columns["observations"], space)]
    actions = [
        _element(action_set.space, each, "action", bounded)
        for each in _rows(columns["actions"], action_set.space)
    ]
    steps = len(actions)
    rewards = _rows(columns["rewards"])
    terminated = _rows(columns["terminations"])
    truncated = _rows(columns.get("truncations", [False] * steps))
    lengths = {len(observations) - 1, len(rewards), len(terminated), len(truncated)}
    if not steps or lengths != {steps}:
        raise InputError(
            f"It has {len(observations)} observations, {steps} actions, {len(rewards)} rewards, "
            f"{len(terminated)} terminations and {len(truncated)} truncations. {_FORMS}"
        )
    if not all(np.size(flag) == 1 and flag in (0, 1) for flag in (*terminated, *truncated)):
        raise InputError(f"Its terminations and truncations are not all True or False. {_FORMS}")
    if any(terminated[:-1]) or any(truncated[:-1]):
        raise InputError("It goes on after a step that ended it. Split it into episodes there.")
    infos = _infos(columns.get("infos"), steps, limit_key)
    policy = _LoggedPolicy(actions, action_set, infos)
    rollout = Rollout(features, steps, policy, observations[0], infos[0])
    for step, reward in enumerate(rewards):
        rollout.choose()
        rollout.take(observations[step + 1], reward, terminated[step], False, infos[step + 1])
    return rollout.episode


def _rows(column: Any, space: spaces.Space | None = None) -> list[Any]:
    """Return a column's entry for each step. Minari has a batch for each part of a space."""
    by_parts = (isinstance(space, spaces.Dict) and isinstance(column, Mapping)) or (
        isinstance(space, spaces.Tuple) and isinstance(column, tuple)
    )
    try:
        if space is not None and by_parts:
            return [structured(space, iter(row)) for row in zip(*parts(space, column), strict=True)]
        return list(on_host(column))
    except (TypeError, ValueError):
        raise InputError(f"{short(repr(column))} has no entry for each step. {_FORMS}") from None


def _element(
    space: spaces.Space, value: Any, name: str = "observation", bounded: bool = False
) -> Any:
    """Return a logged value in its space's own shapes, or raise if it is not in the space.

    A Box's bounds hold only if `bounded` is set, since observations often exceed them.
    """
    if any(isinstance(leaf, spaces.Text) for leaf in leaves(space)):
        value = _decoded(value)
    for leaf, part in zip(leaves(space), parts(space, value), strict=True):
        if not _is_in(leaf, part, bounded):
            raise InputError(
                f"The {name} {short(repr(part))} is not in {leaf}. Give data from the environment "
                "that the agent was made for."
            )
    return conform(space, value, rounded=bounded)


def _decoded(value: Any) -> Any:
    """Return the value with all bytes as text. HDF5, and so Minari, gives UTF-8 back as bytes."""
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            raise InputError(f"{short(repr(value))} is not UTF-8. Decode the texts.") from None
    if isinstance(value, Mapping):
        return {key: _decoded(each) for key, each in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind in "OS":
        return _decoded(value.tolist())
    if isinstance(value, list):
        return [_decoded(each) for each in value]
    if isinstance(value, tuple):
        return tuple(_decoded(each) for each in value)
    return value


def _is_in(leaf: spaces.Space, part: Any, bounded: bool) -> bool:
    try:
        part = conform(leaf, part, strict=isinstance(leaf, spaces.Text))
    except CONFORM_ERRORS:
        return False
    if not isinstance(leaf, ARRAY_SPACES):
        return True
    if isinstance(leaf, spaces.Box) and not bounded:
        return bool(np.isfinite(part).all())
    with np.errstate(invalid="ignore"):
        typed = np.asarray(part).astype(leaf.dtype)
    return (is_continuous(leaf) or np.array_equal(typed, part)) and typed in leaf


def _unbatched(batches: Any) -> list[Any]:
    """Return an entry for each step. Minari keeps a dict as one batch for each of its keys."""
    if not isinstance(batches, Mapping):
        return list(batches)
    columns = [_unbatched(each) for each in batches.values()]
    if len({len(column) for column in columns}) > 1:
        raise InputError(
            "Its infos have batches of different lengths. Give an entry for each step."
        )
    return [dict(zip(batches, row, strict=True)) for row in zip(*columns, strict=True)]


def _infos(logged: Any, steps: int, limit_key: str | None) -> list[dict[str, Any]]:
    """Return the mask, candidates, constraints and margin that each of the steps + 1 states had.

    `logged` is a list of infos or a dict of batches, with or without reset's.
    """
    names = (MASK, CANDIDATES, CONSTRAINTS, *filter(None, [limit_key]))
    if isinstance(logged, Mapping):
        logged = _unbatched({name: logged[name] for name in names if name in logged})
    infos = [] if logged is None else list(logged)
    if len(infos) not in (0, steps, steps + 1) or not all(isinstance(i, Mapping) for i in infos):
        raise InputError(f"It has {len(infos)} infos for {steps} steps. Give a dict for each step.")
    kept = [{name: _decoded(info[name]) for name in names if name in info} for info in infos]
    return [{}] * (steps + 1 - len(kept)) + kept
