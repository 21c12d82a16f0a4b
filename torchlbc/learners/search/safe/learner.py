"""The variant of `search` for a table with a controller or a limit."""

import math

import numpy as np
import torch
from torch import Tensor

from torchlbc.diagnostics.audit import Audit
from torchlbc.experience.graph import END
from torchlbc.experience.rollout import Episode, Policy
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.base import Diagnostics, Learner
from torchlbc.learners.search.safe.explorer import SafeExplorer
from torchlbc.learners.search.safe.plan import NOMINAL, SafePlan, SafetyGraph
from torchlbc.learners.search.safe.policy import BootstrappedPolicy
from torchlbc.planning.memory import Comparison
from torchlbc.policies.base import DeployedPolicy
from torchlbc.policies.table import LookupPolicy, TablePolicy
from torchlbc.spaces.actions import State
from torchlbc.support.stateful import derived


class SafeSearch(Learner):
    """Searches a table safely. The package's docstring describes the method."""

    name = "search"
    plain = ("starts", "departures")
    features: Tabular

    def reads(self) -> set[str]:
        return {"agent.kind", "agent.share_layers", "agent.discount"}

    def setup(self) -> None:
        self.features.horizon = self.recipe.horizon
        self.graph = SafetyGraph(self.features.width, timing=True)
        #: The states that episodes have started in.
        self.starts: list[int] = []
        #: How many untried actions an episode may take in place of the controller's. This doubles
        #: after an episode that was as safe as the plan, and halves after any other.
        self.departures = 1

    @property
    def rank(self) -> int:
        return self.graph.tried

    @derived
    def plan(self) -> SafePlan:
        recipe = self.recipe
        has_controller = recipe.controller is not None
        return SafePlan(self.graph, recipe.horizon, recipe.agent.discount, has_controller)

    def explorer(self, seed: int, episodes: int) -> Policy:
        departures = math.inf if self.recipe.controller is None else self.departures
        generator = np.random.default_rng(seed)
        return SafeExplorer(self.features, self.graph, self.plan, departures, generator)

    def commit(self, episode: Episode, explorer: Policy | None) -> Diagnostics:
        table = self.features
        graph = self.graph
        digest = graph.digest()
        audit = Audit(episode, self.recipe)
        audit.check_masks(table.register([state for state in episode.states if state]))
        graph.grow(len(table.allowed))
        numbers = [END if state is None else table.number(state.code) for state in episode.states]
        for number, state in zip(numbers, episode.states, strict=True):
            if state is not None and state.allowed is not None:
                graph.restrict(number, state.allowed.tolist())
        if numbers[0] not in self.starts:
            self.starts.append(numbers[0])
        tried_before = graph.tried
        audit.check_repeats(self._add_transitions(episode, numbers), exact=False)
        if graph.digest() != digest:
            self.revise()  # The plan is out of date.
        if isinstance(explorer, SafeExplorer):
            if explorer.allowed_violations < 0 or episode.crashed:
                self.departures = max(1, self.departures // 2)
            elif graph.tried > tried_before:
                self.departures = min(2 * self.departures, self.recipe.horizon)
        return Diagnostics(out_of_span=graph.tried > tried_before, complaints=audit.complaints)

    def _add_transitions(self, episode: Episode, numbers: list[int]) -> Comparison:
        """Record an episode's steps in the graph, and return those that contradict it."""
        graph = self.graph
        comparison = Comparison()
        last_step = self.recipe.horizon - 1
        for step, state in enumerate(episode.states[:-1]):
            assert state is not None
            first_pair = numbers[step] * graph.actions
            pair = first_pair + int(episode.actions[step])
            successor = numbers[step + 1]
            # At the horizon, `terminated` may only say that time is up, so it settles nothing.
            is_doubtful = successor == END and step == last_step
            if is_doubtful and graph.visits[pair]:
                successor = graph.successor[pair]
            was_doubtful = graph.successor[pair] == END and graph.first_step[pair] == last_step
            earlier, _ = graph.add(pair, successor, episode.rewards[step], step)
            if earlier >= END and earlier != successor and not was_doubtful:
                comparison.nondeterministic.append(step)
                graph.erratic[pair] = True
            if episode.margins and episode.margins[step] > 0:
                graph.violates[pair] = True
            if state.nominal is not None:
                graph.nominal[first_pair + int(state.nominal)] = True
        return comparison

    def deployed(self, episodes: int) -> DeployedPolicy:
        plan = self.plan

        def scores(step: int) -> list[np.ndarray]:
            costs, returns, _ = plan.backups(max(step, 0))
            return [-costs, returns]

        policy: DeployedPolicy = TablePolicy(
            self.features,
            self.recipe.horizon,
            lambda step: plan.actions[max(step, 0)],
            scores,
            lambda step: plan.q_table(max(step, 0)),
        )
        if self.recipe.controller is not None:
            layers = np.pad(plan.actions != NOMINAL, [(0, 0), (0, 1)]).astype(np.uint8)
            policy = BootstrappedPolicy(policy, LookupPolicy([layers[0], *layers]))
        return policy.declare(step=lambda evidence: plan.varies_with_step(self.starts))

    def weights(self, episodes: int) -> Tensor:
        returns = [self.plan.backups(step)[1].ravel() for step in range(self.recipe.horizon)]
        return torch.from_numpy(np.stack(returns)).to(self.features.device)

    def unknown_steps(self, episode: Episode) -> int:
        if self.recipe.controller is not None:  # A controller's action is no guess.
            return 0
        return sum(not self._has_tried(state) for state in episode.states[:-1] if state)

    def _has_tried(self, state: State) -> bool:
        table = self.features
        return table.knows(state.code) and max(self.graph.row(table.number(state.code))) >= END
