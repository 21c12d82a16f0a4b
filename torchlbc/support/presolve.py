"""Bringing a linear programme in any units to numbers that suit HiGHS.

HiGHS's tolerances are absolute, and it drops coefficients below 1e-9. So bounds are tightened by
propagation, each big M is cut down to what its row needs, and rows and columns are scaled.
"""

from typing import Any, NamedTuple

import numpy as np

#: What float64 may lose of a sum, relative to the sizes of its terms.
SUM_ROUNDING = 8 * np.finfo(float).eps
# Bounds are propagated through the rows at most this many times.
_PROPAGATIONS = 8
# A whole variable with more values than this is solved for as a continuous one, and rounded.
_MOST_WHOLE_VALUES = 1e6
# A row is scaled to a largest coefficient of 1, unless its smallest would then be below this.
_SMALLEST_COEFFICIENT = 1e-4
# No row is scaled to a coefficient above this.
_LARGEST_COEFFICIENT = 1e6
# HiGHS may cut solutions off a row that is scaled above 1, so such a row gets this much room,
# relative to its largest coefficient. What then breaks it is found by the check of each solution.
_LOOSENING = 1e-6
# A rounding error that is scaled to less than this is within HiGHS's own tolerance.
_TOLERATED = 1e-9


class Rows(NamedTuple):
    """`lower` ≤ A·x ≤ `upper`, where A has the nonzero `values` at (`row`, `column`)."""

    row: np.ndarray
    column: np.ndarray
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, constraints: list[Any]) -> "Rows":
        """From SciPy's `LinearConstraint`s."""
        from scipy import sparse

        matrix = sparse.vstack([sparse.coo_array(each.A) for each in constraints], format="coo")
        matrix.eliminate_zeros()
        lower = np.concatenate([each.lb for each in constraints])
        upper = np.concatenate([each.ub for each in constraints])
        return cls(matrix.row, matrix.col, matrix.data, lower, upper)

    def sums(self, terms: np.ndarray) -> np.ndarray:
        """Each row's sum of some terms, of which there is one for each nonzero."""
        return np.bincount(self.row, terms, len(self.lower)).astype(float)

    def peaks(self, terms: np.ndarray) -> np.ndarray:
        """Each row's largest of some non-negative terms, or 0 if it has none."""
        peaks = np.zeros(len(self.lower))
        np.maximum.at(peaks, self.row, terms)
        return peaks

    def excess(self, x: np.ndarray) -> np.ndarray:
        """How far each row is above its upper limit, or if negative below its lower one."""
        terms = self.values * x[self.column]
        sums = self.sums(terms)
        excess = sums - sums.clip(self.lower, self.upper)
        return np.where(np.abs(excess) > SUM_ROUNDING * self.sums(np.abs(terms)), excess, 0.0)


class Scaled(NamedTuple):
    """A programme for HiGHS in the variables y, with x = `offsets` + `scales`·y."""

    constraint: Any
    bounds: tuple[np.ndarray, np.ndarray]
    integral: np.ndarray
    offsets: np.ndarray
    scales: np.ndarray


def propagated(
    rows: Rows, integral: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds that each row implies, given those of its other variables. They cross if the
    rows cannot be met."""
    low, high = low.astype(float), high.astype(float)
    for _ in range(_PROPAGATIONS):
        before = np.concatenate([low, high])
        for values, limits in ((rows.values, rows.upper), (-rows.values, -rows.lower)):
            least = values * np.where(values > 0, low[rows.column], high[rows.column])
            unbounded = np.isinf(least)
            least[unbounded] = 0.0
            others = rows.sums(least)[rows.row] - least
            others[rows.sums(unbounded)[rows.row] > unbounded] = -np.inf
            rounding = SUM_ROUNDING * (rows.sums(np.abs(least)) + np.abs(limits))
            implied = ((limits + rounding)[rows.row] - others) / values
            np.minimum.at(high, rows.column[values > 0], implied[values > 0])
            np.maximum.at(low, rows.column[values < 0], implied[values < 0])
            low[integral] = np.ceil(low[integral])
            high[integral] = np.floor(high[integral])
            if (low > high).any():
                return low, high
        if np.array_equal(before, np.concatenate([low, high])):
            break
    return low, high


def scaled(rows: Rows, integral: np.ndarray, low: np.ndarray, high: np.ndarray) -> Scaled:
    """The programme with bounds that have been `propagated`, in numbers of about unit size."""
    from scipy import sparse
    from scipy.optimize import LinearConstraint

    ranges = high - low
    kept_whole = integral & (ranges <= _MOST_WHOLE_VALUES)
    offsets = np.clip(0.0, low, high)
    # Scaling by a power of two is exact.
    scales = np.where(kept_whole | np.isinf(ranges), 1.0, np.ldexp(1.0, np.frexp(ranges)[1]))
    bounds = (low - offsets) / scales, (high - offsets) / scales
    scales[ranges == 0] = 0.0

    fixed = rows.values * offsets[rows.column]
    shifts, rounding = rows.sums(fixed), SUM_ROUNDING * rows.sums(np.abs(fixed))
    rows = rows._replace(
        values=rows.values * scales[rows.column],
        lower=rows.lower - shifts,
        upper=rows.upper - shifts,
    )
    switches = kept_whole & (bounds[0] == 0) & (bounds[1] == 1)
    rows = _with_tight_switches(rows, switches, *bounds)

    factors = _row_factors(rows)
    values = rows.values * factors[rows.row]
    peaks, room = rows.peaks(np.abs(values)), rounding * factors
    room = np.where(room < _TOLERATED, 0.0, room) + np.where(peaks > 2, _LOOSENING * peaks, 0.0)
    matrix = sparse.csc_array((values, (rows.row, rows.column)), shape=(len(factors), len(low)))
    constraint = LinearConstraint(matrix, rows.lower * factors - room, rows.upper * factors + room)
    return Scaled(constraint, bounds, kept_whole, offsets, scales)


def _with_tight_switches(
    rows: Rows, switches: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Rows:
    """Coefficient tightening: in a row with one limit, the coefficient of a 0-1 variable need be no
    larger than the most by which the row could exceed that limit."""
    signs = np.where(np.isinf(rows.upper), -1.0, 1.0)
    limits = np.where(signs > 0, rows.upper, -rows.lower)
    values = rows.values * signs[rows.row]
    ends = np.where(values > 0, high[rows.column], low[rows.column])
    most = values * np.where(values == 0, 0.0, ends)
    one_limit = np.isinf(rows.lower) != np.isinf(rows.upper)
    rounding = SUM_ROUNDING * rows.sums(np.abs(most))
    worst = rows.sums(most) + rounding - np.where(one_limit, limits, -np.inf)
    worst = worst.clip(min=0.0)[rows.row]
    tight = np.where(switches[rows.column], values.clip(-worst, worst), values)
    shifts = signs * rows.sums((values - tight).clip(min=0.0))
    # A row that can never be exceeded is dropped, lest rounding make it bind.
    idle = rows.peaks(worst) == 0
    idle &= rows.peaks(np.abs(values)) > 0
    return rows._replace(
        values=tight * signs[rows.row],
        lower=np.where(idle, -np.inf, rows.lower - shifts),
        upper=np.where(idle, np.inf, rows.upper - shifts),
    )


def _row_factors(rows: Rows) -> np.ndarray:
    sizes = np.abs(rows.values)
    largest = rows.peaks(sizes)
    largest[largest == 0] = 1.0
    spread = largest * rows.peaks(1 / np.where(sizes > 0, sizes, np.inf))
    return (_SMALLEST_COEFFICIENT * spread).clip(1.0, _LARGEST_COEFFICIENT) / largest
