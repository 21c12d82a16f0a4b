"""Exact least squares over O(W), by constraint generation with O^lin."""

from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from torchlbc.errors import DivergenceError, needing
from torchlbc.oracles.linear import LinearOracle
from torchlbc.oracles.regression.base import Dataset, RegressionOracle
from torchlbc.oracles.regression.whitened import WhitenedFeatures, WhitenedProblem

# A violation of the bound W by less than this fraction is put down to rounding.
_SLACK = 1e-9


class ConstrainedRegression(RegressionOracle):
    """The exact O^sq. It returns the minimum-norm fit wherever that lies in O(W)."""

    def __init__(self, linear_oracle: LinearOracle) -> None:
        super().__init__()
        _qp_library()
        self.features = WhitenedFeatures(linear_oracle)

    @torch.no_grad()
    def fit_values(self, data: Dataset, targets: Tensor, bound: float) -> Tensor:
        self.features.check(data.rows, targets, bound)
        weights = data.solve(targets).clone()
        if not weights.numel():
            return weights
        peaks = (self.features.extremes(weights.T) * weights.T).sum(1)
        for column in (peaks > bound * (1 + _SLACK)).nonzero()[:, 0]:
            # The problem is in units of W, so that the solver's tolerances are relative.
            problem = self.features.problem(data, targets[:, column] / bound)
            weights[:, column] = bound * problem.weights(self._fit_within_one(problem))
        return weights

    def _fit_within_one(self, problem: WhitenedProblem) -> Tensor:
        """Return the best z (r,) in O(1). The design's support keeps even the first QP bounded."""
        rows, targets = problem.compressed()
        faces = self.features.support
        limit = 200 * (self.features.rank + 1)
        for _ in range(limit):
            point = _solve_qp(rows, targets, faces)
            face = self.features.peak(point)
            height = float(face @ point)
            if height <= max(1.0, float((faces @ point).abs().max())) + _SLACK:
                return point / max(1.0, height)
            faces = torch.cat([faces, face[None]])
        raise DivergenceError(
            f"Constrained regression still violated its bound after {limit} constraints. "
            "List a sample of the features, or use oracle/regression=least_squares."
        )


def _solve_qp(rows: Tensor, targets: Tensor, faces: Tensor) -> Tensor:
    """Return the z (r,) that minimises ‖rows @ z − targets‖ subject to |faces (m, r) @ z| ≤ 1."""
    hessian = rows.T @ rows
    linear = -targets @ rows
    # The curvature sets the scale, unless targets far beyond W make the programme almost linear.
    scale = float(max(hessian.norm(), 1e-4 * linear.abs().max())) or 1.0
    ones = np.ones(len(faces))
    point, _, flag, _ = _qp_library().solve(
        *(part.contiguous().cpu().numpy() for part in (hessian / scale, linear / scale, faces)),
        ones,
        -ones,
        primal_tol=_SLACK / 10,
        # Proximal steps converge to the exact optimum even when the data is rank-deficient.
        eps_prox=1e-5,
        eta_prox=1e-10,
        iter_limit=1_000_000,
    )
    if flag != 1:
        raise DivergenceError(
            f"The QP solver DAQP stopped with exit flag {flag}. The data may be too badly "
            "conditioned; use oracle/regression=least_squares."
        )
    return rows.new_tensor(point)


def _qp_library() -> ModuleType:
    with needing("qp", "oracle/regression=constrained"):
        import daqp
    return daqp
