"""Telling rewards that depend on the step from rewards that are noisy."""

import math
from collections import Counter
from collections.abc import Iterable

import numpy as np

from torchlbc.support.stateful import Stateful

#: Rewards closer than this, relative to their size, are the same.
REWARD_PRECISION = 1e-9
#: Where rewards are compared with a fit: environments often compute them in float32.
FLOAT32_REWARDS = 1e-6
# The probability that a noisy reward falls on the line through two others.
_CHANCE_OF_A_LINE = 1e-3
# Rewards depend on the step once noise would have had less than this chance of their pattern.
_CHANCE_RULED_OUT = 2e-6


class StepRewards(Stateful):
    """The reward of some state-action pairs at each step where they were met.

    One pair with two rewards at the same step shows noise, and ends the record for good. Until
    then the step may explain every difference. Pairs are known by any whole number.
    """

    plain = ("noisy", "entries")

    def __init__(self) -> None:
        super().__init__()
        self.noisy = False
        #: By pair and step, the reward and how often it came.
        self.seen: dict[int, dict[int, tuple[float, int]]] = {}

    @property
    def entries(self) -> list[tuple[int, int, float, int]]:
        return [(pair, step, *at[step]) for pair, at in self.seen.items() for step in at]

    @entries.setter
    def entries(self, entries: list[tuple[int, int, float, int]]) -> None:
        self.seen = {}
        for pair, step, reward, count in entries:
            self.seen.setdefault(pair, {})[step] = (reward, count)

    @property
    def convincing_size(self) -> int | None:
        """How many pairs and steps it has. None while repeats too can change what it concludes."""
        return sum(map(len, self.seen.values())) if self.convincing else None

    def add(self, pair: int, step: int, reward: float) -> None:
        if self.noisy:
            return
        at = self.seen.setdefault(pair, {})
        known, count = at.get(step, (reward, 0))
        at[step] = (known, count + 1)
        if abs(reward - known) > REWARD_PRECISION * abs(known):
            self.noisy, self.seen = True, {}

    @property
    def convincing(self) -> bool:
        """Whether noise is ruled out, by repeats that agree or by rewards that lie on a line."""
        return sum(map(self.evidence, self.seen)) > -math.log(_CHANCE_RULED_OUT)

    def evidence(self, pair: int) -> float:
        """−log of the chance that noise would have looked so much like a function of the step."""
        at = self.seen[pair]
        counts: dict[float, int] = Counter()
        for reward, count in at.values():
            counts[reward] += count
        # Of all the orders in which these rewards could have come, few keep each step to one.
        pure = _log_orders(Counter(reward for reward, _ in at.values()).values())
        evidence = _log_orders(counts.values()) - pure
        sloped = max(counts) - min(counts) > 1e3 * FLOAT32_REWARDS * max(map(abs, counts))
        if sloped and self.line(pair) is not None:
            evidence -= (len(at) - 2) * math.log(_CHANCE_OF_A_LINE)
        return evidence

    def points(self, pair: int) -> tuple[np.ndarray, np.ndarray]:
        """The steps (n,) in order, and their rewards (n,)."""
        steps = sorted(self.seen[pair])
        return np.array(steps), np.array([self.seen[pair][step][0] for step in steps])

    def line(self, pair: int) -> tuple[float, float] | None:
        """The slope and the value at step 0, if three or more rewards lie on one line."""
        if len(self.seen[pair]) < 3:
            return None
        steps, rewards = self.points(pair)
        slope = (rewards[-1] - rewards[0]) / (steps[-1] - steps[0])
        offsets = rewards - slope * steps
        straight = np.ptp(offsets) <= FLOAT32_REWARDS * np.abs(rewards).max()
        return (slope, offsets[0]) if straight else None

    def by_step(self, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """The rewards (H, n) of the pairs in `seen`, and which of them are only guessed (H, n).

        A line is trusted at every step. Other rewards are interpolated, and known only where they
        were met. Until noise is ruled out, steps that were met and new ones are open by turns.
        """
        every, convincing = np.arange(horizon), self.convincing
        rewards = np.zeros((horizon, len(self.seen)))
        guessed = np.ones(rewards.shape, dtype=bool)
        for column, pair in enumerate(self.seen):
            (steps, met), line = self.points(pair), self.line(pair)
            if line is None:
                rewards[:, column] = np.interp(every, steps, met)
            else:
                rewards[:, column] = line[0] * every + line[1]
            known = np.isin(every, steps)
            repeats = sum(count - 1 for _, count in self.seen[pair].values())
            if convincing:
                guessed[:, column] = ~known & (line is None)
            else:
                guessed[:, column] = known if repeats < len(steps) - 1 else ~known
        return rewards, guessed

    def example(self) -> tuple[int, str]:
        """The pair that shows it best, and two of its rewards in words."""
        pair = max(self.seen, key=self.evidence)
        steps, rewards = self.points(pair)
        ends = sorted([rewards.argmin(), rewards.argmax()])
        return pair, " and ".join(f"{rewards[at]:.6g} at step {steps[at]}" for at in ends)


def _log_orders(counts: Iterable[int]) -> float:
    """The log of the number of distinct orders of a multiset."""
    sizes = list(counts)
    return math.lgamma(sum(sizes) + 1) - sum(math.lgamma(size + 1) for size in sizes)
