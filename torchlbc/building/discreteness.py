"""Telling, from a few random walks, whether observations suit a table or are quantities.

No test here depends on an entry's unit, offset or type. Halves and tenths lie on a *lattice* of
evenly spaced values just as whole numbers do.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from torchlbc.features.tables.keys import at_resolution

#: A table of this many states fills in a few thousand steps, whatever they stand for.
FEW_STATES = 512
#: The stand-in of `search` can learn each of this many values of an entry apart.
FEW_VALUES = 40
# With several starts a table also gets this many states if no entry is long, as in a maze.
_MOST_GRID_STATES = 20_000
# An entry with more values than this is long.
_LONGEST_GRID_SIDE = 128
# States, or an entry's values, recur if at most this share of the visits are to ones that no other
# walk has met. That is the Good-Turing estimate of the chance that the next one is new.
_MOST_NEW = 0.1
# Only below this share are the gaps between an entry's values taken to be real.
_MOST_NEW_ON_LATTICE = 0.03
# Of a longer observation, an even sample of this many entries is judged.
_MOST_JUDGED_ENTRIES = 512
# Fractions on a lattice with more intervals than this count as continuous.
_FINEST_LATTICE = 2**16
# Rounding errors may add up to this share of an entry's size, in float32 and in float64.
_FLOAT32_ERROR, _FLOAT64_ERROR = 2.0**-16, 2.0**-30
# A value may miss its lattice by this share of that bound.
_USUAL_ERROR = 1 / 16
# Values further apart than this share of an entry's range always differ.
_COARSEST_RESOLUTION = 2.0**-12
# An entry whose large steps are this many times its small ones packs several numbers into one.
_PACKED_STEPS = 16
# A numbering of states steps by at most this many different amounts.
_MOST_STRIDES = 8
# An entry moves gradually if its mean squared step is at most this share of its variance.
_GRADUAL_STEPS = 0.5
# Rewards with fewer different values than this are too sparse to show what they depend on.
_FEWEST_REWARDS = 10
# Entries explain the rewards if they cut the error of a prediction to this share.
_EXPLAINED = 1 / 3
# From one start the walks lie close together, so nearly any entry would reach that share.
_EXPLAINED_FROM_ONE_START = 0.1


class Walk(NamedTuple):
    """One episode of n random steps.

    Attributes:
        rows: The numbers (n + 1, k) of its observations, or (n, k) if the last was terminal.
        actions: A number (n,) for each action, which is the same for equal ones.
        rewards: What each step earned, (n,).
    """

    rows: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray


class Evidence:
    """What some walks show of each entry that varies in them. At least one must vary."""

    def __init__(self, walks: Sequence[Walk]) -> None:
        rows = np.concatenate([walk.rows for walk in walks])
        varied = np.flatnonzero(np.ptp(rows, axis=0))
        rows = rows[:, varied[:: math.ceil(len(varied) / _MOST_JUDGED_ENTRIES)]]
        self.walks = walks
        #: The observations (n, k) of all walks, without their rounding errors.
        self.rows = at_resolution(rows, resolution_of(rows))
        #: The walk (n,) that each row is from.
        self.owners = np.repeat(np.arange(len(walks)), [len(walk.rows) for walk in walks])
        #: By how much each step has moved each entry.
        self.steps = np.abs(np.diff(self.rows, axis=0))[np.diff(self.owners) == 0]
        #: Which entries (k,) differ between the starts.
        self.start_varies = np.ptp(self.rows[np.diff(self.owners, prepend=-1) > 0], axis=0) > 0
        self.states_recur = self._share_of_new(self.rows) <= _MOST_NEW
        #: About how many values each entry takes, which is infinite for a continuous one.
        self.counts = np.array(list(map(self._count, rows.T, self.rows.T)), dtype=float)

    @property
    def countable(self) -> bool:
        """Whether the states recur, or else each entry's values recur or lie on a lattice."""
        return self.states_recur or bool(np.isfinite(self.counts).all())

    @property
    def suits_a_table(self) -> bool:
        """Whether the states are few, or else no entry with many values acts as a quantity.

        The latter leaves a table the observations with labels, ids or many small parts, where
        nearness means nothing.
        """
        if self.states_recur or not self.countable:
            return self.states_recur
        one_start = not self.start_varies.any()
        is_grid = not one_start and self.counts.max() <= _LONGEST_GRID_SIDE
        if math.prod(self.counts.tolist()) <= (_MOST_GRID_STATES if is_grid else FEW_STATES):
            return True
        long = (self.counts > FEW_VALUES) & ~np.array(list(map(_is_packed, self.steps.T)))
        if not long.any():
            return True
        if self._rewards_vary:
            error_of_rest = self._reward_error(~long)
            error = min(self._reward_error(long), self._reward_error(np.ones_like(long)))
            if error < (_EXPLAINED_FROM_ONE_START if one_start else _EXPLAINED) * error_of_rest:
                return False
            if error_of_rest < _EXPLAINED * self._reward_error(np.zeros_like(long)):
                return True
        return self._is_numbering or not self._dominate(long)

    def _share_of_new(self, rows: np.ndarray) -> float:
        """Of the visits of walks to some rows, the share that no other walk has made too."""
        numbers = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
        visits = np.unique(numbers * len(self.walks) + self.owners) // len(self.walks)
        return float((np.bincount(visits) == 1).sum() / len(visits))

    def _count(self, exact: np.ndarray, values: np.ndarray) -> float:
        size = lattice_size(exact)
        if self._share_of_new(values) <= (_MOST_NEW if math.isinf(size) else _MOST_NEW_ON_LATTICE):
            return len(np.unique(values))
        return size

    @property
    def _is_numbering(self) -> bool:
        """Whether one entry alone varies, and steps as a state's number does: by a few fixed
        strides, which are unlike each other or include that to the next number."""
        strides = np.unique(np.rint(self.steps / np.ptp(self.rows, axis=0) * (self.counts - 1)))
        strides = strides[strides > 0]
        if len(self.counts) > 1 or not 0 < len(strides) <= _MOST_STRIDES:
            return False
        return bool(strides[0] == 1 or strides[-1] >= 2 * strides[0])

    def _dominate(self, entries: np.ndarray) -> bool:
        """Whether those of these entries that move gradually make up most of the observation.

        One alone may be an id or a state's number. It counts only if it moves and starts at
        different values, since a table then has nothing to go on in a new episode.
        """
        squares = np.square(self.steps).sum(axis=0)
        gradual = entries & (squares <= _GRADUAL_STEPS * len(self.steps) * self.rows.var(axis=0))
        if (gradual & (squares > 0) & self.start_varies).any():
            return bool(gradual.mean() >= 0.5)
        return bool(gradual.sum() > 1 and gradual.mean() > 0.5)

    @property
    def _rewards_vary(self) -> bool:
        return len({reward for walk in self.walks for reward in walk.rewards}) >= _FEWEST_REWARDS

    def _reward_error(self, entries: np.ndarray) -> float:
        """The mean squared error of predicting a reward's rank from some entries.

        This is nearest-neighbour regression, in which a step's neighbours are other states of other
        walks. They are those with the same action, unless it does better to take any.
        """
        rewards = np.concatenate([walk.rewards for walk in self.walks])
        actions = np.concatenate([walk.actions for walk in self.walks])
        acted = np.concatenate([np.arange(len(w.rows)) < len(w.rewards) for w in self.walks])
        ranks = np.sort(rewards).searchsorted(rewards)
        points, owners = (self.rows / self.rows.std(axis=0))[acted], self.owners[acted]
        distances = cdist(points[:, entries], points[:, entries])
        # Another action counts as further than any state, and an excluded step as further still.
        far = 1 + distances.max()
        distances += 2 * far * ((owners[:, None] == owners) | (cdist(points, points) == 0))
        squares = np.square(ranks[:, None] - ranks)
        errors = []
        for each in (distances, distances + far * (actions[:, None] != actions)):
            nearest = each == each.min(axis=1, keepdims=True)
            errors.append(squares.mean(axis=1, where=nearest).mean())
        return min(errors)


def _is_packed(steps: np.ndarray) -> bool:
    """Whether an entry steps as a cell's number or a bit mask does, by very different amounts."""
    if not steps.any():
        return False
    small, large = np.quantile(steps[steps > 0], [0.25, 0.75], method="nearest")
    return bool(large > _PACKED_STEPS * small)


def lattice_size(values: np.ndarray) -> float:
    """How many evenly spaced points it takes to hold all the values, or infinity if none do."""
    values = np.unique(values)
    offsets, size = values - values[0], np.abs(values).max()
    if not (values % 1).any() and size < 2**62:
        return offsets[-1] / max(1, np.gcd.reduce(offsets.astype(np.int64))) + 1
    if len(values) == 1:
        return 1
    precision = _FLOAT32_ERROR if _is_float32(values) else _FLOAT64_ERROR
    error = _USUAL_ERROR * precision * size / offsets[-1]
    # On a lattice that is nearly as fine as the error, any value would seem to lie.
    intervals = np.arange(1, min(_FINEST_LATTICE, 0.1 / error))
    for place in offsets / offsets[-1]:
        intervals = intervals[np.abs((place * intervals + 0.5) % 1 - 0.5) <= error * intervals]
        if not len(intervals):
            return math.inf
    return intervals[0] + 1


def resolution_of(rows: np.ndarray) -> np.ndarray:
    """For each entry of rows (n, k), a power of two to round it to, or 0 to leave it exact.

    An entry is rounded only if that merges some of its values, as with 0.1 + 0.2 and 0.3.
    """
    errors = np.where(_is_float32(rows), _FLOAT32_ERROR, _FLOAT64_ERROR)
    sizes, ranges = np.abs(rows).max(axis=0), np.ptp(rows, axis=0)
    widths = np.minimum(errors * sizes, _COARSEST_RESOLUTION * ranges)
    fractional = (widths > 0) & (rows % 1).any(axis=0)
    resolution = np.where(fractional, np.ldexp(0.5, np.frexp(widths)[1]), 0.0)
    merges = _distinct(at_resolution(rows, resolution)) < _distinct(rows)
    return np.where(merges, resolution, 0.0)


def _distinct(rows: np.ndarray) -> np.ndarray:
    return (np.diff(np.sort(rows, axis=0), axis=0) > 0).sum(axis=0) + 1


def _is_float32(values: np.ndarray) -> np.ndarray:
    """Whether each column was computed in float32, whatever type it has come in."""
    with np.errstate(over="ignore"):
        return (values.astype(np.float32) == values).all(axis=0)
