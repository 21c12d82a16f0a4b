"""The default regression oracle."""

from torch import Tensor

from torchlbc.oracles.regression.base import Dataset, RegressionOracle


class LeastSquares(RegressionOracle):
    """The closed-form fit, from a factorisation that the data keeps up to date.

    It ignores the bound W. In whitened coordinates the minimum-norm fit is a projection of the true
    weights, so it lies in O(√d·W) by itself.
    """

    def fit_values(self, data: Dataset, targets: Tensor, bound: float) -> Tensor:
        return data.solve(targets)

    def fit_rewards(self, data: Dataset, targets: Tensor, bound: float) -> Tensor:
        return data.solve(targets)
