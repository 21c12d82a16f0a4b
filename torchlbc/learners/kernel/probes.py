"""The argmax over a Box for afterstate features, by a parabola through each entry's probes."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchlbc.features.base import Scorer
from torchlbc.learners.kernel.afterstates import Afterstates
from torchlbc.oracles.argmax.base import ArgmaxOracle, Choice
from torchlbc.oracles.heads import LinearHead
from torchlbc.spaces.actions import States
from torchlbc.support.recording import recording


class Probes(ArgmaxOracle):
    """Scores an action and a stride to either side along each entry, and moves to the peak.

    Acting starts from the middle of the Box, and goes on while a peak lies beyond its probes. A
    backup makes one move, from the actions `around` (n, m), so that all layers share its features.
    """

    features: Afterstates
    strides: Tensor
    offsets: Tensor
    lowest: Tensor
    highest: Tensor

    def __init__(self, around: Tensor | None = None) -> None:
        super().__init__()
        self.around = around

    def attach(self, features: Any) -> Self:
        box, strides = features.actions, features.strides
        offsets = torch.cat([torch.zeros_like(strides)[None], strides.diag(), -strides.diag()])
        tensors = {"offsets": offsets, "lowest": box.low + strides, "highest": box.high - strides}
        for name, tensor in (tensors | {"strides": strides}).items():
            self.register_buffer(name, tensor, persistent=False)
        self.moves = math.ceil(float(((box.high - box.low) / (2 * strides)).nan_to_num(1).max()))
        return super().attach(features)

    def prepare(self, states: States, share: float = 1.0) -> Tensor | Scorer:
        if self.around is None:
            return states.codes
        return self.features.scorer_of(states.codes, self._probes(self.around))

    def backup(self, prepared: Scorer, head: LinearHead) -> Tensor:
        return _value(_peak(prepared(head.weights)[0])[1], head)

    def forward(self, prepared: Tensor, head: LinearHead) -> Choice:
        score = self.features.scorer_of
        actions, outputs = self.climb(prepared, lambda at: score(prepared, at)(head.weights)[0])
        return Choice(actions, _value(outputs, head))

    def climb(self, codes: Tensor, score: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """The actions (n, m) and the last outputs, by a `score` (n, C) of actions (n, C, m)."""
        box = self.features.actions
        centres = ((box.low + box.high) / 2).expand(codes.shape[0], -1)
        for move in range(self.moves):
            shifts, outputs = _peak(score(self._probes(centres)))
            actions = centres + shifts * self.strides
            nearest = actions.clamp(self.lowest, self.highest)
            going = ((shifts.abs() == 1) & (nearest != centres)).any(dim=1, keepdim=True)
            if move == self.moves - 1 or not (recording() or going.any()):
                break
            centres = nearest.where(going, centres)
        return actions.clamp(box.low, box.high), outputs

    def _probes(self, actions: Tensor) -> Tensor:
        return actions.clamp(self.lowest, self.highest)[:, None] + self.offsets


def _peak(outputs: Tensor) -> tuple[Tensor, Tensor]:
    """Where the parabolas peak (n, m), from −1 to 1 stride, and the outputs with that there."""
    here, (up, down) = outputs[:, :1], outputs[:, 1:].chunk(2, dim=1)
    linear, square = (up - down) / 2, (up + down) / 2 - here
    shifts = torch.where(linear.abs() < -2 * square, linear / (-2 * square), linear.sign())
    peak = here + (shifts * (linear + square * shifts)).sum(dim=1, keepdim=True)
    return shifts, torch.cat([outputs, peak], dim=1)


def _value(outputs: Tensor, head: LinearHead) -> Tensor:
    return head.values(head.select(outputs[None])[0])
