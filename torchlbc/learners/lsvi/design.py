"""Whitening by the covariance of a D-optimal design, for features that are listed as rows."""

import math

import torch
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.oracles.design import MIN_TOLERANCE, DOptimalDesign
from torchlbc.oracles.linear import ListedOracle
from torchlbc.oracles.span import row_space, spanning_features
from torchlbc.planning.basis import Whitening

#: A list of more numbers than this is only sampled, so its rank stays unknown.
MAX_LISTED_NUMBERS = 2**24
#: The design passes over its rows many times, so a list of more numbers is factored or thinned.
MAX_DESIGN_NUMBERS = 2**19
#: A sample of the feature space has this many rows for each feature.
SAMPLED_PAIRS_PER_DIM = 16


def whiten_rows(rows: Tensor, listed: bool, precision: float, tolerance: float) -> Whitening:
    """Whiten by a design on these rows (n, d). `listed` says that they span the feature space."""
    scales, singular_values, directions = row_space(rows, precision)
    rank = len(singular_values)
    dim = rows.shape[1]
    if not rank:
        if listed:
            raise InputError(
                "The features are zero for every state and action. Check the feature map."
            )
        return Whitening(directions, reachable=dim, rounding=precision)
    unseen = ~rows.any(dim=0)
    scales = scales.masked_fill(unseen, float(scales[~unseen].min()))
    # Directions that the rows lack keep a unit scale: one may yet turn up, and must count as new.
    matrix = directions / scales[:, None]
    design = DOptimalDesign(tolerance)(rows, precision)
    spanned = matrix[:, :rank] / singular_values
    weighted = design.weights.sqrt()[:, None] * (design.points @ spanned)
    triangle = torch.linalg.qr(weighted, mode="r").R
    spanned = torch.linalg.solve_triangular(triangle, spanned, upper=True, left=False)
    matrix[:, :rank] = spanned @ _standard_rotation(rows @ spanned)
    rounding = precision * float((scales[:, None] * matrix).norm()) / math.sqrt(rank)
    return Whitening(matrix, len(design.weights), rank if listed else dim, rounding)


def _standard_rotation(whitened: Tensor) -> Tensor:
    """Return a rotation that depends only on the whitened rows.

    Whitening is unique up to a rotation, so this gives a seed the same run under any invertible
    change of features.
    """
    generator = torch.Generator().manual_seed(0)
    mixing = torch.randn(whitened.shape, generator=generator, dtype=torch.float64).to(whitened)
    rotation, triangle = torch.linalg.qr(whitened.T @ mixing)
    return rotation * triangle.diag().sign()


def whiten_product(codes: Tensor, items: Tensor, precision: float, tolerance: float) -> Whitening:
    """Whiten φ = ψ(s) ⊗ e(a) by the product of the designs on ψ (S, p) and on e (A, m)."""
    # That product is D-optimal. Leverages multiply, so the two designs split the tolerance.
    tolerance = max(math.sqrt(1 + tolerance) - 1, MIN_TOLERANCE)
    left, right = (
        whiten_rows(thinned(rows, precision), True, precision, tolerance)
        if rows.numel() <= MAX_LISTED_NUMBERS
        else whiten_rows(_sample_of(rows), False, precision, tolerance)
        for rows in (codes, items)
    )
    return Whitening(
        torch.kron(left.matrix.contiguous(), right.matrix.contiguous()),
        left.support * right.support,
        left.reachable * right.reachable,
        max(left.rounding, right.rounding),
    )


def thinned(rows: Tensor, precision: float) -> Tensor:
    """Return few enough of the rows (n, d) for a design, with the span of them all.

    A D-optimal design lies on the rows' hull, and a sample misses rare rows that reach far out. So
    it gains the extremes along its principal axes, and along the directions that it lacks.
    """
    if rows.numel() <= max(MAX_DESIGN_NUMBERS, SAMPLED_PAIRS_PER_DIM * rows.shape[1] ** 2):
        return rows
    sample = _sample_of(rows)
    oracle = ListedOracle(rows)
    scales, _, directions = row_space(sample, precision)
    axes = directions.T / scales
    extremes = oracle(torch.cat([axes, -axes]))
    return spanning_features(oracle, precision, torch.cat([sample, extremes]))


def _sample_of(rows: Tensor) -> Tensor:
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))
    return rows[order[: SAMPLED_PAIRS_PER_DIM * rows.shape[1]]]
