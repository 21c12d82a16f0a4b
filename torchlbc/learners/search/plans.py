"""The plans on the graph: the one to deploy, and those for episodes that have nothing to try."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchlbc.experience.graph import END, Graph
from torchlbc.experience.reward_noise import MAX_COUNTED_REPEATS, RewardNoise
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.search.config import SearchConstants
from torchlbc.learners.search.edges import Edges
from torchlbc.learners.search.policy import Plan
from torchlbc.oracles.heads import ROUNDING
from torchlbc.settings import Recipe
from torchlbc.support.stateful import view


@dataclass(eq=False)
class GraphPlans:
    """Makes the plans for one revision of the graph, each when it is first asked for."""

    recipe: Recipe
    table: Tabular
    graph: Graph
    rewards: RewardNoise
    constants: SearchConstants

    def __post_init__(self) -> None:
        self.discount = self.recipe.agent.discount
        self.edges = Edges(self.graph, self.table, self.recipe.horizon)
        #: A cache of only the latest plan for retests, keyed by the arrays that it was made from.
        self._retest_cache: dict[tuple[bytes, bytes], Plan] = {}

    @cached_property
    def greedy(self) -> Plan:
        """The best plan for the mean rewards."""
        return self._greedy_for(self.edges.rewards_at)

    @cached_property
    def whole_returns(self) -> np.ndarray:
        """The best undiscounted return (S + 1,) of a whole episode along tried pairs, or −∞."""
        return Plan(self.edges, self.table, self.edges.rewards_at, lambda _: -math.inf).first_values

    def for_training(self, start: int, generator: np.random.Generator, episodes: int) -> Plan:
        """Return the plan for a training episode that cannot reach an untried pair.

        If rewards are noisy, it is the best one for a draw of them (Thompson sampling). Otherwise
        it retests the rewards that are still in doubt, if it can reach any, and else is greedy.
        """
        edges = self.edges
        visits = view(self.graph.visits)[edges.pairs]
        if sigma := self.rewards.estimate:
            drawn = edges.rewards + sigma * generator.standard_normal(len(visits)) / np.sqrt(visits)
            return self._greedy_for(lambda step: drawn)
        bonuses = self._retest_bonuses(visits, episodes)
        if bonuses.any() and self.rewards.lowest == self.rewards.highest:
            # All rewards have been 0, so random weights also vary the steps at which pairs are met.
            weights = generator.random(edges.horizon + len(bonuses))
            return Plan(edges, self.table, lambda step: bonuses * weights[step:][: len(bonuses)])
        only_steps = self._only_steps()
        if bonuses.any() or (only_steps >= 0).any() or edges.unverified.any():
            key = (bonuses.tobytes(), only_steps.tobytes())
            if key not in self._retest_cache:
                self._retest_cache = {key: self._retest_plan(bonuses, only_steps)}
            if self._retest_cache[key].first_values[start] > 0:
                return self._retest_cache[key]
        return self.greedy

    def _greedy_for(self, rewards: Callable[[int], np.ndarray]) -> Plan:
        lowest = self.rewards.lowest
        scale = self.rewards.scale

        def pessimistic_value(steps_left: int) -> float:
            return steps_left * lowest - scale

        # A discount makes real differences arbitrarily small, so none may be taken for rounding.
        tolerance = ROUNDING * self.rewards.max_cancellation if self.discount == 1 else 0.0
        return Plan(self.edges, self.table, rewards, pessimistic_value, self.discount, tolerance)

    def _retest_bonuses(self, visits: np.ndarray, episodes: int) -> np.ndarray:
        """Return a bonus (E,) for repeating each edge, in case its reward is a rare event."""
        if self.rewards.given is not None:
            return np.zeros(len(visits))
        if self.rewards.lowest == self.rewards.highest:
            return visits**-2.0
        constants = self.constants
        repeats = visits - 1
        # Both limits rise like √episodes, so that no pair is trusted for good.
        period = episodes // constants.retest_period
        budget = constants.retest_budget + 5 * math.sqrt(period * constants.retest_period)
        doubted = repeats < MAX_COUNTED_REPEATS * math.ceil(math.sqrt(period + 1))
        doubted &= repeats.clip(max=MAX_COUNTED_REPEATS).sum() < budget
        # Returning to the frontier repeats most pairs anyway, but not those that end the episode.
        terminal = self.edges.successors == END
        terminal_repeats = repeats[terminal].clip(max=constants.max_terminal_retests).sum()
        if terminal_repeats < constants.terminal_retest_budget:
            doubted |= terminal & (repeats < constants.max_terminal_retests)
        return np.where(doubted, visits**-2.0, 0.0)

    def _only_steps(self) -> np.ndarray:
        """Return the one step (E,) at which each edge was met, if its reward may depend on the
        step, and else a negative number. A reward for ending the episode is the usual suspect."""
        graph = self.graph
        edges = self.edges
        terminal = edges.successors == END
        suspect = (terminal & (self.rewards.given is None)) | graph.timed.convincing
        suspect &= (edges.rewards != 0) & (graph.timing and not graph.timed.noisy)
        suspect[edges.time_dependent] = False
        return np.where(suspect, view(graph.first_step)[edges.pairs], -1)

    def _retest_plan(self, bonuses: np.ndarray, only_steps: np.ndarray) -> Plan:
        """Return the plan that collects the most bonuses, with 1 more for each edge that it takes
        at a step where the reward is not known."""

        def rewards(step: int) -> np.ndarray:
            total = bonuses + ((only_steps >= 0) & (only_steps != step))
            total[self.edges.time_dependent] += self.edges.unverified[step]
            return total

        return Plan(self.edges, self.table, rewards)
