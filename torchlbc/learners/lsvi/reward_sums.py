"""All the reward data, in space that does not grow."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlbc.planning.memory import empty
from torchlbc.support.stateful import Stateful


@dataclass(frozen=True)
class Triangle:
    """A regression whose rows (d, d) are upper triangular, and invertible if it has a ridge."""

    rows: Tensor
    invertible: bool

    def solve(self, targets: Tensor) -> Tensor:
        if self.invertible:
            return torch.linalg.solve_triangular(self.rows, targets, upper=True)
        return torch.linalg.pinv(self.rows, rtol=1e-10) @ targets


class RewardSums(Stateful):
    """The triangular factor of [X | r], which has the same squared loss as the rows themselves.

    Sums of x xᵀ would square the condition number, and an unstable system makes some rows huge.
    """

    factor: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.register_buffer("factor", empty(dim, dim + 1))

    def add(self, rows: Tensor, rewards: Tensor) -> None:
        self.factor = self._with_rows(torch.cat([rows, rewards[:, None]], dim=1))
        self.revise()

    def regression(self, ridge: float) -> tuple[Triangle, Tensor]:
        """The data (d, d) and targets (d, 1) of min ‖Xω − r‖² + ridge·‖ω‖²."""
        factor = self.factor
        if ridge:
            prior = torch.eye(*factor.shape, dtype=factor.dtype, device=factor.device) * ridge**0.5
            factor = self.cached("ridged", (self.revision, ridge), lambda: self._with_rows(prior))
        return Triangle(factor[:, :-1], ridge > 0), factor[:, -1:]

    def _with_rows(self, rows: Tensor) -> Tensor:
        stacked = torch.cat([self.factor, rows])
        return torch.linalg.qr(stacked, mode="r").R[: len(self.factor)].contiguous()
