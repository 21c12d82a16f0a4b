"""The numerical rank and the span of a set of features, whatever their columns' units."""

import math

import torch
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.features.base import FLOAT64_EPS
from torchlbc.oracles.linear import LinearOracle
from torchlbc.support.linalg import svd


def row_space(rows: Tensor, precision: float = FLOAT64_EPS) -> tuple[Tensor, Tensor, Tensor]:
    """Return the SVD of rows (n, d) / column scales / √n, truncated at the rounding error.

    `precision` is the machine epsilon that the rows were made with. The result is the scales (d,),
    the singular values (rank,) and orthonormal directions (d, d), of which the first `rank` columns
    span the scaled rows. A column's scale is its RMS, or 1 if it is zero. A column within rounding
    of zero beside the median column adds no rank, and takes the median's scale.
    """
    if rows.ndim != 2 or rows.shape[1] == 0:
        raise InputError(f"Features must have shape (n, d) with d ≥ 1, got {tuple(rows.shape)}.")
    if not rows.isfinite().all():
        raise InputError("The features contain NaN or infinity. Check the feature map.")
    if not 0 < precision < 1:
        raise InputError(f"precision must be a machine epsilon in (0, 1), got {precision}.")
    rows = rows.double()
    count, dim = rows.shape
    if not rows.any():
        identity = torch.eye(dim, dtype=rows.dtype, device=rows.device)
        return rows.new_ones(dim), rows.new_zeros(0), identity
    peaks = rows.abs().amax(0)
    # Dividing by the peak first keeps the squares from overflowing or underflowing.
    scales = torch.where(peaks > 0, peaks * (rows / peaks).square().mean(0).sqrt(), 1.0)
    # Equilibration would promote rounding, such as sin(π) or an encoder's dead units, to a feature.
    typical = scales[peaks > 0].median()
    rounding = (
        (peaks > 0) & (scales < 2 * precision * math.sqrt(dim) * typical) & (scales < typical)
    )
    scales = torch.where(rounding, typical, scales)
    scaled = (rows / scales / math.sqrt(count)).masked_fill(rounding, 0.0)
    if count > dim:
        scaled = torch.linalg.qr(scaled, mode="r").R
    _, values, transposed = svd(scaled)
    # The columns have norm 1, so rounding every entry moves a singular value by at most
    # precision·√d, whatever n is. The floor covers the factorisation's own error.
    noise = math.sqrt(dim) * max(2 * precision, 64 * FLOAT64_EPS)
    return scales, values[values > min(noise, 0.5)], transposed.T


def spanning_features(oracle: LinearOracle, precision: float, pool: Tensor | None = None) -> Tensor:
    """Extend a `pool` to features (n, d) that span Φ, with extremes in the directions it lacks."""
    if pool is None:
        pool = torch.zeros(0, oracle.dim, dtype=torch.float64, device=oracle.device)
    rank = -1
    while True:
        scales, values, directions = row_space(pool, precision)
        if len(values) <= rank or len(values) == oracle.dim:
            return pool
        rank = len(values)
        probes = directions[:, rank:].T / scales
        pool = torch.cat([pool, oracle(torch.cat([probes, -probes]))]).unique(dim=0)
