"""Scaling observations to the unit cube, on which the smooth bases are defined."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from gymnasium import spaces
from torch import Tensor, nn

from torchlbc.errors import InputError
from torchlbc.spaces.structure import NO_BOUND, batch_size, entries, entry_bounds
from torchlbc.support.recording import recording

#: One bound for all entries, or one for each. None keeps the space's own bound.
Bounds = float | Sequence[float | None] | None
#: For each angle, the indices of its cosine and its sine among the observation's entries.
Angles = Sequence[Sequence[int]]


class UnitCube(nn.Module):
    """Maps a batch to coordinates (n, k) in [0, 1]: first the angles, then the other entries.

    An angle's cosine and sine become one coordinate, on which 0 and 1 are the same place. Entries
    beyond their bounds are clamped.
    """

    low: Tensor
    width: Tensor
    #: The indices (angles, 2) of each angle's cosine and sine.
    pairs: Tensor
    #: The indices of the remaining entries, to which `low` and `width` refer.
    others: Tensor

    def __init__(self, space: spaces.Space, low: Bounds, high: Bounds, angles: Angles) -> None:
        super().__init__()
        own_low, own_high = entry_bounds(space)
        lows = _bounds("low", low, own_low)
        widths = _bounds("high", high, own_high) - lows
        pairs = _angle_indices(angles, len(lows))
        others = sorted(set(range(len(lows))) - set(pairs.flatten().tolist()))
        if unbounded := [index for index in others if not math.isfinite(widths[index])]:
            raise InputError(
                f"Entries {unbounded[:20]} of {space} have no finite bounds, which smooth features "
                "need. Give the range of each entry as features.low=[...] and "
                "features.high=[...], with null where the space's own bound will do."
            )
        fixed = own_low == own_high
        if empty := [index for index in others if widths[index] <= 0 and not fixed[index]]:
            raise InputError(
                f"features.low is not below features.high for entries {empty[:20]}. Widen them."
            )
        self.space = space
        self.angle_count = len(pairs)
        self.dim = len(pairs) + len(others)
        self.register_buffer("low", lows[others], persistent=False)
        self.register_buffer("width", widths.where(widths > 0, 1.0)[others], persistent=False)
        self.register_buffer("pairs", pairs, persistent=False)
        self.register_buffer("others", torch.tensor(others, dtype=torch.long), persistent=False)

    def forward(self, batch: Any) -> Tensor:
        batch_size(self.space, batch, "observations")
        numbers = entries(self.space, batch)
        if not self.angle_count:
            return ((numbers - self.low) / self.width).clamp(0, 1)
        cosines, sines = numbers[:, self.pairs].unbind(dim=2)
        scaled = ((numbers[:, self.others] - self.low) / self.width).clamp(0, 1)
        if recording():  # onnxruntime has no arctangent in float64.
            cosines = cosines.float()
            sines = sines.float()
        return torch.cat([sines.atan2(cosines).double() / math.tau % 1, scaled], dim=1)


def _bounds(name: str, given: Any, own: Tensor) -> Tensor:
    """Return a bound for each entry: the given one, or else the space's `own`."""
    if given is None:
        return own
    try:
        listed = list(given) if is_list(given) else [given] * len(own)
        chosen = zip(listed, own.tolist(), strict=True)
        bounds = own.new_tensor([usual if each is None else float(each) for each, usual in chosen])
    except (TypeError, ValueError):
        raise InputError(
            f"features.{name} is {given!r}, expected one number, or {len(own)} of them: one for "
            "each entry of the observation."
        ) from None
    return bounds.where(bounds.abs() < NO_BOUND, math.inf)


def is_list(value: Any) -> bool:
    """Return whether an option is a sequence or an array, and not a single number."""
    return isinstance(value, Sequence) or bool(getattr(value, "ndim", 0))


def _angle_indices(angles: Any, count: int) -> Tensor:
    try:
        flat = [each for cosine, sine in angles for each in (cosine, sine)]
        valid = all(each in range(count) for each in flat) and len(set(flat)) == len(flat)
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError(
            f"features.angles is {angles!r}, expected pairs [cosine, sine] of different positions "
            f"from 0 to {count - 1}, such as [[0,1]]."
        )
    return torch.tensor([int(each) for each in flat], dtype=torch.long).reshape(-1, 2)
