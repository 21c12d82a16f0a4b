"""The part of the backward pass in which ways to explore differ, and the plan that results."""

import math
from dataclasses import dataclass
from typing import Generic, Self, TypeVar

import torch
from torch import Tensor, nn

from torchlbc.experience.reward_noise import RewardNoise
from torchlbc.oracles.heads import LinearHead
from torchlbc.planning.memory import Memory

M = TypeVar("M", bound=Memory)


@dataclass(frozen=True)
class Layer(Generic[M]):
    """Everything that a strategy may use at one step of the backward pass."""

    step: int
    #: The number of steps that are left, including this one.
    remaining: int
    memory: M
    rewards: RewardNoise
    generator: torch.Generator
    #: V̄_h+1 (n, K) at the next state of each row.
    targets: Tensor | None = None

    def normal(self, count: int | None = None) -> Tensor:
        """Draw a standard normal vector (count, 1), by default of length d.

        It is drawn on the CPU, so that a seed means the same on every device, and in float32, which
        is several times as fast and as good for noise.
        """
        shape = (self.memory.dim if count is None else count, 1)
        draws = torch.randn(shape, generator=self.generator, dtype=torch.float32)
        return draws.to(self.memory.basis.features.device, torch.float64)

    @property
    def return_limits(self) -> tuple[float, float]:
        """The lowest and the highest return from this step on, going by the rewards so far.

        The best reward may be unseen, so the upper limit also repays any cost of the earlier steps.
        """
        lowest = self.rewards.lowest
        return self.remaining * lowest, self.remaining * self.rewards.scale - self.step * lowest


class Strategy(nn.Module, Generic[M]):
    """Plain least-squares value iteration. A subclass explores by overriding some of its steps."""

    #: The probability of a uniformly random action in place of the greedy one.
    epsilon = 0.0

    def varies(self, memory: M) -> bool:
        """Return whether a new plan could differ from the last, though the fit has not changed."""
        return False

    def bound(self, layer: Layer[M]) -> float | None:
        """Return the regression's bound W_h, or None to take the next layer's largest value."""
        return None

    def perturb(self, fitted: Tensor, layer: Layer[M]) -> Tensor:
        """Turn θ̂ (d, K) into θ̄ (d, K'). Rewards are then added to the last column."""
        return fitted

    def perturb_rewards(self, fitted: Tensor, sigma: float, layer: Layer[M]) -> Tensor:
        """Turn ω̂ (d, 1) into ω̄, given σ_R."""
        return fitted

    def head(self, weights: Tensor, layer: Layer[M]) -> LinearHead:
        """Return the layer's Q-function, given θ̄ + ω̄."""
        return LinearHead(on_features(weights, layer))

    def plain_weights(self, weights: Tensor, memory: M) -> Tensor:
        """Return θ̂ or θ̄ as ordinary weights on φ, so that the logs can take their norm."""
        return memory.basis.on_features(weights)

    def tier_norms(self, plan: "Plan") -> dict[int, float]:
        """Return log10 of the norm of each tier of the first θ̄, by the step that drew it."""
        return {}


def on_features(weights: Tensor, layer: Layer[M]) -> Tensor:
    """Convert a layer's weights to weights on φ for which the features are Bellman complete."""
    basis = layer.memory.basis
    return basis.features.restrict(basis.on_features(weights))


def log10_norm(weights: Tensor) -> float:
    """Return log10 of the Euclidean norm of all entries, without overflow. It is −inf for zeros."""
    peak = float(weights.abs().max()) if weights.numel() else 0.0
    if peak > 0:
        return math.log10(peak) + math.log10((weights / peak).norm())
    return -math.inf


class Plan:
    """The result of a backward pass: for each step, Q̄ in `heads`, θ̂ in `fitted` and θ̄ in
    `perturbed`. The last two are (d, K), in the coordinates of `memory`."""

    #: The revision of the learner that made it, at the time.
    revision = 0

    def __init__(self, memory: Memory, strategy: Strategy, reward_sigma: float) -> None:
        self.memory = memory
        self.strategy = strategy
        self.reward_sigma = reward_sigma
        self.heads: list[LinearHead] = []
        self.fitted: list[Tensor] = []
        self.perturbed: list[Tensor] = []
        self._norms: dict[int, tuple[float, float]] = {}

    def add(self, head: LinearHead, fitted: Tensor, perturbed: Tensor) -> None:
        """Add the layer that is one step earlier than the last one added."""
        self.heads.append(head)
        self.fitted.append(fitted)
        self.perturbed.append(perturbed)

    def completed(self, horizon: int) -> Self:
        """Put the layers in the order of the steps. Steps beyond the lookahead repeat its last."""
        layers: list
        for layers in (self.heads, self.fitted, self.perturbed):
            layers += layers[-1:] * (horizon - len(layers))
            layers.reverse()
        return self

    def log10_norms(self, step: int) -> tuple[float, float]:
        """Return log10 of ‖θ̂_h‖ and ‖θ̄_h‖ as weights on φ. Each tier of noise counts at σ = 1."""
        if step not in self._norms:
            fitted, perturbed = (
                log10_norm(self.strategy.plain_weights(weights[step], self.memory))
                for weights in (self.fitted, self.perturbed)
            )
            self._norms[step] = (fitted, perturbed)
        return self._norms[step]

    def tier_norms(self) -> dict[int, float]:
        return self.strategy.tier_norms(self)
