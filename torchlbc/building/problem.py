"""What is known of a task before any learning."""

import itertools
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import gymnasium as gym
import numpy as np
import torch

from torchlbc.envs.conventions import attribute, kept, reset, shortest, time_limit
from torchlbc.envs.labels import declared_constraints, labelled_array
from torchlbc.errors import InputError
from torchlbc.experience.rollout import RandomPolicy, played
from torchlbc.features.embeddings.action_linear import Product
from torchlbc.features.tables.commands import table_for
from torchlbc.features.tables.keys import has_fraction, leaves_of, numbers_in
from torchlbc.spaces.actions import ActionSet, FiniteActions, joined_mask
from torchlbc.spaces.combinations import Factored
from torchlbc.spaces.constraints import constraint_arrays
from torchlbc.spaces.kinds import action_set
from torchlbc.spaces.layout import MASK, is_continuous, leaves, without_mask
from torchlbc.spaces.offers import CANDIDATES, Offered
from torchlbc.spaces.slates import Slate

_STARTS = 8
# An entry is continuous if a random walk of this many steps gives it more than this many fractions.
_WALK, _MOST_FRACTIONS = 40, 10
# States recur if this share of its steps come to one that it has met.
_LEAST_RETURNS = 0.25
_OTHER_ITEMS = 0.25  # Lists are state if two walks' lists differ in over this share of their items.
_WALKS = range(4)  # The seeds of those walks.
_LONGEST_LIST = 256  # A longer one would make the net slow.


class Problem:
    """Spaces, and what their environment shows, if there is one. It is reset only when needed."""

    def __init__(self, both: Sequence[gym.Space], items: Any = None, env: Any = None) -> None:
        (self.observations, self._actions), self._items, self.env = both, items, env

    @classmethod
    def of(cls, env: gym.Env, constraints: Any = None) -> Self:
        """With these `constraints` on its actions, or else any that it declares."""
        actions = env.action_space
        if constraints is None:
            constraints = declared_constraints(env)
        if constraints is not None:
            if isinstance(actions, Slate) or env.metadata.get(CANDIDATES):
                raise InputError(
                    "Slates and offered lists take no constraints. Use a mask, or for a slate a "
                    "MultiBinary with a flag for each item, whose sum is a constraint too."
                )
            actions = Factored(actions, constraint_arrays(constraints))
        return cls([env.observation_space, actions], env=env)

    @property
    def factored(self) -> tuple[gym.Space, gym.Space]:
        """`spaces`, with the actions taken entry by entry."""
        if isinstance(self.actions, FiniteActions):
            return self.observations, Factored(self.actions.space)
        return self.spaces

    @cached_property
    def actions(self) -> ActionSet:
        """A Box takes one reset to tell whether its actions come as lists."""
        space, offered = self._actions, None
        if self.env is not None and isinstance(space, gym.spaces.Box):
            offered = self.env.metadata.get(CANDIDATES)
            if offered is None and self._first_reset:
                offered = self._first_reset[1].get(CANDIDATES) is not None
        return action_set(Offered(space) if offered else space)

    @property
    def spaces(self) -> tuple[gym.Space, gym.Space]:
        """The first arguments of a feature map."""
        return self.observations, self.actions.declared

    @property
    def masks_whole_actions(self) -> bool:
        """Whether the first mask has a flag for each combination of several entries."""
        actions, first = self.actions, self._first_reset
        if not (first and isinstance(actions, FiniteActions) and len(actions.sizes) > 1):
            return False
        mask = first[1].get(MASK, first[0].get(MASK) if isinstance(first[0], Mapping) else None)
        return mask is not None and joined_mask(actions.space, mask).size != sum(actions.sizes)

    @cached_property
    def items(self) -> Any:
        """The environment's embeddings (A, m) of its actions, or None."""
        return self._items if self.env is None else labelled_array(self.env, "item_embeddings")

    @cached_property
    def feature_table(self) -> Any:
        return None if self.env is None else labelled_array(self.env, "feature_table", True)

    @cached_property
    def declared_kind(self) -> str | None:
        """The features in the environment's metadata, unless its wrappers have left them unfit."""
        if (env := self.env) is None:
            return None
        kind, space, finite = (
            env.metadata.get("features"),
            self.observations,
            self.actions.count > 0,
        )
        if kind is None or env is env.unwrapped:
            return kind
        vector = isinstance(space, gym.spaces.Box) and is_continuous(space)
        match kind:
            case "table":
                fits = self.feature_table is not None
            case "action_embedding":
                fits = self.items is not None and space.shape is not None
            case "linear":
                fits = vector or space == env.unwrapped.observation_space
            case "quadratic":
                fits = vector and not finite
            case _:
                fits = finite or env.action_space == env.unwrapped.action_space
        return kind if fits else None

    @cached_property
    def starts(self) -> list[Any]:
        """The observations of a few resets, the same at every call; none if it cannot reset."""
        if self.env is None or not self._first_reset:
            return []
        return [self._first_reset[0], *(kept(reset(self.env, s)[0]) for s in range(1, _STARTS))]

    @cached_property
    def discrete(self) -> bool:
        """Whether observations take separate values. Their numbers decide that, not their type."""
        if not self._may_be_fractional:
            return True
        if not self.starts or any(map(has_fraction, self.starts)):
            return False
        # A physical system may start on whole numbers too, but it leaves them at once.
        walk = [numbers_in(each) for each in (*self.starts, *self.walk)]
        if len(set(map(len, walk))) > 1:
            return not any(map(has_fraction, self.walk))
        fractions = (np.unique(entry[entry % 1 != 0]) for entry in np.transpose(walk))
        return bool(np.any(walk)) and max(map(len, fractions)) <= _MOST_FRACTIONS

    @property
    def recurs(self) -> bool:
        """Whether a table could be of use: there is one start, or a random walk keeps returning."""
        if len(set(map(_numbers_key, self.starts))) <= 1:
            return True
        return len(set(map(_numbers_key, self.walk))) <= (1 - _LEAST_RETURNS) * len(self.walk)

    @property
    def seems_whole(self) -> bool:
        """Whether the observations are taken for discrete, and have shown no fraction yet."""
        return self.discrete and not any(map(has_fraction, vars(self).get("walk", ())))

    @cached_property
    def walk(self) -> list[Any]:
        """The observations of a few random steps; none if it cannot step."""
        seen: list[Any] = []
        table, seeds = table_for(*self.spaces), itertools.count()
        policy = RandomPolicy(table.actions, torch.Generator().manual_seed(0))
        with suppress(NotImplementedError):
            while (left := _WALK - len(seen)) > 0:
                length = shortest([left, attribute(self.env, "horizon"), time_limit(self.env)])
                seen += played(self.env, next(seeds), table, length or left, policy).observations[
                    1:
                ]
        return seen

    @cached_property
    def lists_are_state(self) -> bool:
        """Whether other choices from one start lead to other lists, where the observation does not
        show that. Such a list is the work that is left, and not a fresh draw."""
        first, arrays = self._first_reset, (leaf.shape for leaf in leaves(self.observations))
        listed = first[1].get(CANDIDATES) if first and None not in arrays else None
        if listed is None or not hasattr(listed, "__len__") or len(listed) > _LONGEST_LIST:
            return False
        walks, continuous = list(map(self._lists_met, _WALKS)), is_continuous(self.observations)
        if walks[0] != self._lists_met(_WALKS[0]):  # The lists are random, whatever the seed.
            return False
        return any(
            (continuous or here == there) and len(ours ^ theirs) > _OTHER_ITEMS * len(ours | theirs)
            for both in itertools.combinations(walks, 2)
            for (here, ours), (there, theirs) in zip(*both, strict=False)
        )

    def _lists_met(self, seed: int) -> list[tuple[bytes, set[bytes]]]:
        """The observation and the items at each step of a random walk from the first start."""
        features = Product(*self.spaces)
        policy = RandomPolicy(features.actions, torch.Generator().manual_seed(seed))
        length = shortest([_WALK, attribute(self.env, "horizon"), time_limit(self.env)]) or _WALK
        with suppress(NotImplementedError):
            states = filter(None, played(self.env, 0, features, length, policy).states)
            return [
                (bytes(state.code.numpy()), set(map(bytes, state.allowed.numpy())))
                for state in states
                if state.allowed is not None
            ]
        return []

    @property
    def _may_be_fractional(self) -> bool:
        if is_continuous(self.observations):
            return True
        boxes = (
            isinstance(leaf, gym.spaces.Box) for leaf in leaves(without_mask(self.observations))
        )
        first = self._first_reset if any(boxes) else None
        return bool(first and any(np.asarray(x).dtype.kind == "f" for x in leaves_of(first[0])))

    @cached_property
    def _first_reset(self) -> tuple[Any, dict[str, Any]] | None:
        """None for an environment that only describes its spaces."""
        if self.env is None or type(self.env.unwrapped).reset is gym.Env.reset:
            return None
        with suppress(NotImplementedError):
            observation, info = reset(self.env, 0)
            return kept(observation), info
        return None


def _numbers_key(observation: Any) -> bytes:
    return numbers_in(observation).tobytes()
