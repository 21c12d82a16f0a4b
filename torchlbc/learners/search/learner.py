"""The learner `search`, which adds each episode to a graph, and plans on it only when asked."""

import itertools
import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.diagnostics.audit import Audit
from torchlbc.errors import InputError
from torchlbc.experience.graph import END, Graph
from torchlbc.experience.reward_noise import RewardNoise
from torchlbc.experience.rollout import Episode, Policy
from torchlbc.experience.time_limit import TimeLimit
from torchlbc.features.base import FeatureMap
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.base import Diagnostics, Learner
from torchlbc.learners.search.config import SearchConstants
from torchlbc.learners.search.explorer import Explorer, Knowledge
from torchlbc.learners.search.fitted_q.learner import FittedQ
from torchlbc.learners.search.fitted_q.policy import NetworkActor, NetworkPolicy
from torchlbc.learners.search.frontier import Frontier, Routes
from torchlbc.learners.search.novelty import EllipticalBonus, FeatureCounts, Novelty
from torchlbc.learners.search.plans import GraphPlans
from torchlbc.planning.memory import Comparison
from torchlbc.policies.base import DeployedPolicy, Evidence
from torchlbc.policies.table import TablePolicy
from torchlbc.policies.table_needs import leaves_the_graph, step_changes_return, tried_states
from torchlbc.settings import Recipe
from torchlbc.spaces.actions import State
from torchlbc.support.machine import require_memory
from torchlbc.support.stateful import derived

# Planning for `best_known` may cost at most this many Bellman backups per step of training.
_BACKUPS_PER_STEP = 400
# The fixed cost of one step of value iteration, in backups.
_BACKUPS_PER_LAYER = 2000
# At most this many start states are remembered.
_MAX_STARTS = 1024
# About how many numbers are stored for each pair.
_NUMBERS_PER_PAIR = 4
# About how many numbers are stored for each state, beside those of its pairs.
_NUMBERS_PER_STATE = 40


@dataclass
class _GraphChange(Comparison):
    """How an episode's transitions compare with the graph, and what they have done to it."""

    #: The states whose edges have changed.
    sources: list[int] = field(default_factory=list)
    new_pairs: list[tuple[np.ndarray, Any]] = field(default_factory=list)
    broke_a_route: bool = False


class Search(Learner):
    """Explores a tabular task by graph search. The package's docstring describes the method."""

    name = "search"
    Constants = SearchConstants
    plain: ClassVar[tuple[str, ...]] = (
        "starts",
        "best_known",
        "unplanned_steps",
        "best_return",
        "aliased",
        "new_start_share",
        "logged_lead",
    )
    constants: SearchConstants
    features: Tabular

    def resolved(self, recipe: Recipe, features: FeatureMap) -> Recipe:
        return replace(recipe, agent=replace(recipe.agent, noise="guided"))

    def reads(self) -> set[str]:
        names = "kind noise memory share_layers reward_noise discount"
        return {f"agent.{name}" for name in names.split()}

    def setup(self) -> None:
        table = self.features
        recipe = self.recipe
        reward_noise = recipe.agent.reward_noise
        self._check_size(1, table.width)
        self.graph = Graph(actions=table.width, timing=reward_noise in ("auto", 0))
        self.time_limit = TimeLimit(table, self.graph, recipe.horizon)
        self.routes = Routes(recipe.horizon)
        self.frontier = Frontier()
        self.novelty = self._counts() if recipe.guide is None else EllipticalBonus(recipe.guide)
        self.rewards = RewardNoise(None if reward_noise == "auto" else reward_noise, table)
        self.fitted_q = FittedQ(table, self.graph, recipe, self.constants)
        self.known = Knowledge(
            table, self.graph, self.routes, self.frontier, self.novelty, self.constants
        )
        #: The states that episodes have started in.
        self.starts: list[int] = []
        #: The mean over the starts of the best return that the graph offers. It may lag.
        self.best_known: float | None = None
        #: The number of steps since `best_known` was planned for.
        self.unplanned_steps = 0
        #: The best return that a whole episode has had.
        self.best_return = -math.inf
        #: Whether a pair has led to two states, so that different states must look alike.
        self.aliased = False
        #: A moving average of whether an episode's start was new.
        self.new_start_share = 1.0
        #: By how many the logged episodes outnumber those that the agent has played.
        self.logged_lead = 0

    @property
    def rank(self) -> int:
        return self.graph.tried

    @property
    def generalises(self) -> bool:
        """Whether the Q-network is in use. It is if there are several start states, and the graph
        is not enough, because new ones keep coming or because states are aliased."""
        needed = self.aliased or self.new_start_share > self.constants.new_start_share
        several_starts = 0 < self.constants.min_starts <= len(self.starts)
        return needed and several_starts and bool(self.fitted_q.features.states)

    @derived
    def plans(self) -> GraphPlans:
        return GraphPlans(self.recipe, self.features, self.graph, self.rewards, self.constants)

    # Exploring.

    def explorer(self, seed: int, episodes: int) -> Explorer:
        self.novelty.prepare(self.graph, self.features)
        generator = np.random.default_rng(seed)
        fitted = self.fitted_q
        has_network = fitted.net is not None and self.generalises
        network = None
        if has_network and not self._explores_by_novelty(episodes):
            network = NetworkActor(fitted, lambda: None if self.aliased else fitted.last_targets)

        def exploit(start: int) -> Policy:
            # A plan would trust the short cuts between states that only look alike.
            if network and self.aliased:
                return network
            return self._training_plan(start, generator, episodes)

        explorer = self._new_explorer(episodes, self.known, generator, exploit, network)
        if has_network and network is None:
            # From a new start no route is known, so only a long run of one action goes far.
            long_run = 1 - 1 / self.recipe.horizon
            explorer.sticky_probability = max(explorer.sticky_probability, long_run)
        return explorer

    def _new_explorer(self, episodes: int, *arguments: Any) -> Explorer:
        return Explorer(*arguments)

    def _explores_by_novelty(self, episodes: int) -> bool:
        """Return whether this is one of the evenly spaced episodes that ignore the network, which
        would never leave a sure reward. With aliased states there are none: novelty misleads."""
        share = self.constants.novelty_share
        return not self.aliased and int((episodes + 1) * share) > int(episodes * share)

    def _training_plan(self, start: int, generator: np.random.Generator, episodes: int) -> Policy:
        return self.plans.for_training(start, generator, episodes)

    # Learning.

    def explains_ending(self, state: State, action: Tensor) -> bool:
        return self.time_limit.explains_ending(state, action)

    def may_train_after(self, episode: Episode) -> bool:
        return self.generalises and self.fitted_q.is_due(len(episode.rewards))

    def commit(self, episode: Episode, explorer: Policy | None) -> Diagnostics:
        """Add an episode to the graph, and update what follows from it. A logged episode has no
        `explorer`. The plans only go stale here, and are made again when they are next needed."""
        assert explorer is None or isinstance(explorer, Explorer)
        before = self._revisions()
        episode, forgot_pairs = self.time_limit.reconciled(episode)
        audit = Audit(episode, self.recipe)
        self.novelty.prepare(self.graph, self.features)
        states = self._add_states(episode, explorer, audit)
        unmasked_pairs = self._apply_masks(states, episode)
        actions = list(map(int, episode.actions))
        change = self._add_transitions(states, actions, episode.rewards)
        self.time_limit.note(episode)
        if explorer is None:
            self.novelty.commit([], change.new_pairs)
        else:
            explorer.finish(change.new_pairs)

        self.frontier.add_returns(states, actions, episode.rewards)
        if unmasked_pairs or forgot_pairs or change.broke_a_route or not self.starts:
            reached = self.routes.rebuild(self.graph)
            self.frontier.reset(self.graph)
        else:
            reached = self.routes.extend(self.graph, change.sources)
            scores = explorer.committed_scores() if explorer else {}
            self.frontier.rescore(self.graph, states, scores)
        self.frontier.refill(reached, self.routes, self.constants)

        self.rewards.record(episode.rewards, change.reward_errors.values())
        self._audit(audit, change)
        if self._revisions() != before:
            self.revise()  # This invalidates the cached `plans`.
        self.aliased |= bool(change.nondeterministic)
        self.logged_lead += 1 if explorer is None else -1
        self._update_network(states, episode, audit)
        self._update_best_known(episode, played=explorer is not None)
        if change.new_pairs:
            self._cache.pop("plans", None)  # Free them now: they are half the graph's size.
        return Diagnostics(
            out_of_span=bool(change.new_pairs),
            bellman_residual=None if change.nondeterministic else 0.0,
            reward_sigma=self.rewards.estimate,
            complaints=audit.complaints,
            best_known=self._capped_if_aliased(self.best_known),
        )

    def _add_states(self, episode: Episode, explorer: Explorer | None, audit: Audit) -> list[int]:
        """Register an episode's new states everywhere, and return the numbers of all its states."""
        table = self.features
        first = episode.observations[0]
        seen = zip(episode.states, episode.observations, strict=True)
        new = {s.code: observation for s, observation in seen if s and not table.knows(s.code)}
        if explorer is None:
            descriptions = [self.novelty.describe(each, first) for each in new.values()]
        else:
            descriptions = [explorer.descriptions[explorer.numbers[code]] for code in new]
        count = self.graph.states + len(new)
        self._check_size(count, self.graph.actions, len(self.novelty.entries))
        audit.check_masks(table.register([state for state in episode.states if state]))
        for part in (self.graph, self.routes, self.frontier):
            part.grow(count)
        for description in descriptions:
            self.novelty.append(description, first)
        return [END if state is None else table.number(state.code) for state in episode.states]

    def _apply_masks(self, states: list[int], episode: Episode) -> bool:
        """Give the graph each state's latest mask, and return whether that opened any action."""
        numbered = zip(states, episode.states, strict=True)
        masks = {number: s.allowed for number, s in numbered if s and s.allowed is not None}
        opened = [self.graph.restrict(state, mask.tolist()) for state, mask in masks.items()]
        return any(opened)

    def _add_transitions(
        self, states: list[int], actions: list[int], rewards: list[float]
    ) -> _GraphChange:
        graph = self.graph
        change = _GraphChange()
        size_before = graph.timed.convincing_size
        for step, (state, next_state) in enumerate(itertools.pairwise(states)):
            pair = state * graph.actions + actions[step]
            old_next, reward_error = graph.add(pair, next_state, rewards[step], step)
            if old_next != next_state:
                change.sources.append(state)
                if old_next < END:  # It was UNTRIED or FORBIDDEN.
                    name = self.features.action_name(state, actions[step])
                    change.new_pairs.append((self.novelty.description(state), name))
                else:
                    change.nondeterministic.append(step)
                    change.broke_a_route |= old_next >= 0 and self.routes.parent[old_next] == pair
            if reward_error:
                change.reward_errors[step] = reward_error
        if graph.timed.seen:  # Rewards may depend on the time step, so errors do not show noise.
            change.reward_errors = {}
            if size_before is None or size_before != graph.timed.convincing_size:
                graph.revise()
        if change.sources or change.reward_errors:
            graph.revise()
        return change

    def _update_network(self, states: list[int], episode: Episode, audit: Audit) -> None:
        """Count an episode's start, give the episode to the Q-network, and fit that if due."""
        constants = self.constants
        fitted = self.fitted_q
        new_start = states[0] not in self.starts
        if new_start and len(self.starts) < _MAX_STARTS:
            self.starts.append(states[0])
        self.new_start_share += (new_start - self.new_start_share) / constants.start_window
        possible = constants.min_starts and self.graph.actions <= constants.max_actions
        if possible and self._observations_have_parts and (new_start or self.generalises):
            fitted.add(episode, states)
            if self.generalises and fitted.is_due():
                fitted.fit()
        if self.generalises and fitted.features.full:
            audit.complaints["vocabulary"] = (
                "the Q-network that acts in new states had no room for more words and values, and "
                "will ignore new ones. Leave whatever is unique to an episode, such as an id, out "
                "of the observation, or raise learner.max_features and learner.max_stored_features."
            )

    def _audit(self, audit: Audit, comparison: Comparison) -> None:
        audit.check_repeats(comparison, exact=True)

    def _revisions(self) -> list[int]:
        return [each.revision for each in (self.features, self.graph, self.rewards)]

    def _check_size(self, states: int, actions: int, described: int = 0) -> None:
        """Raise unless this many states fit in memory, beside novelty's `described` numbers."""
        horizon = self.recipe.horizon
        per_state = _NUMBERS_PER_PAIR * actions + _NUMBERS_PER_STATE + horizon / 8
        require_memory(
            states * per_state + 20 * horizon + described,
            f"A table of {states} states, {actions} actions and horizon {horizon}",
            "Shorten the horizon, or use features that generalise across states or actions.",
        )

    @property
    def _observations_have_parts(self) -> bool:
        return not isinstance(self.features.observation_space, spaces.Discrete)

    def _counts(self) -> Novelty:
        """Return the count-based novelty that is used if there is no guide."""
        return FeatureCounts(self.features.width) if self._observations_have_parts else Novelty()

    # The best known return.

    def best_known_return(self) -> float | None:
        return self._capped_if_aliased(self._planned_return())

    def _update_best_known(self, episode: Episode, played: bool) -> None:
        """Replan `best_known` if the budget of backups allows, or else raise it to this return."""
        whole = episode.is_whole(self.recipe.horizon)
        total = math.fsum(episode.rewards)
        if whole or played:  # A log may stop anywhere, but here the environment has ended it.
            self.best_return = max(self.best_return, total)
        self.unplanned_steps += len(episode.rewards)
        backups = self.recipe.horizon * (self.graph.tried + _BACKUPS_PER_LAYER)
        affordable = self.unplanned_steps * _BACKUPS_PER_STEP >= backups
        repeatable = len(self.starts) == 1 and not self.rewards.noisy
        if affordable or (whole and self.best_known is None):
            self.best_known = self._planned_return()
            self.unplanned_steps = 0
        elif self.best_known is not None and whole and repeatable:
            self.best_known = max(self.best_known, total)

    def _planned_return(self) -> float | None:
        """Return the mean best return over the starts from which the graph has a whole episode."""
        values = self.plans.whole_returns[self.starts] if self.starts else np.zeros(0)
        values = values[np.isfinite(values)]
        return float(values.mean()) if len(values) else None

    def _capped_if_aliased(self, planned: float | None) -> float | None:
        """Cap a planned return at the best episode's, if aliasing may have inflated it."""
        if planned is not None and not self.aliased:
            return planned
        if self.best_return == -math.inf:
            return None
        return self.best_return if planned is None else min(planned, self.best_return)

    # Deploying.

    def deployed(self, episodes: int) -> DeployedPolicy:
        if self.fitted_q.net is not None and self.fitted_q.features.lacks_guide:
            raise InputError(
                "This agent acts in new states by a sentence model, which a checkpoint does not "
                "hold. Load it with torchlbc.load(path, guide='sentence')."
            )
        return self._deployed_policy().declare(
            step=self._needs_step, mask=self._needs_mask, memory=self._needs_memory
        )

    def weights(self, episodes: int) -> Tensor:
        plan = self.plans.greedy
        q = np.stack([plan.q_table(step, 0.0).ravel() for step in range(self.recipe.horizon)])
        return torch.from_numpy(q).to(self.features.device)

    def unknown_steps(self, episode: Episode) -> int:
        seen = zip(episode.states[:-1], episode.observations, strict=False)
        unmet = (observation for state, observation in seen if state and not self._has_tried(state))
        return sum(not self.fitted_q.recognises(observation) for observation in unmet)

    @property
    def _network_leads(self) -> bool:
        """Whether the network is deployed even where the graph has a plan. Logged episodes do not
        test its predictions, so without aliasing the agent must first have played as many."""
        if self.fitted_q.net is None or not self.generalises:
            return False
        return self.aliased or (self.graph.untried > 0 and self.logged_lead <= 0)

    def _deployed_policy(self) -> DeployedPolicy:
        if self.fitted_q.net is None:
            return self.plans.greedy.table_policy
        planned = torch.zeros(self.graph.states + 1, dtype=torch.bool)
        if self._network_leads:  # An empty plan numbers the states, and needs no value iteration.
            no_actions = np.full(self.graph.states, -1)
            no_values = np.broadcast_to(-np.inf, (self.graph.states, self.graph.actions))
            plan = TablePolicy(
                self.features, 0, lambda _: no_actions, lambda _: [], lambda _: no_values
            )
        else:
            plan = self.plans.greedy.table_policy
            planned[self.plans.edges.owners] = True
        return NetworkPolicy(self.fitted_q, self._deployed_targets(), plan, planned)

    def _deployed_targets(self) -> np.ndarray | None:
        """Return the values of the tried pairs, if they are to replace the network's.

        With aliasing, one node of the graph mixes up several states, and the network, which has
        seen many such nodes, does better.
        """
        if self.aliased or not self._network_leads:
            return None
        return self.fitted_q.compute_targets(self.fitted_q.features.dataset())

    def _has_tried(self, state: State) -> bool:
        table = self.features
        return table.knows(state.code) and max(self.graph.row(table.number(state.code))) >= END

    def _needs_step(self, evidence: Evidence) -> bool:
        if self.generalises and self.fitted_q.needs_step():
            return True
        return not self._network_leads and self._plan_needs_step(evidence)

    def _plan_needs_step(self, evidence: Evidence) -> bool:
        layers = self.plans.greedy.table_policy.action_layers
        return step_changes_return(
            [self.graph], self._possible_starts(), self.rewards, layers, evidence.deterministic
        )

    def _needs_mask(self, evidence: Evidence) -> bool:
        if self._network_leads:
            return True
        layers = self.plans.greedy.table_policy.action_layers
        return leaves_the_graph([self.graph], self._possible_starts(), layers)

    def _needs_memory(self, evidence: Evidence) -> bool:
        """The memory matters only if the network acts, and can come back to an observation."""
        if self.fitted_q.net is None or (evidence.starts_known and not self._network_leads):
            return False
        return self.aliased or self.graph.has_cycle()

    def _possible_starts(self) -> np.ndarray:
        return np.array(self.starts) if len(self.starts) == 1 else tried_states(self.graph)
