"""The planning loop: lines 3 to 13 of Algorithm 1, for every agent and every kind of memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchlbc.agents.rewards import RewardNoise
from torchlbc.agents.strategy import Layer, Strategy, log10_norms
from torchlbc.errors import DivergenceError
from torchlbc.heads.linear import LinearHead
from torchlbc.memory.base import Memory
from torchlbc.oracles.argmax.base import ArgmaxOracle
from torchlbc.oracles.linear import LinearOracle
from torchlbc.oracles.regression.base import RegressionOracle


@dataclass(frozen=True)
class Plan:
    """For each step: Q̄, and θ̂ and θ̄ (d, K) in the coordinates of `memory`."""

    heads: list[LinearHead]
    fitted: list[Tensor]
    perturbed: list[Tensor]
    memory: Memory
    reward_sigma: float
    discount: float = 1.0

    @cached_property
    def log10_norms(self) -> tuple[list[float], list[float]]:
        """log10 of ‖θ̂_h‖ and ‖θ̄_h‖ on φ, by step. With tiers, of the reward column."""
        columns = torch.stack([weights[:, -1] for weights in self.fitted + self.perturbed])
        norms = log10_norms(self.memory.basis.on_features(columns.T))
        return norms[: len(self.heads)], norms[len(self.heads) :]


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
        self._successors: dict[Memory, tuple[Any, Tensor]] = {}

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
        reach = 0.0
        for step in reversed(range(horizon)[-(self.lookahead or horizon) :]):
            memory = memories[step]
            targets = self._targets(memory, heads[-1] if heads else None, share)
            layer = Layer(step, horizon - step, memory, rewards, generator, targets)
            if memory not in reward_weights:
                reward_weights[memory] = self._reward_weights(layer, strategy, reward_sigma)
            bound = strategy.bound(layer) or reach or rewards.scale
            fitted.append(self.regression.fit_values(memory, targets, bound))
            perturbed.append(strategy.perturb(fitted[-1], layer))
            weights = perturbed[-1].clone()
            weights[:, -1:] += reward_weights[memory]
            heads.append(strategy.head(weights, layer))
            reach = self._reach(weights)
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
            memories[0],
            reward_sigma,
            self.discount,
        )

    def _targets(self, memory: Memory, following: LinearHead | None, share: float) -> Tensor:
        """V̄_h+1 (n, K) at the next state of each row."""
        if memory not in self._successors:
            states, index = memory.successors()
            prepared = self.argmax.prepare(states, share) if len(states.codes) else None
            self._successors[memory] = (prepared, index.where(index >= 0, len(states.codes)))
        prepared, index = self._successors[memory]
        if following is None or prepared is None:
            return torch.zeros(len(index), 1, dtype=torch.float64, device=index.device)
        # The added zero is the value of a terminal state.
        values = nn.functional.pad(self.argmax.backup(prepared, following).T, (0, 1))
        values = values if self.discount == 1 else self.discount * values
        return values.index_select(1, index).T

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
