"""Units for numbers of any size, which neither outliers nor codes for a missing reading spoil."""

import math

import torch
from torch import Tensor

from torchlbc.support.stateful import Stateful

# A value is far if it lies this many widths of the central 80% beyond them.
_FAR = 20.0
# Of an entry's distinct values it takes this many to tell, and the far ones are at most this share.
# More would be a rare but real movement, as of an object that mostly lies still.
_FEWEST, _RAREST = 20, 0.01


def outlier_limits(rows: Tensor) -> Tensor:
    """Bounds (2, k) to clamp rows (n, k) to, or (0, k) if no entry has an outlier.

    They lie a little beyond the other values, so that an outlier can still be told from those.
    """
    limits = rows.new_tensor([[-math.inf], [math.inf]]).repeat(1, rows.shape[1])
    for at, values in enumerate(column.unique() for column in rows.T):
        if len(values) >= _FEWEST:
            low, high = values[len(values) // 10], values[-1 - len(values) // 10]
            reach = _FAR * (high - low)
            usual = values[(values >= low - reach) & (values <= high + reach)]
            if 0 < len(values) - len(usual) <= max(2, _RAREST * len(values)):
                limits[:, at] = torch.stack([usual[0], usual[-1]])
                limits[:, at] += limits.new_tensor([-0.5, 0.5]) * (high - low)
    return limits if limits.isfinite().any() else limits[:0]


def far_outside(rows: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Which rows (n, k) have an entry further outside its range (k,) than that range is wide.

    For an entry that has never varied, that is any other value but for float32's rounding.
    """
    margin = high - low + torch.finfo(torch.float32).eps * high.abs()
    return ((rows < low - margin) | (rows > high + margin)).any(dim=1)


# The distance from the centre that a quarter of a normal sample is within, in standard deviations.
_QUARTILE = 0.32
# A spread is at most this many times what that quarter implies.
_WIDEST = 3.0
# A value is cut off at this many units, so that float32 can still hold its square.
_MOST_UNITS = 1e15


class Scale(Stateful):
    """Puts rows (n, k) into units in which they are about 1, as float32.

    The spread is their standard deviation, unless much of the data lies far closer to the centre,
    as near a setpoint after some runaway episodes. Even then it is at least `finest` times that
    deviation. An entry that has never varied becomes 0.
    """

    centre: Tensor
    spread: Tensor
    limits: Tensor

    def __init__(self, width: int, finest: float = 0.0) -> None:
        super().__init__()
        self.finest = finest
        self.register_zeros(centre=(width,), spread=(width,), limits=(0, width))

    def fit(self, rows: Tensor, quantile: float = 0.5, clipped: bool = False) -> None:
        """Centre on this quantile. If `clipped`, a few far values are cut off."""
        if clipped:
            self.limits = outlier_limits(rows)
            rows = rows.clamp(*self.limits) if len(self.limits) else rows
        self.centre = rows.quantile(quantile, dim=0)
        deviation = rows.std(dim=0, correction=0)
        deviation = deviation.where(deviation > 1e-12 * rows.abs().amax(dim=0), 0.0)
        implied = _WIDEST * _implied_deviation(rows - self.centre)
        self.spread = implied.clamp(self.finest * deviation, deviation)

    def forward(self, rows: Tensor) -> Tensor:
        rows = rows.clamp(*self.limits) if len(self.limits) else rows
        scaled = ((rows - self.centre) / self.spread).where(self.spread > 0, 0.0)
        return scaled.float().clamp(-_MOST_UNITS, _MOST_UNITS)


def _implied_deviation(rows: Tensor) -> Tensor:
    """The standard deviation (k,) that each entry's smaller values imply. Zeros do not count."""
    sizes = rows.abs()
    counted = sizes.where(sizes > 1e-6 * sizes.mean(dim=0), math.nan)
    return (counted.nanquantile(0.25, dim=0) / _QUARTILE).nan_to_num(math.inf)


def squash(values: Tensor) -> Tensor:
    """As they are up to about 2, and like their logarithm beyond."""
    return torch.asinh(values * 0.5) * 2


def unsquash(values: Tensor) -> Tensor:
    return torch.sinh(values * 0.5) * 2
