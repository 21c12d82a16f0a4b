"""The states that have untried actions, and the choice of the one to head for."""

import math
from array import array
from typing import ClassVar

import numpy as np

from torchlbc.experience.graph import UNTRIED, Graph
from torchlbc.learners.search.constants import Guidance
from torchlbc.learners.search.routes import Routes
from torchlbc.support.stateful import Arrays, view

# An episode ranks at most about twice this many states, and calls so many back from the reserve.
_POOL, _RECALLED = 2048, 16
_USUAL_GREED = 30.0
# The log of more novelty than any guide gives.
UNSCORED = 8.0


class Frontier(Arrays):
    """The states that `Routes` reach in time and that may have untried actions.

    `promise` is the log of a state's best novelty when that was last scored, and `ahead` the best
    return that has followed it. `best_actions` are those of the best episode, if it paid at all.
    The `pool` is ranked for each episode. When it is full its worse half goes to the `reserve`, and
    comes back by turns.
    """

    arrays: ClassVar = {
        "pool": "i",
        "reserve": "i",
        "promise": "f",
        "ahead": "f",
        "best_actions": "i",
    }
    plain = ("best_return",)
    pool: array
    reserve: array
    promise: array
    ahead: array
    best_actions: array
    best_return = -math.inf

    def grow(self, states: int) -> None:
        count = states - len(self.promise)
        self.promise.extend([UNSCORED] * count)
        self.ahead.extend([-math.inf] * count)

    def note(self, states: list[int], actions: list[int], rewards: list[float]) -> None:
        """Take an episode's returns."""
        total, ahead = 0.0, self.ahead
        for state, reward in zip(reversed(states[: len(rewards)]), reversed(rewards), strict=True):
            total += reward
            ahead[state] = max(ahead[state], total)
        if total >= self.best_return:
            self.best_return, self.best_actions[:] = total, array("i", actions if total else [])

    def refill(self, opened: list[int], graph: Graph, routes: Routes, guidance: Guidance) -> None:
        """Add the newly opened states, and drop those with nothing left to try."""
        self.pool.extend([*opened, *self.reserve[:_RECALLED]])
        del self.reserve[:_RECALLED]
        while not len(states := self._open(graph)) and self.reserve:
            self.pool[:] = self.reserve[:_POOL]
            del self.reserve[:_POOL]
        if len(states) > 2 * _POOL:
            if routes.varied and guidance.greed:
                shortfalls = (self.shortfalls(states, routes, each) for each in (False, True))
                scores = -_USUAL_GREED * np.minimum(*shortfalls)
            else:
                scores = guidance.time * np.log(routes.horizon - view(routes.depth)[states])
            order = np.argsort(
                -(scores + guidance.novelty * view(self.promise)[states]), kind="stable"
            )
            self.reserve.frombytes(states[order[_POOL:]].tobytes())
            states = states[order[:_POOL]]
        self.pool[:] = array("i", states.tobytes())

    def shortfalls(self, states: np.ndarray, routes: Routes, hindsight: bool) -> np.ndarray:
        """How far the states' returns (n,) are from the best, in units of the range of returns."""
        if not routes.varied:
            return np.zeros(len(states))
        gains = view(routes.gain)[states]
        shortfalls = view(routes.best)[view(routes.depth)[states]] - gains
        if hindsight:
            totals = gains + view(self.ahead)[states]
            shortfalls = np.where(np.isfinite(totals), self.best_return - totals, shortfalls)
        return shortfalls / (routes.highest - routes.lowest)

    def _open(self, graph: Graph) -> np.ndarray:
        states = np.array(self.pool, dtype=np.int32)
        return states[view(self.promise)[states] > -np.inf]


def open_actions(row: array) -> list[int]:
    return [action for action, following in enumerate(row) if following == UNTRIED]
