"""Whitened coordinates z for O(W) and the data, which suit a solver whatever the features."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchlbc.errors import DivergenceError, InputError
from torchlbc.oracles.design import DOptimalDesign
from torchlbc.oracles.linear import LinearOracle
from torchlbc.oracles.regression.base import Dataset
from torchlbc.support.linalg import pinv, svd

# Φ counts as flat in a direction where its width is below this fraction of its greatest.
_MIN_RELATIVE_WIDTH = 1e-12


@dataclass(frozen=True)
class WhitenedProblem:
    """Minimise ‖rows (n, r) @ z − targets (n,)‖, where the weights are θ = origin + basis @ z."""

    rows: Tensor
    targets: Tensor
    origin: Tensor
    basis: Tensor

    def weights(self, point: Tensor) -> Tensor:
        """Return the weights θ (d,) of a point z (r,)."""
        return self.origin + self.basis @ point

    def compressed(self) -> tuple[Tensor, Tensor]:
        """Return independent rows (k, r) and targets (k,) with the same loss, less its minimum."""
        left, values, right = svd(self.rows, full_matrices=False)
        kept = values > 1e-14 * values.norm()
        return values[kept, None] * right[kept], self.targets @ left[:, kept]


class WhitenedFeatures(nn.Module):
    """Holds Φ as x = φ @ basis (r,), whitened by a rough design so that O(W) lies in ‖z‖ ≤ W.

    `support` (m, r) holds the design's points, and `reach` is at least every ‖x‖.
    """

    basis: Tensor
    complement: Tensor
    support: Tensor

    def __init__(self, oracle: LinearOracle) -> None:
        super().__init__()
        design = DOptimalDesign(tolerance=1.0).from_oracle(oracle)
        if design.rank == 0:
            raise InputError("Every feature is zero, so nothing can be fitted. Check the features.")
        _, values, directions = svd(design.points * design.weights.sqrt()[:, None])
        self.oracle = oracle
        self.rank = int((values > _MIN_RELATIVE_WIDTH * values[0]).sum())
        basis = directions[: self.rank].T / values[: self.rank]
        self.register_buffer("basis", basis, persistent=False)
        self.register_buffer("complement", directions[self.rank :].T, persistent=False)
        self.register_buffer("support", design.points @ basis, persistent=False)
        self.reach = float((self.extremes(basis.T) * basis.T).sum(1).norm())

    def extremes(self, weights: Tensor) -> Tensor:
        """Return the ±φ (k, d) with the largest ⟨θ, ±φ⟩ for each θ (k, d), by one call of O^lin."""
        above, below = self.oracle(torch.cat([weights, -weights])).chunk(2)
        return torch.where(((above + below) * weights).sum(1, keepdim=True) >= 0, above, -below)

    def peak(self, point: Tensor) -> Tensor:
        """Return the ±x (r,) with the largest ⟨z, ±x⟩. A point z is in O(W) if that is ≤ W."""
        return self.extremes((self.basis @ point)[None])[0] @ self.basis

    def problem(self, data: Dataset, targets: Tensor) -> WhitenedProblem:
        """Write the regression of targets (n,) on the data in terms of z, weighted by counts."""
        rows = data.rows.double()
        targets = targets.double()
        if data.counts is not None:
            scales = data.counts.double().sqrt()
            rows = rows * scales[:, None]
            targets = targets * scales
        # A sampled Φ can miss directions that the data has. Nothing bounds θ there, so that part
        # of it is solved for in closed form.
        outside = rows @ self.complement
        inverse = pinv(outside, atol=100 * _MIN_RELATIVE_WIDTH * float(rows.norm()))
        free = self.complement @ inverse
        origin = free @ targets
        basis = self.basis - free @ (rows @ self.basis)
        return WhitenedProblem(rows @ basis, targets - rows @ origin, origin, basis)

    def check(self, rows: Tensor, targets: Tensor, bound: float) -> None:
        """Raise unless rows (n, d), targets (n, K) and the bound W make a regression problem."""
        if targets.ndim != 2 or rows.shape != (len(targets), self.oracle.dim):
            raise InputError(
                f"Regression needs rows (n, {self.oracle.dim}) and targets (n, K), got "
                f"{tuple(rows.shape)} and {tuple(targets.shape)}."
            )
        if not bound > 0:
            raise InputError(f"The bound W must be positive, got {bound}.")
        if not (rows.isfinite().all() and targets.isfinite().all()):
            raise DivergenceError(
                "The regression's data holds NaN or infinity. Check the rewards and features, or "
                "lower the noise."
            )
