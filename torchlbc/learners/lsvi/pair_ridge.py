"""Ridge regression on state-action pairs, with shortcuts for product features."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchlbc.experience.ridge import Ridge
from torchlbc.features.embeddings.action_linear import Product
from torchlbc.learners.lsvi.feature_space import are_one_hot
from torchlbc.planning.basis import Basis
from torchlbc.support.machine import require_memory

# Features are computed for this many pairs at a time, which bounds the memory for a long log.
_PAIRS_PER_BATCH = 8192


class Pairs:
    """The sums that a regression on n weighted state-action pairs needs.

    It has two shortcuts for φ = ψ(s) ⊗ e(a). Xᵀy needs only ψ and e, not the rows x. And one-hot
    actions make the Gram matrix block diagonal, with one block for each action.
    """

    def __init__(self, basis: Basis, codes: Tensor, actions: Tensor, weights: Tensor) -> None:
        features = basis.features
        whitening = basis.whitening
        self._basis = basis
        self._blocks = 1
        # Each row x is the Kronecker product of a row of `left` and a row of `right`.
        left = weights.new_zeros(0, features.dim)
        right = torch.ones_like(weights)[:, None]
        if isinstance(features, Product) and whitening and not whitening.matrix.ndim:
            if features.action_dim == features.actions.count and are_one_hot(features.items):
                self._blocks = features.actions.count
            if len(weights):
                left = codes
                right = whitening(features.embed_actions(actions))
            blocks = self.split(codes, actions)
        else:
            if len(weights):
                remedy = "Use fewer features, or learn from a part of the log."
                require_memory(2 * len(weights) * features.dim, "The data's features", remedy)
                left = torch.cat([rows for _, _, rows in self.split(codes, actions)])
            blocks = ((0, batch, left[batch]) for batch in _batches(len(weights)))
        self._left = left
        self._weighted_right = (right * weights[:, None]).T.contiguous()
        width = features.dim // self._blocks
        #: The blocks of Σ w·x xᵀ, as `Ridge` takes them.
        self.gram = weights.new_zeros(self._blocks, width, width)
        for block, members, rows in blocks:
            self.gram[block] += rows.T @ (rows * weights[members, None])

    def moments(self, targets: Tensor) -> Tensor:
        """Return Σ w·x·y (d, K) for targets (n, K)."""
        moments = (targets.T[:, None, :] * self._weighted_right) @ self._left
        return moments.permute(2, 1, 0).flatten(0, 1)

    def split(self, codes: Tensor, actions: Tensor) -> Iterator[tuple[int, Tensor | slice, Tensor]]:
        """Yield batches of pairs: their block, which they are, and their non-zero entries of x."""
        basis = self._basis
        if self._blocks == 1 or not len(codes):
            for batch in _batches(len(codes)):
                yield 0, batch, basis.rows(codes[batch], actions[batch])
            return
        assert basis.whitening is not None
        for action in range(self._blocks):
            members = actions == action
            yield action, members, basis.whitening(codes[members])


class PairRidge(Ridge):
    """A ridge regression on some `pairs`, factorised once for all backups."""

    def __init__(self, pairs: Pairs, penalty: float, scales: Tensor | None = None) -> None:
        super().__init__(pairs.gram, penalty, scales)
        self.pairs = pairs

    def fit(self, targets: Tensor) -> Tensor:
        """Return the weights (d, K) for targets (n, K)."""
        return self.solve(self.pairs.moments(targets))

    def leverages(self, codes: Tensor, actions: Tensor) -> Tensor:
        """Return xᵀ(G + λI)⁻¹x (n,) for any n pairs."""
        result = self.inverse.new_zeros(len(codes))
        for block, members, rows in self.pairs.split(codes, actions):
            result[members] = ((rows @ self.inverse[block]) * rows).sum(dim=1)
        return result


class NormalEquations(NamedTuple):
    """A `Dataset` whose rows are G + λI, and whose targets are the moments Σ x·y."""

    ridge: Ridge
    dim: int
    counts: None = None

    @property
    def rows(self) -> Tensor:
        return torch.linalg.inv(self.solve(torch.eye(self.dim).to(self.ridge.values)))

    def solve(self, targets: Tensor, /) -> Tensor:
        return self.ridge.solve(targets)


def _batches(count: int) -> Iterator[slice]:
    return (slice(start, start + _PAIRS_PER_BATCH) for start in range(0, count, _PAIRS_PER_BATCH))
