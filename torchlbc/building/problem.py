"""What is known of a task before any learning."""

import itertools
import math
from collections.abc import Mapping, Sequence, Sized
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import gymnasium as gym
import torch

from torchlbc.building.probe import MAX_ENTRIES, Probe, with_floats
from torchlbc.envs.attributes import indexed_attribute
from torchlbc.envs.conventions import (
    only_describes_spaces,
    own_horizon,
    reset,
    shortest_limit,
    snapshot,
)
from torchlbc.envs.declared import declared_actions
from torchlbc.experience.rollout import RandomPolicy, played
from torchlbc.features.embeddings.action_linear import Product
from torchlbc.spaces.actions import (
    ActionSet,
    Factored,
    FiniteActions,
    Offered,
    OfferedActions,
    OfferedTexts,
    action_set,
    joined_mask,
)
from torchlbc.spaces.info_keys import CANDIDATES, MASK
from torchlbc.spaces.pictures import has_pictures, is_picture
from torchlbc.spaces.structure import entry_bounds, is_continuous, is_numeric, leaves, without_mask

# A walk through offered lists takes at most this many steps.
_WALK_STEPS = 40
# Offered lists are compared between this many walks.
_WALKS = 4
# Lists are part of the state if two walks' lists differ in more than this share of their items.
_MIN_DIFFERENCE = 0.25


class Problem:
    """A task's spaces, and what its environment reveals. It is reset only when a question needs it.

    Args:
        spaces: The observation space and the action space.
        items: The actions' embeddings, where there is no environment to give them.
        env: The environment, or None when a checkpoint is being opened.
        horizon: The horizon that the user gave, if any.
    """

    def __init__(
        self,
        spaces: Sequence[gym.Space],
        items: Any = None,
        env: Any = None,
        horizon: int | None = None,
    ) -> None:
        self.observations, self._action_space = spaces
        self.env = env
        self._items = items
        self._constraints_vary = False
        #: The most steps in an episode, if the user or the environment says. No walk is longer.
        self.horizon = shortest_limit([horizon, None if env is None else own_horizon(env)])

    @classmethod
    def of(cls, env: gym.Env, constraints: Any = None, horizon: int | None = None) -> Self:
        """Describe an environment, with its own constraints and any further `constraints`."""
        problem = cls([env.observation_space, env.action_space], env=env, horizon=horizon)
        declared = declared_actions(env, constraints, lambda: problem._first_reset)
        problem._action_space, problem._constraints_vary = declared
        if problem.probe.has_undeclared_fractions:
            # With the declared integer type, features and exported files would truncate them.
            problem.observations = with_floats(problem.observations)
        return problem

    def entry_by_entry(self) -> Self:
        """Return the same problem with its `factored` spaces."""
        problem = type(self)(self.factored, env=self.env, horizon=self.horizon)
        problem._constraints_vary = self._constraints_vary
        return problem

    @property
    def constraints_vary(self) -> bool:
        """Whether the constraints or the action space have changed in any step so far."""
        return self._constraints_vary or not self.actions.fits(self.env.action_space)

    @cached_property
    def actions(self) -> ActionSet:
        """The action set. For a Box it takes one reset to tell whether actions come as lists."""
        space = self._action_space
        offered = None
        if self.env is not None and isinstance(space, gym.spaces.Box):
            offered = self.env.metadata.get(CANDIDATES)
            if offered is None:
                offered = self._first_info.get(CANDIDATES) is not None
        return action_set(Offered(space) if offered else space)

    @property
    def spaces(self) -> tuple[gym.Space, gym.Space]:
        """The observation space and the action space, as a feature map takes them."""
        return self.observations, self.actions.declared

    @property
    def factored(self) -> tuple[gym.Space, gym.Space]:
        """The same spaces, with finite actions taken entry by entry and not listed whole."""
        if isinstance(self.actions, FiniteActions):
            return self.observations, Factored(self.actions.space)
        return self.spaces

    @cached_property
    def items(self) -> Any:
        """The environment's embeddings (A, m) of its actions, or None."""
        return self._items if self.env is None else indexed_attribute(self.env, "item_embeddings")

    @cached_property
    def feature_table(self) -> Any:
        """The environment's own features (S, A, d), or None."""
        return None if self.env is None else indexed_attribute(self.env, "feature_table", True)

    @cached_property
    def declared_kind(self) -> str | None:
        """The kind of features in the environment's metadata, unless a wrapper has spoilt it."""
        env = self.env
        kind = None if env is None else env.metadata.get("features")
        if kind is None or env is env.unwrapped:
            return kind
        space = self.observations
        is_vector = isinstance(space, gym.spaces.Box) and is_continuous(space)
        is_finite = self.actions.count > 0
        match kind:
            case "table":
                fits = self.feature_table is not None
            case "action_embedding":
                fits = self.items is not None and space.shape is not None
            case "linear":
                fits = is_vector or space == env.unwrapped.observation_space
            case "quadratic":
                fits = is_vector and not is_finite
            case _:
                fits = is_finite or env.action_space == env.unwrapped.action_space
        return kind if fits else None

    @cached_property
    def probe(self) -> Probe:
        """What random play shows about the observations."""
        return Probe(
            self.env, self.observations, self.actions, self.horizon, lambda: self._first_reset
        )

    @property
    def is_tabular(self) -> bool:
        """Whether a table suits the task, by the environment's word or else by the probe's."""
        if self.declared_kind:
            return self.declared_kind == "tabular"
        return self.actions.count > 0 and self.probe.discrete

    @property
    def is_numbered(self) -> bool:
        """Whether each observation is the number of a state."""
        return isinstance(self.observations, gym.spaces.Discrete)

    @property
    def entries(self) -> int:
        """How many numbers an observation has, without its action mask."""
        return len(entry_bounds(without_mask(self.observations))[0])

    @property
    def shows_pictures(self) -> bool:
        """Whether the observations have pictures, and beside them at most a few numbers."""
        others = [each for each in leaves(without_mask(self.observations)) if not is_picture(each)]
        return (
            has_pictures(self.observations)
            and all(map(is_numeric, others))
            and sum(math.prod(each.shape or ()) for each in others) <= MAX_ENTRIES
        )

    @property
    def offers_actions(self) -> bool:
        """Whether each step offers its own list of actions, as vectors or as texts."""
        return isinstance(self.actions, OfferedActions)

    @property
    def offers_texts(self) -> bool:
        """Whether each step offers its own list of text commands."""
        return isinstance(self.actions, OfferedTexts)

    @property
    def has_masks(self) -> bool:
        """Whether the first reset reports which actions are allowed, even if all of them are."""
        if not self.actions.mask_size:
            return False
        return any(self._first_info.get(key) is not None for key in (MASK, CANDIDATES))

    @property
    def masks_whole_actions(self) -> bool:
        """Whether the first mask has a flag for each combination of entries, not for each value."""
        actions = self.actions
        if not isinstance(actions, FiniteActions) or len(actions.sizes) < 2:
            return False
        if not self._first_reset:
            return False
        observation, info = self._first_reset
        mask = info.get(MASK, observation.get(MASK) if isinstance(observation, Mapping) else None)
        return mask is not None and joined_mask(actions.space, mask).size != sum(actions.sizes)

    @property
    def first_list_length(self) -> int:
        """How many actions the first reset offers, or 0 if it gives no list."""
        listed = self._first_info.get(CANDIDATES)
        return len(listed) if isinstance(listed, Sized) else 0

    @cached_property
    def lists_are_state(self) -> bool:
        """Whether the offered list depends on earlier choices in a way that the observation hides.

        Such a list is the work that is left to do, as in scheduling, and not a fresh random draw.
        """
        if not self.first_list_length or None in (leaf.shape for leaf in leaves(self.observations)):
            return False
        walks = [self._walk_through_lists(seed) for seed in range(_WALKS)]
        if walks[0] != self._walk_through_lists(0):  # The lists are random, whatever the seed.
            return False
        # In a long list of work, a walk makes only the first few of an episode's choices.
        choices = min(self.first_list_length, self.horizon or math.inf)
        threshold = _MIN_DIFFERENCE * _WALK_STEPS / max(_WALK_STEPS, choices)
        continuous = is_continuous(self.observations)
        for first, second in itertools.combinations(walks, 2):
            for (seen, items), (other_seen, other_items) in zip(first, second, strict=False):
                differ = len(items ^ other_items) > threshold * len(items | other_items)
                if differ and (continuous or seen == other_seen):
                    return True
        return False

    def _walk_through_lists(self, seed: int) -> list[tuple[bytes, set[bytes]]]:
        """Return the observation and the offered items at each step of one random walk.

        Every walk has the same start, and `seed` decides only its choices.
        """
        features = Product(*self.spaces)
        policy = RandomPolicy(features.actions, torch.Generator().manual_seed(seed))
        length = min(_WALK_STEPS, self.horizon or _WALK_STEPS)
        with suppress(NotImplementedError):
            states = filter(None, played(self.env, 0, features, length, policy).states)
            return [
                (bytes(state.code.numpy()), set(map(bytes, state.allowed.numpy())))
                for state in states
                if state.allowed is not None
            ]
        return []

    @cached_property
    def _first_reset(self) -> tuple[Any, dict[str, Any]] | None:
        """The result of `reset(seed=0)`, or None if the environment only describes its spaces."""
        if self.env is None or only_describes_spaces(self.env):
            return None
        with suppress(NotImplementedError):
            observation, info = reset(self.env, 0)
            return snapshot(observation), info
        return None

    @property
    def _first_info(self) -> dict[str, Any]:
        return self._first_reset[1] if self._first_reset else {}
