"""O(W) and the data in coordinates z that suit a constrained solver, whatever the features."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchlbc.errors import DivergenceError, InputError
from torchlbc.oracles.design import DOptimalDesign
from torchlbc.oracles.linear import LinearOracle
from torchlbc.support.linalg import pinv, svd

_FLAT = 1e-12  # Φ counts as flat in a direction where it is this much thinner than at its widest.


@dataclass(frozen=True)
class WhitenedProblem:
    """Minimise ‖rows (n, r) @ z − targets (n,)‖; the weights are θ = origin + basis @ z."""

    rows: Tensor
    targets: Tensor
    origin: Tensor
    basis: Tensor

    def weights(self, point: Tensor) -> Tensor:
        """θ (d,) for z (r,)."""
        return self.origin + self.basis @ point

    def compressed(self) -> tuple[Tensor, Tensor]:
        """Independent rows (k, r) and targets (k,) with the same loss, less its free minimum."""
        left, values, right = svd(self.rows, full_matrices=False)
        kept = values > 1e-14 * values.norm()
        return values[kept, None] * right[kept], self.targets @ left[:, kept]


class WhitenedFeatures(nn.Module):
    """Φ as x = φ @ basis (r,), whitened by a rough design so that O(W) lies in ‖z‖ ≤ W.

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
        self.rank = int((values > _FLAT * values[0]).sum())
        basis = directions[: self.rank].T / values[: self.rank]
        self.register_buffer("basis", basis, persistent=False)
        self.register_buffer("complement", directions[self.rank :].T, persistent=False)
        self.register_buffer("support", design.points @ basis, persistent=False)
        self.reach = float((self.extremes(basis.T) * basis.T).sum(1).norm())

    def extremes(self, weights: Tensor) -> Tensor:
        """For each θ (k, d), the ±φ (k, d) with the largest ⟨θ, ±φ⟩, by one call of O^lin."""
        above, below = self.oracle(torch.cat([weights, -weights])).chunk(2)
        return torch.where(((above + below) * weights).sum(1, keepdim=True) >= 0, above, -below)

    def peak(self, point: Tensor) -> Tensor:
        """The ±x (r,) with the largest ⟨z, ±x⟩. The point z (r,) is in O(W) if that is ≤ W."""
        return self.extremes((self.basis @ point)[None])[0] @ self.basis

    def problem(self, rows: Tensor, targets: Tensor) -> WhitenedProblem:
        """The regression of targets (n,) on rows (n, d), in terms of z."""
        rows, targets = rows.double(), targets.double()
        # A sampled Φ can miss directions that the data has. Nothing bounds θ there, so that part
        # of it is solved for in closed form.
        outside = rows @ self.complement
        inverse = pinv(outside, atol=100 * _FLAT * float(rows.norm()))
        free = self.complement @ inverse
        origin, basis = free @ targets, self.basis - free @ (rows @ self.basis)
        return WhitenedProblem(rows @ basis, targets - rows @ origin, origin, basis)

    def check(self, rows: Tensor, targets: Tensor, bound: float) -> None:
        """Raises unless rows (n, d), targets (n, K) and the bound W make a regression problem."""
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
