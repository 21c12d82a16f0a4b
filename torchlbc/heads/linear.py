"""Q-heads with one column of weights."""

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


def outputs_at(outputs: Tensor, positions: Tensor) -> Tensor:
    """outputs[:, i, positions[i]] for each state i, (K, n)."""
    return outputs.gather(2, positions.view(1, -1, 1).expand(len(outputs), -1, 1))[:, :, 0]
