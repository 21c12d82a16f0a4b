"""Playing a training episode that tries new pairs, and repeats no violation that it can avoid."""

import heapq
from array import array
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchlbc.experience.graph import END, UNTRIED, restricted
from torchlbc.experience.rollout import Episode, Policy
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.search.frontier import trace_route
from torchlbc.learners.search.safe.plan import SafePlan, SafetyGraph
from torchlbc.spaces.actions import State


@dataclass(eq=False)
class SafeExplorer(Policy):
    """Goes to the nearest untried pair, or else follows the plan.

    It accepts only as many known violations on its routes as the plan has from its start. With a
    controller, it tries that one's action first in every state, and at most `departures` others.
    It lays its own finds over the graph, which only a commit may change.
    """

    table: Tabular
    graph: SafetyGraph
    plan: SafePlan
    departures: float
    generator: np.random.Generator

    def __post_init__(self) -> None:
        self.horizon, self.known_states = self.plan.actions.shape
        #: The numbers of the states that the plan lacks.
        self.numbers: dict[Hashable, int] = {}
        #: The successor and the violation of each pair, by state, where the episode has been.
        self.rows: dict[int, list[tuple[int, int]]] = {}
        #: The pairs that are left of the way to an untried one, last first.
        self.route: list[tuple[int, int]] = []
        self.here = END
        self.allowed_violations = 0
        #: Whether it has found no untried pair within reach, and met none since.
        self.is_done = False

    def observe(self, episode: Episode) -> None:
        state = episode.states[-1]
        before = self.here
        self.here = END if state is None else self._enter(state)
        if episode.rewards:
            violates = bool(episode.margins) and episode.margins[-1] > 0
            self.rows[before][int(episode.actions[-1])] = (self.here, violates)
            if violates:
                self.allowed_violations -= 1
        elif self.here < self.known_states and self.plan.costs[0, self.here] < self.plan.unknown:
            self.allowed_violations = int(self.plan.costs[0, self.here])
        elif self.departures < np.inf:  # The controller must first show what it does from here.
            self.departures = 0

    def choose(self, state: State, step: int) -> Tensor:
        return self.table.actions.index(self._action(state, step))

    def _action(self, state: State, step: int) -> int:
        row = self.rows[self.here]
        nominal = None if state.nominal is None else int(state.nominal)
        allowed = self.table.choices(state)[1]
        if nominal is not None and row[nominal][0] < END:
            return nominal
        untried = [action for action in allowed if row[action][0] < END]
        if self.departures and untried:
            self.departures -= 1
            self.is_done = False
            return untried[self.generator.integers(len(untried))]
        if self.departures and not self.is_done:
            if not self.route or self.route[-1][0] != self.here:
                self.route = self._route(self.horizon - step - 1)
            if self.route and (action := self.route.pop()[1]) in allowed:
                return action
            self.is_done = True
        if self.here < self.known_states:
            planned = int(self.plan.actions[step, self.here])
            if planned in allowed and self.plan.costs[step, self.here] < self.plan.unknown:
                return planned
        return min(allowed, key=lambda action: row[action][1]) if nominal is None else nominal

    def _route(self, max_steps: int) -> list[tuple[int, int]]:
        """Find the state with an untried pair that takes the fewest violations, and then the fewest
        steps, to reach (Dijkstra's algorithm). Return the pairs on the way there, last first."""
        came_by: dict[int, tuple[int, int]] = {}
        queue = [(0, 0, self.here, (END, END))]
        while queue:
            violations, steps, state, pair = heapq.heappop(queue)
            if state in came_by:
                continue
            came_by[state] = pair
            row = self._row(state)
            if steps and any(successor == UNTRIED for successor, _ in row):
                return trace_route(self.here, state, came_by.__getitem__)
            for action, (successor, violates) in enumerate(row):
                cost = violations + violates
                if successor >= 0 and steps < max_steps and cost <= max(self.allowed_violations, 0):
                    heapq.heappush(queue, (cost, steps + 1, successor, (state, action)))
        return []

    def _enter(self, state: State) -> int:
        """Return a state's number, and give it a row of its own."""
        table = self.table
        if table.knows(state.code) and table.number(state.code) < self.known_states:
            number = table.number(state.code)
            self.rows[number] = self._row(number)
            return number
        number = self.numbers.setdefault(state.code, self.known_states + len(self.numbers))
        if number not in self.rows:
            blank = array("i", [UNTRIED]) * table.width
            self.rows[number] = [(each, 0) for each in restricted(blank, table.choices(state)[1])]
        return number

    def _row(self, state: int) -> list[tuple[int, int]]:
        if state in self.rows:
            return self.rows[state]
        pairs = slice(state * self.table.width, (state + 1) * self.table.width)
        # Beside other episodes, the graph may have gained states since this one began.
        successors = (each if each < self.known_states else END for each in self.graph.row(state))
        return list(zip(successors, self.graph.violates[pairs], strict=True))
