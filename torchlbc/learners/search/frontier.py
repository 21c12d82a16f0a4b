"""The states that have untried actions, and the shortest routes to them from the root."""

import math
from array import array
from collections import deque
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from torchlbc.experience.graph import UNTRIED, Graph
from torchlbc.learners.search.config import SearchConstants
from torchlbc.support.stateful import Arrays, view

#: The depth of a state that no route reaches with time left for an action.
UNREACHED = 2**30
#: The log novelty of a state that has not been scored. It is more than any score can be.
UNSCORED = 8.0


def trace_route(
    start: int, goal: int, last_pair: Callable[[int], tuple[int, int]]
) -> list[tuple[int, int]]:
    """Return a route's pairs (s, a), last first, given the pair that leads to each state on it."""
    route = []
    while goal != start:
        route.append(last_pair(goal))
        goal = route[-1][0]
    return route


class Routes(Arrays):
    """Keeps a breadth-first tree from the root. Of equally short routes, the higher return wins.

    Attributes:
        depth: The length of each state's route.
        returns: The return along each state's route.
        parent: The last pair of each state's route.
        best_returns: The highest of those returns at each depth.
        lowest: The least return that any route has had.
        highest: The greatest return that any route has had.
    """

    arrays: ClassVar = {"depth": "i", "returns": "d", "parent": "q", "best_returns": "d"}
    plain = ("lowest", "highest")
    depth: array
    returns: array
    parent: array
    best_returns: array

    def __init__(self, horizon: int) -> None:
        super().__init__()
        self.horizon = horizon
        self.lowest = 0.0
        self.highest = 0.0

    @property
    def returns_differ(self) -> bool:
        return self.highest > self.lowest

    def grow(self, states: int) -> None:
        count = states - len(self.depth)
        self.depth.extend([UNREACHED] * count)
        self.returns.extend([0.0] * count)
        self.parent.extend([-1] * count)

    def rebuild(self, graph: Graph) -> list[int]:
        """Find all routes afresh, and return the states that they reach."""
        del self.depth[:], self.returns[:], self.parent[:], self.best_returns[:]
        self.grow(graph.states)
        self.depth[0] = 0
        self.best_returns.append(0.0)
        return [0, *self.extend(graph, [0])]

    def extend(self, graph: Graph, sources: list[int]) -> list[int]:
        """Relax the edges out of some states and onwards. Return the newly reached states."""
        depth = self.depth
        returns = self.returns
        best_returns = self.best_returns
        lowest = self.lowest
        highest = self.highest
        queue = deque(sorted(set(sources), key=lambda state: (depth[state], state)))
        queued = set(queue)
        reached = []
        while queue:
            queued.remove(state := queue.popleft())
            if (next_depth := depth[state] + 1) >= self.horizon:
                continue
            for pair, successor in enumerate(graph.row(state), state * graph.actions):
                if successor < 0 or depth[successor] < next_depth:
                    continue
                total = returns[state] + graph.reward[pair]
                if depth[successor] == next_depth and total <= returns[successor]:
                    continue
                if depth[successor] == UNREACHED:
                    reached.append(successor)
                depth[successor] = next_depth
                returns[successor] = total
                self.parent[successor] = pair
                best_returns.extend([-math.inf] * (next_depth + 1 - len(best_returns)))
                best_returns[next_depth] = max(best_returns[next_depth], total)
                lowest = min(lowest, total)
                highest = max(highest, total)
                if successor not in queued:
                    queued.add(successor)
                    queue.append(successor)
        self.lowest = lowest
        self.highest = highest
        return reached

    def route_to(self, state: int, actions: int) -> list[tuple[int, int]]:
        """Return the route's pairs (s, a), last first, given the graph's number of `actions`."""
        return trace_route(0, state, lambda each: divmod(self.parent[each], actions))


class Frontier(Arrays):
    """Keeps the reachable states that may have untried actions, as Go-Explore's archive does.

    Attributes:
        pool: The states that each episode ranks.
        reserve: The others. A full pool's worse half goes here, and they come back by turns.
        log_novelty: Each state's best log novelty when it was last scored, or −∞ once it has
            nothing left to try.
        return_to_go: The best return that has followed each state.
        best_actions: The actions of the best episode, unless its return was 0.
        best_return: The return of the best episode.
    """

    arrays: ClassVar = {
        "pool": "i",
        "reserve": "i",
        "log_novelty": "f",
        "return_to_go": "f",
        "best_actions": "i",
    }
    plain = ("best_return",)
    pool: array
    reserve: array
    log_novelty: array
    return_to_go: array
    best_actions: array
    best_return = -math.inf

    def grow(self, states: int) -> None:
        count = states - len(self.log_novelty)
        self.log_novelty.extend([UNSCORED] * count)
        self.return_to_go.extend([-math.inf] * count)

    def add_returns(self, states: list[int], actions: list[int], rewards: list[float]) -> None:
        """Record an episode's return-to-go at each state, and its actions if it is the best."""
        total = 0.0
        for state, reward in zip(reversed(states[: len(rewards)]), reversed(rewards), strict=True):
            total += reward
            self.return_to_go[state] = max(self.return_to_go[state], total)
        if total >= self.best_return:
            self.best_return = total
            self.best_actions[:] = array("i", actions if total else [])

    def reset(self, graph: Graph) -> None:
        """Empty the pool and the reserve, and forget all scores."""
        del self.pool[:], self.reserve[:]
        untried = (view(graph.successor) == UNTRIED).reshape(-1, graph.actions).any(axis=1)
        view(self.log_novelty)[:] = np.where(untried, UNSCORED, -np.inf)

    def rescore(self, graph: Graph, visited: list[int], scores: dict[int, float]) -> None:
        """Store an episode's fresh `scores`, and close the states that it has exhausted."""
        for state, score in scores.items():
            if self.log_novelty[state] > -math.inf:
                self.log_novelty[state] = score
        for state in visited:
            if state >= 0 and UNTRIED not in graph.row(state):
                self.log_novelty[state] = -math.inf

    def refill(self, reached: list[int], routes: Routes, constants: SearchConstants) -> None:
        """Add the newly reached states to the pool, drop the closed ones, and bound its size."""
        size = constants.pool_size
        self.pool.extend([*reached, *self.reserve[: constants.recalled_states]])
        del self.reserve[: constants.recalled_states]
        while not len(states := self._open_states()) and self.reserve:
            self.pool[:] = self.reserve[:size]
            del self.reserve[:size]
        if len(states) > 2 * size:
            if routes.returns_differ and constants.max_return_weight:
                shortfalls = (self.shortfalls(states, routes, hindsight=h) for h in (False, True))
                scores = -constants.pool_return_weight * np.minimum(*shortfalls)
            else:
                steps_left = routes.horizon - view(routes.depth)[states]
                scores = constants.time_left_weight * np.log(steps_left)
            scores += constants.novelty * view(self.log_novelty)[states]
            order = np.argsort(-scores, kind="stable")
            self.reserve.frombytes(states[order[size:]].tobytes())
            states = states[order[:size]]
        self.pool[:] = array("i", states.tobytes())

    def shortfalls(self, states: np.ndarray, routes: Routes, hindsight: bool) -> np.ndarray:
        """Return how far some states (n,) fall short of the best, as shares of the returns' range.

        A state's route is compared with the best of that length. With `hindsight`, its route and
        the best return that has followed it are compared with the best episode.
        """
        if not routes.returns_differ:
            return np.zeros(len(states))
        so_far = view(routes.returns)[states]
        shortfalls = view(routes.best_returns)[view(routes.depth)[states]] - so_far
        if hindsight:
            totals = so_far + view(self.return_to_go)[states]
            shortfalls = np.where(np.isfinite(totals), self.best_return - totals, shortfalls)
        return shortfalls / (routes.highest - routes.lowest)

    def _open_states(self) -> np.ndarray:
        states = np.array(self.pool, dtype=np.int32)
        return states[view(self.log_novelty)[states] > -np.inf]
