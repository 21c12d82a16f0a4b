"""The shortest route from the first start to every state, kept up to date as edges arrive."""

import math
from array import array
from collections import deque
from typing import ClassVar

from torchlbc.experience.graph import Graph
from torchlbc.support.stateful import Arrays

UNREACHED = 2**30


class Routes(Arrays):
    """For each state: its `depth` from state 0, and the return and last pair of the best route of
    that length. `best` is the highest of those returns at each depth.
    """

    arrays: ClassVar = {"depth": "i", "gain": "d", "parent": "q", "best": "d"}
    plain = ("lowest", "highest")
    depth: array
    gain: array
    parent: array
    best: array

    def __init__(self, horizon: int) -> None:
        super().__init__()
        self.horizon = horizon
        #: The range of the routes' returns.
        self.lowest = self.highest = 0.0

    @property
    def varied(self) -> bool:
        return self.highest > self.lowest

    def grow(self, states: int) -> None:
        count = states - len(self.depth)
        self.depth.extend([UNREACHED] * count)
        self.gain.extend([0.0] * count)
        self.parent.extend([-1] * count)

    def restart(self, graph: Graph) -> list[int]:
        """Find all routes afresh. Returns the states that leave time for an action."""
        del self.depth[:], self.gain[:], self.parent[:], self.best[:]
        self.grow(graph.states)
        self.depth[0] = 0
        self.best.append(0.0)
        return [0, *self.extend(graph, [0])]

    def extend(self, graph: Graph, sources: list[int]) -> list[int]:
        """Follow the new edges out of some states. Returns the states that now leave time for an
        action, and did not before."""
        depth, gain, best, actions = self.depth, self.gain, self.best, graph.actions
        queue, opened = deque(sorted(set(sources), key=lambda s: (depth[s], s))), []
        queued, lowest, highest = set(queue), self.lowest, self.highest
        while queue:
            queued.remove(state := queue.popleft())
            if (deeper := depth[state] + 1) >= self.horizon:
                continue
            for pair, following in enumerate(graph.row(state), state * actions):
                if following < 0 or depth[following] < deeper:
                    continue
                total = gain[state] + graph.reward[pair]
                if depth[following] == deeper and total <= gain[following]:
                    continue
                if depth[following] == UNREACHED:
                    opened.append(following)
                depth[following], gain[following], self.parent[following] = deeper, total, pair
                best.extend([-math.inf] * (deeper + 1 - len(best)))
                best[deeper] = max(best[deeper], total)
                lowest, highest = min(lowest, total), max(highest, total)
                if following not in queued:
                    queued.add(following)
                    queue.append(following)
        self.lowest, self.highest = lowest, highest
        return opened

    def route_to(self, state: int, actions: int) -> list[tuple[int, int]]:
        """The states and actions that lead there, last first."""
        route = []
        while state:
            route.append(divmod(self.parent[state], actions))
            state = route[-1][0]
        return route
