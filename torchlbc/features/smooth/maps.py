"""Smooth state features ψ(s), to be multiplied with the action's in a `Product`.

Each takes the observation space; `low` and `high`, which replace its bounds; and `angles`, the
positions (cosine, sine) of each angle, in which the features are then periodic.
"""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.features.base import FeatureMap, Rebuildable
from torchlbc.features.smooth.cube import Angles, Bounds, UnitCube, is_list
from torchlbc.settings import positive_number, whole_number
from torchlbc.support.machine import require_memory


class RBF(Rebuildable):
    """Gaussian bumps on a grid, normalised to sum to 1.

    `centres` is their number along every coordinate, or along each: angles first, then the other
    entries. `width` is their standard deviation in grid spacings.
    """

    grid: Tensor
    sharpness: Tensor

    def __init__(
        self,
        space: spaces.Space,
        centres: int | Sequence[int] = 12,
        width: float = 1.0,
        *,
        low: Bounds = None,
        high: Bounds = None,
        angles: Angles = (),
    ) -> None:
        super().__init__()
        self.cube = cube = UnitCube(space, low, high, angles)
        self.counts = _counts("centres", centres, cube.dim, 1)
        width = positive_number("features.width", width)
        _check_size(self.counts, "Use fewer features.centres")
        counts = torch.tensor(self.counts, dtype=torch.float64)[:, None]
        # A circle has as many gaps as centres, and an interval one fewer.
        gaps = torch.cat([counts[: cube.angle_count], counts[cube.angle_count :] - 1]).clamp(min=1)
        positions = torch.arange(max(self.counts))
        self.register_buffer("grid", positions / gaps, persistent=False)
        self.register_buffer("sharpness", (gaps / width) ** 2 / 2, persistent=False)

    def forward(self, batch: Any) -> Tensor:
        points, factors = self.cube(batch), []
        for axis, count in enumerate(self.counts):
            offsets = points[:, axis, None] - self.grid[axis, :count]
            if axis < self.cube.angle_count:
                offsets = offsets - offsets.round()
            factors.append((-self.sharpness[axis] * offsets.square()).softmax(dim=1))
        bumps = _outer(factors)
        # Products of far tails would be denormal numbers, which are many times slower.
        return bumps.where(bumps > 1e-30, 0.0)


class Fourier(Rebuildable):
    """All products of waves up to `order`, one along each coordinate.

    An interval has cos(πjx) for j = 0, …, order; an angle has cos(jθ) and sin(jθ).
    """

    def __init__(
        self,
        space: spaces.Space,
        order: int | Sequence[int] = 5,
        *,
        low: Bounds = None,
        high: Bounds = None,
        angles: Angles = (),
    ) -> None:
        super().__init__()
        self.cube = cube = UnitCube(space, low, high, angles)
        self.orders = _counts("order", order, cube.dim, 0)
        sizes = [(1 + (axis < cube.angle_count)) * top + 1 for axis, top in enumerate(self.orders)]
        _check_size(sizes, "Use a lower features.order")

    def forward(self, batch: Any) -> Tensor:
        points, factors = self.cube(batch), []
        for axis, order in enumerate(self.orders):
            phases = math.pi * points[:, axis, None] * torch.arange(order + 1).to(points)
            if axis < self.cube.angle_count:
                factors.append(torch.cat([(2 * phases).cos(), (2 * phases[:, 1:]).sin()], dim=1))
            else:
                factors.append(phases.cos())
        return _outer(factors)


class RandomFourier(Rebuildable):
    """A constant and `count` random waves, whose inner products approach a Gaussian kernel.

    The kernel's standard deviation is `length_scale`, as a share of each entry's range.
    """

    frequencies: Tensor
    phases: Tensor

    def __init__(
        self,
        space: spaces.Space,
        count: int = 256,
        length_scale: float = 0.25,
        seed: int = 0,
        *,
        low: Bounds = None,
        high: Bounds = None,
        angles: Angles = (),
    ) -> None:
        super().__init__()
        self.cube = cube = UnitCube(space, low, high, angles)
        count = whole_number("features.count", count, 1)
        length_scale = positive_number("features.length_scale", length_scale)
        _check_size([count], "Use a smaller features.count")
        generator = torch.Generator().manual_seed(whole_number("seed", seed, 0))
        shape = (cube.dim + cube.angle_count, count)
        # The centred entries span 2.
        draws = torch.randn(shape, generator=generator, dtype=torch.float64) / (2 * length_scale)
        self.register_buffer("frequencies", draws)
        phases = math.tau * torch.rand(count, generator=generator, dtype=torch.float64)
        self.register_buffer("phases", phases)

    def forward(self, batch: Any) -> Tensor:
        waves = (_centred(self.cube, batch) @ self.frequencies + self.phases).cos()
        return torch.nn.functional.pad(waves * (2 / len(self.phases)) ** 0.5, (1, 0), value=1.0)


class Polynomial(Rebuildable):
    """All monomials up to a total `degree`, of the entries scaled to [−1, 1]."""

    factors: Tensor

    def __init__(
        self,
        space: spaces.Space,
        degree: int = 3,
        *,
        low: Bounds = None,
        high: Bounds = None,
        angles: Angles = (),
    ) -> None:
        super().__init__()
        self.cube = cube = UnitCube(space, low, high, angles)
        degree, variables = whole_number("features.degree", degree, 1), cube.dim + cube.angle_count
        _check_size([math.comb(variables + degree, degree)], "Use a lower features.degree")
        # Variable 0 is the constant 1, which fills up the monomials of lower degree.
        factors = list(combinations_with_replacement(range(variables + 1), degree))
        self.register_buffer("factors", torch.tensor(factors), persistent=False)

    def forward(self, batch: Any) -> Tensor:
        variables = torch.nn.functional.pad(_centred(self.cube, batch), (1, 0), value=1.0)
        return variables[:, self.factors].prod(dim=2)


def is_smooth(features: FeatureMap) -> bool:
    """Whether the map is built on one of these, which are never Bellman complete."""
    return isinstance(getattr(features, "states", None), RBF | Fourier | RandomFourier | Polynomial)


def _centred(cube: UnitCube, batch: Any) -> Tensor:
    """Each angle's cosine and sine, and the other entries scaled to [−1, 1]."""
    points = cube(batch)
    turns, plain = math.tau * points[:, : cube.angle_count], points[:, cube.angle_count :]
    return torch.cat([turns.cos(), turns.sin(), 2 * plain - 1], dim=1)


def _outer(factors: list[Tensor]) -> Tensor:
    """Row by row, all products that take one column from each factor."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, :, None] * factor[:, None, :]).flatten(1)
    return product


def _counts(name: str, given: Any, dim: int, least: int) -> list[int]:
    counts = list(given) if is_list(given) else [given] * dim
    if len(counts) != dim:
        raise InputError(
            f"features.{name} is {given!r}, expected one number, or {dim} of them: one for each "
            "angle and then one for each other entry."
        )
    return [whole_number(f"features.{name}", count, least) for count in counts]


def _check_size(sizes: list[int], remedy: str) -> None:
    """Refuse features whose Gram matrix cannot be held."""
    count = math.prod(sizes)
    described = f"{count:,}" if count < 10**15 else f"About 1e{math.log10(count):.0f}"
    remedy += ", or features=random_fourier, whose size does not grow with the dimension."
    require_memory(4 * count**2, f"{described} state features", remedy)
