"""Guided exploration: commit an episode to the graph, and plan on it only when asked."""

import itertools
import math
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchlbc.experience.graph import END, UNTRIED, Graph
from torchlbc.experience.novelty import Novelty
from torchlbc.experience.reward_noise import RewardNoise
from torchlbc.features.base import FeatureMap
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.base import Diagnostics, Episode, Learner, Policy
from torchlbc.learners.search.constants import Guidance
from torchlbc.learners.search.explorer import Explorer, Knowledge
from torchlbc.learners.search.frontier import UNSCORED, Frontier
from torchlbc.learners.search.retests import Settled
from torchlbc.learners.search.routes import Routes
from torchlbc.planning.audit import Audit
from torchlbc.planning.memory import Comparison
from torchlbc.settings import Recipe
from torchlbc.support.machine import require_memory
from torchlbc.support.stateful import view

# The best known return is planned for again once the steps since have cost far more than that.
_BACKUPS_PER_STEP, _BACKUPS_PER_LAYER = 400, 2000
_MOST_STARTS = 1024
_NUMBERS_PER_PAIR, _NUMBERS_PER_STATE = 4, 40


class GuidedLearner(Learner):
    plain: ClassVar[tuple[str, ...]] = ("starts", "best_known", "unplanned_steps")

    def __init__(self, recipe: Recipe, table: Tabular, novelty: Novelty) -> None:
        super().__init__()
        self.recipe, given = recipe, recipe.agent.reward_noise
        self.graph = Graph(table.width, timing=given in ("auto", 0))
        self.routes, self.frontier, self.novelty = Routes(recipe.horizon), Frontier(), novelty
        self.rewards = RewardNoise(None if given == "auto" else given, table)
        self.known = Knowledge(table, self.graph, self.routes, self.frontier, novelty, Guidance())
        #: The states that episodes have started in, and the mean of the best returns from them.
        self.starts: list[int] = []
        self.best_known: float | None = None
        self.unplanned_steps = 0

    @property
    def rank(self) -> int:
        return self.graph.tried

    @property
    def span_bound(self) -> int:
        return len(self.graph.successor)

    @property
    def guide(self) -> FeatureMap | None:
        return self.novelty.guide

    def explorer(self, seed: int, episodes: int) -> Explorer:
        self.novelty.prepare(self.graph, self.known.table)
        generator = np.random.default_rng(seed)
        return Explorer(
            self.known, generator, lambda start: self._settled().policy(start, generator, episodes)
        )

    def deployed(self, episodes: int) -> Policy:
        return self._settled().greedy

    def weights(self, episodes: int) -> Tensor:
        settled, table = self._settled(), self.known.table
        weights = np.zeros((self.recipe.horizon, table.dim))
        for step, q, _ in settled.greedy.layers():
            weights[step, settled.edges.pairs] = q
        return torch.from_numpy(weights).to(table.device)

    def best_known_return(self) -> float | None:
        return (
            float(self._settled().greedy.first_values[self.starts].mean()) if self.starts else None
        )

    def commit(self, episode: Episode, explorer: Policy | None) -> Diagnostics:
        assert explorer is None or isinstance(explorer, Explorer)
        audit, before = Audit(episode, self.recipe), self._revisions()
        self.novelty.prepare(self.graph, self.known.table)
        numbers, reopened = self._register(episode, explorer, audit)
        actions = list(map(int, episode.actions))
        comparison, sources, tries, rerouted = self._add(numbers, actions, episode.rewards)
        if explorer is None:
            self.novelty.settle([], tries)
        else:
            explorer.finish(tries)
        self.frontier.note(numbers, actions, episode.rewards)
        promises = explorer.numbered_promises() if explorer else {}
        self._update_frontier(numbers, sources, reopened or rerouted or not self.starts, promises)
        self.rewards.record(episode.rewards, comparison.reward_errors.values())
        self._audit(audit, comparison)
        if self._revisions() != before:
            self.revise()
        self._update_best_known(numbers[0], episode)
        if tries:
            self._cache.pop("settled", None)  # It is half the graph's size, and will soon be stale.
        sigma = self.rewards.estimate
        residual = None if comparison.diverted else 0.0
        return Diagnostics(
            bool(tries), residual, sigma, audit.complaints, best_known=self.best_known
        )

    def _audit(self, audit: Audit, comparison: Comparison) -> None:
        audit.check_repeats(range(len(audit.episode.rewards)), comparison, exact=True)

    def _add(
        self, states: list[int], actions: list[int], rewards: list[float]
    ) -> tuple[Comparison, list[int], list[tuple[np.ndarray, Any]], bool]:
        """Put transitions into the graph. Returns how they compare with it, the states whose edges
        have changed, the pairs that were new, and whether a route has been broken."""
        graph, comparison = self.graph, Comparison()
        sources, tries, rerouted = [], [], False
        for step, (state, following) in enumerate(itertools.pairwise(states)):
            pair = state * graph.actions + actions[step]
            earlier, error = graph.add(pair, following, rewards[step], step)
            if earlier != following:
                sources.append(state)
                if earlier < END:
                    name = self.known.table.action_name(state, actions[step])
                    tries.append((self.novelty.description(state), name))
                else:
                    comparison.diverted.append(step)
                    rerouted |= earlier >= 0 and self.routes.parent[earlier] == pair
            if error:
                comparison.reward_errors[step] = error
        if sources or comparison.reward_errors or graph.timed.seen:
            graph.revise()
        if graph.timed.seen:
            comparison.reward_errors = {}
        return comparison, sources, tries, rerouted

    def _register(
        self, episode: Episode, explorer: Explorer | None, audit: Audit
    ) -> tuple[list[int], bool]:
        """The number of each state, and whether a mask has opened an action that was closed."""
        table, graph, first = self.known.table, self.graph, episode.observations[0]
        seen = zip(episode.states, episode.observations, strict=True)
        new = {s.code: observation for s, observation in seen if s and not table.knows(s.code)}
        made = explorer.numbers if explorer else {}
        descriptions = [
            explorer.descriptions[made[code]]
            if explorer
            else self.novelty.describe(observation, first)
            for code, observation in new.items()
        ]
        states = graph.states + len(new)
        self._require_room(states, graph.actions)
        audit.check_masks(table.register([state for state in episode.states if state]))
        graph.grow(states)
        self.routes.grow(states)
        self.frontier.grow(states)
        for description in descriptions:
            self.novelty.keep(description, first)
        numbered = [END if state is None else table.number(state.code) for state in episode.states]
        masks = {
            n: s.allowed
            for n, s in zip(numbered, episode.states, strict=True)
            if s and s.allowed is not None
        }
        reopened = [graph.restrict(number, allowed.tolist()) for number, allowed in masks.items()]
        return numbered, any(reopened)

    def _require_room(self, states: int, actions: int) -> None:
        require_memory(
            states * (_NUMBERS_PER_PAIR * actions + _NUMBERS_PER_STATE + self.recipe.horizon / 8),
            f"A table of {states} states and {actions} actions",
            "Use features that generalise across states or actions.",
        )

    def _update_frontier(
        self, visited: list[int], sources: list[int], stale: bool, promises: dict[int, float]
    ) -> None:
        graph, frontier = self.graph, self.frontier
        if stale:
            opened = self.routes.restart(graph)
            del frontier.pool[:], frontier.reserve[:]
            untried = (view(graph.successor) == UNTRIED).reshape(-1, graph.actions).any(axis=1)
            view(frontier.promise)[:] = np.where(untried, UNSCORED, -np.inf)
        else:
            opened = self.routes.extend(graph, sources)
            for state, promise in promises.items():
                frontier.promise[state] = (
                    promise if frontier.promise[state] > -math.inf else -math.inf
                )
            for state in visited:
                if state >= 0 and UNTRIED not in graph.row(state):
                    frontier.promise[state] = -math.inf
        frontier.refill(opened, graph, self.routes, self.known.guidance)

    def _update_best_known(self, start: int, episode: Episode) -> None:
        if len(self.starts) < _MOST_STARTS and start not in self.starts:
            self.starts.append(start)
        self.unplanned_steps += len(episode.rewards)
        backups = self.recipe.horizon * (self.graph.tried + _BACKUPS_PER_LAYER)
        if self.best_known is None or self.unplanned_steps * _BACKUPS_PER_STEP >= backups:
            self.best_known, self.unplanned_steps = self.best_known_return(), 0
        elif (
            len(self.starts) == 1
            and len(episode.rewards) <= self.recipe.horizon
            and not self.rewards.varied
            and self.recipe.agent.discount == 1
        ):
            self.best_known = max(self.best_known, math.fsum(episode.rewards))

    def _revisions(self) -> list[int]:
        return [each.revision for each in (self.known.table, self.graph, self.rewards)]

    def _settled(self) -> Settled:
        parts = (self.recipe, self.known.table, self.graph, self.rewards)
        return self.cached("settled", self.revision, lambda: Settled(*parts))
