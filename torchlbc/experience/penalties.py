"""Clipping penalties that dwarf all other rewards."""

import math
from collections.abc import Sequence

from torchlbc.support.stateful import Stateful

# A penalty is clipped if it is this many times the most that all smaller rewards could add up to.
_DWARFING = 10.0
# It is then clipped to this many times that sum.
_MARGIN = 2.0
# Costs of more sizes than this are the task's own, and any far below them are rounding errors.
_MAX_SIZES = 2


class Penalties(Stateful):
    """Finds a `floor` for rewards such that a step below it is still worse than any episode
    without one. A regression that had to span such a penalty could not tell other values apart."""

    plain = ("exponents", "best_gain", "unavoidable", "floor")

    def __init__(self) -> None:
        super().__init__()
        #: The binary exponents of the costs that have been met.
        self.exponents: list[int] = []
        #: The greatest sum of an episode's positive rewards.
        self.best_gain = 0.0
        #: Every whole episode has had a cost of at least this size. Such costs are never clipped.
        self.unavoidable = math.inf
        self.floor = -math.inf

    def add(self, rewards: Sequence[float], whole: bool, horizon: int) -> None:
        met = {math.frexp(reward)[1] for reward in rewards if reward < 0}
        self.exponents = sorted(met.union(self.exponents))
        self.best_gain = max(self.best_gain, sum(max(reward, 0.0) for reward in rewards))
        if whole:
            self.unavoidable = min(self.unavoidable, -min(rewards))
        self.floor = -math.inf
        ordinary = self.best_gain
        for at, exponent in enumerate(self.exponents):
            cost = math.ldexp(1.0, exponent - 1)
            few = len(self.exponents) - at <= _MAX_SIZES
            if few and cost > self.unavoidable and 0 < _DWARFING * ordinary < cost:
                self.floor = -_MARGIN * ordinary
                return
            ordinary = self.best_gain + 2 * cost * horizon
