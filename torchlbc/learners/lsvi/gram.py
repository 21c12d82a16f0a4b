"""A weighted Gram matrix, factorised once an episode for all H backups."""

from functools import cached_property

import torch
from torch import Tensor

from torchlbc.features.embeddings.action_linear import Product
from torchlbc.planning.memory import Basis


class Gram:
    """G = Σ w·x xᵀ over state-action pairs, with the ridge λ and a threshold for its null space.

    Two shortcuts follow from φ = ψ ⊗ e. Xᵀy needs only ψ and e, not the rows x. And one-hot actions
    split G into one block for each action, so matrices here are (blocks, q, q) with d = q·blocks.
    """

    def __init__(
        self,
        basis: Basis,
        codes: Tensor,
        actions: Tensor,
        weights: Tensor,
        ridge: float,
        threshold: float,
    ) -> None:
        features, whitening = basis.features, basis.whitening
        self.ridge, self.threshold, self.blocks = ridge, threshold, _blocks(basis)
        self._basis = basis
        if not len(weights):
            left, right = weights.new_zeros(0, features.dim), weights.new_ones(0, 1)
        elif isinstance(features, Product) and whitening is not None and not whitening.matrix.ndim:
            left, right = codes, whitening(features.embed_actions(actions))
        else:
            left, right = basis.rows(codes, actions), torch.ones_like(weights)[:, None]
        self._left, self._right = left, (right * weights[:, None]).T.contiguous()
        grams = [
            rows.T @ (rows * weights[members, None])
            for members, rows in self._split(codes, actions)
        ]
        eigenvalues, self._vectors = torch.linalg.eigh(torch.stack(grams))
        self._values = eigenvalues.clamp(min=0)[:, None, :]
        self.rank = int((eigenvalues >= threshold).sum())

    def fit(self, targets: Tensor) -> Tensor:
        """argmin Σ w·(⟨θ, x⟩ − y)² + λ‖θ‖², (d, K) for targets y (n, K)."""
        moments = (targets.T[:, None, :] * self._right) @ self._left
        return self.divide(moments.permute(2, 1, 0).flatten(0, 1))

    def divide(self, vectors: Tensor) -> Tensor:
        """(G + λI)⁻¹·vectors (d, K)."""
        return self._times(self._inverse, vectors)

    def null_part(self, vectors: Tensor) -> Tensor:
        """The part of vectors (d, K) along the eigenvectors below the threshold."""
        return self._times(self._null_projector, vectors)

    def spread(self, vectors: Tensor, ridge: float) -> Tensor:
        """A square root of (G + ridge·I)⁻¹, times vectors (d, K)."""
        scales = (self._values[:, 0] + ridge).rsqrt().T.reshape(-1, 1)
        return self._times(self._vectors, scales * vectors)

    def leverages(self, codes: Tensor, actions: Tensor) -> Tensor:
        """xᵀ(G + λI)⁻¹x (n,) of any pairs."""
        result = codes.new_zeros(len(codes))
        for inverse, (members, rows) in zip(
            self._inverse, self._split(codes, actions), strict=True
        ):
            result[members] = ((rows @ inverse) * rows).sum(dim=1)
        return result

    @cached_property
    def _inverse(self) -> Tensor:
        return self._vectors / (self._values + self.ridge) @ self._vectors.mT

    @cached_property
    def _null_projector(self) -> Tensor:
        return self._vectors * (self._values < self.threshold) @ self._vectors.mT

    def _times(self, matrices: Tensor, vectors: Tensor) -> Tensor:
        columns = vectors.unflatten(0, (matrices.shape[1], self.blocks)).permute(1, 2, 0)
        return (columns.contiguous() @ matrices.mT).permute(2, 0, 1).flatten(0, 1)

    def _split(self, codes: Tensor, actions: Tensor) -> list[tuple[Tensor | slice, Tensor]]:
        """For each block, which pairs it has and their entries (n, q) of x."""
        basis = self._basis
        if not len(codes):
            nothing = codes.new_zeros(0, basis.features.dim // self.blocks)
            return [(slice(None), nothing)] * self.blocks
        if self.blocks == 1:
            return [(slice(None), basis.rows(codes, actions))]
        assert basis.whitening is not None
        members = [actions == action for action in range(self.blocks)]
        return [(each, basis.whitening(codes[each])) for each in members]


def _blocks(basis: Basis) -> int:
    features, whitening = basis.features, basis.whitening
    if whitening is None or whitening.matrix.ndim or not isinstance(features, Product):
        return 1
    count = features.actions.count
    if features.action_dim != count:
        return 1
    return count if torch.equal(features.items, torch.eye(count).to(features.items)) else 1
