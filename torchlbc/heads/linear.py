"""Q-heads with one column of weights."""

import math

from torch import Tensor, nn


class LinearHead(nn.Module):
    """One layer's Q(s, a) = ⟨weights, φ(s, a)⟩, for weights (d, 1).

    An argmax oracle computes the outputs of all actions, and the head says which is best.
    The baselines may clip the values to `limits`, and add ‖φ·bonus‖ for a matrix `bonus` (d, d).
    """

    weights: Tensor
    limits: tuple[float, float] | None
    bonus: Tensor | None

    def __init__(
        self,
        weights: Tensor,
        limits: tuple[float, float] | None = None,
        bonus: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.register_buffer("weights", weights)
        # A head is made for every layer of every plan, and Module.__setattr__ is slow.
        self.__dict__.update(limits=limits, bonus=bonus)

    def forward(self, features: Tensor) -> Tensor:
        """The outputs (n, K) of features (n, d)."""
        return features @ self.weights

    def select(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """Of outputs (K, n, C), those of each state's best action (K, n), and its position (n,)."""
        best, positions = outputs.max(dim=2)
        return best, positions[0]

    def values(self, best: Tensor) -> Tensor:
        """V(s) (n, K), the target of the next backup, from the best actions' outputs (K, n)."""
        return best.T if self.limits is None else best.T.clamp(*self.limits)


class CautiousHead(LinearHead):
    """A head for deployment, which takes an untried action only where it knows no other.

    The weights (d, 2) are a random null-space vector, whose output is zero to within `tolerance`
    just for the pairs in the data's span, and Q. An untried action is worth at most `floor`.
    """

    def __init__(self, weights: Tensor, tolerance: float, floor: float) -> None:
        super().__init__(weights)
        self.tolerance, self.floor = tolerance, floor

    def select(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        untried = outputs[0].abs() > self.tolerance
        shunned = untried & ~untried.all(dim=1, keepdim=True)
        positions = outputs[1].masked_fill(shunned, -math.inf).argmax(dim=1)
        return outputs_at(outputs, positions), positions

    def values(self, best: Tensor) -> Tensor:
        tried = best[0].abs() <= self.tolerance
        return best[1].where(tried, best[1].clamp(max=self.floor))[:, None]


def outputs_at(outputs: Tensor, positions: Tensor) -> Tensor:
    """outputs[:, i, positions[i]] for each state i, (K, n)."""
    return outputs.gather(2, positions.view(1, -1, 1).expand(len(outputs), -1, 1))[:, :, 0]
