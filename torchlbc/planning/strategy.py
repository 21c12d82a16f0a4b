"""The part of the planning loop in which the algorithms differ, and the plan that results."""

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
    """What a strategy may use at one step of a plan."""

    step: int
    #: Steps left, this one included.
    remaining: int
    memory: M
    rewards: RewardNoise
    generator: torch.Generator
    #: V̄_h+1 (n, K) at the next state of each row.
    targets: Tensor | None = None

    def normal(self, count: int | None = None) -> Tensor:
        """Standard normal draws (count, 1), by default d of them.

        They are made on the CPU, so a seed means the same on every device, and in float32, which
        is several times as fast and as good for noise.
        """
        shape = (self.memory.dim if count is None else count, 1)
        draws = torch.randn(shape, generator=self.generator, dtype=torch.float32)
        return draws.to(self.memory.basis.features.device, torch.float64)

    @property
    def return_limits(self) -> tuple[float, float]:
        """The range of returns from here, going by the rewards so far.

        The best reward may be unseen, so the top also covers any cost of having come this far.
        """
        lowest, scale = self.rewards.lowest, self.rewards.scale
        return self.remaining * lowest, self.remaining * scale - self.step * lowest


class Strategy(nn.Module, Generic[M]):
    """Plain least-squares value iteration, which subclasses turn into a way to explore."""

    #: The chance of a uniformly random action in place of the greedy one.
    epsilon = 0.0

    def varies(self, memory: M) -> bool:
        """Whether a new plan could differ from the last though the fit has not changed."""
        return False

    def bound(self, layer: Layer[M]) -> float | None:
        """W_h, or None to take the largest value of the next layer."""
        return None

    def perturb(self, fitted: Tensor, layer: Layer[M]) -> Tensor:
        """θ̄ (d, K') from θ̂ (d, K). The last column is the one that rewards are added to."""
        return fitted

    def perturb_rewards(self, fitted: Tensor, sigma: float, layer: Layer[M]) -> Tensor:
        """ω̄ (d, 1) from ω̂ and σ_R."""
        return fitted

    def head(self, weights: Tensor, layer: Layer[M]) -> LinearHead:
        """The layer's Q from θ̄ + ω̄."""
        return LinearHead(on_features(weights, layer))

    def written_out(self, weights: Tensor, memory: M) -> Tensor:
        """θ̂ or θ̄ as plain numbers on φ, for measuring."""
        return memory.basis.on_features(weights)

    def tier_norms(
        self, perturbed: list[Tensor], fitted: list[Tensor], memory: M
    ) -> dict[int, float]:
        """log10 of the norm of each tier of the first layer's θ̄, by the step that drew it."""
        return {}


def on_features(weights: Tensor, layer: Layer[M]) -> Tensor:
    basis = layer.memory.basis
    return basis.features.restrict(basis.on_features(weights))


def log10_norm(weights: Tensor) -> float:
    """log10 of the Euclidean norm of all the entries, without overflow; −inf if they are zero."""
    peak = float(weights.abs().max()) if weights.numel() else 0.0
    return math.log10(peak) + math.log10((weights / peak).norm()) if peak > 0 else -math.inf


class Plan:
    """For each step: Q̄, and θ̂ and θ̄ (d, K) in the coordinates of `memory`."""

    #: Of the learner that made it.
    revision = 0

    def __init__(self, memory: Memory, strategy: Strategy, reward_sigma: float) -> None:
        self.memory, self.strategy, self.reward_sigma = memory, strategy, reward_sigma
        self.heads: list[LinearHead] = []
        self.fitted: list[Tensor] = []
        self.perturbed: list[Tensor] = []
        self._norms: dict[int, tuple[float, float]] = {}

    def add(self, head: LinearHead, fitted: Tensor, perturbed: Tensor) -> None:
        """The layer before those that it has."""
        self.heads.append(head)
        self.fitted.append(fitted)
        self.perturbed.append(perturbed)

    def completed(self, horizon: int) -> Self:
        """In the order of the steps. Those beyond the look-ahead follow its deepest layer."""
        for layers in (self.heads, self.fitted, self.perturbed):
            layers[:] = [layers[min(left, len(layers) - 1)] for left in reversed(range(horizon))]  # type: ignore[misc]
        return self

    def log10_norms(self, step: int) -> tuple[float, float]:
        """log10 of ‖θ̂_h‖ and ‖θ̄_h‖ as weights on φ. Each tier counts at σ = 1."""
        if step not in self._norms:
            fitted, perturbed = (
                log10_norm(self.strategy.written_out(weights[step], self.memory))
                for weights in (self.fitted, self.perturbed)
            )
            self._norms[step] = (fitted, perturbed)
        return self._norms[step]

    def tier_norms(self) -> dict[int, float]:
        return self.strategy.tier_norms(self.perturbed, self.fitted, self.memory)
