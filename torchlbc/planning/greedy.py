"""Following a plan, and keeping one after its data has changed."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchlbc.experience.rollout import Policy
from torchlbc.oracles.heads import LinearHead
from torchlbc.planning.oracles import Oracles
from torchlbc.planning.strategy import Plan
from torchlbc.spaces.actions import State
from torchlbc.support.stateful import Stateful, derived, zeros


class FrozenPlan(Stateful):
    """A plan as state: Q_h = ⟨weights[h], φ⟩ (K, d) for the last K steps, and their `norms` (K, 2).

    Earlier steps follow the first of them.
    """

    weights: Tensor
    norms: Tensor

    def __init__(self, horizon: int, dim: int) -> None:
        super().__init__()
        self.horizon = horizon
        self.register_buffer("weights", zeros(1, dim))
        self.register_buffer("norms", zeros(1, 2) - math.inf)

    def take(self, plan: Plan) -> None:
        self.weights = torch.stack([head.weights[:, 0] for head in plan.heads])
        self.norms = self.weights.new_tensor(list(map(plan.log10_norms, range(len(plan.heads)))))
        self.revise()

    @derived
    def heads(self) -> list[LinearHead]:
        heads = [LinearHead(row[:, None].clone()) for row in self.weights]
        return heads[:1] * (self.horizon - len(heads)) + heads

    def log10_norms(self, step: int) -> tuple[float, float]:
        fitted, perturbed = self.norms[max(0, step - self.horizon + len(self.norms))].tolist()
        return fitted, perturbed


class Greedy(Policy):
    """Takes each step's best action under a plan. With a `generator` it explores: it is
    ε-greedy, and keeps the plan's `values`."""

    def __init__(
        self,
        plan: Plan | FrozenPlan,
        oracles: Oracles,
        generator: torch.Generator | None = None,
        epsilon: float = 0.0,
    ) -> None:
        self.plan, self.oracles, self.generator, self.epsilon = plan, oracles, generator, epsilon
        # A module's parts are slow to look up, and these are needed at every step.
        self.heads, self.features = plan.heads, oracles.argmax.features
        self.actions, self.dim = self.features.actions, self.heads[0].weights.shape[0]
        #: V̄_h(s_h) (K,) at each step; None where the plan has none.
        self.values: list[Tensor | None] = []
        #: What an exploring episode makes of the plan's action.
        self.dither: Callable[[Tensor], Tensor] | None = None

    def choose(self, state: State, step: int) -> Tensor:
        generator, epsilon = self.generator, self.epsilon
        known = self.features.knows(state.code, self.dim)
        action, value = self.oracles.greedy(self.heads[step], state) if known else (None, None)
        if generator is None:
            return self.actions.first(state.allowed) if action is None else action
        self.values.append(value)
        # In a new state every action has its own untouched noise, so the best is a uniform draw.
        if action is None or (epsilon and float(torch.rand((), generator=generator)) < epsilon):
            action = self.actions.sample_allowed(state.allowed, generator)
        return self.actions.executed(self.dither(action) if self.dither else action)
