"""The Q-head of the limit σ_1 ≫ σ_2 ≫ … ≫ σ_H ≫ 1."""

import math

from torch import Tensor

from torchlbc.heads.linear import LinearHead, outputs_at


class TieredHead(LinearHead):
    """Weights (d, K) with a column for each layer's noise, earliest first, and one for rewards.

    Actions are compared column by column. Outputs within `tolerances` (K,) of the best pass the
    choice to the next column; without tolerances, as in a table, only exact ties do.
    """

    tolerances: Tensor | None

    def __init__(self, weights: Tensor, tolerances: Tensor | None) -> None:
        super().__init__(weights)
        self.__dict__.update(tolerances=tolerances)

    def select(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        if self.tolerances is None:
            scores = outputs[0]
            for column in outputs[1:]:
                scores = column.where(scores == scores.amax(dim=1, keepdim=True), -math.inf)
            positions = scores.max(dim=1).indices
            return outputs_at(outputs, positions), positions
        leading = None
        for column, tolerance in zip(outputs, self.tolerances.tolist(), strict=True):
            scores = column if leading is None else column.where(leading, -math.inf)
            leading = scores >= scores.amax(dim=1, keepdim=True) - tolerance
            if leading.count_nonzero() == len(leading):
                break
        assert leading is not None
        positions = leading.max(dim=1).indices
        return outputs_at(outputs, positions), positions

    def values(self, best: Tensor) -> Tensor:
        if self.tolerances is None:
            return best.T
        # Once regressed, rounding error would be all that a column holds, and pass for signal.
        return best.T.where(best.T.abs() > self.tolerances, 0.0)
