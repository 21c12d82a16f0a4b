"""Backward induction over the tried pairs alone."""

from collections.abc import Callable, Hashable, Iterator
from functools import cached_property

import numpy as np
from torch import Tensor

from torchlbc.experience.graph import Graph
from torchlbc.features.base import State
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.base import Policy
from torchlbc.learners.lsvi.noise import ROUNDING
from torchlbc.support.stateful import view


class Edges:
    """The E tried pairs that their states' last masks allow, in order."""

    def __init__(self, graph: Graph, table: Tabular) -> None:
        self.states, self.actions = graph.states, graph.actions
        self.pairs = np.flatnonzero((view(graph.visits) > 0) & table.allowed.cpu().numpy().ravel())
        # A pair that terminates points at the extra last entry of the values.
        self.successors = view(graph.successor)[self.pairs].astype(np.intp)
        self.rewards = view(graph.reward)[self.pairs]
        #: The states that have any, where each one's begin, and how many it has.
        owners = self.pairs // graph.actions
        self.starts = np.flatnonzero(np.diff(owners, prepend=-1))
        self.owners, self.counts = owners[self.starts], np.diff(self.starts, append=len(owners))

    def best(self, values: np.ndarray) -> np.ndarray:
        """The greatest of values (E,) for each state that has any."""
        return np.maximum.reduceat(values, self.starts) if len(values) else values


class TablePlan(Policy):
    """Of the best tried actions, takes the one that ends soonest, and then that pays soonest.

    `rewards` gives those of the edges (E,) at a step, and `floor` is the value of a state in which
    nothing was tried, by the steps left. `tolerance` is the absolute rounding of a value.
    """

    def __init__(
        self,
        edges: Edges,
        table: Tabular,
        horizon: int,
        rewards: Callable[[int], np.ndarray],
        floor: Callable[[int], float],
        discount: float = 1.0,
        tolerance: float = 0.0,
    ) -> None:
        self.edges, self.table, self.horizon, self.rewards = edges, table, horizon, rewards
        self.floor, self.discount, self.tolerance = floor, discount, tolerance

    def choose(self, state: State, step: int) -> Tensor:
        allowed = None if state.allowed is None else state.allowed.tolist()
        action, actions = self.best_action(state.code, step, allowed), self.table.actions
        return actions.first(state.allowed) if action < 0 else actions.index(action)

    def best_action(self, code: Hashable, step: int, allowed: list[int] | None) -> int:
        """−1 if none of the allowed ones has been tried."""
        if not self.table.knows(code) or (number := self.table.number(code)) >= self.edges.states:
            return -1
        action = int(self._choices[step][number])
        if allowed is not None and action not in allowed:
            return self._best_of(number, step, allowed)
        return action

    def layers(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """From the last step back: the step, Q (E,), and V (S + 1,)."""
        edges, values = self.edges, np.zeros(self.edges.states + 1)
        for step in reversed(range(self.horizon)):
            ahead = values[edges.successors]
            q = self.rewards(step) + (ahead if self.discount == 1 else self.discount * ahead)
            values = np.full(edges.states + 1, self.floor(self.horizon - step))
            values[edges.owners], values[-1] = edges.best(q), 0.0
            yield step, q, values

    @cached_property
    def first_values(self) -> np.ndarray:
        """V (S + 1,) with the whole horizon left."""
        return next(values for step, _, values in self.layers() if not step)

    @cached_property
    def q_values(self) -> list[np.ndarray]:
        """Q (E,) at each step."""
        return [q for _, q, _ in self.layers()][::-1]

    @cached_property
    def _choices(self) -> list[np.ndarray]:
        """The action (S,) at each step, or −1 where none was tried. Equal layers are shared."""
        edges = self.edges
        choices: list[np.ndarray] = []
        brevity, earliness = np.zeros((2, edges.states + 1))
        positions = -np.arange(len(edges.pairs), dtype=float)
        for step, q, values in self.layers():
            leading = np.ones(len(q), dtype=bool)
            ties = [
                (q, self.tolerance),
                (brevity[edges.successors], 0),
                (earliness[edges.successors], 0),
            ]
            for scores, tolerance in ties:
                best = edges.best(np.where(leading, scores, -np.inf))
                least = best - (tolerance + ROUNDING * np.abs(best))
                leading &= scores >= np.repeat(least, edges.counts)
                if np.count_nonzero(leading) == len(edges.owners):
                    break
            else:
                leading &= positions == np.repeat(
                    edges.best(np.where(leading, positions, -np.inf)), edges.counts
                )
            chosen = np.flatnonzero(leading)
            brevity[:-1], earliness[:-1] = step - self.horizon, 0.0
            brevity[edges.owners] = ties[1][0][chosen] - 1
            earliness[edges.owners] = ties[2][0][chosen] - values[edges.owners]
            layer = np.full(edges.states, -1, dtype=np.min_scalar_type(-edges.actions))
            layer[edges.owners] = edges.pairs[chosen] % edges.actions
            choices.append(choices[-1] if choices and np.array_equal(layer, choices[-1]) else layer)
        return choices[::-1]

    def _best_of(self, state: int, step: int, allowed: list[int]) -> int:
        """For a mask other than the one that the plan was made with."""
        edges, first = self.edges, state * self.edges.actions
        own = range(*np.searchsorted(edges.pairs, [first, first + edges.actions]))
        tried = [at for at in own if edges.pairs[at] - first in allowed]
        return edges.pairs[max(tried, key=self.q_values[step].__getitem__)] - first if tried else -1
