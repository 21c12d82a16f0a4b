"""What every regression oracle offers."""

from typing import Protocol

from torch import Tensor, nn


class Dataset(Protocol):
    """Regression inputs that can solve their own unconstrained problem."""

    @property
    def rows(self) -> Tensor:
        """The features φ(s_i, a_i), (n, d); n may be 0."""

    def solve(self, targets: Tensor) -> Tensor:
        """The minimum-norm least-squares weights (d, K) for targets (n, K)."""


class RegressionOracle(nn.Module):
    """The paper's O^sq: minimises Σ_i (⟨θ, φ_i⟩ − u_i)² over O(W) = {θ : |⟨θ, φ⟩| ≤ W on Φ}."""

    def fit_values(self, data: Dataset, targets: Tensor, bound: float) -> Tensor:
        """θ̂ (d, K) for next-state values (n, K), which completeness makes exactly fittable."""
        raise NotImplementedError

    def fit_rewards(self, data: Dataset, targets: Tensor, bound: float) -> Tensor:
        """ω̂ (d, 1) for rewards (n, 1), which noise may leave with a positive loss."""
        raise NotImplementedError


class LeastSquares(RegressionOracle):
    """The closed-form fit, from a factorisation that the data keeps up to date.

    It ignores the bound W. In whitened coordinates the minimum-norm fit is a projection of the true
    weights, so it lies in O(√d·W) by itself.
    """

    def fit_values(self, data: Dataset, targets: Tensor, bound: float) -> Tensor:
        return data.solve(targets)

    def fit_rewards(self, data: Dataset, targets: Tensor, bound: float) -> Tensor:
        return data.solve(targets)
