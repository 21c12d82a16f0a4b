"""The paper's D_t: a shrinking polytope, with points that are spread uniformly over it."""

import math

import torch
from torch import Tensor

from torchlbc.oracles.feasibility.sampler import ball_walk, redraw_along

_EPS = torch.finfo(torch.float64).eps


class SampledPolytope:
    """Starts as the cube [−R, R]^d and is cut through its estimated centroid, `centre` (d,).

    The samples and faces live in coordinates y, with z = centre + frame @ y, in which the samples
    are about isotropic. So the walk stays well conditioned however thin the polytope becomes.
    """

    def __init__(
        self,
        dim: int,
        radius: float,
        chains: int,
        generator: torch.Generator,
        device: torch.device | str,
    ) -> None:
        identity = torch.eye(dim, dtype=torch.float64, device=device)
        self.radius = radius
        self.generator = generator
        # An isotropic convex body lies within d + 1 of its centroid; the rest is for noise.
        self.extent = dim + 4.0
        self.centre = identity.new_zeros(dim)
        self.frame = radius * identity
        samples = torch.empty(chains, dim, dtype=torch.float64).uniform_(-1, 1, generator=generator)
        self.samples = samples.to(identity)
        # Face i is local_normals[i] @ y ≤ slacks[i]. All of K obeys normals[i] @ z ≤ offsets[i].
        self.normals = torch.cat([identity, -identity])
        self.offsets = identity.new_full((2 * dim,), radius)
        self.local_normals = radius * self.normals
        self.slacks = self.offsets.clone()

    def cut(self, normal: Tensor, offset: Tensor, steps: int) -> None:
        """Cut through the centre, keeping the side with {z : normal @ z ≤ offset}; ‖normal‖ = 1."""
        local_normal = normal @ self.frame
        self.normals = torch.cat([self.normals, normal[None]])
        self.offsets = torch.cat([self.offsets, offset[None]])
        self.local_normals = torch.cat([self.local_normals, local_normal[None]])
        self.slacks = torch.cat([self.slacks, self.slacks.new_zeros(1)])

        chains, dim = self.samples.shape
        half = chains // 2
        survivors = self.samples @ local_normal <= 0
        self._make_isotropic()
        # The first half placed the cut, so only the second is still uniform given the cut.
        if survivors[half:].any():
            survivors[:half] = False
        starts = self.samples[survivors]
        starts = starts[torch.arange(chains, device=starts.device) % len(starts)]
        faces = self.local_normals, self.slacks
        walked = ball_walk(
            *faces, starts, radius=5 / math.sqrt(dim), steps=steps, generator=self.generator
        )
        # Parallel cuts can shrink the samples faster than a short walk spreads them, and then
        # the centre only crawls. An exact draw across the cut keeps them as wide as the polytope.
        across = self.local_normals[-1] / self.local_normals[-1].norm()
        self.samples = redraw_along(
            across, *faces, walked, limit=2 * self.extent, generator=self.generator
        )
        self._recentre(self.samples[:half].mean(0))

    def inradius_bound(self) -> float:
        """Return a proven bound on the radius of any ball in K, however poor the samples are.

        A ball (c, r) in K has r ≤ offsets − normals @ c in every face, and so in any average of
        faces. The weights that make the normals cancel come from the analytic centre.
        """
        slacks = self.slacks
        for _ in range(20):
            basis = torch.linalg.qr(self.normals / slacks[:, None]).Q
            newton = basis @ basis.sum(0)
            weights = (1 - newton).clamp(min=0) / slacks
            if newton.abs().max() < 0.5:
                break
            slacks = slacks * (1 + newton / (1 + newton.abs().max()))
        weights = weights / weights.sum()
        uncancelled = (weights @ self.normals).abs().sum() + 2 * _EPS
        return float(weights @ self.offsets + self.radius * uncancelled)

    def _make_isotropic(self) -> None:
        """Rescale y so that the samples have unit covariance Λ."""
        deviations = self.samples - self.samples.mean(0)
        covariance = deviations.T @ deviations / len(deviations)
        covariance.diagonal().add_(0.01)  # One unlucky sample must not flatten the frame.
        factor = torch.linalg.cholesky(covariance)
        self.samples = torch.linalg.solve_triangular(factor, self.samples.T, upper=False).T
        self.frame = self.frame @ factor
        self.local_normals = self.local_normals @ factor

    def _recentre(self, centroid: Tensor) -> None:
        """Move the origin of y to `centroid` (d,), and drop the faces that are far from it."""
        self.samples = self.samples - centroid
        self.centre = self.centre + self.frame @ centroid
        slacks = self.slacks - self.local_normals @ centroid
        distances = slacks / self.local_normals.norm(dim=1)
        # It takes d + 1 faces to enclose anything, so the nearest d + 1 always stay.
        cutoff = distances.kthvalue(len(centroid) + 1).values.clamp(min=self.extent)
        near = (distances <= cutoff).nonzero()[:, 0]
        self.normals = self.normals[near]
        self.offsets = self.offsets[near]
        self.local_normals = self.local_normals[near]
        self.slacks = slacks[near]
