"""A basis of continuous actions in which the best action has a closed form."""

from typing import Any

import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.features.base import Rebuildable
from torchlbc.spaces.actions import ContinuousActions
from torchlbc.spaces.layout import batch_size, entries, entry_bounds, is_continuous

# These make 1, u and u² − 2/3 orthonormal over u = −1, 0, 1, so that the two extremes and the
# middle of a range are as distinct as three discrete actions.
_CONSTANT, _LINEAR, _SQUARE, _MEAN_SQUARE = 3**-0.5, 2**-0.5, 1.5**0.5, 2 / 3


class Parabolas(Rebuildable):
    """e(a) (n, 1 + 2m): a constant, then each entry u of the action scaled to [−1, 1], then u².

    Q(s, ·) is then a sum of parabolas, one for each entry.
    """

    middle: Tensor
    radius: Tensor

    def __init__(self, space: spaces.Space) -> None:
        super().__init__()
        if not is_continuous(space):
            raise InputError(f"Parabolas need a floating-point Box of actions, not {space}.")
        ContinuousActions(space).require_bounds()
        low, high = entry_bounds(space)
        self.space = space
        self.register_buffer("middle", (low + high) / 2, persistent=False)
        self.register_buffer("radius", (high - low) / 2, persistent=False)

    def forward(self, actions: Any) -> Tensor:
        batch_size(self.space, actions, "actions")
        radius = self.radius.where(self.radius > 0, 1.0)
        scaled = (entries(self.space, actions) - self.middle) / radius
        parts = [_LINEAR * scaled, _SQUARE * (scaled.square() - _MEAN_SQUARE)]
        return torch.nn.functional.pad(torch.cat(parts, dim=1), (1, 0), value=_CONSTANT)

    def maximise(self, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """argmax (n, m) and max (n,) of ⟨slopes, e(a)⟩ over the box, for slopes (n, 1 + 2m)."""
        count = len(self.middle)
        linear, square = _LINEAR * slopes[:, 1 : 1 + count], _SQUARE * slopes[:, 1 + count :]
        inside = linear.abs() < -2 * square
        best = torch.where(inside, linear / (-2 * square), 1 - 2 * (linear < 0).double())
        best = best * (self.radius > 0)
        gains = linear * best + square * (best.square() - _MEAN_SQUARE)
        return self.middle + self.radius * best, _CONSTANT * slopes[:, 0] + gains.sum(dim=1)
