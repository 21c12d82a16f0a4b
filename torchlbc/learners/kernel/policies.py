"""Playing a plan: as it is, with a few random actions, or before there is one."""

import torch
from torch import Tensor

from torchlbc.features.base import State, States
from torchlbc.learners.base import Policy
from torchlbc.learners.kernel.plans import FrozenPlan
from torchlbc.oracles.heads import LinearHead

_DITHER, _SWITCH = 0.05, 0.125


class Follower(Policy):
    def __init__(self, plan: FrozenPlan, horizon: int) -> None:
        self.plan, self.horizon = plan, horizon
        self.argmax = plan.cached("argmax", None, plan.argmax)
        self.heads: dict[int, LinearHead] = plan.cached("heads", None, dict)
        self.actions = plan.features.actions
        #: The plan's V_h(s_h) at each step of an episode that measures it.
        self.values: list[float] | None = None

    def choose(self, state: State, step: int) -> Tensor:
        states = States(state.code[None], None if state.allowed is None else state.allowed[None])
        actions, values = self.best(states, step)
        if self.values is not None:
            self.values.append(float(values))
        return self.actions.executed(actions[0])

    def best(self, states: States, step: int) -> tuple[Tensor, Tensor]:
        if (layer := self.plan.layer(self.horizon - step)) not in self.heads:
            self.heads[layer] = LinearHead(self.plan.weights[layer, :, None].clone())
        return self.argmax(self.argmax.prepare(states), self.heads[layer])


class Ditherer(Follower):
    """Now and then takes a random action, which shows f̂ where the others lead."""

    def __init__(self, plan: FrozenPlan, horizon: int, generator: torch.Generator) -> None:
        super().__init__(plan, horizon)
        self.generator = generator

    def choose(self, state: State, step: int) -> Tensor:
        return self._random(state) if self._happens(_DITHER) else super().choose(state, step)

    def _happens(self, chance: float) -> bool:
        return float(torch.rand((), generator=self.generator)) < chance

    def _random(self, state: State) -> Tensor:
        return self.actions.executed(self.actions.sample_allowed(state.allowed, self.generator))


class Wanderer(Ditherer):
    """Holds each random action for a while, since fresh draws at every step would cancel."""

    last: Tensor | None = None

    def choose(self, state: State, step: int) -> Tensor:
        due = self._happens(_SWITCH)
        if due or self.last is None or not (state.allowed is None or self.last in state.allowed):
            self.last = self._random(state)
        return self.last
