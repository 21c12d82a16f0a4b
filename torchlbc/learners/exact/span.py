"""The span of the data, held as a few well-conditioned rows and their pseudo-inverse."""

import torch
from torch import Tensor

from torchlbc.learners.planning.memory import empty
from torchlbc.stateful import Stateful

# Rank-one updates lose about eps times this much before the inverse is computed afresh.
_MOST_DRIFT = 1e4


class Span(Stateful):
    """Independent unit `rows` U (r, d) and their `dual` U⁺ (d, r), updated in O(d·r) a change."""

    plain = ("drift",)
    rows: Tensor
    dual: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.register_buffer("rows", empty(0, dim))
        self.register_buffer("dual", empty(dim, 0))
        self.drift = 0.0

    def decompose(self, units: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients (n, r) of unit rows (n, d) on U, and the lengths (n,) of the rest."""
        rows, dual = self.rows, self.dual
        coefficients = units @ dual
        if len(rows) == len(dual):
            return coefficients, units.new_zeros(len(units))
        rest = units - coefficients @ rows
        return coefficients, (rest - rest @ dual @ rows).norm(dim=1)

    def null_part(self, vectors: Tensor) -> Tensor:
        """(I − P)·vectors (d, K). The second pass removes what rounding left of the first."""
        rows, dual = self.rows, self.dual
        for _ in range(2):
            vectors = vectors - dual @ (rows @ vectors)
        return vectors

    def append(self, unit: Tensor, coefficients: Tensor) -> None:
        column = self.null_part((unit - coefficients @ self.rows)[:, None])
        column = column / (unit @ column)
        self.dual = torch.cat([self.dual - column * coefficients, column], dim=1)
        self.rows = torch.cat([self.rows, unit[None]])
        self.drift += float(column.norm())

    def swap(self, position: int, unit: Tensor, coefficients: Tensor) -> None:
        """Replace a row by one in the span, which multiplies U's volume by that coefficient."""
        column = self.dual[:, position] / coefficients[position]
        self.dual = self.dual - column[:, None] * coefficients
        self.dual[:, position] = column
        self.rows[position] = unit
        self.drift += float(coefficients[position].square())

    def settle(self) -> None:
        if self.drift > _MOST_DRIFT:
            basis, triangle = torch.linalg.qr(self.rows.T)
            dual = torch.linalg.solve_triangular(triangle.T, basis, upper=False, left=False)
            self.dual, self.drift = dual.contiguous(), 0.0
