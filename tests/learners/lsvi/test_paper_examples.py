"""The paper's two examples of weights that are large in norm but lie in O(1)."""

import math

import pytest
import torch

from torchlbc.oracles.linear import ListedOracle
from torchlbc.oracles.regression.base import Rows
from torchlbc.oracles.regression.constrained import ConstrainedRegression


def fit_within_one(features, rows, targets):
    data = Rows(rows, torch.linalg.pinv(rows).mm)
    return ConstrainedRegression(ListedOracle(features)).fit_values(data, targets, 1.0)


@pytest.mark.parametrize("p", [1e-2, 1e-6, 1e-12])
def test_example_1_a_bounded_value_needs_an_arbitrarily_large_weight(p):
    epsilon = p / 2
    feature = torch.tensor([[epsilon, p - epsilon]], dtype=torch.float64).sqrt()
    measures = torch.tensor([p, 1 - p], dtype=torch.float64).diag() / feature
    value = feature @ measures @ torch.tensor([[epsilon], [1.0]], dtype=torch.float64)
    weights = fit_within_one(feature, feature, value)
    assert float(feature @ weights) == pytest.approx(p * epsilon + 1 - p)
    # ‖φ‖ is √p, where the paper prints p; the norm still grows without limit.
    assert float(weights.norm()) == pytest.approx((p * epsilon + 1 - p) / math.sqrt(p))


@pytest.mark.parametrize("states", [4, 100])
def test_example_2_a_backup_expands_the_norm_by_root_s(states):
    features = torch.eye(states + 1, dtype=torch.float64)
    first, last = features[:-1], features[-1:]
    later = fit_within_one(features, last, torch.ones(1, 1, dtype=torch.float64))
    earlier = fit_within_one(features, first, (last @ later).expand(states, 1))
    assert float(earlier.norm() / later.norm()) == pytest.approx(math.sqrt(states))
    assert float((features @ earlier).abs().max()) == pytest.approx(1)
