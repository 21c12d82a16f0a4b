"""`act` and `predict` through the policy's module, so that a batch is one pass."""

import copy
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchlbc.deploying.choice import computing, decider_for
from torchlbc.deploying.decider import Decider, Inputs, Situation
from torchlbc.deploying.module import space_read_by
from torchlbc.errors import InputError
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.base import Learner
from torchlbc.spaces.actions import ActionSet, State
from torchlbc.spaces.elements import is_batch
from torchlbc.spaces.layout import (
    MASK,
    ObservationCodec,
    is_continuous,
    leaves,
    on_host,
    parts,
    structured,
)
from torchlbc.spaces.offers import OfferedActions

_NUMBERS_PER_PASS = 2**24


class Batches:
    """Serves a learner as it is after some `episodes`. `signatures` are as for `decider_for`."""

    def __init__(self, learner: Learner, episodes: int, signatures: Callable[[], Tensor]) -> None:
        self.learner, self.episodes, self.signatures = learner, episodes, signatures
        self.features, self.actions = learner.features, learner.features.actions
        self.table = isinstance(self.features, Tabular)
        self.offered = isinstance(self.actions, OfferedActions)
        self._deciders: dict[bool, Decider | None] = {}

    @functools.cached_property
    def for_one(self) -> Decider | None:
        """None where one state is looked up faster, or has a list or a memory of its own."""
        decider = None if self.table or self.offered else self._decider(masked=False)
        return None if decider is None or decider.memory_size else decider

    @torch.no_grad()
    def one(self, state: State, step: int) -> Any:
        assert self.for_one is not None
        flags = None if state.allowed is None else self.actions.flags(state.allowed[None])
        now = Situation(state.code[None], self.actions.index(step)[None], flags)
        return self.actions.to_env(self.for_one(now)[0])

    def read(
        self, observations: Any, masks: Any, candidates: Any
    ) -> tuple[Decider, Situation] | None:
        """A batch's decider and its states, without steps and memory. None if it must go row by
        row, which is also how its faults are named."""
        space = self.features.observation_space
        if isinstance(observations, list) or not is_batch(space, observations):
            return None
        count = len(next(parts(space, observations)))
        if masks is None and isinstance(observations, Mapping):
            masks = observations.get(MASK)
            if isinstance(masks, Mapping | tuple):  # These are batches for each entry, not rows.
                return None
        lists = [None] * count if candidates is None else candidates
        if not count or len(lists) != count or self.offered == (candidates is None):
            return None
        # Writing a table out is not worth it for one row.
        if self.table and (count == 1 or not _is_as_declared(space, observations)):
            return None
        if (decider := self._decider(self.table and masks is not None)) is None:
            return None
        try:
            rows = ObservationCodec(space_read_by(decider, self.features)).flatten_batch(
                observations
            )
        except InputError:
            return None
        now = Situation(decider.codes_of(rows.to(self.features.device)))
        return decider, self._with_choices(now, masks, lists)

    @torch.no_grad()
    def many(self, decider: Decider, now: Situation) -> tuple[Any, Tensor | None]:
        """A batch of actions in NumPy arrays, and the next memory."""
        listed = 1 if now.offers is None else now.offers.shape[1] * self.features.dim
        size, action_set = max(1, _NUMBERS_PER_PASS // (decider.numbers + listed)), self.actions

        def part(at: int) -> Situation:
            return tree_map_only(Tensor, operator.itemgetter(slice(at, at + size)), now)

        passes = [now] if len(now.codes) <= size else map(part, range(0, len(now.codes), size))
        chosen = torch.cat([*map(decider, passes)])
        values = zip(
            parts(action_set.space, action_set.values(chosen)), action_set.leaves, strict=True
        )
        actions = structured(
            action_set.space, (on_host(x).astype(leaf.dtype) for x, leaf in values)
        )
        return actions, None if now.memory is None else decider.remembered(now, chosen)

    def _decider(self, masked: bool) -> Decider | None:
        if masked not in self._deciders:
            self._deciders[masked] = self._built(Inputs(True, masked, self.offered))
        return self._deciders[masked]

    def _built(self, inputs: Inputs) -> Decider | None:
        learner, features = self.learner, self.features
        # lsvi goes row by row where it memoises each discrete state's action, or must look up the
        # step at which a state was tried.
        memoised = not (self.offered or is_continuous(features.observation_space))
        by_step = learner.recipe.layers > 1 and not features.actions.continuous
        try:
            if self.table:
                decider = decider_for(learner, self.episodes, inputs, self.signatures)
                # Moving it in place would move the net that it shares with the learner.
                return copy.deepcopy(decider).to(features.device)
            if learner.name == "lsvi" and (memoised or by_step):
                return None
            decider = computing(learner, self.episodes, inputs).to(features.device)
        except InputError:  # It cannot be made of tensor operations.
            return None
        return decider if decider.numbers <= _NUMBERS_PER_PASS else None

    def _with_choices(self, now: Situation, masks: Any, lists: Sequence[Any]) -> Situation:
        if masks is None and not self.offered:
            return now
        action_set = self.actions
        rows = mask_rows(action_set, masks, len(lists))
        states = [
            action_set.state(None, *each, action_set.from_values)
            for each in zip(rows, lists, strict=True)
        ]
        if not self.offered:
            return now._replace(
                flags=torch.stack([action_set.flags(each.allowed) for each in states])
            )
        for state in states:
            action_set.require_choice(state, "in the batch")
        items = [each.allowed for each in states if each.allowed is not None]
        offers = nn.utils.rnn.pad_sequence(items, batch_first=True)
        lengths = offers.new_tensor(list(map(len, items)))
        flags = torch.arange(offers.shape[1], device=offers.device) < lengths[:, None]
        return now._replace(flags=flags, offers=offers)


def mask_rows(actions: ActionSet, masks: Any, count: int) -> list[Any]:
    """The mask of each of `count` observations, as `act` takes it."""
    if masks is None:
        return [None] * count
    if isinstance(masks, list | tuple) and masks and isinstance(masks[0], Mapping | tuple):
        return list(masks)
    masks, sizes = np.asarray(on_host(masks)), tuple(getattr(actions, "sizes", ()))
    # For two binary entries, only its axes tell a mask on combinations from one for each entry.
    has_axes = len(sizes) > 1 and masks.shape[-len(sizes) :] == sizes
    return list(masks.reshape(count, *(sizes if has_axes else [-1])))


def _is_as_declared(space: spaces.Space, batch: Any) -> bool:
    """Whether a table would neither round nor refuse any of it."""
    for leaf, part in zip(leaves(space), parts(space, batch), strict=True):
        if not isinstance(part, np.ndarray) or part.dtype != leaf.dtype:
            return False
        if isinstance(leaf, spaces.Discrete) and not (part.min() in leaf and part.max() in leaf):
            return False
    return True
