"""Noticing that a built-in discount would cost return."""

from collections.abc import Sequence

import numpy as np

from torchlbc.support.stateful import Stateful

# How many episodes a new one is compared with.
_RECENT_EPISODES = 200


class Myopia(Stateful):
    """Compares episodes by their return, and by proxies for it such as a discounted return.

    A learner may plan with a short effective horizon, which is cheap and keeps its errors from
    compounding, until that is `shown` to prefer the worse of two episodes.

    Args:
        margin: By what share of the range of returns the other episode must have been better.
    """

    plain = ("outcomes", "shown")

    def __init__(self, margin: float) -> None:
        super().__init__()
        self.margin = margin
        #: The return and then the proxies of each recent episode, without repeats.
        self.outcomes: list[list[float]] = []
        self.shown = False

    def add(self, earned: float, proxies: Sequence[float]) -> None:
        outcome = [earned, *map(float, proxies)]
        if self.shown or outcome in self.outcomes:
            return
        self.outcomes = [*self.outcomes[-_RECENT_EPISODES:], outcome]
        leads = np.array(outcome) - np.array(self.outcomes)
        clear = np.abs(leads[:, 0]) > self.margin * np.ptp(leads[:, 0])
        opposed = np.sign(leads[:, :1]) * leads[:, 1:] < 0
        if opposed[clear].any():
            self.outcomes = []
            self.shown = True
