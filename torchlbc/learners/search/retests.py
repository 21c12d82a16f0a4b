"""What a guided agent does where no untried pair can be reached."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from torchlbc.experience.graph import END, Graph
from torchlbc.experience.reward_noise import REPEATS_THAT_COUNT, RewardNoise
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.lsvi.noise import ROUNDING
from torchlbc.learners.search.values import Edges, TablePlan
from torchlbc.settings import Recipe
from torchlbc.support.stateful import view

# Rewards are retested until there have been so many repeats, a bar that rises every era.
_ENOUGH_REPEATS, _EPISODES_PER_ERA = 50, 1000
_ENOUGH_ENDINGS, _REPEATS_OF_AN_ENDING = 12, 4


class Settled:
    """The plans of one revision of the graph."""

    def __init__(self, recipe: Recipe, table: Tabular, graph: Graph, rewards: RewardNoise) -> None:
        self.recipe, self.table, self.graph, self.rewards = recipe, table, graph, rewards
        self.edges = Edges(graph, table)
        timed = np.array(list(graph.timed.seen), dtype=np.intp)
        usable = np.isin(timed, self.edges.pairs)
        #: The edges (n,) whose rewards depend on the step, those rewards (H, n), and the guesses.
        self.timed = np.searchsorted(self.edges.pairs, timed[usable])
        self.by_step, self.guessed = (
            each[:, usable] for each in graph.timed.by_step(recipe.horizon)
        )
        self._retest: tuple[tuple[bytes, bytes], TablePlan] | None = None

    def policy(self, start: int, generator: np.random.Generator, episodes: int) -> TablePlan:
        """Under noise, the best plan for a draw of the rewards. Otherwise one that retests the
        rewards that are still in doubt, if any can be reached, or else the greedy one."""
        sigma = self.rewards.estimate
        visits = view(self.graph.visits)[self.edges.pairs]
        if sigma:
            drawn = self.edges.rewards + sigma * generator.standard_normal(len(visits)) / np.sqrt(
                visits
            )
            return self._plan(lambda step: drawn)
        doubts, lone_steps = self._retest_worth(visits, episodes), self._lone_steps()
        if doubts.any() or (lone_steps >= 0).any() or self.guessed.any():
            key = (doubts.tobytes(), lone_steps.tobytes())
            if self._retest is None or self._retest[0] != key:
                self._retest = (key, self._retesting(doubts, lone_steps))
            if self._retest[1].first_values[start] > 0:
                return self._retest[1]
        return self.greedy

    @cached_property
    def greedy(self) -> TablePlan:
        def rewards(step: int) -> np.ndarray:
            if not len(self.timed):
                return self.edges.rewards
            rewards = self.edges.rewards.copy()
            rewards[self.timed] = self.by_step[step]
            return rewards

        return self._plan(rewards)

    def _plan(self, rewards: Callable[[int], np.ndarray]) -> TablePlan:
        lowest, scale, discount = (
            self.rewards.lowest,
            self.rewards.scale,
            self.recipe.agent.discount,
        )
        # A discount makes real values as small as it likes.
        tolerance = ROUNDING * scale if discount == 1 else 0.0
        shared = (self.edges, self.table, self.recipe.horizon, rewards)
        return TablePlan(*shared, lambda left: left * lowest - scale, discount, tolerance)

    def _retest_worth(self, visits: np.ndarray, episodes: int) -> np.ndarray:
        """How much a repeat of each edge (E,) is worth, in case its reward is a rare event."""
        era, repeats = episodes // _EPISODES_PER_ERA, visits - 1
        if self.rewards.given is not None:
            return np.zeros(len(visits))
        if self.rewards.lowest == self.rewards.highest:
            return visits**-2.0
        enough = _ENOUGH_REPEATS + 5 * math.sqrt(era * _EPISODES_PER_ERA)
        doubted = repeats < REPEATS_THAT_COUNT * math.ceil(math.sqrt(era + 1))
        doubted &= repeats.clip(max=REPEATS_THAT_COUNT).sum() < enough
        # Walking repeats the other pairs by itself, but not those that end the episode.
        ending = self.edges.successors == END
        if repeats[ending].clip(max=_REPEATS_OF_AN_ENDING).sum() < _ENOUGH_ENDINGS:
            doubted |= ending & (repeats < _REPEATS_OF_AN_ENDING)
        return doubted * visits**-2.0

    def _lone_steps(self) -> np.ndarray:
        """For each edge (E,) whose reward may depend on the step, the one step at which it was
        met; negative for the others. A reward for ending the episode is the usual suspect."""
        timed, edges = self.graph.timed, self.edges
        suspect = (edges.successors == END) & (self.rewards.given is None) | timed.convincing
        suspect &= (edges.rewards != 0) & (self.graph.timing and not timed.noisy)
        suspect[self.timed] = False
        return np.where(suspect, view(self.graph.first_step)[edges.pairs], -1)

    def _retesting(self, doubts: np.ndarray, lone_steps: np.ndarray) -> TablePlan:
        def worth(step: int) -> np.ndarray:
            worth = doubts + ((lone_steps >= 0) & (lone_steps != step))
            worth[self.timed] += self.guessed[step]
            return worth

        return TablePlan(self.edges, self.table, self.recipe.horizon, worth, lambda left: 0.0)
