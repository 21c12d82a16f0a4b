"""The planning loop: lines 3 to 13 of Algorithm 1, for every agent and every kind of memory."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchlbc.agents.plan import Maxima, Plan, discounted
from torchlbc.agents.rewards import RewardNoise
from torchlbc.agents.strategy import Layer, Strategy
from torchlbc.errors import DivergenceError
from torchlbc.heads.linear import LinearHead
from torchlbc.memory.base import Memory
from torchlbc.oracles.argmax.base import ArgmaxOracle
from torchlbc.oracles.linear import LinearOracle
from torchlbc.oracles.regression.base import RegressionOracle


class _NextStates(NamedTuple):
    """A memory's next states as the argmax oracle prepared them, and each row's own."""

    prepared: Any
    of_row: Tensor
    locate: Callable[[Any], int | None] | None


class Planner(nn.Module):
    """Backward induction by regression. `linear` is O^lin, given if the regression enforces W."""

    def __init__(
        self,
        argmax: ArgmaxOracle,
        regression: RegressionOracle,
        linear: LinearOracle | None = None,
        reward_bound: float | None = None,
        *,
        lookahead: int | None = None,
        discount: float = 1.0,
    ) -> None:
        super().__init__()
        self.argmax, self.regression, self.linear = argmax, regression, linear
        self.reward_bound, self.lookahead, self.discount = reward_bound, lookahead, discount
        self._successors: dict[Memory, _NextStates] = {}

    def forget(self, memory: Memory) -> None:
        """Drop what was prepared for a memory whose transitions have changed."""
        self._successors.pop(memory, None)

    def forward(
        self,
        memories: Sequence[Memory],
        strategy: Strategy,
        rewards: RewardNoise,
        reward_sigma: float,
        generator: torch.Generator,
    ) -> Plan:
        """A plan from each step's memory."""
        horizon, share = len(memories), 1 / len(set(memories))
        heads: list[LinearHead] = []
        fitted, perturbed = [], []
        reward_weights: dict[Memory, Tensor] = {}
        maxima: dict[LinearHead, Maxima] = {}
        reach = 0.0
        for step in reversed(range(horizon)[-(self.lookahead or horizon) :]):
            memory = memories[step]
            targets = self._targets(memory, heads[-1] if heads else None, share, maxima)
            layer = Layer(step, horizon - step, memory, rewards, generator, targets)
            if memory not in reward_weights:
                reward_weights[memory] = self._reward_weights(layer, strategy, reward_sigma)
            bound = strategy.bound(layer) or reach or rewards.scale
            # W bounds one column of values. The further ones only rank actions.
            single = targets.shape[1] == 1
            fitted.append(
                self.regression.fit_values(memory, targets, bound)
                if single
                else memory.solve(targets)
            )
            perturbed.append(strategy.perturb(fitted[-1], layer))
            weights = _with_rewards(perturbed[-1], memory.at_step(reward_weights[memory], step))
            heads.append(strategy.head(weights, layer))
            reach = self._reach(weights[:, -1:])
        if not heads[-1].weights.isfinite().all():
            raise DivergenceError(
                "The weights overflowed float64. Use agent.noise=tiered or a smaller "
                "agent.sigma, or shorten the horizon; with inexact features raise agent.ridge."
            )
        # Steps beyond the look-ahead follow its deepest layer.
        order = [min(left, len(heads) - 1) for left in reversed(range(horizon))]
        return Plan(
            [heads[at] for at in order],
            [fitted[at] for at in order],
            [perturbed[at] for at in order],
            maxima,
            memories[0],
            strategy,
            reward_sigma,
            self.discount,
        )

    def _next_states(self, memory: Memory, share: float) -> _NextStates:
        if memory not in self._successors:
            states, index = memory.successors()
            prepared = self.argmax.prepare(states, share) if len(states.codes) else None
            reusable = memory.basis.features.actions.finite and states.allowed is None
            locate = memory.basis.features.locator(states.codes) if reusable else None
            index = index.where(index >= 0, len(states.codes))
            self._successors[memory] = _NextStates(prepared, index, locate)
        return self._successors[memory]

    def _targets(
        self,
        memory: Memory,
        following: LinearHead | None,
        share: float,
        maxima: dict[LinearHead, Maxima],
    ) -> Tensor:
        """V̄_h+1 (n, K) at the next state of each row. Notes the maximisers in `maxima`."""
        prepared, index, locate = self._next_states(memory, share)
        if following is None or prepared is None:
            return torch.zeros(len(index), 1, dtype=torch.float64, device=index.device)
        if locate is None:
            values = self.argmax.backup(prepared, following)
        else:
            maxima[following] = Maxima(self.argmax(prepared, following), locate)
            values = maxima[following].choice.values
        values = discounted(values, self.discount)
        # The added zero is the value of a terminal state.
        return nn.functional.pad(values.T, (0, 1)).gather(1, index.expand(values.shape[1], -1)).T

    def _reward_weights(self, layer: Layer, strategy: Strategy, sigma: float) -> Tensor:
        """ω̄ (d, 1). Layers that share their data have one reward function, and so one draw."""
        memory, rewards = layer.memory, layer.rewards
        ridge = rewards.ridge(sigma)
        bound = self.reward_bound or rewards.scale
        if sigma and rewards.varied:
            data, targets = memory.reward_data(ridge if self.linear is None else 0.0)
        else:
            data, targets = memory.reward_data(None)
            if self.linear is not None and self.reward_bound is None:
                bound = max(bound, self._reach(data.solve(targets)))
        weights = self.regression.fit_rewards(data, targets, bound)
        if sigma and strategy.perturbs_rewards:
            return weights + sigma * memory.spread(layer.normal(), ridge)
        return weights

    def _reach(self, weights: Tensor) -> float:
        """max |⟨weights, φ⟩| over Φ, which bounds their backup too."""
        if self.linear is None:
            return math.inf
        directions = torch.cat([weights.T, -weights.T])
        return float((self.linear(directions) * directions).sum(dim=1).max())


def _with_rewards(perturbed: Tensor, rewards: Tensor) -> Tensor:
    """θ̄ + ω̄, where ω̄ (d, 1) belongs to the last column."""
    if perturbed.shape[1] == 1:
        return perturbed + rewards
    weights = perturbed.clone()
    weights[:, -1:].add_(rewards)
    return weights
