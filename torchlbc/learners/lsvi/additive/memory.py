"""The memory for φ = one-hot(s) ⊗ e(a), where no state's data says anything about another's."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchlbc.experience.store import TransitionStore
from torchlbc.features.embeddings.additive import Additive
from torchlbc.learners.lsvi.anchors import AnchorMemory
from torchlbc.oracles.regression.base import Dataset
from torchlbc.planning.basis import Basis
from torchlbc.planning.memory import Comparison, Memory, Transitions
from torchlbc.spaces.actions import State, States
from torchlbc.support.linalg import svd
from torchlbc.support.stateful import derived

# A direction counts as linear if its curvature is below this fraction of all the features'.
_FLAT = 1e-6


class _Block(AnchorMemory):
    """One state's anchors, which are the few stored transitions that span its data.

    Of the weights that fit the data, it takes those with the least curvature in continuous entries,
    and not the least norm. So linear rewards need no more data than a linear model would.
    """

    @property
    def dim(self) -> int:
        return self.whitening.matrix.shape[1]

    def solve(self, targets: Tensor) -> Tensor:
        weights = super().solve(targets)
        if (removable := self._removable_curvature) is None:
            return weights
        return weights - removable @ weights

    @derived
    def _removable_curvature(self) -> Tensor | None:
        """The map (d, d) from weights to the null-space part that best cancels their curvature."""
        features = self.basis.features
        assert isinstance(features, Additive)
        if features.curves is None or self.saturated:
            return None
        first_nonlinear = len(features.columns) + len(features.curves.span)
        curvature = self.whitening.matrix[first_nonlinear:-1]  # The last row is the constant's.
        identity = torch.eye(self.dim).to(curvature)
        null = svd(self.null_part(identity))[0][:, : self.dim - self.rank]
        null_curvature = curvature @ null
        # The ridge leaves alone any direction in the null space that has no curvature.
        ridge = (_FLAT * curvature.norm()) ** 2 * identity[: null.shape[1], : null.shape[1]]
        gram = null_curvature.T @ null_curvature + ridge
        return null @ torch.linalg.solve(gram, null_curvature.T @ curvature)


class _BlockDiagonal(NamedTuple):
    """Joins independent regressions into one `Dataset`. `sizes` are their numbers of rows."""

    parts: Sequence[Dataset]
    sizes: list[int]
    counts: None = None

    @property
    def rows(self) -> Tensor:
        return torch.block_diag(*(part.rows for part in self.parts))

    def solve(self, targets: Tensor, /) -> Tensor:
        both = zip(self.parts, targets.split(self.sizes), strict=True)
        return torch.cat([part.solve(own) for part, own in both])


class BlockMemory(Memory):
    """Keeps each state's anchors apart, so that its cost grows only linearly with the states."""

    def __init__(self, basis: Basis, count: int, noisy_rewards: bool, swap_gain: float) -> None:
        super().__init__(basis)
        self._blocks = [_Block(basis, noisy_rewards, swap_gain) for _ in range(count)]
        self.blocks = nn.ModuleList(self._blocks)  # This is saved, but the plain list is faster.

    @property
    def dim(self) -> int:
        return len(self._blocks) * self._blocks[0].dim

    @property
    def rank(self) -> int:
        return sum(block.rank for block in self._blocks)

    @property
    def repeats(self) -> Tensor:
        return torch.cat([block.repeats for block in self._blocks])

    @derived
    def solve_error(self) -> float:
        return max(block.solve_error for block in self._blocks)

    @property
    def rows(self) -> Tensor:
        return self._anchors.rows

    def has_tried(self, state: State) -> bool:
        return self._blocks[int(state.code.argmax())].rank > 0

    def out_of_span(self, rows: Tensor) -> Tensor:
        outside = rows.new_zeros(len(rows), dtype=torch.bool)
        for block, indices, block_rows in self._split(rows):
            outside[indices] = block.out_of_span(block_rows)
        return outside

    def add(self, transitions: Transitions) -> Comparison:
        comparison = Comparison()
        for block, indices, block_rows in self._split(transitions.rows):
            revision = block.revision
            block_transitions = transitions.at(indices)._replace(rows=block_rows)
            comparison.include(block.add(block_transitions), indices)
            if block.revision != revision:
                self.revise()
        return comparison

    def successors(self) -> tuple[States, Tensor]:
        stores = [block.store for block in self._blocks]
        return TransitionStore.joined(self.basis.features.actions, stores).distinct_next_states()

    def solve(self, targets: Tensor) -> Tensor:
        return self._anchors.solve(targets)

    def null_part(self, vector: Tensor) -> Tensor:
        return self._each(vector, AnchorMemory.null_part)

    def reward_data(self, ridge: float | None) -> tuple[Dataset, Tensor]:
        parts, targets = zip(*(block.reward_data(ridge) for block in self._blocks), strict=True)
        return _BlockDiagonal(parts, list(map(len, targets))), torch.cat(targets)

    def inverse_sqrt(self, vectors: Tensor, ridge: float | None = None) -> Tensor:
        return self._each(vectors, lambda block, own: block.inverse_sqrt(own, ridge))

    @property
    def _anchors(self) -> _BlockDiagonal:
        return _BlockDiagonal(self._blocks, [block.rank for block in self._blocks])

    def _each(self, vectors: Tensor, apply: Callable[[AnchorMemory, Tensor], Tensor]) -> Tensor:
        """Apply a function to each block with its own part of the vectors (d, K)."""
        return torch.cat([*map(apply, self._blocks, vectors.chunk(len(self._blocks)))])

    def _split(self, rows: Tensor) -> list[tuple[AnchorMemory, list[int], Tensor]]:
        """Return each block that owns some of the rows (n, d), their indices, and their entries."""
        rows = rows.unflatten(1, (len(self._blocks), -1))
        members: dict[int, list[int]] = {}
        for index, state in enumerate(rows.norm(dim=2).argmax(dim=1).tolist()):
            members.setdefault(state, []).append(index)
        return [(self._blocks[state], at, rows[at, state]) for state, at in members.items()]
