"""All transitions so far, each of which takes one embedding of memory and not d numbers."""

import math
from array import array
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchlbc.experience.columns import Steps
from torchlbc.features.embeddings.action_linear import Product
from torchlbc.learners.lsvi.dual.config import DualConstants
from torchlbc.learners.lsvi.dual.solver import Pairs
from torchlbc.spaces.actions import Slates, State, States
from torchlbc.support.stateful import Arrays, Stateful, view

# A row's next state is terminal, or allows every action, or has a list of its own.
_TERMINAL, _UNRESTRICTED, _LISTED = range(3)


class GrowingArray(Arrays):
    """An array (n, *shape) on the CPU, to which rows are appended in constant time."""

    arrays: ClassVar = {"numbers": "d"}
    numbers: array

    def __init__(self, *shape: int) -> None:
        super().__init__()
        self.shape = shape

    def __len__(self) -> int:
        return len(self.numbers) // math.prod(self.shape)

    def __getitem__(self, rows: np.ndarray) -> Tensor:
        return torch.from_numpy(view(self.numbers).reshape(-1, *self.shape)[rows]).double()

    def __setitem__(self, rows: np.ndarray | int, values: Tensor) -> None:
        view(self.numbers).reshape(-1, *self.shape)[rows] = values.cpu().numpy()

    def append(self, values: Tensor) -> None:
        self.numbers.frombytes(values.cpu().numpy().astype(self.numbers.typecode).tobytes())


class Embeddings(GrowingArray):
    """A `GrowingArray` in float32, which is all the precision that a net's outputs have."""

    arrays: ClassVar = {"numbers": "f"}


class DualMemory(Stateful):
    """Keeps every row's state, action and reward, and the next states of the most recent rows.

    Each row also has a target and a dual coefficient for each of the regression's `columns`. A row
    whose next state has been dropped keeps its last targets, so no reward is ever forgotten.
    """

    features: Product

    def __init__(self, features: Product, columns: int, constants: DualConstants) -> None:
        super().__init__()
        self.__dict__["features"] = features  # As a submodule they would be saved twice.
        self.list_length = constants.max_next_actions
        self.states = Embeddings(features.state_dim)
        self.next_states = Embeddings(features.state_dim)
        if features.embeds_offers:
            self.actions: GrowingArray = Embeddings(features.action_dim - 1)
            self.next_lists: GrowingArray = Embeddings(self.list_length, features.action_dim - 1)
        elif isinstance(features.actions, Slates):
            self.list_length += features.actions.space.size
            self.actions = GrowingArray(features.actions.space.size)
            self.next_lists = GrowingArray(self.list_length)
        else:
            self.actions = GrowingArray()
            self.next_lists = GrowingArray(self.list_length)
        self.next_kinds = GrowingArray()
        self.rewards = GrowingArray()
        #: For each row, 1 if the next row is of the same episode, and otherwise 0.
        self.continues = GrowingArray()
        #: For each episode, one of its rows at random, and the return that followed that row.
        self.sampled_returns = GrowingArray(2)
        self.targets = GrowingArray(columns)
        self.coefficients = GrowingArray(columns)
        numbers = features.state_dim + math.prod(self.next_lists.shape)
        #: How many rows' next states the ring buffer holds.
        self.capacity = max(1, constants.next_state_budget // numbers)

    def __len__(self) -> int:
        return len(self.rewards)

    def add(self, steps: Steps) -> None:
        """Append the steps of whole episodes. They get targets and coefficients when fitted."""
        self.states.append(steps.codes)
        self.actions.append(steps.actions)
        self.rewards.append(steps.rewards)
        self.continues.numbers.extend(step > 0 for step in [*steps.time_steps[1:], 0])

    def add_next_states(self, states: Sequence[State | None], weights: Tensor) -> None:
        """Store or replace the newest rows' next states. Weights Θ (p, m) cut their long lists."""
        for row, state in enumerate(states, len(self) - len(states)):
            code = torch.zeros(self.next_states.shape)
            listed = torch.zeros(self.next_lists.shape)
            # An environment need not offer a list after its last step.
            if state is None or (state.allowed is None and self.features.embeds_offers):
                kind = _TERMINAL
            elif state.allowed is None:
                kind = _UNRESTRICTED
                code = state.code
            else:
                kind = _LISTED
                code = state.code
                listed = self._shortlist(state.allowed, state.code @ weights)
            if row == len(self.next_kinds):
                self.next_kinds.append(torch.tensor(kind))
            for ring, value in ((self.next_states, code), (self.next_lists, listed)):
                if len(ring) == row < self.capacity:
                    ring.append(value)
                else:
                    ring[row % self.capacity] = value

    def _shortlist(self, allowed: Tensor, slope: Tensor) -> Tensor:
        """Return the `list_length` best of some actions, with repeats if there are fewer."""
        items = allowed if self.features.embeds_offers else self.features.items[allowed].double()
        order = (items @ slope[: items.shape[1]]).argsort(descending=True, stable=True)
        return allowed[order[torch.arange(self.list_length) % len(order)]]

    def pairs(self, rows: np.ndarray) -> Pairs:
        """Return the embeddings of some rows' states and actions."""
        device = self.features.device
        actions = self.actions[rows].to(device)
        item_of_row = torch.arange(len(rows), device=device)
        if actions.ndim == 1:
            actions, item_of_row = actions.long().unique(return_inverse=True)
        items = self.features.embed_actions(actions)
        return Pairs(self.states[rows].to(device), items, item_of_row)

    def successors(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, States]]:
        """Yield batches of those rows' stored next states, each with its positions among `rows`."""
        device = self.features.device
        kinds = self.next_kinds[rows].numpy()
        for kind in (_UNRESTRICTED, _LISTED):
            positions = np.flatnonzero((kinds == kind) & (rows >= len(self) - self.capacity))
            if not len(positions):
                continue
            slots = rows[positions] % self.capacity
            allowed = None
            if kind == _LISTED:
                allowed = self.next_lists[slots].to(device)
                allowed = allowed if self.features.embeds_offers else allowed.long()
            yield positions, States(self.next_states[slots].to(device), allowed)
