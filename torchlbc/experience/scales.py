"""Keeping a few far values, such as a code for a missing reading, from setting an entry's scale."""

import math

import torch
from torch import Tensor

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
