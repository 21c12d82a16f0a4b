"""Acting greedily on a plan, and storing a plan that must outlast its data."""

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
    """A plan as saved state, for the last K steps. Earlier steps follow the first of those."""

    #: The weights (K, d) with which Q_h = ⟨weights[h], φ⟩.
    weights: Tensor
    #: Each step's `Plan.log10_norms` (K, 2).
    norms: Tensor

    def __init__(self, horizon: int, dim: int) -> None:
        super().__init__()
        self.horizon = horizon
        self.register_buffer("weights", zeros(1, dim))
        self.register_buffer("norms", zeros(1, 2) - math.inf)

    def take(self, plan: Plan) -> None:
        """Replace the stored plan by this one."""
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
    """Takes each step's best action under a plan, as the argmax oracle finds it.

    Given a `generator`, it plays a training episode: it is ε-greedy, and records `values`.
    """

    def __init__(
        self,
        plan: Plan | FrozenPlan,
        oracles: Oracles,
        generator: torch.Generator | None = None,
        epsilon: float = 0.0,
    ) -> None:
        self.plan = plan
        self.oracles = oracles
        self.generator = generator
        self.epsilon = epsilon
        # A module's attributes are slow to look up, and these are needed at every step.
        self.heads = plan.heads
        self.features = oracles.argmax.features
        self.actions = self.features.actions
        self.dim = self.heads[0].weights.shape[0]
        #: V̄_h(s_h) (K,) at each step so far, or None in a state that the plan does not cover.
        self.values: list[Tensor | None] = []
        #: If set, it adds exploration noise to the greedy action of a training episode.
        self.action_noise: Callable[[Tensor], Tensor] | None = None

    def choose(self, state: State, step: int) -> Tensor:
        action = None
        value = None
        if self.features.knows(state.code, self.dim):
            action, value = self.oracles.greedy(self.heads[step], state)
        generator = self.generator
        if generator is None:
            return self.actions.first(state.allowed) if action is None else action
        self.values.append(value)
        # In a table's new state, every action has independent noise, so the best is a uniform draw.
        if action is None or (
            self.epsilon and torch.rand((), generator=generator).item() < self.epsilon
        ):
            action = self.actions.sample_allowed(state.allowed, generator)
        if self.action_noise is not None:
            action = self.action_noise(action)
        return self.actions.executed(action)
