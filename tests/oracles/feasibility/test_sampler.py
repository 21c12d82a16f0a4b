import pytest
import torch

from torchlbc.oracles.feasibility import ball_walk
from torchlbc.oracles.feasibility.sampler import redraw_along

EYE = torch.eye(3, dtype=torch.float64)
SIDES = torch.tensor([1.0, 2.0, 0.5], dtype=torch.float64)
# Normals, offsets, mean and covariance. The simplex's are those of Dirichlet(1, 1, 1, 1).
BOX = torch.cat([EYE, -EYE]), torch.cat([SIDES, 0 * SIDES]), SIDES / 2, (SIDES**2 / 12).diag()
SIMPLEX = (
    torch.cat([-EYE, EYE.sum(0, keepdim=True)]),
    torch.tensor([0, 0, 0, 1.0]),
    EYE.sum(0) / 4,
    (4 * EYE - 1) / 80,
)


def moment_error(points, mean, covariance):
    """The largest error of the mean and covariance, in units of the true deviations."""
    deviations = covariance.diagonal().sqrt()
    shift = (points.mean(0) - mean) / deviations
    spread = (points.T.cov() - covariance) / deviations.outer(deviations)
    return max(shift.abs().max(), spread.abs().max())


@pytest.mark.parametrize("body", [BOX, SIMPLEX], ids=["box", "simplex"])
def test_moments_match_the_uniform_distribution(body):
    normals, offsets, *moments = body
    generator = torch.Generator().manual_seed(0)
    corner = torch.full((20_000, 3), 0.05)
    points = ball_walk(normals, offsets, corner, radius=0.6, steps=400, generator=generator)
    assert (points @ normals.T <= offsets).all()
    assert moment_error(points, *moments) < 0.04
    redrawn = redraw_along(SIDES, normals, offsets, points, limit=10.0, generator=generator)
    assert (redrawn != points).all()
    assert moment_error(redrawn, *moments) < 0.04


def test_counting_only_accepted_moves_would_fail_the_moment_test():
    normals, offsets, *moments = BOX
    generator = torch.Generator().manual_seed(0)
    points = SIDES * torch.rand(20_000, 3, generator=generator)
    assert moment_error(points, *moments) < 0.04
    accepted = torch.zeros(len(points))
    while (moving := accepted < 10).any():
        moved = ball_walk(
            normals, offsets, points[moving], radius=0.6, steps=1, generator=generator
        )
        accepted[moving] += (moved != points[moving]).any(1)
        points[moving] = moved
    assert moment_error(points, *moments) > 0.12
