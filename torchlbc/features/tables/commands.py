"""A table for text actions, in which each state numbers the commands that it has offered."""

import functools
import sys
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.features.tables.tabular import Tabular
from torchlbc.spaces.actions import OfferedTexts, State, action_set
from torchlbc.support.hashing import hash64

# One step may offer at most this many commands.
_MAX_COMMANDS = 10**5


class CommandTable(Tabular):
    """Tabular features for text commands, where each state offers a list of its own.

    A state's *menu* lists every command that it has offered, and a command's *slot* is its index in
    that menu. Slots are the table's actions, and `width` grows to the longest menu. Episodes hold
    a hash of each command instead, which does not depend on the table.
    """

    plain = ("width", *Tabular.plain, "packed_menus")

    def __init__(self, observation_space: spaces.Space, action_space: spaces.Space) -> None:
        super().__init__(observation_space, action_space)
        self.menus: list[list[str]] = []

    def _first_width(self) -> int:
        return 1

    @property
    def packed_menus(self) -> tuple[list[str], list[list[int]]]:
        """A checkpoint stores each distinct command once, and the menus as indices of those."""
        numbers: dict[str, int] = {}
        menus = [[numbers.setdefault(each, len(numbers)) for each in menu] for menu in self.menus]
        return list(numbers), menus

    @packed_menus.setter
    def packed_menus(self, packed: tuple[list[str], list[list[int]]]) -> None:
        commands, menus = packed
        self.menus = [[commands[number] for number in menu] for menu in menus]

    def encode_actions(self, values: Any, count: int | None = None) -> Tensor:
        if len(values) > _MAX_COMMANDS:
            raise InputError(
                f"A step offers {len(values):,} commands, and a table, which tries each in turn, "
                f"takes at most {_MAX_COMMANDS:,}. Offer fewer, or list them in features.file."
            )
        return torch.tensor([_hash(each) for each in values], device=self.device)

    def action_name(self, state: int, action: int) -> str:
        return self.menus[state][action]

    def named_actions(self, states: Sequence[int]) -> tuple[np.ndarray, Sequence[str]]:
        numbers = {"": 0}  # The empty string pads short menus.
        actions = np.zeros((len(states), self.width), dtype=np.int64)
        for row, menu in zip(actions, (self.menus[state] for state in states), strict=True):
            row[: len(menu)] = [numbers.setdefault(each, len(numbers)) for each in menu]
        return actions, list(numbers)

    def choices(self, state: State) -> tuple[Sequence[str], Sequence[int]]:
        offer = state.offer or ()
        return offer, slots_in(list(self.menu(state.code)), offer)

    def menu(self, code: Hashable) -> list[str]:
        """Return the commands that this state has offered so far."""
        return self.menus[self.number(code)] if self.knows(code) else []

    def widen(self, width: int) -> None:
        """Make room for `width` commands in every state."""
        self.allowed = torch.nn.functional.pad(self.allowed, (0, width - self.width))
        self.width = width
        self.dim = len(self.allowed) * width
        self.revise()

    def register(self, states: Sequence[State]) -> list[Hashable]:
        """Store each state's `offer` as its whole menu, and allow every slot of it."""
        menus = {state.code: list(state.offer or ()) for state in states}
        super().register([State(code, torch.arange(len(menu))) for code, menu in menus.items()])
        self.menus += [[] for _ in range(len(self.allowed) - len(self.menus))]
        for code, menu in menus.items():
            self.menus[self.number(code)] = list(map(sys.intern, menu))
        return []


def slots_in(menu: list[str], offer: Sequence[str]) -> list[int]:
    """Return the slot of each offered command, and append new commands to `menu` in place."""
    slots = {command: slot for slot, command in enumerate(menu)}
    found = [slots.setdefault(command, len(slots)) for command in offer]
    menu[:] = slots
    return found


_hash = functools.lru_cache(maxsize=2**16)(hash64)


def table_for(observations: spaces.Space, actions: spaces.Space) -> Tabular:
    """Return an empty table of the class that suits the action space."""
    texts = isinstance(action_set(actions), OfferedTexts)
    return (CommandTable if texts else Tabular)(observations, actions)
