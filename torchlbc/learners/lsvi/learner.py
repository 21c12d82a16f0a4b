"""Algorithm 1's rounds: plan, follow the plan for an episode, and keep the data."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchlbc.experience.reward_noise import RewardNoise
from torchlbc.experience.step_rewards import StepRewards
from torchlbc.features.base import State
from torchlbc.learners.base import Diagnostics, Episode, Learner, Policy
from torchlbc.learners.lsvi.noise import ShortestPlan, schedule_for
from torchlbc.planning.algorithm import backward_pass
from torchlbc.planning.audit import Audit
from torchlbc.planning.memory import Basis, Memory, Transitions
from torchlbc.planning.oracles import Oracles
from torchlbc.planning.strategy import Plan, Strategy
from torchlbc.settings import Recipe
from torchlbc.spaces.layout import is_continuous


class Greedy(Policy):
    """Follows a plan, with a strategy's random actions if it has a `generator`."""

    def __init__(
        self,
        plan: Plan,
        oracles: Oracles,
        generator: torch.Generator | None = None,
        revision: int = 0,
    ) -> None:
        #: Of the data that the plan was made from.
        self.revision = revision
        self.plan, self.oracles, self.generator = plan, oracles, generator
        # A module's parts are slow to look up, and these are needed at every step.
        self.features, self.epsilon = plan.memory.basis.features, plan.strategy.epsilon
        self.actions, self.dim = self.features.actions, plan.heads[0].weights.shape[0]
        #: V̄_h(s_h) (K,) at each step of an exploring episode; None where the plan has none.
        self.values: list[Tensor | None] = []
        #: What an exploring episode makes of the plan's action.
        self.temper: Callable[[Tensor], Tensor] | None = None

    def choose(self, state: State, step: int) -> Tensor:
        head, generator, epsilon = self.plan.heads[step], self.generator, self.epsilon
        known = self.features.knows(state.code, self.dim)
        action, value = self.oracles.greedy(head, state) if known else (None, None)
        if generator is None:
            return self.actions.first(state.allowed) if action is None else action
        self.values.append(value)
        # In a new state every action has its own untouched noise, so the best is a uniform draw.
        if action is None or (epsilon and float(torch.rand((), generator=generator)) < epsilon):
            action = self.actions.sample_allowed(state.allowed, generator)
        return self.actions.executed(self.temper(action) if self.temper else action)


class ValueIteration(Learner):
    """Each room supplies the memory, and the strategies that fit it."""

    plain: ClassVar[tuple[str, ...]] = ("ends",)

    def __init__(
        self,
        recipe: Recipe,
        oracles: Oracles,
        memories: Sequence[Memory],
        strategy: Strategy,
    ) -> None:
        super().__init__()
        self.recipe, self.oracles, self.strategy = recipe, oracles, strategy
        self.memories, self._distinct = nn.ModuleList(memories), list(memories)
        self.basis: Basis = memories[0].basis
        given = recipe.agent.reward_noise if recipe.agent.kind == "null_space" else 0.0
        if given == "theorem":
            given = schedule_for(recipe, self.basis).reward_sigma
        self.rewards = RewardNoise(None if given == "auto" else given, self.basis.features)
        #: Whether an episode has ever terminated.
        self.ends = False

    @property
    def rank(self) -> int:
        return sum(memory.rank for memory in self._distinct)

    @property
    def span_bound(self) -> int:
        return sum(memory.dim for memory in self._distinct)

    def explorer(self, seed: int, episodes: int) -> Greedy:
        generator, sigma = torch.Generator().manual_seed(seed), self.reward_sigma(episodes)
        # A plan with no noise stands until the data changes.
        noisy = sigma or any(map(self.strategy.varies, self._distinct))
        key = object() if noisy else self.revision
        plan = self.cached("explore", key, lambda: self._plan(self.strategy, sigma, generator))
        return Greedy(plan, self.oracles, generator, self.revision)

    def deployed(self, episodes: int) -> Greedy:
        def policy() -> Greedy:
            probes, rewards = torch.Generator().manual_seed(0), self.rewards
            # Here σ only sets the ridge, for which the share that is drawn does not matter.
            sigma = rewards.scatter if rewards.varied else self.reward_sigma(episodes)
            return Greedy(self._plan(self._deployed_strategy(), sigma, probes), self.oracles)

        return self.cached("deploy", episodes, policy)

    def usual_step(self, state: State) -> int:
        # With data by layer, the first layer knows only the states that episodes start in.
        tried = (step for step, memory in enumerate(self._distinct) if memory.has_tried(state))
        return next(tried, 0) if len(self._distinct) > 1 else 0

    def weights(self, episodes: int) -> Tensor:
        return torch.stack([head.weights[:, -1] for head in self.deployed(episodes).plan.heads])

    def reward_sigma(self, episodes: int) -> float:
        return self.rewards.sigma((memory.repeats for memory in self._distinct), episodes)

    def commit(self, episode: Episode, explorer: Policy | None) -> Diagnostics:
        assert explorer is None or isinstance(explorer, Greedy)
        features, count = self.basis.features, len(episode.rewards)
        before, states = self._revisions(), [state for state in episode.states if state]
        audit = Audit(episode, self.recipe)
        # What another episode has added since, a plan could not have foreseen.
        if explorer and explorer.revision == self.revision:
            audit.plan, audit.values, audit.residual = explorer.plan, explorer.values, 0.0
        audit.check_masks(features.register(states))
        codes = features.stack([state.code for state in states[:count]])
        actions = torch.stack(episode.actions)
        rewards = torch.tensor(episode.rewards, dtype=torch.float64, device=features.device)
        rows = self.basis.rows(codes, actions)
        errors: list[float] = []
        result = Diagnostics(complaints=audit.complaints)
        for number, memory in enumerate(self._distinct):
            memory.make_room()
            at = slice(None) if len(self._distinct) == 1 else slice(number, number + 1)
            if steps := range(count)[at]:
                parts = (codes[at], actions[at], rows[at], rewards[at], episode.states[1:][at])
                comparison = memory.add(Transitions(*parts, steps))
                audit.check(memory, steps, rows[at], comparison)
                result.out_of_span |= comparison.out_of_span
                errors += comparison.reward_errors.values()
        self.rewards.record(episode.rewards, errors)
        self.ends |= episode.states[-1] is None
        self._watch(audit, codes)
        if self._revisions() != before:
            self.revise()
        result.bellman_residual = audit.residual
        if explorer:
            plan = explorer.plan
            result.reward_sigma = plan.reward_sigma
            result.log10_norms, result.tier_norms = plan.log10_norms, plan.tier_norms
        return result

    def _revisions(self) -> list[int]:
        return [each.revision for each in (self.basis.features, self.rewards, *self._distinct)]

    def _plan(self, strategy: Strategy, sigma: float, generator: torch.Generator) -> Plan:
        by_step = self._distinct * (self.recipe.horizon // len(self._distinct))
        return backward_pass(by_step, self.oracles, strategy, self.rewards, sigma, generator)

    def _deployed_strategy(self) -> Strategy:
        return ShortestPlan(self.recipe.agent.discount < 1, self.ends)

    def _watch(self, audit: Audit, codes: Tensor) -> None:
        """Test what only this room assumes."""


class DenseLearner(ValueIteration):
    def __init__(
        self, recipe: Recipe, oracles: Oracles, memories: Sequence[Memory], strategy: Strategy
    ) -> None:
        super().__init__(recipe, oracles, memories, strategy)
        self.whitening, self.timed = self.basis.whitening, StepRewards()

    def _watch(self, audit: Audit, codes: Tensor) -> None:
        shared, space = self.recipe.agent.share_layers, self.basis.features.observation_space
        if shared and self.rewards.varied and not (self.timed.noisy or is_continuous(space)):
            audit.check_rewards_ignore_the_step(self.timed, codes)
