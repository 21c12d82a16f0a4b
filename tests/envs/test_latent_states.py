import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from torchlbc.envs import LatentStates


def smallest_uniform_error(features, targets):
    """min over θ of max |⟨θ, φ⟩ − target|, as a linear programme in (θ, error)."""
    ones = np.ones((len(features), 1))
    constraints = np.block([[features, -ones], [-features, -ones]])
    cost = np.eye(constraints.shape[1])[-1]
    return linprog(cost, constraints, np.concatenate([targets, -targets]), bounds=(None, None)).fun


def test_the_features_are_dense_bounded_and_complete(probe):
    env = LatentStates()
    successors, rewards = probe(env)
    features = env.feature_table.reshape(-1, 16)
    assert features.all()
    assert np.linalg.matrix_rank(features) == 16
    assert np.linalg.norm(features, axis=1).max() <= 1
    targets = np.column_stack([np.eye(8)[successors.ravel()], rewards.ravel()])
    fit = np.linalg.lstsq(features, targets, rcond=None)[0]
    np.testing.assert_allclose(features @ fit, targets, atol=1e-12)


@pytest.mark.parametrize("dial", [0.01, 0.2])
def test_the_dial_bounds_the_bellman_error_and_is_nearly_reached(dial, probe):
    env = LatentStates(states=4, actions=30, dim=7, bellman_error=dial)
    successors, rewards = probe(env)
    features = env.feature_table.reshape(-1, 7)
    # The error is convex in V, so its maximum over |V| ≤ 1 is at a corner.
    worst = max(
        smallest_uniform_error(features, np.array(values)[successors.ravel()])
        for values in itertools.product([-1.0, 1.0], repeat=4)
    )
    assert 0.7 * dial < worst < dial + 1e-7
    assert smallest_uniform_error(features, rewards.ravel()) < 1e-7
