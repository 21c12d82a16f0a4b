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

#: A table of this many states fills in a few thousand steps, whatever the states stand for.
FEW_STATES = 512
#: The fitted Q-network of `search` can learn each value of an entry apart, up to this many.
FEW_VALUES = 40
# With several starts, a grid of at most this many states suits a table, as a maze does.
_MAX_GRID_STATES = 20_000
# Observations count as a grid only if no entry has more values than this.
_MAX_GRID_SIDE = 128
# Values recur if at most this share of the visits are to ones that no other walk has met. That
# share is the Good-Turing estimate of the chance that the next value is new.
_MAX_NOVELTY = 0.1
# Values on a lattice are counted one by one only below this Good-Turing estimate. Above it, the
# gaps between them are assumed to be values that the walks have missed.
_MAX_NOVELTY_ON_LATTICE = 0.03
# A longer observation is judged on an even sample of this many of its entries.
_MAX_JUDGED_ENTRIES = 512
# Fractions on a lattice with more intervals than this count as continuous.
_MAX_LATTICE_INTERVALS = 2**16
# In float32, rounding errors may add up to this share of an entry's magnitude.
_FLOAT32_ERROR = 2.0**-16
# In float64, rounding errors may add up to this share of an entry's magnitude.
_FLOAT64_ERROR = 2.0**-30
# A value may miss its lattice by this share of the largest rounding error for its type.
_LATTICE_TOLERANCE = 1 / 16
# Values that are further apart than this share of an entry's range are never rounded together.
_MAX_RESOLUTION = 2.0**-12
# An entry whose large changes are this many times its small ones packs several numbers into one.
_PACKED_RATIO = 16
# A number that indexes states changes by at most this many different amounts.
_MAX_STRIDES = 8
# An entry moves gradually if its mean squared change is at most this share of its variance.
_MAX_GRADUAL_CHANGE = 0.5
# Rewards with fewer different values than this are too sparse to show what they depend on.
_MIN_DISTINCT_REWARDS = 10
# Entries explain the rewards if they cut the error of a prediction to this share.
_EXPLAINED = 1 / 3
# From one start the walks lie so close together that entries must cut the error to this share.
_EXPLAINED_FROM_ONE_START = 0.1


class Walk(NamedTuple):
    """One episode of n random steps.

    Attributes:
        rows: The numbers (n + 1, k) of its observations, or (n, k) if the last was terminal.
        actions: A hash (n,) of each action.
        rewards: The reward (n,) of each step.
    """

    rows: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray


class Evidence:
    """Statistics of the entries that vary in some walks. At least one entry must vary."""

    def __init__(self, walks: Sequence[Walk]) -> None:
        rows = np.concatenate([walk.rows for walk in walks])
        varied = np.flatnonzero(np.ptp(rows, axis=0))
        rows = rows[:, varied[:: math.ceil(len(varied) / _MAX_JUDGED_ENTRIES)]]
        self.walks = walks
        #: The observations (n, k) of all walks, without their rounding errors.
        self.rows = at_resolution(rows, resolution_of(rows))
        #: The index (n,) of the walk that each row is from.
        self.walk_ids = np.repeat(np.arange(len(walks)), [len(walk.rows) for walk in walks])
        #: The absolute change of each entry in each step, (steps, k).
        self.changes = np.abs(np.diff(self.rows, axis=0))[np.diff(self.walk_ids) == 0]
        #: Which entries (k,) differ between the starts.
        self.start_varies = np.ptp(self.rows[np.diff(self.walk_ids, prepend=-1) > 0], axis=0) > 0
        self.states_recur = self._good_turing(self.rows) <= _MAX_NOVELTY
        #: About how many values each entry takes, which is infinite for a continuous one.
        self.counts = np.array(list(map(self._count, rows.T, self.rows.T)), dtype=float)

    @property
    def countable(self) -> bool:
        """Whether the states recur, or else each entry's values recur or lie on a lattice."""
        return self.states_recur or bool(np.isfinite(self.counts).all())

    @property
    def suits_a_table(self) -> bool:
        """Whether the states are few, or else no entry with many values acts as a quantity.

        The second case covers labels, ids and many small parts, where nearness means nothing and
        function approximation would not help.
        """
        if self.states_recur:
            return True
        if not self.countable:
            return False
        one_start = not self.start_varies.any()
        is_grid = not one_start and self.counts.max() <= _MAX_GRID_SIDE
        if math.prod(self.counts.tolist()) <= (_MAX_GRID_STATES if is_grid else FEW_STATES):
            return True
        packed = np.array(list(map(_is_packed, self.changes.T)))
        many_valued = (self.counts > FEW_VALUES) & ~packed
        if not many_valued.any():
            return True
        if self._rewards_vary:
            everything = np.ones_like(many_valued)
            error_with = min(self._reward_error(many_valued), self._reward_error(everything))
            error_without = self._reward_error(~many_valued)
            explained = _EXPLAINED_FROM_ONE_START if one_start else _EXPLAINED
            if error_with < explained * error_without:
                return False  # The many-valued entries are quantities that the reward follows.
            if error_without < _EXPLAINED * self._reward_error(~everything):
                return True  # The other entries predict the reward, so these are only labels.
        return self._is_state_index or not self._are_mostly_gradual(many_valued)

    def _good_turing(self, rows: np.ndarray) -> float:
        """Estimate the chance of a new row, as the share of visits that only one walk made."""
        numbers = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
        visits = np.unique(numbers * len(self.walks) + self.walk_ids) // len(self.walks)
        return float((np.bincount(visits) == 1).sum() / len(visits))

    def _count(self, exact: np.ndarray, values: np.ndarray) -> float:
        """Estimate how many values an entry takes, from its `exact` and its rounded `values`."""
        size = lattice_size(exact)
        limit = _MAX_NOVELTY if math.isinf(size) else _MAX_NOVELTY_ON_LATTICE
        return len(np.unique(values)) if self._good_turing(values) <= limit else size

    @property
    def _is_state_index(self) -> bool:
        """Whether only one entry varies, and it behaves like the index of a state.

        An index changes by a few fixed strides, which include 1 or differ widely in size.
        """
        strides = np.unique(np.rint(self.changes / np.ptp(self.rows, axis=0) * (self.counts - 1)))
        strides = strides[strides > 0]
        if len(self.counts) > 1 or not 0 < len(strides) <= _MAX_STRIDES:
            return False
        return bool(strides[0] == 1 or strides[-1] >= 2 * strides[0])

    def _are_mostly_gradual(self, entries: np.ndarray) -> bool:
        """Tell whether most of the observation consists of given `entries` that move gradually.

        A single such entry may be an id or an index. It counts only if it moves and starts at
        different values, since a table then has nothing to go on in a new episode.
        """
        squares = np.square(self.changes).sum(axis=0)
        variances = self.rows.var(axis=0)
        gradual = entries & (squares <= _MAX_GRADUAL_CHANGE * len(self.changes) * variances)
        if (gradual & (squares > 0) & self.start_varies).any():
            return bool(gradual.mean() >= 0.5)
        return bool(gradual.sum() > 1 and gradual.mean() > 0.5)

    @property
    def _rewards_vary(self) -> bool:
        rewards = {reward for walk in self.walks for reward in walk.rewards}
        return len(rewards) >= _MIN_DISTINCT_REWARDS

    def _reward_error(self, entries: np.ndarray) -> float:
        """Return the mean squared error of predicting a reward's rank from some entries.

        This is nearest-neighbour regression, cross-validated by walk. It is tried with and without
        a preference for neighbours that took the same action, and the lower error counts.
        """
        rewards = np.concatenate([walk.rewards for walk in self.walks])
        actions = np.concatenate([walk.actions for walk in self.walks])
        acted = np.concatenate([np.arange(len(w.rows)) < len(w.rewards) for w in self.walks])
        ranks = np.sort(rewards).searchsorted(rewards)
        points = (self.rows / self.rows.std(axis=0))[acted]
        walk_ids = self.walk_ids[acted]
        distances = cdist(points[:, entries], points[:, entries])
        # A step with another action is further than any state, and an excluded one further still.
        far = 1 + distances.max()
        excluded = (walk_ids[:, None] == walk_ids) | (cdist(points, points) == 0)
        distances[excluded] += 2 * far
        squares = np.square(ranks[:, None] - ranks)
        errors = []
        for each in (distances, np.where(actions[:, None] == actions, distances, distances + far)):
            nearest = each == each.min(axis=1, keepdims=True)
            errors.append(squares.mean(axis=1, where=nearest).mean())
        return min(errors)


def _is_packed(changes: np.ndarray) -> bool:
    """Tell whether an entry changes by very different amounts, as a bit mask or a cell's index."""
    if not changes.any():
        return False
    small, large = np.quantile(changes[changes > 0], [0.25, 0.75], method="nearest")
    return bool(large > _PACKED_RATIO * small)


def lattice_size(values: np.ndarray) -> float:
    """Return how many evenly spaced points hold all the values, or infinity if none do."""
    values = np.unique(values)
    offsets = values - values[0]
    size = np.abs(values).max()
    if not (values % 1).any() and size < 2**62:
        return offsets[-1] / max(1, np.gcd.reduce(offsets.astype(np.int64))) + 1
    if len(values) == 1:
        return 1
    precision = _FLOAT32_ERROR if _is_float32(values) else _FLOAT64_ERROR
    error = _LATTICE_TOLERANCE * precision * size / offsets[-1]
    # On a lattice that is nearly as fine as the error, any value would seem to lie.
    intervals = np.arange(1, min(_MAX_LATTICE_INTERVALS, 0.1 / error))
    for place in offsets / offsets[-1]:
        intervals = intervals[np.abs((place * intervals + 0.5) % 1 - 0.5) <= error * intervals]
        if not len(intervals):
            return math.inf
    return intervals[0] + 1


def resolution_of(rows: np.ndarray) -> np.ndarray:
    """Return for each entry of rows (n, k) a power of two to round it to, or 0 for no rounding.

    An entry is rounded only if that merges some of its values, as with 0.1 + 0.2 and 0.3.
    """
    errors = np.where(_is_float32(rows), _FLOAT32_ERROR, _FLOAT64_ERROR)
    widths = np.minimum(errors * np.abs(rows).max(axis=0), _MAX_RESOLUTION * np.ptp(rows, axis=0))
    fractional = (widths > 0) & (rows % 1).any(axis=0)
    resolution = np.where(fractional, np.ldexp(0.5, np.frexp(widths)[1]), 0.0)
    merges = _distinct(at_resolution(rows, resolution)) < _distinct(rows)
    return np.where(merges, resolution, 0.0)


def _distinct(rows: np.ndarray) -> np.ndarray:
    """Count the distinct values in each column."""
    return (np.diff(np.sort(rows, axis=0), axis=0) > 0).sum(axis=0) + 1


def _is_float32(values: np.ndarray) -> np.ndarray:
    """Tell whether each column was computed in float32, whatever type it has come in."""
    with np.errstate(over="ignore"):
        return (values.astype(np.float32) == values).all(axis=0)
