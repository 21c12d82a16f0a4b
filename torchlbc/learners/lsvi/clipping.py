"""Strategies for a replay, whose features are only nearly Bellman complete.

There a least-squares backup can overshoot its targets, the maximum over actions keeps the
overshoot, and H backups compound it. So each value is clipped to what its targets can justify.
"""

from torch import Tensor

from torchlbc.errors import DivergenceError
from torchlbc.learners.lsvi.noise import ScheduledNoise
from torchlbc.learners.lsvi.replay import ReplayMemory
from torchlbc.oracles.heads import LinearHead
from torchlbc.planning.memory import Memory
from torchlbc.planning.strategy import Layer, Strategy

# A next state may be worse than any that a reward has come from.
_MARGIN_BELOW = 2
# Values this many times the largest possible return have diverged.
_DIVERGED = 1000


class Clipped(Strategy):
    """Another strategy, with values clipped from above at the best target, or else at the noise's
    σ_h, or for a baseline at `optimism` times the largest reward.

    Without `clip` they are only watched, and raise an error once they diverge.
    """

    def __init__(self, inner: Strategy, clip: bool, optimism: float = 0.0) -> None:
        super().__init__()
        self.inner, self.optimism, self.clip, self.epsilon = inner, optimism, clip, inner.epsilon

    def varies(self, memory: Memory) -> bool:
        return self.inner.varies(memory)

    def perturb(self, fitted: Tensor, layer: Layer[ReplayMemory]) -> Tensor:
        return self.inner.perturb(fitted, layer)

    def perturb_rewards(self, fitted: Tensor, sigma: float, layer: Layer[ReplayMemory]) -> Tensor:
        return self.inner.perturb_rewards(fitted, sigma, layer)

    def head(self, weights: Tensor, layer: Layer[ReplayMemory]) -> LinearHead:
        head, optimism = self.inner.head(weights, layer), self.optimism * layer.rewards.scale
        if isinstance(self.inner, ScheduledNoise):
            optimism = self.inner.sigma(layer)
        if self.clip:
            lowest = _MARGIN_BELOW * layer.remaining * layer.rewards.lowest
            vars(head)["limits"] = lowest, max(_target_range(layer)[1], optimism)
        else:
            _require_bounded(layer, optimism)
        return head


class Pessimistic(Strategy):
    """The plan to deploy, in which the untried is worth less than any target.

    A plain ridge would value it at zero, which beats every known action if rewards are negative.
    """

    def perturb(self, fitted: Tensor, layer: Layer[ReplayMemory]) -> Tensor:
        if layer.rewards.lowest == 0:
            return fitted
        return fitted + (_target_range(layer)[0] + layer.rewards.lowest) * layer.memory.unknown_part


def _require_bounded(layer: Layer[ReplayMemory], sigma: float) -> None:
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
    lowest, highest = (layer.memory.store.rewards + layer.targets[:, 0]).aminmax()
    return float(lowest), float(highest)
