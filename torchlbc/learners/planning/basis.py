"""The coordinates x = φ·T in which an agent regresses and draws its noise."""

from dataclasses import dataclass

from torch import Tensor

from torchlbc.features.base import FeatureMap
from torchlbc.stateful import Stateful


class Whitening(Stateful):
    """T = Λ^(-1/2) of the D-optimal design, as a matrix (d, d); or a plain scale, as a scalar.

    `support` is the design's size m, `reachable` bounds the rank that data can reach, and
    `rounding` is the relative error that the features' own leaves in x.
    """

    plain = ("support", "reachable", "rounding")
    matrix: Tensor

    def __init__(self, matrix: Tensor, support: int = 0, reachable: int = 0, rounding: float = 0.0):
        super().__init__()
        self.register_buffer("matrix", matrix)
        self.support, self.reachable, self.rounding = support, reachable, rounding

    def forward(self, features: Tensor) -> Tensor:
        """x (n, d) for φ (n, d)."""
        matrix = self.matrix
        return features @ matrix if matrix.ndim else features * matrix

    def weights_on_features(self, weights: Tensor) -> Tensor:
        """The weights on φ that give the same values as these weights (d, K) on x."""
        matrix = self.matrix
        return matrix @ weights if matrix.ndim else matrix * weights


@dataclass(frozen=True)
class Basis:
    """A feature map with its whitening, which a table has no need of."""

    features: FeatureMap
    whitening: Whitening | None = None

    def rows(self, codes: Tensor, actions: Tensor) -> Tensor:
        rows = self.features.pair(codes, actions)
        return rows if self.whitening is None else self.whitening(rows)

    def on_features(self, weights: Tensor) -> Tensor:
        return weights if self.whitening is None else self.whitening.weights_on_features(weights)

    @property
    def tolerance(self) -> float:
        """The relative size below which a value, a residual or a gap is rounding."""
        return 0.0 if self.whitening is None else min(max(1e-9, 10 * self.whitening.rounding), 0.01)
