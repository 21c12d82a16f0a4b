"""Playing an environment at random, as briefly as it takes to tell whether a table suits it."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from torchlbc.building.discreteness import (
    FEW_STATES,
    FEW_VALUES,
    Evidence,
    Walk,
    lattice_size,
    resolution_of,
)
from torchlbc.envs.conventions import reset, snapshot
from torchlbc.errors import InputError
from torchlbc.experience.rollout import Episode, RandomPolicy, played
from torchlbc.features.base import FeatureMap
from torchlbc.features.tables.commands import CommandTable
from torchlbc.features.tables.keys import has_fraction, leaves_of, numbers_in
from torchlbc.spaces.actions import ActionSet, OfferedTexts
from torchlbc.spaces.codec import ObservationCodec
from torchlbc.spaces.feasible.layout import MAX_CHOICE_VALUES
from torchlbc.spaces.info_keys import MASK
from torchlbc.spaces.pictures import has_pictures
from torchlbc.spaces.structure import (
    count_of,
    entry_bounds,
    is_continuous,
    is_numeric,
    leaves,
    stated_bounds,
    without_mask,
)
from torchlbc.support.hashing import hash64

#: Smooth features take observations of at most this many entries, unless those are pictures.
MAX_ENTRIES = 512
#: No learner for continuous observations takes a choice among more actions than this.
MAX_SMOOTH_CHOICES = 2048
# This many resets tell whether the environment has one start or several.
_STARTS = 8
# An entry that is new at each of this many resets has more than a few dozen values.
_DISTINCT_STARTS = 24
# Whether states recur is judged on at most this many steps in all.
_MAX_STEPS = 256
# Those steps are spread over at most this many random walks.
_MAX_WALKS = 32
# A walk from the only start takes at most this many steps, and so does the first walk of any task.
_LONG_WALK = 32
# With several starts a walk takes at most this many steps, so that the walks meet many starts.
_SHORT_WALK = 8
# Pictures are slow to render, so they are judged on only this many steps.
_PICTURE_STEPS = 40
# Pictures recur if at least this share of the steps come back to a picture seen before.
_MIN_REVISITS = 0.25


class Probe:
    """Resets and steps an environment only when a question needs it, always with the same seeds.

    Args:
        env: The environment, or None.
        space: Its observation space.
        actions: Its action set.
        horizon: The most steps that an episode may take, if that is known.
        first_reset: Returns the result of `reset(seed=0)`, or None if it cannot be reset.
    """

    def __init__(
        self,
        env: Any,
        space: spaces.Space,
        actions: ActionSet,
        horizon: int | None,
        first_reset: Callable[[], Any],
    ) -> None:
        self.env = env
        self.space = space
        self.actions = actions
        self.horizon = horizon
        self._first_reset = first_reset
        self._state_space = without_mask(space)
        #: Every observation that has been seen so far.
        self._seen: list[Any] = []

    @cached_property
    def starts(self) -> list[Any]:
        """The observations of a few resets, or none if the environment cannot be reset."""
        if not (first := self._first_reset()):
            return []
        self._seen.append(first[0])
        return [first[0], *self._resets(range(1, _STARTS))]

    @cached_property
    def discrete(self) -> bool:
        """Whether the observations suit a table, however their numbers are written."""
        space = self._state_space
        # No function approximator takes these, so a table need only be possible, not the best.
        table_only = (
            not is_numeric(self.space)
            or len(entry_bounds(space)[0]) > MAX_ENTRIES
            or isinstance(self.actions, OfferedTexts)
            or self.actions.largest_choice > MAX_SMOOTH_CHOICES
        )
        settled_by_space = table_only or has_pictures(space) or _is_small(space)
        if settled_by_space and not self._may_be_fractional:
            return True
        if not self.starts:
            return not is_continuous(space) and not _declares_quantities(space)
        if has_pictures(space):
            return _on_one_lattice(self.starts) and _on_one_lattice([*self.starts, *self._pictures])
        if self._starts_are_continuous():
            return False
        walks = _as_walks(self._walks)
        if not any((walk.rows != walks[0].rows[0]).any() for walk in walks):
            return self._guess_discrete()
        evidence = Evidence(walks)
        return evidence.countable if table_only else evidence.suits_a_table

    @property
    def pictures_recur(self) -> bool:
        """Whether there is one start, or a random walk keeps returning to the same pictures."""
        if self._has_one_start:
            return True
        distinct = set(map(_numbers_key, self._pictures))
        return len(distinct) <= (1 - _MIN_REVISITS) * len(self._pictures)

    @property
    def has_met_fractions(self) -> bool:
        """Whether any observation so far has held a fraction. Asking this takes no steps."""
        return any(map(has_fraction, self._seen))

    @property
    def has_undeclared_fractions(self) -> bool:
        """Whether the observations hold fractions although their space is of whole numbers."""
        if is_continuous(self.space) or not self._may_be_fractional:
            return False
        return any(map(has_fraction, self.starts)) or (bool(self._walks) and self.has_met_fractions)

    @property
    def resolution(self) -> list[float] | None:
        """The step (k,) to which a table must round each entry, or None if none needs it."""
        if not (is_numeric(self.space) and self.has_met_fractions):
            return None
        codec = ObservationCodec(self.space)
        try:
            rows = np.stack([codec.flatten(each).numpy() for each in self._seen])
        except InputError:  # A table also takes observations that do not fit their space.
            return None
        resolution = resolution_of(rows)
        return resolution.tolist() if resolution.any() else None

    @cached_property
    def _walks(self) -> list[Episode]:
        """The random walks by which observations that are not pictures are judged."""
        length = _LONG_WALK if self._has_one_start else _SHORT_WALK
        return self._random_episodes(_MAX_STEPS, [_LONG_WALK, *[length] * (_MAX_WALKS - 1)])

    @cached_property
    def _pictures(self) -> list[Any]:
        """The observations after each step of the few that pictures are judged on."""
        episodes = self._random_episodes(_PICTURE_STEPS, itertools.repeat(_PICTURE_STEPS))
        return [each for episode in episodes for each in episode.observations[1:]]

    def _resets(self, seeds: range) -> list[Any]:
        observations = [snapshot(reset(self.env, seed)[0]) for seed in seeds]
        self._seen += observations
        return observations

    def _random_episodes(self, steps: int, lengths: Iterable[int]) -> list[Episode]:
        """Play random episodes of at most these `lengths`, until they total `steps` steps.

        The list is empty if the environment cannot be stepped.
        """
        kind = CommandTable if isinstance(self.actions, OfferedTexts) else _Featureless
        features = kind(self.space, self.actions.declared)
        policy = RandomPolicy(features.actions, torch.Generator().manual_seed(0))
        episodes = []
        with suppress(NotImplementedError):
            for seed, length in enumerate(lengths):
                limit = min(steps, length, self.horizon or length)
                episodes.append(played(self.env, seed, features, limit, policy))
                self._seen += _nonterminal(episodes[-1])
                steps -= len(episodes[-1].rewards)
                if not steps:
                    break
        return episodes

    @property
    def _may_be_fractional(self) -> bool:
        """Whether the space or the first observation has a floating-point type."""
        if is_continuous(self.space):
            return True
        has_boxes = any(isinstance(leaf, spaces.Box) for leaf in leaves(self._state_space))
        first = self._first_reset() if has_boxes else None
        return bool(first and any(np.asarray(x).dtype.kind == "f" for x in leaves_of(first[0])))

    @property
    def _has_one_start(self) -> bool:
        return len(set(map(_numbers_key, self.starts))) <= 1

    def _starts_are_continuous(self) -> bool:
        """Tell whether an entry is new at every reset and on no lattice, which saves the walks."""
        if not (self.has_met_fractions and _entries_without_repeats(self.starts)):
            return False
        starts = [*self.starts, *self._resets(range(_STARTS, _DISTINCT_STARTS))]
        return math.inf in map(lattice_size, _entries_without_repeats(starts))

    def _guess_discrete(self) -> bool:
        """Guess from the types and the starts, where no step has changed the observation."""
        if self._may_be_fractional:
            # All zeros are more likely a physical system at rest.
            return not self.has_met_fractions and bool(_rows(self.starts).any())
        return bool(self._walks) or not _declares_quantities(self._state_space)


def _numbers_key(observation: Any) -> bytes:
    return numbers_in(observation).tobytes()


class _Featureless(FeatureMap):
    """A feature map that reads only masks, which is all that a random policy needs."""

    def encode(self, observation: Any) -> None:
        return None


def _nonterminal(episode: Episode) -> list[Any]:
    """Return an episode's observations without a terminal one, which may be meaningless."""
    return episode.observations if episode.states[-1] else episode.observations[:-1]


def _rows(observations: list[Any]) -> np.ndarray:
    """Return the numbers (n, k) in some observations, without masks and padded with zeros."""
    numbers = [numbers_in(_without_mask(each)) for each in observations]
    width = max(map(len, numbers), default=0)
    rows = np.array([np.pad(each, (0, width - len(each))) for each in numbers])
    return np.nan_to_num(rows, posinf=0, neginf=0)


def _without_mask(observation: Any) -> Any:
    if not isinstance(observation, Mapping):
        return observation
    return {key: part for key, part in observation.items() if key != MASK}


def _entries_without_repeats(observations: list[Any]) -> list[np.ndarray]:
    return [each for each in _rows(observations).T if len(set(each)) == len(observations)]


def _as_walks(episodes: list[Episode]) -> list[Walk]:
    rows = _rows([each for episode in episodes for each in _nonterminal(episode)])
    ends = np.cumsum([len(_nonterminal(episode)) for episode in episodes], dtype=int)
    return [
        Walk(own, np.array(list(map(hash64, episode.actions))), np.array(episode.rewards))
        for own, episode in zip(np.split(rows, ends), episodes, strict=False)
    ]


def _on_one_lattice(observations: list[Any]) -> bool:
    """Tell whether all their numbers are evenly spaced, as a picture's bytes are in any unit."""
    return math.isfinite(lattice_size(_rows(observations)))


def _is_small(space: spaces.Space) -> bool:
    """Tell whether a space of whole numbers suits a table, whatever the environment does in it."""
    low, high = entry_bounds(space)
    return count_of(space) <= FEW_STATES or bool((high - low < FEW_VALUES).all())


def _declares_quantities(space: spaces.Space) -> bool:
    """Tell whether most entries are in a Box whose stated bounds span more values than a byte."""
    wide = []
    for leaf in leaves(space):
        low, high = stated_bounds(leaf)
        widths = (high - low).nan_to_num(posinf=0)
        wide += ((widths >= MAX_CHOICE_VALUES) & isinstance(leaf, spaces.Box)).tolist()
    return 2 * sum(wide) > len(wide)


def with_floats(space: spaces.Space) -> spaces.Space:
    """Return the same space with float64 in each of its boxes."""
    if isinstance(space, spaces.Dict):
        parts = [(key, part if key == MASK else with_floats(part)) for key, part in space.items()]
        return spaces.Dict(parts)
    if isinstance(space, spaces.Tuple):
        return spaces.Tuple(map(with_floats, space))
    if not isinstance(space, spaces.Box):
        return space
    low, high = (bound.numpy().reshape(space.shape) for bound in stated_bounds(space))
    return spaces.Box(low, high, dtype=np.float64)
