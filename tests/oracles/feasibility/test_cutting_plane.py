import math

import pytest
import torch

from torchlbc.errors import InputError
from torchlbc.oracles.feasibility import CuttingPlaneSolver, Halfspace, Status


def ball(centre, radius):
    def separate(point):
        outward = (point - centre) / (point - centre).norm()
        offset = float(outward @ centre) + radius
        return None if outward @ point <= offset else Halfspace(outward, offset)

    return separate


def rotated_box(middles, half_widths, seed=0):
    """A negative half-width makes the box empty."""
    middles, half_widths = (torch.tensor(x, dtype=torch.float64) for x in (middles, half_widths))
    noise = torch.randn(len(middles), len(middles), generator=torch.Generator().manual_seed(seed))
    axes = torch.linalg.qr(noise.double()).Q
    normals = torch.cat([axes, -axes])
    offsets = torch.cat([half_widths + middles, half_widths - middles])

    def separate(point):
        excess, face = (normals @ point - offsets).max(0)
        return None if excess <= 0 else Halfspace(normals[face], float(offsets[face]))

    return separate


@pytest.mark.parametrize(("dim", "radius"), [(1, 1e-9), (3, 1e-3), (3, 1e-9), (10, 1e-3)])
def test_calls_grow_like_dimension_times_log_ratio(dim, radius):
    separate = ball(torch.linspace(-0.8, 0.7, dim).double(), radius)
    outcome = CuttingPlaneSolver(dim)(separate, inner_radius=radius, outer_radius=1.0)
    assert outcome.status is Status.FEASIBLE
    assert separate(outcome.point) is None
    assert 0.5 < outcome.calls / (dim * math.log(1 / radius)) < 2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("sign", "status"), [(1, Status.FEASIBLE), (-1, Status.EMPTY)])
def test_a_set_1e_8_thin_and_1e6_wide_is_found_or_proved_empty(sign, status, seed):
    separate = rotated_box([3e5, -2e5, 1e5, 4e5, 0], [5e-9, sign * 5e-9, 5e5, 5e5, 1], seed)
    outcome = CuttingPlaneSolver(5, seed=seed)(separate, inner_radius=5e-9, outer_radius=1e6)
    assert outcome.status is status


def test_running_out_of_budget_is_not_reported_as_empty():
    separate = ball(torch.full((4,), 0.3).double(), 1e-6)
    outcome = CuttingPlaneSolver(4, max_calls=24)(separate, inner_radius=1e-6, outer_radius=1.0)
    assert (outcome.status, outcome.point, outcome.calls) == (Status.OUT_OF_BUDGET, None, 24)


@pytest.mark.parametrize("seed", range(3))
def test_a_walk_too_short_to_mix_never_claims_empty(seed):
    separate = rotated_box([0.3] * 6, [1e-6] * 6, seed)
    solver = CuttingPlaneSolver(6, chains=24, steps=1, seed=seed)
    assert solver(separate, inner_radius=1e-6, outer_radius=1.0).status is not Status.EMPTY


def test_a_set_outside_the_cube_is_empty():
    separate = ball(torch.full((3,), 2.0).double(), 0.5)
    assert CuttingPlaneSolver(3)(separate, inner_radius=0.1, outer_radius=1).status is Status.EMPTY


def test_bad_input_is_refused():
    solver = CuttingPlaneSolver(2)
    with pytest.raises(InputError, match="inner_radius"):
        solver(lambda point: None, inner_radius=0.0, outer_radius=1.0)
    with pytest.raises(InputError, match="separation oracle"):
        solver(lambda point: Halfspace(point / 0, 0.0), inner_radius=0.1, outer_radius=1.0)
    with pytest.raises(InputError, match="chains"):
        CuttingPlaneSolver(8, chains=8)
