"""The active-set method for quadratic programmes with bounds, against SciPy."""

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear

from torchlbc.oracles.box_qp import nearest_in_box


@pytest.mark.parametrize("size", [1, 3, 25])
@pytest.mark.parametrize("condition", [1, 1e8])
def test_each_programme_of_a_batch_gets_scipys_solution(size, condition):
    rng = np.random.default_rng(size)
    axes = np.linalg.qr(rng.normal(size=(8, size, size)))[0]
    units = 10.0 ** rng.integers(-4, 5, size)
    roots = np.geomspace(1, condition**0.5, size)[:, None] * axes
    low, high = np.sort(rng.normal(size=(2, size)), axis=0)
    low[1::5], high[2::5] = -np.inf, np.inf
    free = rng.normal(size=(8, size)) * np.geomspace(0.1, 100, 8)[:, None]
    inverses = np.linalg.inv(roots) * units[:, None]
    given = (free * units, inverses @ inverses.transpose(0, 2, 1), low * units, high * units)
    found = nearest_in_box(*map(torch.tensor, given)).numpy()
    assert ((given[2] <= found) & (found <= given[3])).all()
    for root, centre, point in zip(roots, free, found / units, strict=True):
        best = lsq_linear(root, root @ centre, (low, high), method="bvls", tol=1e-14).cost
        assert np.square(root @ (point - centre)).sum() / 2 == pytest.approx(best, rel=1e-6)


def test_a_point_within_the_bounds_is_returned_as_it_is_and_nan_stays_in_its_row():
    free = torch.tensor([[0.3, -0.7], [np.nan, 0.0], [3.0, 0.0]], dtype=torch.float64)
    inverse = torch.tensor([[1.0, 0.25], [0.25, 1.0]], dtype=torch.float64).expand(3, -1, -1)
    found = nearest_in_box(free, inverse, -torch.ones(2).double(), torch.ones(2).double())
    assert found[0].equal(free[0])
    assert found[1, 0].isnan()
    assert found[2].tolist() == pytest.approx([1.0, -0.5])
