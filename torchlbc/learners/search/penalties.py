"""Clipping penalties that dwarf all other rewards."""

import math
from collections.abc import Sequence

from torchlbc.support.stateful import Stateful

# A penalty is clipped to this many times the most that all smaller rewards could add up to.
_MARGIN = 2.0


class Penalties(Stateful):
    """Finds a `floor` for rewards such that a step below it is still worse than any episode
    without one. A net that had to span such a penalty could not tell the other values apart."""

    plain = ("exponents", "floor")

    def __init__(self) -> None:
        super().__init__()
        #: The binary exponents of the costs that have been met.
        self.exponents: list[int] = []
        self.floor = -math.inf

    def add(self, rewards: Sequence[float], best_return: float, horizon: int) -> None:
        met = {math.frexp(reward)[1] for reward in rewards if reward < 0}
        self.exponents = sorted(met.union(self.exponents))
        self.floor = -math.inf
        ordinary = best_return
        for exponent in self.exponents:
            cost = math.ldexp(1.0, exponent - 1)
            if 0 < _MARGIN * ordinary < cost:
                self.floor = -_MARGIN * ordinary
                return
            ordinary = best_return + 2 * cost * horizon
