"""Algorithm 1 and the baselines on offered actions."""

import dataclasses
import math

import torch
from torch import Tensor

from torchlbc.features.base import State
from torchlbc.learners.base import Diagnostics, Episode, Policy
from torchlbc.learners.lsvi.inexact import InexactLearner
from torchlbc.learners.lsvi.learner import Greedy
from torchlbc.learners.lsvi.offer_memory import OfferMemory
from torchlbc.oracles.heads import LinearHead
from torchlbc.planning.memory import Basis, Memory, empty
from torchlbc.planning.oracles import Oracles
from torchlbc.settings import Recipe

#: The numbers that all stored lists may take before any is cut.
LIST_BUDGET = 2**23
# A plan is followed until the episodes have grown by this share.
_GROWTH = 0.02


class _Held(Policy):
    """Follows the weights (H, d) of an earlier episode's plan."""

    def __init__(self, weights: Tensor, norms: Tensor, oracles: Oracles) -> None:
        self.weights, self.norms, self.oracles = weights, norms, oracles

    def choose(self, state: State, step: int) -> Tensor:
        return self.oracles.greedy(LinearHead(self.weights[step, :, None].clone()), state)[0]


class OfferLearner(InexactLearner):
    """A backup reads every stored list, which costs far more than an episode. So the null-space
    agent holds a plan for a share of its episodes, unless one of them leaves the span."""

    plain = (*InexactLearner.plain, "commits", "episodes_left", "most_offered")
    held: Tensor
    held_norms: Tensor

    def __init__(self, recipe: Recipe, basis: Basis, oracles: Oracles) -> None:
        super().__init__(recipe, basis, oracles)
        self.rewards.retests = True
        self.commits, self.episodes_left, self.most_offered = 0, 0, 1
        self.register_buffer("held", empty(0, basis.features.dim))
        self.register_buffer("held_norms", empty(0, 2))

    @staticmethod
    def _memory(recipe: Recipe, basis: Basis, capacity: int, ridge: float, null: float) -> Memory:
        return OfferMemory(basis, capacity, ridge, null, LIST_BUDGET // recipe.layers)

    def explorer(self, seed: int, episodes: int) -> Greedy | _Held:  # type: ignore[override]
        if self.episodes_left:
            return _Held(self.held, self.held_norms, self.oracles)
        return super().explorer(seed, episodes)

    def reward_sigma(self, episodes: int) -> float:
        self.rewards.share = 2 / max(2.0, math.log(self.most_offered))
        return super().reward_sigma(episodes)

    def commit(self, episode: Episode, explorer: Policy | None) -> Diagnostics:
        fresh = explorer if isinstance(explorer, Greedy) else None
        if fresh:
            self._hold(fresh)
        lists = [state.allowed for state in episode.states if state and state.allowed is not None]
        self.most_offered = max(self.most_offered, *map(len, lists))
        if (last := episode.states[-1]) and last.allowed is None:
            # With no value for that state, nothing would ever lead the agent back to it.
            guess = State(last.code, lists[-1])
            episode = dataclasses.replace(episode, states=[*episode.states[:-1], guess])
        found = super().commit(episode, fresh)
        if found.out_of_span or explorer is None or self.recipe.agent.kind != "null_space":
            self.episodes_left = 0
        elif fresh:
            self.episodes_left = int(_GROWTH * self.commits)
        else:
            self.episodes_left = max(0, self.episodes_left - 1)
        if isinstance(explorer, _Held):
            norms = explorer.norms.tolist()
            found.log10_norms = lambda step: tuple(norms[step])
        self.commits += 1
        return found

    def _hold(self, explorer: Greedy) -> None:
        plan, horizon = explorer.plan, self.recipe.horizon
        self.held = torch.stack([head.weights[:, 0] for head in plan.heads])
        self.held_norms = self.held.new_tensor([plan.log10_norms(h) for h in range(horizon)])
        for step, memory in enumerate(self._distinct):
            # A memory's lists are those of the step after its own.
            steps = {1, horizon // 2} if len(self._distinct) == 1 else {step + 1}
            memory.ranking = self.held[[h for h in sorted(steps) if h < horizon]].T.contiguous()
