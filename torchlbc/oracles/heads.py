"""Q-heads, which say how one time step's weights rank actions."""

import math

import torch
from torch import Tensor, nn

#: Values that are this close, relative to their size, are tied.
ROUNDING = 1e-11
#: The columns of a head's outputs in lexicographic order, each with its tolerance for ties.
Tiers = list[tuple[int, float]]
# The tiers that break ties in a shortest plan: its length, which is an integer, and its earliness.
_TIE_BREAKS = ((1, 0.25), (2, 0.0))


class LinearHead(nn.Module):
    """One time step's Q(s, a) = ⟨weights, φ(s, a)⟩, for weights (d, 1).

    An argmax oracle computes the outputs of all actions, and the head says which is best.
    The baselines may clip the values to `limits`, and add a UCB bonus ‖φ·`bonus`‖, with a matrix
    (d, d).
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
        """Return the outputs (n, K) for features (n, d)."""
        return features @ self.weights

    @property
    def tiers(self) -> Tiers:
        """The order in which `select` compares outputs, for oracles that never list actions."""
        return [(0, 0.0)]

    def select(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """From outputs (K, n, C), return each state's best action's (K, n), and its index (n,)."""
        best, positions = outputs.max(dim=2)
        return best, positions[0]

    def values(self, best: Tensor) -> Tensor:
        """Return V(s) (n, K), the next backup's target, from the best actions' outputs (K, n)."""
        return best.T if self.limits is None else best.T.clamp(*self.limits)


def _outputs_at(outputs: Tensor, positions: Tensor) -> Tensor:
    """Return outputs[:, i, positions[i]] for each state i, with shape (K, n)."""
    return outputs.gather(2, positions.view(1, -1, 1).expand(len(outputs), -1, 1))[:, :, 0]


class TieredHead(LinearHead):
    """A head whose weights (d, K) have a column for each step's noise, and a last for rewards.

    Actions are compared lexicographically, from the earliest step's column. Outputs within
    `tolerances` (K,) of the best pass the choice to the next column. Without tolerances, as in a
    table, only exact ties do.
    """

    tolerances: Tensor | None

    def __init__(self, weights: Tensor, tolerances: Tensor | None) -> None:
        super().__init__(weights)
        self.__dict__.update(tolerances=tolerances)

    @property
    def tiers(self) -> Tiers:
        if self.tolerances is None:
            return [(column, 0.0) for column in range(self.weights.shape[1])]
        return list(enumerate(self.tolerances.tolist()))

    def select(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        if self.tolerances is None:
            scores, *later_columns = outputs.unbind()
            for column in later_columns:
                scores = column.where(scores == scores.amax(dim=1, keepdim=True), -math.inf)
            positions = scores.max(dim=1).indices
            return _outputs_at(outputs, positions), positions
        leading = None
        for column, tolerance in zip(outputs, self.tolerances.tolist(), strict=True):
            scores = column if leading is None else column.where(leading, -math.inf)
            leading = scores >= scores.amax(dim=1, keepdim=True) - tolerance
            if leading.count_nonzero() == len(leading):
                break
        assert leading is not None
        positions = leading.max(dim=1).indices
        return _outputs_at(outputs, positions), positions

    def values(self, best: Tensor) -> Tensor:
        if self.tolerances is None:
            return best.T
        # Rounding error is zeroed, or after the regression it would pass for signal.
        return best.T.where(best.T.abs() > self.tolerances, 0.0)


class ShortestHead(LinearHead):
    """Takes the best tried action, with ties going to the earlier end and then the earlier reward.

    The weights (d, 4) give, for an action:

    - a random null-space vector's output, which is within `span_tolerance` of zero just for the
      pairs in the data's span. An untried action is a last resort, and worth at most `floor`;
    - minus the number of steps that follow it, if `ends` says that episodes can terminate;
    - its earliness −Σ_k k·r_k, which is the derivative of Q in a discount, and so linear too;
    - Q, in which gaps up to `tolerance` are rounding.
    """

    span_tolerance: float
    floor: float
    tolerance: float
    ends: bool

    def __init__(
        self, weights: Tensor, span_tolerance: float, floor: float, tolerance: float, ends: bool
    ) -> None:
        super().__init__(weights)
        self.__dict__.update(
            span_tolerance=span_tolerance, floor=floor, tolerance=tolerance, ends=ends
        )

    @property
    def tiers(self) -> Tiers:
        """The order in which tried actions are compared."""
        return [(3, self.tolerance), *_TIE_BREAKS]

    def select(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        positions = self.best(outputs, self.span_tolerance, self.tolerance)
        return _outputs_at(outputs, positions), positions

    @staticmethod
    def best(
        outputs: Tensor, span_tolerance: Tensor | float, q_tolerance: Tensor | float
    ) -> Tensor:
        """Return the indices (n,) that `select` takes. Tolerances may differ by state (n, 1)."""
        leading = outputs[0].abs() <= span_tolerance
        leading = leading | ~leading.any(dim=1, keepdim=True)
        for column, tolerance in ((3, q_tolerance), *_TIE_BREAKS):
            scores = outputs[column].where(leading, -math.inf)
            best = scores.amax(dim=1, keepdim=True)
            leading = scores >= best - (tolerance + ROUNDING * best.abs())
        return leading.float().argmax(dim=1)

    def values(self, best: Tensor) -> Tensor:
        probe, minus_length, earliness, q = best
        value = q.where(probe.abs() <= self.span_tolerance, q.clamp(max=self.floor))
        if self.ends:
            minus_length = minus_length - 1
        return torch.stack([minus_length, earliness - value, value], dim=1)


class EpsilonGreedyHead(LinearHead):
    """A head whose V(s) is that of an ε-greedy policy, as in Expected Sarsa.

    Where all that matters is not to fail, the true V is flat up to a cliff, and a greedy policy
    drifts to the edge on the fit's errors. This V falls all the way from the safest states.
    """

    epsilon: float

    def __init__(self, weights: Tensor, limits: tuple[float, float], epsilon: float) -> None:
        super().__init__(weights, limits)
        self.__dict__["epsilon"] = epsilon

    def select(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        best, positions = super().select(outputs)
        if self.epsilon:
            best = best.lerp(outputs.mean(dim=2), self.epsilon)
        return best, positions
