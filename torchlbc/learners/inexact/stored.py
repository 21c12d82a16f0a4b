"""What the two replays have in common."""

from torch import Tensor

from torchlbc.learners.planning.basis import Basis
from torchlbc.learners.planning.memory import Memory

# A transition has left the span if this share of its squared length lies in the null space.
OUTSIDE_SHARE = 0.01
_SMALLEST_RIDGE = 1e-12


class StoredTransitions(Memory):
    """Up to `capacity` distinct transitions, each with its count and its mean reward."""

    exact = False
    codes: Tensor
    actions: Tensor
    rewards: Tensor
    counts: Tensor

    def __init__(self, basis: Basis, capacity: int, ridge: float, threshold: float) -> None:
        super().__init__(basis)
        self.capacity, self.ridge, self.threshold = capacity, max(ridge, _SMALLEST_RIDGE), threshold
        self.thinnings = 0

    @property
    def saturated(self) -> bool:
        return self.rank == self.dim

    @property
    def rows(self) -> Tensor:
        if not len(self.counts):
            return self.counts.new_zeros(0, self.dim)
        return self.basis.rows(self.codes, self.actions)

    def _average_in(self, positions: Tensor, rewards: Tensor) -> None:
        errors = rewards - self.rewards[positions]
        self.counts.index_add_(0, positions, errors.new_ones(len(errors)))
        self.rewards.index_add_(0, positions, errors / self.counts[positions])
