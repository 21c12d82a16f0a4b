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
from torchlbc.spaces.actions import State
from torchlbc.spaces.kinds import action_set
from torchlbc.spaces.offers import OfferedTexts
from torchlbc.support.hashing import hash64

_MOST_COMMANDS = 10**5


class CommandTable(Tabular):
    """A state's *menu* is all that it has offered, and a command's *slot* is its place there.

    Slots are the table's actions, and `width` grows to the longest menu. Outside the table a
    command is known by a hash, which needs no state.
    """

    plain = ("width", *Tabular.plain, "packed_menus")

    def _first_width(self) -> int:
        self.menus: list[list[str]] = []
        return 1

    @property
    def packed_menus(self) -> tuple[list[str], list[list[int]]]:
        """Each command once, and the menus as its numbers."""
        numbers: dict[str, int] = {}
        menus = [[numbers.setdefault(each, len(numbers)) for each in menu] for menu in self.menus]
        return list(numbers), menus

    @packed_menus.setter
    def packed_menus(self, packed: tuple[list[str], list[list[int]]]) -> None:
        self.menus = [[packed[0][number] for number in menu] for menu in packed[1]]

    def encode_actions(self, values: Any, count: int | None = None) -> Tensor:
        if len(values) > _MOST_COMMANDS:
            raise InputError(
                f"A step offers {len(values):,} commands, and a table, which tries each in turn, "
                f"takes at most {_MOST_COMMANDS:,}. Offer fewer, or list them in features.file."
            )
        return torch.tensor([_hash(each) for each in values], device=self.device)

    def action_name(self, state: int, action: int) -> str:
        return self.menus[state][action]

    def named_actions(self, states: Sequence[int]) -> tuple[np.ndarray, Sequence[str]]:
        numbers, actions = {"": 0}, np.zeros((len(states), self.width), dtype=np.int64)
        for row, menu in zip(actions, (self.menus[state] for state in states), strict=True):
            row[: len(menu)] = [numbers.setdefault(each, len(numbers)) for each in menu]
        return actions, list(numbers)

    def choices(self, state: State) -> tuple[Sequence[str], Sequence[int]]:
        offer = state.offer or ()
        return offer, slots_in(list(self.menu(state.code)), offer)

    def menu(self, code: Hashable) -> list[str]:
        return self.menus[self.number(code)] if self.knows(code) else []

    def widen(self, width: int) -> None:
        self.allowed = torch.nn.functional.pad(self.allowed, (0, width - self.width))
        self.width, self.dim = width, len(self.allowed) * width
        self.revise()

    def register(self, states: Sequence[State]) -> list[Hashable]:
        """Each state's `offer` is its new menu, all of which a plan may count on."""
        menus = {state.code: list(state.offer or ()) for state in states}
        super().register([State(code, torch.arange(len(menu))) for code, menu in menus.items()])
        self.menus += [[] for _ in range(len(self.allowed) - len(self.menus))]
        for code, menu in menus.items():
            self.menus[self.number(code)] = list(map(sys.intern, menu))
        return []


def slots_in(menu: list[str], offer: Sequence[str]) -> list[int]:
    """The slot of each offered command. New ones are added to the menu."""
    slots = {command: slot for slot, command in enumerate(menu)}
    found = [slots.setdefault(command, len(slots)) for command in offer]
    menu[:] = slots
    return found


_hash = functools.lru_cache(maxsize=2**16)(hash64)


def table_for(observations: spaces.Space, actions: spaces.Space) -> Tabular:
    texts = isinstance(action_set(actions), OfferedTexts)
    return (CommandTable if texts else Tabular)(observations, actions)
