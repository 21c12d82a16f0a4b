"""Lexicographic value iteration on a graph: fewest violations, best return, fewest steps."""

from array import array
from typing import ClassVar

import numpy as np

from torchlbc.experience.graph import END, FORBIDDEN, Graph
from torchlbc.support.stateful import view

#: The action of a state in which the plan leaves the choice to the controller.
NOMINAL = -1


class SafetyGraph(Graph):
    """A graph that also has three flags for each pair.

    Attributes:
        violates: Whether it has ever ended beyond the limit.
        nominal: Whether the controller has ever chosen it.
        erratic: Whether it has led to two different states, so that the graph cannot vouch for it.
    """

    arrays: ClassVar = {**Graph.arrays, "violates": "b", "nominal": "b", "erratic": "b"}
    violates: array
    nominal: array
    erratic: array

    def digest(self) -> int:
        """Return a hash of all that a plan depends on."""
        columns = (self.successor, self.reward, self.violates, self.nominal, self.erratic)
        return hash((repr(self.timed.seen), *(column.tobytes() for column in columns)))

    def table(self, column: array) -> np.ndarray:
        """Return a copy of a column as a table (S, A)."""
        return view(column).reshape(-1, self.actions).copy()


class SafePlan:
    """The best known actions at each step.

    A pair's cost is the number of violations from it on. One that terminates beyond the limit costs
    a whole horizon more, or else crashing would be the cheapest way to stop violating. With a
    `controller`, the plan leaves to it each state in which its own cost is not known.

    Attributes:
        actions: Each step's action (H, S) in each state, or `NOMINAL`.
        costs: The cost (H + 1, S) of following those, which is `unknown` or more if they come to a
            pair that the graph cannot vouch for.
    """

    def __init__(self, graph: SafetyGraph, horizon: int, discount: float, controller: bool) -> None:
        self.discount = discount
        self.unknown = 2 * horizon + 1
        successors = graph.table(graph.successor)
        self.is_forbidden = successors == FORBIDDEN
        self.is_known = successors >= END
        if controller:
            self.is_known &= graph.table(graph.erratic) == 0
        self.successors = np.where(self.is_known, successors, END)
        self.own_costs = graph.table(graph.violates) * np.where(successors == END, horizon + 1, 1)
        self.own_costs[~self.is_known] += self.unknown
        self.rewards = graph.table(graph.reward)
        self.timed_pairs = np.array(list(graph.timed.seen), dtype=np.intp)
        self.timed_rewards = graph.timed.by_step(horizon)[0]

        # The last column stands for the end of an episode, whose index is −1.
        shape = (horizon + 1, graph.states + 1)
        self.costs = np.zeros(shape, dtype=int)
        self.returns = np.zeros(shape)
        self.lengths = np.zeros(shape, dtype=int)
        self.actions = np.zeros((horizon, graph.states), dtype=int)
        is_nominal = graph.table(graph.nominal) > 0
        states = np.arange(graph.states)
        for step in reversed(range(horizon)):
            costs, returns, lengths = self.backups(step)
            best = _first_of_best([-costs, returns, is_nominal, -lengths])
            self.actions[step] = best
            self.costs[step, :-1] = costs[states, best]
            self.returns[step, :-1] = returns[states, best]
            self.lengths[step, :-1] = lengths[states, best]
            if controller:
                # A controller with state may have several actions here, and each must be known.
                in_doubt = (is_nominal & (costs >= self.unknown)).any(axis=1)
                in_doubt |= ~is_nominal.any(axis=1)
                self.actions[step, in_doubt] = NOMINAL
                self.costs[step, :-1][in_doubt] = self.unknown

    def backups(self, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the cost, the return and the length (S, A) of each pair at a step."""
        rewards = self.rewards
        if len(self.timed_pairs):
            rewards = rewards.copy()
            rewards.flat[self.timed_pairs] = self.timed_rewards[step]
        costs = self.own_costs + self.costs[step + 1][self.successors]
        costs[self.is_forbidden] = np.iinfo(costs.dtype).max
        returns = rewards + self.discount * self.returns[step + 1][self.successors]
        return costs, returns, 1 + self.lengths[step + 1][self.successors]

    def q_table(self, step: int) -> np.ndarray:
        """Return Q (S, A), with −∞ for a pair that is not known to be among the safest."""
        costs, returns, _ = self.backups(step)
        is_safest = (costs == costs.min(axis=1, keepdims=True)) & (costs < self.unknown)
        return np.where(is_safest, returns, -np.inf)

    def varies_with_step(self, starts: list[int]) -> bool:
        """Return whether it ever acts otherwise than at step 0, on its way from some states."""
        states = np.array(starts, dtype=int)
        for actions in self.actions:
            if (actions[states] != self.actions[0, states]).any():
                return True
            states = states[actions[states] != NOMINAL]
            states = np.unique(self.successors[states, actions[states]])
            states = states[states != END]
        return False


def _first_of_best(scores: list[np.ndarray]) -> np.ndarray:
    """Return each state's best action (S,). Each of the scores (S, A) breaks the earlier ties."""
    is_best = np.ones(scores[0].shape, dtype=bool)
    for score in scores:
        remaining = np.where(is_best, score, -np.inf)
        is_best &= remaining == remaining.max(axis=1, keepdims=True)
    return is_best.argmax(axis=1)
