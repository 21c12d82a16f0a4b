"""Strategies for a replay, whose features are only nearly Bellman complete.

There a least-squares backup can overshoot its targets, the maximum over actions keeps the
overshoot, and H backups compound it. So each value is clipped to what its targets can justify.
"""

from collections.abc import Sequence

from torch import Tensor

from torchlbc.errors import DivergenceError
from torchlbc.learners.lsvi.noise import ScheduledNoise
from torchlbc.learners.lsvi.replay import ReplayMemory
from torchlbc.oracles.heads import LinearHead
from torchlbc.planning.memory import Memory
from torchlbc.planning.strategy import Layer, Strategy, on_features

# A next state may be worse than any that a reward has come from.
_ROOM_BELOW = 2
# Values this many times the largest possible return have diverged.
_DIVERGED = 1000


class InexactNoise(ScheduledNoise):
    """Null-space noise, with values clipped from above at the best target or at σ_h."""

    def __init__(self, sigmas: Sequence[float], relative: bool, clip: bool) -> None:
        super().__init__(sigmas, relative)
        self.clip = clip

    def head(self, weights: Tensor, layer: Layer[ReplayMemory]) -> LinearHead:
        sigma = self.sigmas[layer.step] * (layer.rewards.scale if self.relative else 1.0)
        if self.clip:
            return LinearHead(on_features(weights, layer), value_limits(layer, sigma))
        require_bounded(layer, sigma)
        return super().head(weights, layer)


class Clipped(Strategy):
    """A baseline under our limits on values, with `optimism` in units of the largest reward."""

    def __init__(self, baseline: Strategy, optimism: float) -> None:
        super().__init__()
        self.baseline, self.optimism, self.epsilon = baseline, optimism, baseline.epsilon

    def varies(self, memory: Memory) -> bool:
        return self.baseline.varies(memory)

    def perturb(self, fitted: Tensor, layer: Layer[ReplayMemory]) -> Tensor:
        return self.baseline.perturb(fitted, layer)

    def head(self, weights: Tensor, layer: Layer[ReplayMemory]) -> LinearHead:
        head = self.baseline.head(weights, layer)
        head.limits = value_limits(layer, self.optimism * layer.rewards.scale)
        return head


class PessimisticPlan(Strategy):
    """The noiseless plan to deploy, in which the untried is worth less than any target.

    A plain ridge would value it at zero, which beats every known action if rewards are negative.
    With `guarded`, unclipped values that diverge raise an error.
    """

    def __init__(self, clip: bool, guarded: bool) -> None:
        super().__init__()
        self.clip, self.guarded = clip, guarded

    def perturb(self, fitted: Tensor, layer: Layer[ReplayMemory]) -> Tensor:
        if layer.rewards.lowest == 0:
            return fitted
        floor = _target_range(layer)[0] + layer.rewards.lowest
        return fitted + floor * layer.memory.ignorance

    def head(self, weights: Tensor, layer: Layer[ReplayMemory]) -> LinearHead:
        if self.guarded and not self.clip:
            require_bounded(layer, 0.0)
        return LinearHead(on_features(weights, layer), value_limits(layer) if self.clip else None)


def value_limits(layer: Layer[ReplayMemory], optimism: float = 0.0) -> tuple[float, float]:
    """The range that V̄_h is clipped to."""
    lowest = _ROOM_BELOW * layer.remaining * layer.rewards.lowest
    return lowest, max(_target_range(layer)[1], optimism)


def require_bounded(layer: Layer[ReplayMemory], sigma: float) -> None:
    lowest, highest = _target_range(layer)
    size, possible = max(-lowest, highest), layer.remaining * layer.rewards.scale
    if not size <= _DIVERGED * (possible + layer.remaining * sigma):
        raise DivergenceError(
            f"The values diverged: {layer.remaining} backups gave {size:.3g}, where the rewards "
            f"allow {possible:.3g}. The features are not Bellman complete, and each backup "
            "magnified the error of the last. Set agent.clip=true, or raise agent.ridge, or lower "
            "agent.lookahead or agent.discount."
        )


def _target_range(layer: Layer[ReplayMemory]) -> tuple[float, float]:
    """The least and greatest r + V̄_h+1(s') in the data."""
    assert layer.targets is not None
    if not len(layer.targets):
        return 0.0, 0.0
    lowest, highest = (layer.memory.rewards + layer.targets[:, 0]).aminmax()
    return float(lowest), float(highest)
