"""`lsvi` on actions that are offered as a list at each step."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

from torchlbc.experience.rollout import Episode, Policy
from torchlbc.features.base import FeatureMap
from torchlbc.learners.base import Diagnostics
from torchlbc.learners.lsvi.learner import LSVI
from torchlbc.learners.lsvi.offers.memory import OfferMemory
from torchlbc.planning.greedy import FrozenPlan, Greedy
from torchlbc.planning.memory import Transitions
from torchlbc.planning.strategy import Plan
from torchlbc.settings import Recipe
from torchlbc.spaces.actions import State


class OfferLSVI(LSVI):
    """Plans rarely, since a backup reads every stored list and costs far more than an episode.

    With `agent.kind=null_space`, a plan is reused until the number of episodes has grown by
    `replan_growth`, or one leaves the data's span. Baselines such as RLSVI plan for every episode.
    """

    plain = (*LSVI.plain, "commits", "episodes_left", "max_offered")

    def setup(self) -> None:
        super().setup()
        self.rewards.retests = True  # Rewards are perturbed until enough have been predicted.
        #: The number of episodes so far.
        self.commits = 0
        #: The latest plan, which the next `episodes_left` episodes follow too.
        self.held = FrozenPlan(self.recipe.horizon, self.features.dim)
        self.episodes_left = 0
        #: The length of the longest list so far.
        self.max_offered = 1

    def explorer(self, seed: int, episodes: int) -> Greedy:
        if self.episodes_left:
            return Greedy(self.held, self.oracles)
        return super().explorer(seed, episodes)

    def reward_sigma(self, episodes: int) -> float:
        # The maximum of more noisy scores lies further above their mean, so each gets less noise.
        self.rewards.fraction = 2 / max(2.0, math.log(self.max_offered))
        return super().reward_sigma(episodes)

    def commit(self, episode: Episode, explorer: Policy | None) -> Diagnostics:
        plan = explorer.plan if isinstance(explorer, Greedy) else None
        if isinstance(plan, Plan):  # A new plan is a `Plan`, and a reused one a `FrozenPlan`.
            self._hold(plan)
        diagnostics = super().commit(self._with_last_list(episode), explorer)
        if diagnostics.out_of_span or plan is None or self.recipe.agent.kind != "null_space":
            self.episodes_left = 0
        elif isinstance(plan, Plan):
            self.episodes_left = int(self.constants.replan_growth * self.commits)
        else:
            self.episodes_left = max(0, self.episodes_left - 1)
        self.commits += 1
        return diagnostics

    def commit_batch(self, episodes: Sequence[Episode]) -> Iterator[Diagnostics]:
        return super().commit_batch(list(map(self._with_last_list, episodes)))

    def _commit_group(self, episodes: Sequence[Episode], transitions: Transitions) -> Diagnostics:
        self.commits += len(episodes)
        return super()._commit_group(episodes, transitions)

    def _with_last_list(self, episode: Episode) -> Episode:
        """Record the length of an episode's lists, and return it with a list for its last state."""
        lists = [state.allowed for state in episode.states if state and state.allowed is not None]
        self.max_offered = max(self.max_offered, *map(len, lists))
        if (last := episode.states[-1]) and last.allowed is None:
            # Without a list, a last state would have no value, and no plan would lead back to it.
            # So it borrows the list before it. Its `offer` stays None, which marks the guess.
            guess = State(last.code, lists[-1])
            episode = dataclasses.replace(episode, states=[*episode.states[:-1], guess])
        return episode

    def _hold(self, plan: Plan) -> None:
        """Keep a plan for later episodes, and give each memory the weights that rank its lists."""
        self.held.take(plan)
        horizon = self.recipe.horizon
        for step, memory in enumerate(self.layers):
            # A memory's lists are the next step's. One that all steps share is ranked at two steps.
            steps = {1, horizon // 2} if len(self.layers) == 1 else {step + 1}
            weights = self.held.weights[[h for h in sorted(steps) if h < horizon]]
            memory.ranking = weights.T.contiguous()

    def _new_whitening(self, recipe: Recipe, features: FeatureMap) -> None:
        """No space describes what will be offered, so `OfferMemory` scales by the data instead."""

    def _new_memory(self, for_step: bool) -> OfferMemory:
        memory_count = self.recipe.horizon if for_step else self.recipe.layers
        return OfferMemory(self.basis, self.recipe, self.constants, memory_count)
