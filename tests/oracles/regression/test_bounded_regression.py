"""The two oracles that keep their fit in O(W), against CVXPY."""

import sys
from dataclasses import dataclass

import cvxpy
import numpy as np
import pytest
import torch

from torchlbc.errors import DivergenceError, InputError
from torchlbc.oracles.linear import GradientOracle, ListedOracle
from torchlbc.oracles.regression.constrained import ConstrainedRegression
from torchlbc.oracles.regression.random_walk import RandomWalkRegression

EPSILON = 1e-4
both = pytest.mark.parametrize("kind", [ConstrainedRegression, RandomWalkRegression])
# The dimension, the rank of Φ and the number of distinct rows in the data.
shapes = pytest.mark.parametrize(
    "shape", [(1, 1, 1), (3, 3, 10), (6, 4, 3), (8, 8, 5), (12, 12, 7), (12, 12, 30)], ids=str
)


@dataclass
class Rows:
    rows: torch.Tensor
    counts: torch.Tensor | None = None

    def solve(self, targets):
        return torch.linalg.pinv(self.rows, rtol=1e-12) @ targets


def random_problem(shape, seed=0):
    """Φ, data and noisy targets that reach far outside O(1)."""
    dim, rank, distinct = shape
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(80, rank)) @ rng.normal(size=(rank, dim)) * np.logspace(-1, 1, dim)
    rows = features[np.arange(40) % distinct]
    signal = rows @ rng.normal(size=(dim, 1))
    targets = 3 * signal / abs(signal).max() + 0.3 * rng.normal(size=signal.shape)
    return map(torch.tensor, (features, rows, targets))


def best_loss(features, rows, targets):
    weights = cvxpy.Variable((rows.shape[1], 1))
    loss = cvxpy.sum_squares(rows.numpy() @ weights - targets.numpy())
    program = cvxpy.Problem(cvxpy.Minimize(loss), [cvxpy.abs(features.numpy() @ weights) <= 1])
    return program.solve(solver=cvxpy.CLARABEL, tol_gap_rel=1e-10, tol_feas=1e-10)


def loss(rows, weights, targets):
    return float((rows @ weights - targets).square().sum())


@shapes
@pytest.mark.parametrize("seed", range(3))
def test_constrained_regression_is_exact(shape, seed):
    features, rows, targets = random_problem(shape, seed)
    weights = ConstrainedRegression(ListedOracle(features)).fit_rewards(Rows(rows), targets, 1.0)
    assert (features @ weights).abs().max() == pytest.approx(1, abs=1e-9)
    assert loss(rows, weights, targets) == pytest.approx(best_loss(features, rows, targets), 1e-8)


@shapes
@pytest.mark.parametrize("method", ["fit_rewards", "fit_values"])
def test_random_walk_meets_the_approximate_oracle_assumption(shape, method):
    features, rows, targets = random_problem(shape, seed=len(method))
    fit = getattr(RandomWalkRegression(ListedOracle(features), EPSILON), method)
    weights = fit(Rows(rows), targets, 1.0)
    assert 0.99 < (features @ weights).abs().max() <= 1 + EPSILON
    assert loss(rows, weights, targets) <= best_loss(features, rows, targets) + EPSILON


@both
def test_a_row_with_a_count_weighs_as_much_as_that_many_rows(kind):
    features, rows, targets = random_problem((3, 3, 40))
    counts = 1 + 30 * (torch.arange(40) % 9 == 0)
    weights = kind(ListedOracle(features)).fit_rewards(Rows(rows, counts), targets, 1.0)
    rows, targets = (each.repeat_interleave(counts, dim=0) for each in (rows, targets))
    assert loss(rows, weights, targets) <= best_loss(features, rows, targets) + EPSILON


@shapes
def test_random_walk_fits_every_consistent_value_within_epsilon(shape):
    features, rows, targets = random_problem(shape)
    truth = Rows(rows).solve(targets)
    targets = rows @ truth / (features @ truth).abs().max()
    weights = RandomWalkRegression(ListedOracle(features)).fit_values(Rows(rows), targets, 1.0)
    assert (rows @ weights - targets).abs().max() <= EPSILON
    assert (features @ weights).abs().max() <= 1 + EPSILON


def test_random_walk_resolves_1e_8_within_a_bound_of_1e6():
    features, rows, targets = random_problem((6, 6, 3))
    truth = Rows(rows).solve(targets)
    targets = rows @ truth * (5e5 / (features @ truth).abs().max())
    weights = RandomWalkRegression(ListedOracle(features), 1e-8).fit_values(
        Rows(rows), targets, 1e6
    )
    assert (rows @ weights - targets).abs().max() <= 1e-8
    assert (features @ weights).abs().max() <= 1e6 + 1e-8


@pytest.mark.parametrize("bound", [1e-6, 1e30])
def test_constrained_regression_is_scale_free(bound):
    features, rows, targets = random_problem((8, 8, 5))
    fit = ConstrainedRegression(ListedOracle(features)).fit_values
    scaled = fit(Rows(rows), bound * targets, bound) / bound
    torch.testing.assert_close(rows @ scaled, rows @ fit(Rows(rows), targets, 1.0))


@pytest.mark.parametrize("bound", [1e-6, 1.0, 1e30])
def test_one_hot_features_clip_the_targets(bound):
    features = torch.eye(4, dtype=torch.float64)
    targets = torch.tensor([[1e6, 1e-7], [-3.0, 0.0], [5e-7, -2.0]], dtype=torch.float64)
    fit = ConstrainedRegression(ListedOracle(features)).fit_values
    weights = fit(Rows(features[:3]), targets, bound)
    torch.testing.assert_close(weights[:3], targets.clamp(-bound, bound), rtol=1e-6, atol=1e-15)


def test_a_feasible_minimum_norm_fit_is_returned_as_it_is():
    features, rows, targets = random_problem((8, 8, 5))
    weights = ConstrainedRegression(ListedOracle(features)).fit_values(Rows(rows), targets, 1e3)
    assert torch.equal(weights, Rows(rows).solve(targets))


@both
def test_a_triangular_factor_stands_for_its_data(kind):
    features, rows, targets = random_problem((3, 3, 10))
    factor = torch.linalg.qr(torch.cat([rows, targets], 1)).R
    weights = kind(ListedOracle(features)).fit_rewards(Rows(factor[:, :3]), factor[:, 3:], 1.0)
    assert loss(rows, weights, targets) <= best_loss(features, rows, targets) + EPSILON


@both
def test_the_bound_holds_on_a_continuum(kind):
    one = torch.ones(1)
    oracle = GradientOracle(lambda x: torch.cat([x**0, x, x**2], 1), -one, one)
    grid = oracle.function(torch.linspace(-1, 1, 2001).double()[:, None])
    rows = grid[[200, 900, 1500]]
    targets = torch.tensor([[0.0], [2.0], [1.0]]).double()
    weights = kind(oracle).fit_rewards(Rows(rows), targets, 1.0)
    assert (grid @ weights).abs().max() <= 1 + EPSILON
    assert loss(rows, weights, targets) <= best_loss(grid, rows, targets) + EPSILON


@both
def test_data_outside_the_span_of_the_oracle_is_still_fitted(kind):
    rows = torch.tensor([[1.0, 0, 0], [1, 0, 1]]).double()
    targets = torch.tensor([[2.0], [7.0]]).double()
    weights = kind(ListedOracle(torch.eye(3)[:2])).fit_values(Rows(rows), targets, 1.0)
    assert (rows @ weights)[:, 0].tolist() == pytest.approx([1, 7], abs=EPSILON)


@both
@pytest.mark.parametrize("count", [0, 2])
def test_empty_or_zero_data_gives_zero_weights(kind, count):
    oracle = kind(ListedOracle(torch.eye(3)))
    data, targets = Rows(torch.zeros(count, 3).double()), torch.ones(count, 1).double()
    for fit in oracle.fit_values, oracle.fit_rewards:
        assert fit(data, targets, 1.0).tolist() == [[0.0]] * 3


@both
def test_a_fit_depends_on_its_inputs_alone(kind):
    features, rows, targets = random_problem((3, 3, 2))
    global_state = torch.get_rng_state()
    used, fresh = kind(ListedOracle(features)), kind(ListedOracle(features))
    used.fit_values(Rows(rows), -targets, 2.0)
    first, second = (oracle.fit_rewards(Rows(rows), targets, 1.0) for oracle in (used, fresh))
    assert torch.equal(first, second)
    assert torch.equal(torch.get_rng_state(), global_state)
    assert not used.state_dict()


@both
def test_bad_problems_are_refused(kind):
    oracle, data = kind(ListedOracle(torch.eye(2))), Rows(torch.eye(2).double())
    with pytest.raises(InputError, match="targets"):
        oracle.fit_values(data, torch.ones(2), 1.0)
    with pytest.raises(InputError, match="positive"):
        oracle.fit_values(data, torch.ones(2, 1), 0.0)
    with pytest.raises(DivergenceError, match="NaN"):
        oracle.fit_values(data, torch.ones(2, 1) / 0, 1.0)


def test_random_walk_names_the_alternative_when_it_cannot_finish():
    with pytest.raises(InputError, match="oracle/regression=constrained"):
        RandomWalkRegression(ListedOracle(torch.eye(25)))
    oracle = RandomWalkRegression(ListedOracle(torch.eye(2)))
    data, targets = Rows(torch.eye(2).double()), torch.ones(2, 1).double()
    with pytest.raises(DivergenceError, match=r"float64.*oracle/regression=constrained"):
        oracle.fit_values(data, targets, 1e20)
    oracle.solver.max_calls = 3
    with pytest.raises(DivergenceError, match=r"out of budget.*oracle/regression=constrained"):
        oracle.fit_values(data, targets, 2.0)


def test_a_missing_qp_library_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "daqp", None)
    with pytest.raises(InputError, match=r"pip install \"\.\[qp\]"):
        ConstrainedRegression(ListedOracle(torch.eye(2)))
