"""Least squares that predicts each row from all the others."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlbc.oracles.design import row_space

# Past this leverage the other rows say too little about a row to predict it.
_MOST_LEVERAGE = 0.9


class Fit:
    """Regression on rows (n, d), separately within each of `layers`, which are lists of rows.

    Leaving row i out turns its residual r into r / (1 − h), for its leverage h, so one
    factorisation gives all n held-out errors.
    """

    def __init__(
        self, rows: Tensor, precision: float, layers: Sequence[list[int]] | None = None
    ) -> None:
        self.leverages = rows.new_zeros(len(rows))
        self._bases = []
        for layer in layers or [list(range(len(rows)))]:
            scales, values, directions = row_space(rows[layer], precision)
            basis = torch.linalg.qr(rows[layer] / scales @ directions[:, : len(values)]).Q
            self.leverages[layer] = basis.square().sum(dim=1)
            self._bases.append((layer, basis))
        self.testable = self.leverages <= _MOST_LEVERAGE

    @property
    def spare_rows(self) -> int:
        """The residuals' degrees of freedom."""
        return len(self.leverages) - sum(basis.shape[1] for _, basis in self._bases)

    def residuals(self, targets: Tensor) -> Tensor:
        """What the fit to all rows leaves of targets (n, K)."""
        residuals = targets.clone()
        for layer, basis in self._bases:
            residuals[layer] -= basis @ (basis.T @ targets[layer])
        return residuals

    def errors(self, targets: Tensor) -> Tensor:
        """The root mean square (K,) of held-out errors. An untestable row gives its residual."""
        shares = (1 - self.leverages).where(self.testable, 1.0)
        return (self.residuals(targets) / shares[:, None]).square().mean(dim=0).sqrt()
