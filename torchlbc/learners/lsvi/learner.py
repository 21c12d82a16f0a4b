"""Algorithm 1's rounds: plan, follow the plan for one episode, and store its transitions."""

from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchlbc.diagnostics.audit import Audit
from torchlbc.diagnostics.extent import Extent
from torchlbc.experience.columns import notable_episodes, stack_steps
from torchlbc.experience.reward_noise import RewardNoise
from torchlbc.experience.rollout import Episode, Policy
from torchlbc.features.base import FeatureMap
from torchlbc.learners.base import Diagnostics, Learner
from torchlbc.learners.lsvi import options, stationary
from torchlbc.learners.lsvi.anchors import AnchorMemory
from torchlbc.learners.lsvi.baselines import baseline_for
from torchlbc.learners.lsvi.clipping import Clipped, Pessimistic
from torchlbc.learners.lsvi.config import LSVIConstants
from torchlbc.learners.lsvi.feature_space import plain_scale, whiten
from torchlbc.learners.lsvi.noise import ShortestPlan, TieredNoise, schedule_for, scheduled_noise
from torchlbc.learners.lsvi.policy import greedy_policy
from torchlbc.learners.lsvi.replay import ReplayMemory
from torchlbc.learners.lsvi.step_memories import StepMemories, add_by_step, split_by_step
from torchlbc.planning.algorithm import backward_pass
from torchlbc.planning.basis import Basis, Whitening
from torchlbc.planning.greedy import FrozenPlan, Greedy
from torchlbc.planning.memory import Comparison, Memory, Transitions
from torchlbc.planning.oracles import Oracles
from torchlbc.planning.strategy import Plan, Strategy
from torchlbc.policies.base import DeployedPolicy
from torchlbc.settings import Recipe
from torchlbc.spaces.structure import is_continuous
from torchlbc.support.stateful import Stateful

# A group of logged episodes has at most about this many numbers in its codes and features.
_MAX_NUMBERS_IN_GROUP = 2**22


class LSVI(Learner):
    """Least-squares value iteration on dense features, exploring by noise in the null space.

    The options decide its two parts: the `Memory` that stores transitions, and the `Strategy` that
    perturbs each fit. A variant overrides the `_new_…` methods that build them.
    """

    name = "lsvi"
    Constants = LSVIConstants
    plain: ClassVar[tuple[str, ...]] = ("terminates",)
    constants: LSVIConstants
    whitening: Whitening | None

    def resolved(self, recipe: Recipe, features: FeatureMap) -> Recipe:
        return options.resolved(recipe, features, self.constants)

    def reads(self) -> set[str]:
        return options.reads(self.recipe, self.features)

    def attach(self, recipe: Recipe, features: FeatureMap, state: dict[str, Any]) -> Self:
        options.check_size(recipe, features)
        if "whitening.matrix" in state:  # The design is slow to compute again.
            self.whitening = Whitening(state["whitening.matrix"])
            self.whitening.set_extra_state(state["whitening._extra_state"])
        else:
            self.whitening = self._new_whitening(recipe, features)
        return super().attach(recipe, features, state)

    def setup(self) -> None:
        recipe = self.recipe
        self.basis = Basis(self.features, self.whitening)
        self.oracles = options.oracles_for(recipe, self.basis)
        self.strategy = self._new_exploring_strategy()
        # A plain list is much faster to iterate over than a `ModuleList`.
        self._memories = [self._new_memory(for_step=False) for _ in range(recipe.layers)]
        self.memories = nn.ModuleList(self._memories)
        sigma = recipe.agent.reward_noise if recipe.agent.kind == "null_space" else 0.0
        if sigma == "theorem":
            sigma = schedule_for(recipe, self.basis).reward_sigma
        self.rewards = RewardNoise(None if sigma == "auto" else sigma, self.features)
        self.step_memories = StepMemories(self._new_step_memory, recipe, self.constants)
        self.extent = Extent()
        #: Whether any episode has terminated.
        self.terminates = False

    def explorer(self, seed: int, episodes: int) -> Greedy:
        """Run the backward pass with exploration noise, and return its greedy policy."""
        generator = torch.Generator().manual_seed(seed)
        if (probe := self._probing_plan(episodes, generator)) is not None:
            return Greedy(probe, self.oracles, generator, self.strategy.epsilon)
        # A plan without noise is cached until the data changes. A user's oracle may be random.
        sigma = self.reward_sigma(episodes)
        users_oracle = "module" in (self.recipe.argmax.kind, self.recipe.regression.kind)
        is_random = sigma or users_oracle or any(map(self.strategy.varies, self.layers))
        key = object() if is_random else self.revision  # A new object matches no cached key.
        plan = self.cached("explore", key, lambda: self._plan(self.strategy, sigma, generator))
        return Greedy(plan, self.oracles, generator, self.strategy.epsilon)

    def _probing_plan(self, episodes: int, generator: torch.Generator) -> Plan | FrozenPlan | None:
        """Return a plan that tests whether rewards depend on the time step, if one is due.

        Exploration on shared data may fetch a reward at the same step for ever. The deployed plan
        breaks ties in its own way, so it is played each time that the episodes double. Once rewards
        have differed, it is played more often, in turns with exploration by step.
        """
        if not self._may_split_by_step or self.rewards.by_step or episodes <= self.rank:
            return None
        if self.step_memories.count:
            if episodes % 2:
                layers = list(self.step_memories.layers)
                return self._plan(self.strategy, 0.0, generator, layers=layers)
            is_due = episodes % 4 == 0
        else:
            has_ties = self.recipe.agent.memory == "exact" and not self.features.actions.continuous
            untested = self.rewards.given is None and not self.rewards.noisy
            is_due = has_ties and untested and episodes.bit_count() == 1
        return self.greedy(episodes).plan if is_due else None

    def _plan(
        self,
        strategy: Strategy,
        sigma: float,
        generator: torch.Generator,
        oracles: Oracles | None = None,
        layers: list[Memory] | None = None,
    ) -> Plan:
        """Run the backward pass on the current data, with σ_R = `sigma`."""
        layers = layers or self.layers
        oracles = self.oracles if oracles is None else oracles
        oracles.cache_fraction = 1 / len(layers)
        # Steps before the last `lookahead` reuse one Q-function, which needs shared data.
        oracles.lookahead = self.recipe.agent.lookahead if len(layers) == 1 else None
        by_step = layers * (self.recipe.horizon // len(layers))  # A shared memory comes H times.
        plan = backward_pass(by_step, oracles, strategy, self.rewards, sigma, generator)
        plan.revision = self.revision
        return plan

    def commit(self, episode: Episode, explorer: Policy | None) -> Diagnostics:
        """Store an episode, and audit it: test the assumptions, and complain of any that fail."""
        revisions = self._revisions()
        audit = Audit(episode, self.recipe)
        diagnostics = Diagnostics(complaints=audit.complaints)
        if isinstance(explorer, Greedy):
            self._review(explorer, audit, diagnostics)
        audit.check_masks(self.features.register([state for state in episode.states if state]))

        transitions = self._transitions([episode], logged=explorer is None)
        comparison = self._store(transitions)
        if self._revisions() != revisions:
            self.revise()  # This drops the cached plans.

        audit.check_repeats(comparison, self._memories[0].exact)
        audit.check_bellman_residuals(self._memories[0], transitions.rows, comparison)
        audit.complaints |= self._check_extent([episode])
        if complaint := self.step_memories.complaint:
            audit.complaints["steps"] = complaint
        if comparison.dropped_logs and self.recipe.horizon > 1:
            audit.complaints["capacity"] = (
                f"the replay buffer was cut to agent.capacity={self.recipe.agent.capacity}. "
                "Rewards are still fitted to all the data, but next states' values only to that "
                "sample. For slower episodes that use the whole log, raise it."
            )
        diagnostics.out_of_span = comparison.out_of_span
        diagnostics.bellman_residual = audit.residual
        return diagnostics

    def _transitions(self, episodes: Sequence[Episode], logged: bool) -> Transitions:
        codes, actions, rewards, successors, steps = stack_steps(episodes, self.features)
        if logged and not self._memories[0].needs_logged_rows:
            rows = rewards.new_zeros(len(rewards), 0)
        else:
            rows = self.basis.rows(codes, actions)
        return Transitions(codes, actions, rows, rewards, successors, steps, logged)

    def _store(self, transitions: Transitions) -> Comparison:
        """Store transitions, and compare them with the data that plans use."""
        comparison = add_by_step(self._memories, transitions)
        if self._may_split_by_step:
            shared = self._memories[0]
            comparison = self.step_memories.add(transitions, shared, comparison, self.rewards)
        self.rewards.record(transitions.rewards.tolist(), comparison.reward_errors.values())
        self.terminates |= any(state is None for state in transitions.successors)
        return comparison

    def greedy(self, episodes: int) -> Greedy:
        """Run the backward pass without noise, and return its greedy policy, to be deployed."""

        def plan() -> Greedy:
            # Nothing is drawn, so σ_R only sets the ridge, which needs the full noise level.
            sigma = self.rewards.std if self.rewards.noisy else self.reward_sigma(episodes)
            oracles = self.oracles
            if (argmax := oracles.argmax.for_deployment()) is not oracles.argmax:
                oracles = Oracles(self.recipe, argmax, oracles.regression, oracles.linear)
            strategy = self._new_deployed_strategy()
            generator = torch.Generator().manual_seed(0)
            return Greedy(self._plan(strategy, sigma, generator, oracles), oracles)

        return self.cached("deploy", episodes, plan)

    def deployed(self, episodes: int) -> DeployedPolicy:
        greedy = self.greedy(episodes)
        return greedy_policy(greedy, self.layers, self.recipe.argmax.kind).declare(
            step=lambda evidence: stationary.needs_step(greedy, self.layers, self.rewards.scale)
        )

    def weights(self, episodes: int) -> Tensor:
        return torch.stack([head.weights[:, -1] for head in self.greedy(episodes).heads])

    def commit_batch(self, episodes: Sequence[Episode]) -> Iterator[Diagnostics]:
        """Commit a log in groups of episodes, whose size doubles while they lie in the span.

        A reward is tested for noise only against earlier groups, never within its own. So an exact
        memory, which must notice any noise, gets the episodes that leave its span one by one.
        """
        if not (self.ours and self._takes_groups):  # A user's subclass may override `commit`.
            yield from super().commit_batch(episodes)
            return
        longest = max(len(episode.rewards) for episode in notable_episodes(episodes).values())
        width = self.features.dim if self._memories[0].needs_logged_rows else 1
        max_size = _MAX_NUMBERS_IN_GROUP // (longest * (width + len(episodes[0].codes()[0]))) + 1
        start = 0
        size = 1
        while group := episodes[start : start + size]:
            if len(group) == 1:
                yield self.commit(group[0], None)
            else:
                transitions = self._transitions(group, logged=True)
                if self._leaves_span(transitions):
                    size = len(group) // 2
                    continue
                yield self._commit_group(group, transitions)
                yield from repeat(Diagnostics(), len(group) - 1)
            start += len(group)
            size = min(2 * size, max_size)

    def finish_batch(self) -> None:
        """Factorise the data, so that too large a log is refused while it can be undone."""
        _ = self.rank

    @property
    def _takes_groups(self) -> bool:
        """Whether logs can skip `commit`, which audits each reward that is said to be noiseless."""
        return not (self._memories[0].exact and self.recipe.agent.reward_noise == 0)

    def _leaves_span(self, transitions: Transitions) -> bool:
        layers = self.layers
        if not layers[0].exact or all(memory.saturated for memory in layers):
            return False
        return bool(self._out_of_span(transitions).any())

    def _out_of_span(self, transitions: Transitions) -> Tensor:
        """Return which transitions (n,) leave the span of their step's data, in order of step."""
        by_step = split_by_step(self.layers, transitions)
        return torch.cat([memory.out_of_span(own.rows) for memory, _, own in by_step])

    def _commit_group(self, episodes: Sequence[Episode], transitions: Transitions) -> Diagnostics:
        """Store the transitions of several logged episodes at once."""
        self._store(transitions)
        self.revise()
        return Diagnostics(complaints=self._check_extent(episodes))

    def _check_extent(self, episodes: Sequence[Episode]) -> dict[str, str]:
        """Record where inexact features have data, and return any complaint about their bounds."""
        if not self._memories[0].exact and (complaint := self.extent.add(self.features, episodes)):
            return {"bounds": complaint}
        return {}

    def _review(self, explorer: Greedy, audit: Audit, diagnostics: Diagnostics) -> None:
        """Show the plan that an episode followed to the argmax oracle, diagnostics and audit."""
        plan = explorer.plan
        self.oracles.argmax.review(list(filter(None, audit.episode.states[:-1])), explorer.heads)
        diagnostics.log10_norms = plan.log10_norms
        if not isinstance(plan, Plan):
            return
        diagnostics.reward_sigma = plan.reward_sigma
        diagnostics.tier_norms = plan.tier_norms
        # A plan cannot predict what a parallel episode has added since, and the values that break
        # the deployed plan's ties need not be linear.
        is_current = plan.revision == self.revision and plan.memory is self.layers[0]
        if is_current and not isinstance(plan.strategy, ShortestPlan):
            audit.plan = plan
            audit.values = explorer.values
            audit.residual = 0.0

    def _revisions(self) -> list[int]:
        """Return the revision of each part that a plan depends on."""
        parts = (self.features, self.rewards, self.oracles.argmax, *self.layers)
        return [each.revision for each in parts if isinstance(each, Stateful)]

    def reward_sigma(self, episodes: int) -> float:
        """Return σ_R, the scale of the noise on the reward weights."""
        return self.rewards.sigma((memory.repeats for memory in self.layers), episodes)

    @property
    def layers(self) -> list[Memory]:
        """The data that plans use: one memory that all steps share, or one for each step."""
        return list(self.step_memories.layers) if self.rewards.by_step else self._memories

    @property
    def rank(self) -> int:
        return sum(memory.rank for memory in self.layers)

    @property
    def span_bound(self) -> int:
        return sum(memory.dim for memory in self.layers)

    @property
    def _may_split_by_step(self) -> bool:
        """Whether to keep data by step too, if rewards contradict the shared fit.

        A replay buffer compares only the rewards of repeated pairs, so its states must recur.
        """
        settings = self.recipe.agent
        if not settings.share_layers or self.recipe.horizon == 1:
            return False
        states_recur = not is_continuous(self.features.observation_space)
        return (settings.memory == "exact" or states_recur) and settings.reward_noise in ("auto", 0)

    def unknown_steps(self, episode: Episode) -> int:
        unknown = self._out_of_span(self._transitions([episode], logged=False)).cpu()
        return int((unknown | self.extent.far_from_data(self.features, episode)).sum())

    def _new_whitening(self, recipe: Recipe, features: FeatureMap) -> Whitening | None:
        if recipe.agent.memory == "replay":
            return plain_scale(features)
        return whiten(features, recipe.agent.design_tolerance)

    def _new_memory(self, for_step: bool) -> Memory:
        """Return an empty memory. If it is for `step_memories`, its rewards are noiseless."""
        if self.recipe.agent.memory == "replay":
            return ReplayMemory(self.basis, self.recipe.agent, self.constants)
        noisy_rewards = not for_step and self.recipe.agent.reward_noise != 0
        return AnchorMemory(self.basis, noisy_rewards, self.constants.swap_gain)

    def _new_step_memory(self) -> Memory:
        return self._new_memory(for_step=True).to(self.features.device)

    def _new_exploring_strategy(self) -> Strategy:
        settings = self.recipe.agent
        if settings.kind != "null_space":
            return baseline_for(settings, self.features, self.constants.replay_sigma)
        if settings.noise == "tiered":
            return TieredNoise()
        if settings.memory == "exact":
            return scheduled_noise(self.recipe, self.basis, default_sigma=self.recipe.horizon)
        noise = scheduled_noise(self.recipe, self.basis, default_sigma=self.constants.replay_sigma)
        return Clipped(noise, settings.clip)

    def _new_deployed_strategy(self) -> Strategy:
        settings = self.recipe.agent
        if settings.memory == "replay":
            guarded = settings.clip or settings.kind == "null_space"
            return Clipped(Pessimistic(), settings.clip) if guarded else Pessimistic()
        if self.features.actions.continuous:
            return Strategy()
        return ShortestPlan(settings.discount < 1, self.terminates)
