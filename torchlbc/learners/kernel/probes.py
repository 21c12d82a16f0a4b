"""The argmax over a Box for afterstate features, by a parabola through each entry's probes."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from torchlbc.features.base import Scorer
from torchlbc.learners.kernel.afterstates import Afterstates
from torchlbc.oracles.argmax.base import ArgmaxOracle, Choice
from torchlbc.oracles.heads import LinearHead
from torchlbc.spaces.actions import States


class Probes(ArgmaxOracle):
    """Scores an action and a stride to either side along each entry, and moves to the peak.

    Acting starts from the middle of the Box, and goes on while a peak lies beyond its probes. A
    backup makes one move, from the actions `around` (n, m), so that all layers share its features.
    """

    features: Afterstates

    def __init__(self, around: Tensor | None = None) -> None:
        super().__init__()
        self.around = around

    def attach(self, features: Any) -> Self:
        box, self.strides = features.actions, features.strides
        strides = self.strides
        self.offsets = torch.cat([torch.zeros_like(strides)[None], strides.diag(), -strides.diag()])
        self.lowest, self.highest = box.low + strides, box.high - strides
        self.moves = math.ceil(float(((box.high - box.low) / (2 * strides)).nan_to_num(1).max()))
        return super().attach(features)

    def prepare(self, states: States, share: float = 1.0) -> Tensor | Scorer:
        return states.codes if self.around is None else self._probed(states.codes, self.around)

    def backup(self, prepared: Scorer, head: LinearHead) -> Tensor:
        return _peak(prepared, head)[1]

    def forward(self, prepared: Tensor, head: LinearHead) -> Choice:
        box = self.features.actions
        centres = ((box.low + box.high) / 2).expand(len(prepared), -1)
        for move in range(self.moves):
            shifts, values = _peak(self._probed(prepared, centres), head)
            actions = centres + shifts * self.strides
            nearest = actions.clamp(self.lowest, self.highest)
            going = ((shifts.abs() == 1) & (nearest != centres)).any(dim=1, keepdim=True)
            if move == self.moves - 1 or not going.any():
                break
            centres = nearest.where(going, centres)
        return Choice(actions.clamp(box.low, box.high), values)

    def _probed(self, codes: Tensor, actions: Tensor) -> Scorer:
        centres = actions.clamp(self.lowest, self.highest)
        return self.features.scorer_of(codes, centres[:, None] + self.offsets)


def _peak(score: Scorer, head: LinearHead) -> tuple[Tensor, Tensor]:
    """Where the parabolas peak (n, m), from −1 to 1 stride, and the value there (n, 1)."""
    outputs = score(head.weights)[0]
    here, (up, down) = outputs[:, :1], outputs[:, 1:].chunk(2, dim=1)
    linear, square = (up - down) / 2, (up + down) / 2 - here
    shifts = torch.where(linear.abs() < -2 * square, linear / (-2 * square), linear.sign())
    peak = here + (shifts * (linear + square * shifts)).sum(dim=1, keepdim=True)
    return shifts, head.values(head.select(torch.cat([outputs, peak], dim=1)[None])[0])
