"""Kernels of unit width, and the choice of points on which to centre them."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

#: From points (n, k) and centres (m, k) to (n, m), with 1 at a distance of 0.
Kernel = Callable[[Tensor, Tensor], Tensor]

_MOST_CONSIDERED = 2500
# A point with less of its squared length than this outside the centres' span lies in it.
_SPANNED = 1e-6
_ROOT_3 = math.sqrt(3)


def squared_distances(points: Tensor, centres: Tensor) -> Tensor:
    lengths = (points * points).sum(dim=1, keepdim=True) + (centres * centres).sum(dim=1)
    return lengths.addmm_(points, centres.T, alpha=-2).clamp_(min=0)


def gaussian(points: Tensor, centres: Tensor) -> Tensor:
    # Far tails would be denormal numbers, which are many times slower.
    return squared_distances(points, centres).mul_(-0.5).clamp_(min=-60).exp_()


def matern(points: Tensor, centres: Tensor) -> Tensor:
    """Of order 3/2. It follows a kink in a value function with less ringing than a Gaussian."""
    falls = _falls(points, centres)
    return falls.exp().mul_(falls.neg_().add_(1))


def matern_slopes(points: Tensor, centres: Tensor, weights: Tensor) -> Tensor:
    """The gradient (n, k) of Σ weights·matern(point, centres) at each point."""
    pulls = 3 * _falls(points, centres).exp_() * weights
    return pulls @ centres - pulls.sum(dim=1, keepdim=True) * points


def _falls(points: Tensor, centres: Tensor) -> Tensor:
    return squared_distances(points, centres).sqrt_().mul_(-_ROOT_3).clamp_(min=-60)


def some_of(count: int, most: int, generator: torch.Generator) -> Tensor:
    """The indices of up to `most` of so many rows, at random."""
    return torch.randperm(count, generator=generator)[:most]


def spanning_centres(
    points: Tensor, kernel: Kernel, most: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Centres (m, k) among the points, and T (m, m) that makes kernel(·, centres)·T orthonormal.

    This is the paper's span test in the kernel's feature space: each next centre is drawn in
    proportion to its squared length outside the span of the others.
    """
    points = points[some_of(len(points), _MOST_CONSIDERED, generator)]
    factor = points.new_zeros(min(most, len(points)), len(points))
    draws = torch.rand(len(factor), generator=generator, dtype=torch.float64).tolist()
    outside, chosen = points.new_ones(len(points)), []
    for count, draw in enumerate(draws):
        shares = outside.where(outside > _SPANNED, 0.0).cumsum(0)
        if not (total := float(shares[-1])):
            break
        chosen.append(at := int(torch.searchsorted(shares, draw * total, right=True)))
        column = kernel(points[at : at + 1], points)[0] - factor[:count, at] @ factor[:count]
        factor[count] = column / outside[at].sqrt()
        outside -= factor[count].square()
        outside[at] = 0
    upper = factor[: len(chosen), chosen]
    identity = torch.eye(len(chosen)).to(points)
    return points[chosen], torch.linalg.solve_triangular(upper, identity, upper=True)
