"""Where torch's factorisations do not converge, which depends on the CPU, a run goes on."""

import pytest
import torch

from torchlbc.experience.ridge import Ridge
from torchlbc.support.linalg import svd


@pytest.fixture
def rows(monkeypatch):
    def fail(*_):
        raise torch.linalg.LinAlgError("The algorithm failed to converge")

    for name in ("eigh", "svd"):
        monkeypatch.setattr(torch.linalg, name, fail)
    return torch.randn(2, 3, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def test_ridge_regression_still_inverts_each_block(rows):
    gram = rows.mT @ rows
    torch.testing.assert_close(Ridge(gram, 0.5).inverse, (gram + 0.5 * torch.eye(5)).inverse())


@pytest.mark.parametrize(("full", "directions"), [(True, 5), (False, 3)])
def test_the_singular_values_still_give_the_matrix_back(rows, full, directions):
    left, values, right = svd(rows[0], full)
    assert len(right) == directions
    torch.testing.assert_close(left * values @ right[:3], rows[0])
