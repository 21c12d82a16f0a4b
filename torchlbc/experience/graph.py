"""The transitions of a table, as a graph."""

from array import array
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from torchlbc.experience.step_rewards import REWARD_PRECISION, StepRewards
from torchlbc.support.stateful import Arrays

#: What stands for the next state of a pair that terminates, is untried, or is untried and masked.
END, UNTRIED, FORBIDDEN = -1, -2, -3


class Graph(Arrays):
    """For each pair s·A + a: the state that it last led to, its mean reward and its visits.

    With `timing`, a pair whose reward differs from that of its `first_step` goes into `timed`.
    Once it has paid the same at another step, `first_step` holds the complement ~step instead.
    """

    arrays: ClassVar = {"successor": "i", "reward": "d", "visits": "i", "first_step": "i"}
    plain = ("tried", "untried")
    successor: array
    reward: array
    visits: array
    first_step: array

    def __init__(self, actions: int, timing: bool) -> None:
        super().__init__()
        self.actions, self.timing, self.timed = actions, timing, StepRewards()
        #: How many pairs have data, and how many allowed ones have none.
        self.tried = self.untried = 0

    @property
    def states(self) -> int:
        return len(self.successor) // self.actions

    @property
    def openness(self) -> float:
        """From 1 while tries keep opening new pairs, down to 0 as the last are swept up."""
        return min(1.0, 2 * self.untried / max(1, self.tried))

    def row(self, state: int) -> array:
        return self.successor[state * self.actions : (state + 1) * self.actions]

    def grow(self, states: int) -> None:
        pairs = states * self.actions - len(self.successor)
        for name, code in self.arrays.items():
            getattr(self, name).extend(array(code, [UNTRIED * (name == "successor")]) * pairs)
        self.untried += pairs

    def widen(self, actions: int) -> None:
        """Give every state places for more actions, which are not allowed yet."""
        for name in self.arrays:
            values, blank = getattr(self, name), FORBIDDEN * (name == "successor")
            old = np.array(values).reshape(-1, self.actions)
            new = np.pad(old, [(0, 0), (0, actions - self.actions)], constant_values=blank)
            values[:] = array(values.typecode, new.tobytes())
        seen = self.timed.seen.items()
        self.timed.seen = {widened(pair, self.actions, actions): steps for pair, steps in seen}
        self.actions = actions
        self.revise()

    def restrict(self, state: int, allowed: Sequence[int]) -> bool:
        """Take a state's latest mask. Returns whether that has opened an action."""
        old = self.row(state)
        new = restricted(old, allowed)
        if new != old:
            self.successor[state * self.actions : (state + 1) * self.actions] = new
            self.untried += new.count(UNTRIED) - old.count(UNTRIED)
        return any(was == FORBIDDEN != now for was, now in zip(old, new, strict=True))

    def add(self, pair: int, following: int, reward: float, step: int) -> tuple[int, float]:
        """Returns the pair's earlier successor, and its reward's error at one reward's variance."""
        before, visits, mean = self.successor[pair], self.visits[pair], self.reward[pair]
        self.successor[pair], self.visits[pair] = following, visits + 1
        if not visits:
            self.reward[pair], self.first_step[pair] = reward, step
            self.tried += 1
            self.untried -= before == UNTRIED
            return before, 0.0
        differs = abs(reward - mean) > REWARD_PRECISION * abs(mean)
        if self.timing and not self.timed.noisy:
            self._note_step(pair, reward, step, differs)
        if not differs:
            return before, 0.0
        self.reward[pair] += (reward - mean) / (visits + 1)
        return before, (reward - mean) / (1 + 1 / visits) ** 0.5

    def forget(self, pair: int) -> None:
        """Make a tried pair an untried one."""
        self.successor[pair], self.visits[pair], self.reward[pair] = UNTRIED, 0, 0.0
        self.timed.seen.pop(pair, None)
        self.tried -= 1
        self.untried += 1
        self.revise()

    def _note_step(self, pair: int, reward: float, step: int, differs: bool) -> None:
        first_step = self.first_step[pair]
        if pair in self.timed.seen:
            self.timed.add(pair, step, reward)
        elif differs:
            self.timed.add(pair, first_step if first_step >= 0 else ~first_step, self.reward[pair])
            self.timed.add(pair, step, reward)
        elif 0 <= first_step != step:
            self.first_step[pair] = ~first_step


def widened(pairs: Any, before: int, after: int) -> Any:
    """The numbers of pairs, once each state has places for more actions."""
    return pairs // before * after + pairs % before


def restricted(row: array, allowed: Sequence[int]) -> array:
    """A state's successors, with just the allowed ones of its untried actions open."""
    new = array("i", [FORBIDDEN if each == UNTRIED else each for each in row])
    for action in allowed:
        if new[action] == FORBIDDEN:
            new[action] = UNTRIED
    return new
