"""The sums of all the data, in space that does not grow and in no particular units."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlbc.learners.planning.memory import empty
from torchlbc.stateful import Stateful, derived


class Spectrum(NamedTuple):
    """A Gram matrix of x = φ·`scales` (d, 1), by its eigenvalues (d, 1) and vectors (d, d)."""

    scales: Tensor
    values: Tensor
    vectors: Tensor

    @classmethod
    def of(cls, gram: Tensor, scales: Tensor) -> "Spectrum":
        values, vectors = torch.linalg.eigh(gram * scales * scales.T)
        return cls(scales, values.clamp(min=0)[:, None], vectors)

    def root(self, ridge: float) -> Tensor:
        """R (d, d) with R·Rᵀ the inverse of the ridged matrix, for weights on φ."""
        return self.scales * self.vectors * (self.values.T + ridge).rsqrt()


class NormalEquations(NamedTuple):
    """The regression of Σ φ·r on the ridged Gram matrix, whose inverse is `root`·`root`ᵀ."""

    root: Tensor

    @property
    def rows(self) -> Tensor:
        return torch.linalg.inv(self.root @ self.root.T)

    def solve(self, targets: Tensor) -> Tensor:
        return self.root @ (self.root.T @ targets)


class Sums(Stateful):
    """Σ φφᵀ, Σ φ·r, and how often each feature was not zero."""

    plain = ("count",)
    gram: Tensor
    moments: Tensor
    active: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.count = 0
        for name, shape in {"gram": (dim, dim), "moments": (dim, 1), "active": (dim,)}.items():
            self.register_buffer(name, empty(*shape))

    def add(self, rows: Tensor, rewards: Tensor) -> None:
        self.gram += rows.T @ rows
        self.moments += rows.T @ rewards[:, None]
        self.active += (rows != 0).sum(dim=0)
        self.count += len(rows)
        self.revise()

    @derived
    def spectrum(self) -> Spectrum:
        """Each feature is scaled by its size where it is not zero, and a typical x has length 1.

        No bounds describe what will be offered, so only the data can give the ridge its units.
        """
        sizes = (self.gram.diag() / self.active).sqrt()
        known = sizes > 0
        sizes = sizes.where(known, sizes[known].median() if known.any() else 1.0)
        length = float(self.active.sum() / self.count) if known.any() else len(sizes)
        return Spectrum.of(self.gram, 1 / (sizes[:, None] * length**0.5))
