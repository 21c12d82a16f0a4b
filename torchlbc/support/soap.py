"""SOAP: AdamW in the eigenbasis of each weight matrix's gradient covariances (Vyas et al., 2025).

It is a second-order method, so a net needs far fewer updates. Its extra matrix products cost
little beside a backward pass, as long as the layers are narrow.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchlbc.support.linalg import eigh
from torchlbc.support.nets import AdamW, gradient_norm
from torchlbc.support.stateful import derived

_MAX_SIDE = 256  # A longer side of a matrix is not rotated, since its basis would cost too much.
_COVARIANCE_DECAY = 0.95
_REFRESH_PERIOD = 30  # The updates between two eigendecompositions.


class _Side(NamedTuple):
    """The rows (axis 0) or the columns (axis 1) of a weight matrix."""

    axis: int
    covariance: Tensor
    basis: Tensor

    def times(self, matrix: Tensor, factor: Tensor) -> Tensor:
        """Contract a matrix with a square `factor` along this side."""
        return matrix @ factor if self.axis else factor.T @ matrix


class Soap(AdamW):
    """Keeps Adam's moments in the rotated coordinates. Other parameters than matrices get AdamW."""

    #: Each side's matrix, flattened and end to end. They are empty until the first update.
    covariances: Tensor
    bases: Tensor

    def __init__(
        self,
        net: nn.Module,
        betas: tuple[float, float],
        weight_decay: float,
        max_norm: float = math.inf,
    ) -> None:
        super().__init__(net, betas, weight_decay)
        #: A gradient is clipped to this norm.
        self.max_norm = max_norm
        self.register_buffer("covariances", self.first.new_zeros(0))
        self.register_buffer("bases", self.first.new_zeros(0))

    @torch.no_grad()
    def apply_gradients(self, gradients: Sequence[Tensor], lr: float) -> None:
        norm = gradient_norm(gradients)
        if not math.isfinite(norm):
            return
        clip = self.max_norm / norm if norm > self.max_norm else 1.0
        self.steps += 1
        step = int(self.steps[0])
        for gradient, sides in zip(gradients, self._sides, strict=True):
            for side in sides:
                rows = gradient.T if side.axis else gradient
                side.covariance.addmm_(rows, rows.T, beta=_COVARIANCE_DECAY, alpha=clip**2)
        # The covariances change fastest at first, so the first refreshes are at powers of two.
        if step % _REFRESH_PERIOD == 0 or (step < _REFRESH_PERIOD and step.bit_count() == 1):
            self._refresh_bases()

        rotated = []
        for gradient, sides in zip(gradients, self._sides, strict=True):
            for side in sides:
                gradient = side.times(gradient, side.basis)
            rotated.append(gradient.flatten())
        flat = torch.cat(rotated) * clip
        beta1, beta2 = self.betas
        self.first.lerp_(flat, 1 - beta1)
        self.second.lerp_(flat.square(), 1 - beta2)
        updates = self.first / ((self.second / (1 - beta2**step)).sqrt() + 1e-8)

        weights = self._by_parameter[0]
        parts = updates.split([each.numel() for each in weights])
        for weight, update, sides in zip(weights, parts, self._sides, strict=True):
            update = update.view_as(weight)
            for side in sides:
                update = side.times(update, side.basis.T)
            weight.mul_(1 - lr * self.weight_decay).sub_(update, alpha=lr / (1 - beta1**step))

    def _refresh_bases(self) -> None:
        """Find the covariances' eigenvectors again, and carry the moments over to them."""
        _, firsts, seconds, _ = self._by_parameter
        for first, second, sides in zip(firsts, seconds, self._sides, strict=True):
            for side in sides:
                if 0 < (trace := float(side.covariance.trace())) < math.inf:
                    _, basis = eigh(side.covariance / trace + 1e-8 * side.basis.T @ side.basis)
                    change = side.basis.T @ basis
                    first.copy_(side.times(first, change))
                    second.copy_(side.times(second, change.square()))
                    side.basis.copy_(basis)

    @derived
    def _sides(self) -> list[list[_Side]]:
        """For each parameter, the sides that are rotated, as views of the two buffers."""
        shapes = [each.shape if each.ndim == 2 else () for each in self._by_parameter[0]]
        axes = [[(at, n) for at, n in enumerate(shape) if 1 < n <= _MAX_SIDE] for shape in shapes]
        lengths = [length for own in axes for _, length in own]
        if not len(self.bases):
            identities = [torch.eye(length).flatten().to(self.first) for length in lengths]
            self.bases = torch.cat([self.bases, *identities])
            self.covariances = torch.zeros_like(self.bases)
        sizes = [length**2 for length in lengths]
        pairs = zip(self.covariances.split(sizes), self.bases.split(sizes), strict=True)
        return [
            [_Side(axis, *(each.view(n, n) for each in next(pairs))) for axis, n in own]
            for own in axes
        ]
