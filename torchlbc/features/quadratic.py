"""The quadratic features of linear-quadratic control."""

import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.features.base import DenseFeatures
from torchlbc.support.linalg import eigh

# Keeps the action block invertible when the data says nothing about it.
_SMALLEST_CURVATURE = 1e-12


class Quadratic(DenseFeatures):
    """The upper triangle of zzᵀ for z = (x, 1, u), so that Q(x, u) = zᵀMz."""

    complete = True
    unbounded_backups = True
    upper: Tensor

    def __init__(self, observation_space: spaces.Space, action_space: spaces.Space) -> None:
        super().__init__(observation_space, action_space)
        if not isinstance(observation_space, spaces.Box) or self.actions.mask_size:
            raise InputError(
                f"Quadratic features need Box observations and actions, not {observation_space} "
                f"and {action_space}. Use features=auto, or a feature map of your own."
            )
        #: Where u starts in z.
        self.split = sum(self.codec.widths) + 1
        self.size = self.split + len(self.actions.low)
        self.register_buffer("upper", torch.triu_indices(self.size, self.size), persistent=False)
        self.dim = self.upper.shape[1]

    @property
    def noise_share(self) -> float:
        """Every draw of reward noise moves the input, and every input measures the whole cost."""
        return 0.25

    def pair(self, codes: Tensor, actions: Tensor) -> Tensor:
        z = torch.cat([codes, torch.ones_like(codes[:, :1]), actions], dim=1)
        return z[:, self.upper[0]] * z[:, self.upper[1]]

    def matrix(self, weights: Tensor) -> Tensor:
        """The symmetric M of weights (d, 1)."""
        triangle = weights.new_zeros(self.size, self.size)
        triangle[self.upper[0], self.upper[1]] = weights[:, 0]
        return (triangle + triangle.T) / 2

    def weights_of(self, matrix: Tensor) -> Tensor:
        """The inverse of `matrix`."""
        return (2 * matrix - matrix.diag().diag())[self.upper[0], self.upper[1], None]

    def restrict(self, weights: Tensor) -> Tensor:
        """Make Q concave in u, where alone it is Bellman complete.

        Each eigenvalue λ of the action block becomes −|λ|. Clamping them at zero instead would
        saturate the actions, and such data never spans the features.
        """
        matrix = self.matrix(weights)
        if not matrix.isfinite().all():
            return weights
        curvatures, axes = eigh(matrix[self.split :, self.split :])
        least = _SMALLEST_CURVATURE * (float(matrix[self.split :].abs().max()) or 1.0)
        if curvatures[-1] <= -least:
            return weights
        matrix[self.split :, self.split :] = -axes * curvatures.abs().clamp(min=least) @ axes.T
        return self.weights_of(matrix)

    def feedback(self, weights: Tensor) -> Tensor:
        """[K, k] (m, n + 1) for which u = −Kx − k maximises a concave Q."""
        lower = self.matrix(weights)[self.split :]
        return torch.linalg.solve(lower[:, self.split :], lower[:, : self.split])
