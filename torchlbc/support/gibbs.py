"""Gibbs sampling of the points that meet linear constraints, with many chains at once."""

from collections.abc import Callable

import numpy as np

# An interval is empty only if its ends cross by more than this share of the entry's range.
_ROUNDING = 1e-9


class GibbsChains:
    """`count` chains from a feasible `start` (m,), under `rows` (c, m + 2) and finite bounds.

    A step redraws two entries together, so that one can make up for the other under an equality.
    `permits(entries, values)` says which values (n,) of some entries (n,) may be taken at all.
    """

    def __init__(
        self,
        start: np.ndarray,
        count: int,
        rows: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
        whole: np.ndarray,
        permits: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> None:
        self.columns, self.lower, self.upper = rows[:, :-2].T, rows[:, -2], rows[:, -1]
        (self.low, self.high), self.whole, self.permits = bounds, whole, permits
        self.points = np.tile(start, (count, 1))
        self.sums = self.points @ self.columns

    def sweep(self, rng: np.random.Generator) -> None:
        """Redraw each entry of each chain, in random order and with a random partner."""
        count, width = self.points.shape
        for first in rng.random((width, count)).argsort(axis=0):
            second = (first + rng.integers(1, max(width, 2), count)) % width
            self._step(first, second, rng.random((2, count)))

    def _step(self, first: np.ndarray, second: np.ndarray, shares: np.ndarray) -> None:
        chains = np.arange(len(first))
        old = self.points[chains, first], self.points[chains, second]
        # With a single entry there is no partner.
        partner = self.columns[second] * (first != second)[:, None]
        reach = [partner * (ends[second] - old[1])[:, None] for ends in (self.low, self.high)]
        least, most = self.sums + np.minimum(*reach), self.sums + np.maximum(*reach)
        one, fits = self._drawn(first, old[0], least, most, shares[0])
        sums = self.sums + self.columns[first] * (one - old[0])[:, None]
        now = np.where(first == second, one, old[1])
        other, other_fits = self._drawn(second, now, sums, sums, shares[1])
        sums += self.columns[second] * (other - now)[:, None]
        kept = fits & other_fits
        self.points[chains[kept], first[kept]] = one[kept]
        self.points[chains[kept], second[kept]] = other[kept]
        self.sums[kept] = sums[kept]

    def _drawn(
        self,
        at: np.ndarray,
        now: np.ndarray,
        least: np.ndarray,
        most: np.ndarray,
        shares: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """A uniform value for each chain's entry `at`, among those with which the rows can be met
        if their sums may be from `least` to `most` (n, c); and whether there is one."""
        columns = self.columns[at]
        involved = columns != 0
        divisors = np.where(involved, columns, 1.0)
        ends = (self.lower - most) / divisors, (self.upper - least) / divisors
        down = np.minimum(*ends).max(axis=1, where=involved, initial=-np.inf)
        up = np.maximum(*ends).min(axis=1, where=involved, initial=np.inf)
        low, high = np.maximum(now + down, self.low[at]), np.minimum(now + up, self.high[at])
        first, last = np.ceil(low - _ROUNDING), np.floor(high + _ROUNDING)
        counted = first + np.floor(shares * (last - first + 1))
        values = np.where(self.whole[at], counted, low + shares * (high - low))
        slack = _ROUNDING * (self.high - self.low)[at]
        exists = np.where(self.whole[at], first <= last, low <= high + slack)
        values = values.clip(self.low[at], self.high[at])
        return values, exists & self.permits(at, values)
