"""How much noise the reward estimate gets."""

import math
from collections.abc import Iterable, Sequence

from torchlbc.memory.base import Memory
from torchlbc.stateful import Stateful

# Rewards that have never varied are believed while confirmations ≥ this · √episodes.
_CONFIRMATIONS_NEEDED = 3.0


class RewardNoise(Stateful):
    """Tracks the rewards' range and scatter, and gives σ_R: the one `given`, or else an estimate.

    The estimate is √(Σe⁴ / 3Σe²) over the errors e of reward predictions. That is σ for Gaussian
    noise, and unlike a mean square it is not diluted by a quiet action played many times.

    A reward that has never varied may still be a rare Bernoulli one. So with `doubtful`, noise of
    half the rewards' range stays on until many different rewards have been repeated. Confirmations
    grow like a logarithm, so in the end doubt returns and every action is retried.
    """

    plain = ("lowest", "highest", "log_squares", "log_fourths")

    def __init__(self, given: float | None, doubtful: bool) -> None:
        super().__init__()
        self.given, self.doubtful = given, doubtful
        self.lowest = self.highest = 0.0
        self.log_squares = self.log_fourths = -math.inf

    @property
    def scale(self) -> float:
        """The largest |reward| so far, or 1 while all have been zero."""
        return max(-self.lowest, self.highest) or 1.0

    @property
    def varied(self) -> bool:
        return self.log_squares > -math.inf

    def record(self, rewards: Sequence[float], errors: Iterable[float]) -> bool:
        """Returns whether anything that a plan depends on has changed."""
        before = (self.lowest, self.highest, self.varied)
        self.lowest, self.highest = min(self.lowest, *rewards), max(self.highest, *rewards)
        for error in filter(None, errors):
            size = math.log(abs(error))
            self.log_squares = _log_add(self.log_squares, 2 * size)
            self.log_fourths = _log_add(self.log_fourths, 4 * size)
        return before != (self.lowest, self.highest, self.varied)

    def sigma(self, memories: Iterable[Memory], episodes: int) -> float:
        if self.given is not None:
            return self.given
        if self.varied:
            return math.exp((self.log_fourths - self.log_squares) / 2) / math.sqrt(3)
        if not self.doubtful:
            return 0.0
        if self.lowest == self.highest:
            return 0.5
        confirmations = sum(memory.confirmations for memory in memories)
        believed = confirmations >= _CONFIRMATIONS_NEEDED * math.sqrt(episodes)
        return 0.0 if believed else (self.highest - self.lowest) / 2

    def ridge(self, sigma: float) -> float:
        """λ of Σ = λ·Λ + Σ φφᵀ. The paper has 1; less keeps large, quiet rewards unbiased."""
        return min(1.0, max((sigma / self.scale) ** 2, 1e-24))


def _log_add(first: float, second: float) -> float:
    return max(first, second) + math.log1p(math.exp(-abs(first - second)))
