"""The Q-head to deploy with exact features and finite actions."""

import math

import torch
from torch import Tensor

from torchlbc.heads.linear import LinearHead, outputs_at

# Lengths are whole numbers.
_LENGTH_TOLERANCE = 0.25
_RELATIVE_TOLERANCE = 1e-11


class ShortestHead(LinearHead):
    """Of the best tried actions, takes the one that ends soonest, and then that pays soonest.

    The weights (d, 4) give, for an action:

    - a random null-space vector's output, which is within `span_tolerance` of zero just for the
      pairs in the data's span. An untried action is a last resort, and worth at most `floor`;
    - minus the number of steps that follow it, if `ends` says that episodes can terminate;
    - its earliness −Σ_k k·r_k, which is the derivative of Q in a discount, and so linear too;
    - Q, in which gaps up to `tolerance` are rounding.
    """

    span_tolerance: float
    floor: float
    tolerance: float
    ends: bool

    def __init__(
        self, weights: Tensor, span_tolerance: float, floor: float, tolerance: float, ends: bool
    ) -> None:
        super().__init__(weights)
        self.__dict__.update(
            span_tolerance=span_tolerance, floor=floor, tolerance=tolerance, ends=ends
        )

    def select(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        probe, brevity, earliness, q = outputs
        leading = probe.abs() <= self.span_tolerance
        leading |= ~leading.any(dim=1, keepdim=True)
        for column, tolerance in (
            (q, self.tolerance),
            (brevity, _LENGTH_TOLERANCE),
            (earliness, 0.0),
        ):
            scores = column.where(leading, -math.inf)
            best = scores.amax(dim=1, keepdim=True)
            leading = scores >= best - (tolerance + _RELATIVE_TOLERANCE * best.abs())
        positions = leading.max(dim=1).indices
        return outputs_at(outputs, positions), positions

    def values(self, best: Tensor) -> Tensor:
        probe, brevity, earliness, q = best
        value = q.where(probe.abs() <= self.span_tolerance, q.clamp(max=self.floor))
        return torch.stack([brevity - float(self.ends), earliness - value, value], dim=1)
