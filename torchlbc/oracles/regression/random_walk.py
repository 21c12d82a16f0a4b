"""Algorithms 4 and 5: approximate least squares over O(W), as convex feasibility."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchlbc.errors import DivergenceError, InputError
from torchlbc.oracles.feasibility import CuttingPlaneSolver, Halfspace, SeparationOracle, Status
from torchlbc.oracles.linear import LinearOracle
from torchlbc.oracles.regression.base import Dataset, RegressionOracle
from torchlbc.oracles.regression.whitened import WhitenedFeatures, WhitenedProblem

#: More dimensions than this are refused, since a fit costs about d⁵ and an agent needs hundreds.
MAX_DIM = 24
#: A larger ratio W/ε than this is refused, since ε would be only a few rounding errors of W.
MAX_RANGE = 1e14


class RandomWalkRegression(RegressionOracle):
    """The paper's O^sq_apx, with `tolerance` its absolute ε. Every fit lies in O(W + ε).

    Values are fitted to within ε each. Rewards, and values that allow no such fit, get a summed
    squared loss within ε of the best in O(W). Equal inputs give equal results.
    """

    def __init__(self, linear_oracle: LinearOracle, tolerance: float = 1e-4, seed: int = 0) -> None:
        super().__init__()
        if linear_oracle.dim > MAX_DIM:
            raise InputError(
                f"The random walk cannot finish in {linear_oracle.dim} dimensions; its limit is "
                f"{MAX_DIM}. Use oracle/regression=constrained, which solves the same problem."
            )
        if not 0 < tolerance <= 1:
            raise InputError(f"The random walk's tolerance must be in (0, 1], got {tolerance}.")
        self.tolerance = tolerance
        self.features = WhitenedFeatures(linear_oracle)
        self.solver = CuttingPlaneSolver(self.features.rank, seed=seed)

    def fit_values(self, data: Dataset, targets: Tensor, bound: float) -> Tensor:
        return self._fit_columns(self._interpolate, data, targets, bound)

    def fit_rewards(self, data: Dataset, targets: Tensor, bound: float) -> Tensor:
        return self._fit_columns(self._minimise, data, targets, bound)

    @torch.no_grad()
    def _fit_columns(
        self,
        fit: Callable[[WhitenedProblem, float], Tensor],
        data: Dataset,
        targets: Tensor,
        bound: float,
    ) -> Tensor:
        rows = data.rows
        self.features.check(rows, targets, bound)
        if bound / self.tolerance > MAX_RANGE:
            raise DivergenceError(
                f"float64 cannot resolve a tolerance of {self.tolerance:g} within a bound of "
                f"{bound:.3g}: their ratio must be at most {MAX_RANGE:g}. Raise the tolerance, "
                "shorten the horizon, or use oracle/regression=constrained."
            )
        weights = self.features.basis.new_zeros(rows.shape[1], targets.shape[1])
        for column in range(targets.shape[1]):
            problem = self.features.problem(data, targets[:, column])
            weights[:, column] = problem.weights(fit(problem, bound))
        return weights

    def _interpolate(self, problem: WhitenedProblem, bound: float) -> Tensor:
        """Run Algorithm 4: return a point z (r,) of K_apx, or the best fit if K is empty."""
        rows = problem.rows
        targets = problem.targets
        if not len(rows):
            return rows.new_zeros(self.features.rank)

        def separate(point: Tensor) -> Halfspace | None:
            residuals = rows @ point - targets
            worst = int(residuals.abs().argmax())
            residual = float(residuals[worst])
            if abs(residual) <= self.tolerance:
                return self._separate_from_bound(point, bound)
            sign = math.copysign(1.0, residual)
            return Halfspace(sign * rows[worst], sign * float(targets[worst]) + self.tolerance)

        longest = max(self.features.reach, float(rows.norm(dim=1).max()))
        point = self._search(separate, self.tolerance / longest, bound)
        return self._minimise(problem, bound) if point is None else point

    def _minimise(self, problem: WhitenedProblem, bound: float) -> Tensor:
        """Run Algorithm 5 as one search, with Δ kept ε/2 under the best loss until K^Δ is empty."""
        rows, targets = problem.compressed()
        best = rows.new_zeros(self.features.rank)
        best_loss = float(targets.square().sum())
        if best_loss <= self.tolerance:
            return best
        margin = self.tolerance / 2

        def separate(point: Tensor) -> Halfspace | None:
            nonlocal best, best_loss
            if (halfspace := self._separate_from_bound(point, bound)) is not None:
                return halfspace
            residuals = rows @ point - targets
            loss = float(residuals.square().sum())
            if loss < best_loss:
                best = point
                best_loss = loss
            if loss <= self.tolerance:
                return None
            # The cut is the plane that touches the ellipsoid {loss ≤ Δ} and faces the point.
            outward = residuals / math.sqrt(loss)
            level = math.sqrt(best_loss - margin)
            return Halfspace(outward @ rows, float(outward @ targets) + level)

        # Within this radius of the optimum, the loss rises by at most the other ε/2.
        radius = margin / (2 * math.sqrt(best_loss + margin) * float(rows.norm()))
        self._search(separate, min(radius, self.tolerance / self.features.reach), bound)
        return best

    def _separate_from_bound(self, point: Tensor, bound: float) -> Halfspace | None:
        face = self.features.peak(point)
        limit = bound + self.tolerance
        return Halfspace(face, limit) if face @ point > limit else None

    def _search(
        self, separate: SeparationOracle, inner_radius: float, bound: float
    ) -> Tensor | None:
        outcome = self.solver(
            separate,
            inner_radius=inner_radius,
            outer_radius=bound + self.tolerance,
            device=self.features.basis.device,
        )
        if outcome.status is Status.OUT_OF_BUDGET:
            raise DivergenceError(
                f"The random walk ran out of budget after {outcome.calls} separation calls, with "
                f"tolerance {self.tolerance:g} and bound {bound:.3g}. Raise the tolerance, or use "
                "oracle/regression=constrained."
            )
        return outcome.point
