"""Normalising numbers of any size, robustly to outliers and to codes for a missing reading."""

import math

import torch
from torch import Tensor

from torchlbc.support.stateful import Stateful

# A value is an outlier if it lies this many times the width of the central 80% outside them.
_OUTLIER_WIDTHS = 20.0
# An entry needs this many distinct values before any of them counts as an outlier.
_MIN_DISTINCT = 20
# If more than this share of values are far out, they are real, as of an object that seldom moves.
_MAX_OUTLIER_SHARE = 0.01
# A quarter of a normal sample lies within this many standard deviations of its mean.
_QUARTILE = 0.32
# A spread is at most this many times the deviation that the closest quarter of the data implies.
_MAX_SPREAD_RATIO = 3.0
# Normalised values are clipped to this size, so that float32 can still hold their squares.
_MAX_NORMALISED = 1e15


def outlier_limits(rows: Tensor) -> Tensor:
    """Return bounds (2, k) to clamp rows (n, k) to, or (0, k) if no entry has an outlier.

    They lie a little beyond the other values, so that an outlier can still be told from those.
    """
    limits = rows.new_tensor([[-math.inf], [math.inf]]).repeat(1, rows.shape[1])
    for entry, values in enumerate(column.unique() for column in rows.T):
        if len(values) >= _MIN_DISTINCT:
            low = values[len(values) // 10]
            high = values[-1 - len(values) // 10]
            margin = _OUTLIER_WIDTHS * (high - low)
            inliers = values[(values >= low - margin) & (values <= high + margin)]
            if 0 < len(values) - len(inliers) <= max(2, _MAX_OUTLIER_SHARE * len(values)):
                limits[:, entry] = torch.stack([inliers[0], inliers[-1]])
                limits[:, entry] += limits.new_tensor([-0.5, 0.5]) * (high - low)
    return limits if limits.isfinite().any() else limits[:0]


def far_outside(rows: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return which rows (n, k) have an entry further outside its range than that range is wide.

    For an entry that has never varied, that is any other value but for float32's rounding.
    """
    margin = high - low + torch.finfo(torch.float32).eps * high.abs()
    return ((rows < low - margin) | (rows > high + margin)).any(dim=1)


def column_std(rows: Tensor) -> Tensor:
    """Return each column's standard deviation (k,), or 0 where it varies only by rounding."""
    std = rows.std(dim=0, correction=0)
    return std.where(std > 1e-12 * rows.abs().amax(dim=0), 0.0)


def reciprocal(std: Tensor) -> Tensor:
    """Return 1/std, with 0 for 0, so that normalising drops an entry that has never varied."""
    return std.reciprocal().where(std > 0, 0.0)


class Scale(Stateful):
    """Normalises rows (n, k) to (x − centre)/spread in float32. A constant entry becomes 0.

    The spread is the standard deviation, unless much of the data lies far closer to the centre, as
    near a setpoint after some episodes that diverged. Even then it is at least `min_spread` times
    that deviation.
    """

    centre: Tensor
    spread: Tensor
    limits: Tensor

    def __init__(self, width: int, min_spread: float = 0.0) -> None:
        super().__init__()
        self.min_spread = min_spread
        self.register_zeros(centre=(width,), spread=(width,), limits=(0, width))

    def fit(self, rows: Tensor, quantile: float = 0.5, clip_outliers: bool = False) -> None:
        """Fit the spread to some rows, and centre them on this quantile."""
        if clip_outliers:
            self.limits = outlier_limits(rows)
        rows = self._clipped(rows)
        self.centre = rows.quantile(quantile, dim=0)
        std = column_std(rows)
        robust = _MAX_SPREAD_RATIO * _std_from_quartile(rows - self.centre)
        self.spread = robust.clamp(self.min_spread * std, std)

    def forward(self, rows: Tensor) -> Tensor:
        scaled = ((self._clipped(rows) - self.centre) / self.spread).where(self.spread > 0, 0.0)
        return scaled.float().clamp(-_MAX_NORMALISED, _MAX_NORMALISED)

    def _clipped(self, rows: Tensor) -> Tensor:
        return rows.clamp(*self.limits) if len(self.limits) else rows


def _std_from_quartile(centred: Tensor) -> Tensor:
    """Estimate each column's standard deviation (k,) from its smallest values but for zeros."""
    sizes = centred.abs()
    nonzero = sizes.where(sizes > 1e-6 * sizes.mean(dim=0), math.nan)
    return (nonzero.nanquantile(0.25, dim=0) / _QUARTILE).nan_to_num(math.inf)


def symlog(values: Tensor) -> Tensor:
    """Apply 2·asinh(x/2), a smooth symlog: the identity up to about 2, and logarithmic beyond."""
    return torch.asinh(values * 0.5) * 2


def symlog_slope(values: Tensor) -> Tensor:
    """Return the derivative of `symlog` at some values."""
    return (1 + values.square() / 4).rsqrt()


def symexp(values: Tensor) -> Tensor:
    """Invert `symlog`."""
    return torch.sinh(values * 0.5) * 2
