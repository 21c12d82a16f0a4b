"""Ridge regression through the eigenvectors of a Gram matrix, which also give its null space."""

import copy
from functools import cached_property
from typing import Self

from torch import Tensor

from torchlbc.support.linalg import eigh


class Ridge:
    """Minimises Σ w·(⟨θ, x⟩ − y)² + λ‖θ‖² for x = s·φ. Weights (d, K) come out on φ.

    Args:
        gram: Σ w·φφᵀ (d, d). If it is block diagonal, its blocks (B, d / B, d / B), where entry i
            of block b is feature i·B + b.
        penalty: λ.
        scales: The s (d, 1), if they are not all 1.
    """

    def __init__(self, gram: Tensor, penalty: float, scales: Tensor | None = None) -> None:
        gram = gram if gram.ndim == 3 else gram[None]
        values, self.vectors = eigh(gram if scales is None else gram * scales * scales.T)
        self.values, self.penalty = values.clamp(min=0)[:, None, :], penalty
        self.directions = self.vectors if scales is None else scales * self.vectors

    def with_penalty(self, penalty: float | None) -> Self:
        """The same factorisation under another λ, or under its own for None."""
        if not penalty or penalty == self.penalty:
            return self
        other = copy.copy(self)
        other.penalty = penalty
        vars(other).pop("inverse", None)
        return other

    def rank(self, threshold: float) -> int:
        return int((self.values >= threshold).sum())

    @cached_property
    def inverse(self) -> Tensor:
        """The blocks of s·(G + λI)⁻¹·s, where G = Σ w·x xᵀ."""
        return self.directions / (self.values + self.penalty) @ self.directions.mT

    def solve(self, moments: Tensor) -> Tensor:
        """The weights for `moments` Σ w·φ·y, (d, K)."""
        return _times(self.inverse, moments)

    def spread(self, draws: Tensor) -> Tensor:
        """Weights with the covariance `inverse`, from standard normal draws (d, K)."""
        scales = (self.values[:, 0] + self.penalty).rsqrt().T.reshape(-1, 1)
        return _times(self.directions, scales * draws)

    def coordinates(self, features: Tensor) -> Tensor:
        """Along the eigenvectors (d, n), of features (d, n)."""
        return _times(self.directions.mT, features)

    def null_part(self, vectors: Tensor, threshold: float) -> Tensor:
        """The part of weights on x that lies along the eigenvectors below the threshold."""
        return self._filtered(self.values < threshold, vectors)

    def prior_part(self, prior: Tensor) -> Tensor:
        """What a fit gains if the penalty pulls it towards `prior`, weights on x, and not to 0.

        For the weights of the constant 1, that is about 1 far from the data and 0 on it.
        """
        return self._filtered(self.penalty / (self.values + self.penalty), prior)

    def _filtered(self, shares: Tensor, vectors: Tensor) -> Tensor:
        along = shares[:, 0].T.reshape(-1, 1) * _times(self.vectors.mT, vectors)
        return _times(self.directions, along)


def cross_validated_fit(rows: Tensor, targets: Tensor, penalties: Tensor) -> Tensor:
    """Weights (d, K), each column under the λ (P, 1) that generalised cross-validation chooses."""
    ridge = Ridge(rows.T @ rows, 0.0)
    values, vectors = ridge.values[0], ridge.vectors[0]
    moments = vectors.T @ (rows.T @ targets)
    explained = ((values + 2 * penalties) / (values + penalties) ** 2) @ moments.square()
    misfits = (targets.square().sum(dim=0) - explained).clamp(min=1e-12)
    freedom = len(rows) - (values / (values + penalties)).sum(dim=1, keepdim=True)
    chosen = penalties[(misfits / freedom.clamp(min=1e-6) ** 2).argmin(dim=0), 0]
    return vectors @ (moments / (values.T + chosen))


def _times(blocks: Tensor, vectors: Tensor) -> Tensor:
    columns = vectors.unflatten(0, (-1, len(blocks))).permute(1, 2, 0)
    return (columns.contiguous() @ blocks.mT).permute(2, 0, 1).flatten(0, 1)
