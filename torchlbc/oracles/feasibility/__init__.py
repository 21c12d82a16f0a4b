"""Convex feasibility by random walks (Bertsimas and Vempala), for any separation oracle."""

from torchlbc.oracles.feasibility.cutting_plane import (
    CuttingPlaneSolver,
    Halfspace,
    Outcome,
    SeparationOracle,
    Status,
)
from torchlbc.oracles.feasibility.sampler import ball_walk

__all__ = ["CuttingPlaneSolver", "Halfspace", "Outcome", "SeparationOracle", "Status", "ball_walk"]
