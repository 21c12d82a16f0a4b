"""Constrained actions in awkward units, against brute force, and the solver's limits."""

import itertools
import os
import signal
import threading
import time
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.optimize
import torch
from gymnasium import spaces

from tests.learners.lsvi.additive.test_large_actions import Bandit
from torchlbc import InputError, evaluate_policy, fit, make_agent
from torchlbc.spaces.actions import Entries
from torchlbc.spaces.feasible import highs
from torchlbc.spaces.feasible.objective import Objective

SWITCHES = np.array(list(itertools.product((0, 1), repeat=12)))


def region_of(space, matrix, lower, upper):
    limits = (np.broadcast_to(each, len(matrix)) for each in (lower, upper))
    return Entries(space).region(None, torch.tensor(np.column_stack([matrix, *limits])))


def linear(parts, slopes):
    return Objective.polynomial(np.ravel(parts), slopes, 0.0, 0 * slopes, 0 * slopes + 1)


def awkward_rows(kind, rng, shape):
    if kind == "far apart":
        return rng.integers(-2, 9, shape) * 10.0 ** rng.choice([0, 0, 6, 9], shape)
    if kind == "a cent over":
        return rng.integers(1, 5, shape) * 1e4 + rng.integers(-1, 2, shape) / 128
    return rng.integers(1, 9, shape) * 2.0 ** rng.integers(-60, 60, (shape[0], 1))


@pytest.mark.parametrize("kind", ["far apart", "a cent over", "any unit"])
def test_the_best_choices_are_those_of_brute_force(kind):
    every = np.array(list(itertools.product(range(3), repeat=5)))
    for seed in range(20):
        rng = np.random.default_rng(seed)
        matrix, gains = awkward_rows(kind, rng, (2, 5)), rng.normal(size=(5, 3)) + np.arange(3)
        upper = matrix @ rng.choice(every)
        upper = upper.round(-2) + 1e4 if kind == "a cent over" else upper
        values = gains[np.arange(5), every].sum(axis=1)
        values[(every @ matrix.T > upper).any(axis=1)] = -np.inf
        region = region_of(spaces.MultiDiscrete([3] * 5), matrix, -np.inf, upper)
        assert region.maximum([linear(gains, np.zeros(0))]).tolist() == list(every[values.argmax()])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("big", [1e3, 1e9, 1e20])
def test_nothing_passes_a_switch_that_is_off(big, dtype):
    """Four plants make up to 3 each and 7.3 in all, in units of their own and at a fixed charge."""
    for seed in range(4):
        rng = np.random.default_rng(seed)
        units = 10.0 ** rng.integers(-9, 9, 4)
        prices, charges = rng.uniform(0.5, 2, 4), rng.uniform(0, 4, 4)
        space = spaces.Tuple([spaces.MultiBinary(4), spaces.Box(0, np.inf, (4,), dtype)])
        on_amounts = np.vstack([np.eye(4), np.diag(1 / units), 1 / units])
        matrix = np.hstack([np.vstack([-big * np.diag(units), np.zeros((5, 4))]), on_amounts])
        upper = np.array([0, 0, 0, 0, 3, 3, 3, 3, 7.3])
        region = region_of(space, matrix, -np.inf, upper)
        best = region.maximum([linear(np.c_[0 * charges, -charges], prices / units)])
        actions = np.vstack([best, region.sample(20, torch.Generator().manual_seed(0))])
        assert (actions.astype(dtype) @ matrix.T <= upper).all()
        optimum = max(
            np.sort(prices * on)[::-1] @ [3, 3, 1.3, 0] - charges @ on
            for on in itertools.product((0, 1), repeat=4)
        )
        assert prices @ (best[4:] / units) - charges @ best[:4] == pytest.approx(optimum, abs=1e-4)


@pytest.mark.parametrize("huge", [1e10, 1e12, -1e12])
def test_small_gains_count_beside_a_huge_one(huge):
    weights = np.append(huge, np.arange(19) - 9.5)
    action = best_switches([[1] * 20], 6, weights)
    assert set(np.flatnonzero(action)) == set(weights.argsort()[-6:])


def test_a_whole_amount_of_billions_stops_at_its_limit():
    space = spaces.Box(np.zeros(2), np.array([800, 8e9]), dtype=np.int64)
    region = region_of(space, [[2e9, 1]], -np.inf, 8e9 - 1)
    assert region.maximum([linear([], np.array([1, 4e-10]))]).tolist() == [3, 2e9 - 1]


def best_switches(matrix, upper, gains):
    region = region_of(spaces.MultiBinary(len(gains)), matrix, -np.inf, upper)
    return region.maximum([linear(np.column_stack([0 * gains, gains]), np.zeros(0))])


def test_many_choices_that_are_all_just_over_are_cut_off_together():
    action = best_switches([[10_000.0001] * 30], 1e5, np.linspace(1, 1.1, 30))
    assert action.tolist() == [0] * 21 + [1] * 9
    # These are over by less than HiGHS's tolerance, and too many to cut off by branching.
    for seed in range(10):
        rng = np.random.default_rng(seed)
        cost, count = 1e4 * (1 + 10.0 ** rng.integers(-12, -7)), rng.integers(5, 30)
        gains = rng.uniform(1, 1.1, 40)
        action = best_switches([[cost] * 40], count * 1e4, gains)
        assert set(np.flatnonzero(action)) == set(gains.argsort()[1 - count :])


@pytest.mark.slow
def test_coefficients_from_one_to_a_trillion_give_the_optimum_of_brute_force():
    for seed in range(80):
        rng = np.random.default_rng(seed)
        matrix = rng.integers(-2, 9, (3, 12)) * 10.0 ** rng.choice([0, 0, 3, 6, 9, 12], (3, 12))
        upper, gains = matrix @ rng.choice(SWITCHES), rng.normal(size=12) + 0.7
        feasible = SWITCHES[(upper >= SWITCHES @ matrix.T).all(axis=1)]
        assert best_switches(matrix, upper, gains).tolist() == list(max(feasible, key=gains.dot))


@pytest.mark.parametrize("big", [1e9, 1e20])
def test_the_best_plants_are_found_among_too_many_big_ms_to_branch_on(big):
    rng = np.random.default_rng(0)
    prices, charges = rng.uniform(0.5, 2, 12), rng.uniform(0, 3, 12)
    space = spaces.Tuple([spaces.MultiBinary(12), spaces.Box(0, 3, (12,))])
    matrix = np.block([[-big * np.eye(12), np.eye(12)], [np.zeros(12), np.ones(12)]])
    region = region_of(space, matrix, -np.inf, [0] * 12 + [19.3])
    best = region.maximum([linear(np.column_stack([0 * charges, -charges]), prices)])
    sales = np.sort(prices * SWITCHES) @ ([0] * 5 + [1.3] + [3] * 6)
    optimum = (sales - SWITCHES @ charges).max()
    assert prices @ best[12:] - charges @ best[:12] == pytest.approx(optimum, abs=1e-4)


@pytest.mark.parametrize(
    ("space", "lower", "upper"),
    [
        (spaces.Box(0, 1, (20,)), 1, 1),
        (spaces.MultiDiscrete([5] * 20), 30, 30),
        (spaces.MultiDiscrete([5] * 20), -np.inf, 30),
    ],
)
def test_random_actions_fill_the_region_with_no_programme_each(space, lower, upper, monkeypatch):
    region = region_of(space, np.ones((1, 20)), lower, upper)
    assert region.any_action is not None
    monkeypatch.delattr(scipy.optimize, "milp")
    actions = region.sample(200, torch.Generator().manual_seed(0))
    assert (lower - 1e-6 <= actions.sum(axis=1)).all() and actions.sum(axis=1).max() <= upper + 1e-6
    assert np.linalg.matrix_rank(actions - actions[0], 1e-3) == 20 - (lower == upper)
    assert actions.mean(axis=0).max() < 2 * actions.mean(axis=0).min()


def test_the_nearest_action_is_the_euclidean_projection():
    region = region_of(spaces.Box(0, 1, (3,), np.float64), np.ones((1, 3)), -np.inf, 1)
    np.testing.assert_allclose(
        region.nearest(np.array([0.9, 0.6, 0.1])), [0.65, 0.35, 0], atol=1e-5
    )


def test_a_float32_budget_holds_as_the_environment_adds_it_up(tmp_path):
    env = Bandit(spaces.Box(0, 1, (3,)), lambda action: np.sqrt(action) @ [1, 2, 3])
    fit(agent := make_agent(env, constraints={"A": [[1, 1, 1]], "ub": 0.1}), env, 6)
    evaluate_policy(agent, env, 10, baselines=True)
    exported = agent.policy()(torch.zeros(1, dtype=torch.long))[0].numpy()
    actions = np.array([*env.sent, agent.act(0), agent.predict(np.zeros(1, int))[0][0], exported])
    assert actions.dtype == np.float32 and actions.astype(float).sum(axis=1).max() <= 0.1
    assert actions.sum(axis=1).max() <= np.float32(0.1) < exported.sum() + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "costs", "budget", "best"),
    [
        (spaces.MultiDiscrete([11] * 3), [0.1] * 3, 1, [10, 0, 0]),
        (spaces.MultiBinary(3), [60_000, 40_000.01, 10_000], 1e5, [1, 0, 1]),
    ],
)
def test_float32_costs_mean_the_decimals_that_were_written(space, costs, budget, best):
    env = Bandit(space, lambda action: action @ [5, 4, 1])
    agent = make_agent(env, constraints={"A": np.float32([costs]), "ub": budget}, reward_noise=0)
    fit(agent, env, 12)
    assert (np.array(env.sent) @ costs).max() <= budget + 1e-12 and agent.act(0).tolist() == best


def market_split():
    matrix = np.random.default_rng(0).integers(100, size=(4, 30))
    halves = matrix.sum(axis=1) // 2
    env = Bandit(spaces.MultiBinary(30), np.sum)
    return make_agent(env, constraints={"A": matrix, "lb": halves, "ub": halves})


def test_running_out_of_time_is_not_reported_as_infeasible(monkeypatch):
    monkeypatch.setattr(highs, "TIME_LIMIT", 0.1)
    with pytest.raises(InputError, match="though there may be one: HiGHS stopped"):
        market_split()


def test_a_solver_that_fails_is_not_taken_at_its_word(monkeypatch):
    failure = SimpleNamespace(x=None, status=2, message="(HiGHS Status 2: Model error)")
    monkeypatch.setattr(scipy.optimize, "milp", lambda *_, **__: failure)
    with pytest.raises(InputError, match=r"though there may be one.*Model error"):
        market_split()


def test_ctrl_c_does_not_wait_for_the_solver_whose_output_is_discarded(monkeypatch, capfd):
    solve, released, finished = scipy.optimize.milp, threading.Event(), threading.Event()

    def stuck(*arguments, integrality, **options):
        if integrality is None:
            return solve(*arguments, **options)
        os.write(1, b"a debug line")
        assert threading.current_thread() is not threading.main_thread()
        time.sleep(0.05)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        released.wait(30)
        return finished.set()

    monkeypatch.setattr(scipy.optimize, "milp", stuck)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            market_split()
        assert not finished.is_set()
    finally:
        released.set()
        signal.signal(signal.SIGINT, previous)
    os.write(1, b"ours")
    assert capfd.readouterr().out == "ours"


def test_many_dials_under_a_budget_are_set_up_with_no_programme_and_learned(monkeypatch):
    rng = np.random.default_rng(0)
    gains, costs = rng.random((45, 4)).cumsum(axis=1), rng.integers(1, 4, 45)
    env = Bandit(spaces.MultiDiscrete([4] * 45), lambda action: gains[range(45), action].sum())
    with monkeypatch.context() as patch:
        patch.delattr(scipy.optimize, "milp")
        agent = make_agent(env, constraints={"A": [costs], "ub": 12}, reward_noise=0)
    singles = [value * np.eye(45, dtype=int)[at] for at in range(45) for value in range(4)]
    agent.learn_from([[(0, action, env.pay(action), 0, True)] for action in singles])
    best = np.zeros(13)  # The knapsack's dynamic programme, by the budget that is left.
    for own, cost in zip(gains, costs, strict=True):
        best = [
            max(own[v] + best[b - v * cost] for v in range(4) if v * cost <= b) for b in range(13)
        ]
    assert env.pay(agent.act(0, 0)) == pytest.approx(best[-1])


def test_an_exploring_step_takes_about_one_programme_and_no_refinement(monkeypatch):
    env = Bandit(spaces.Box(0, 1, (6,)), lambda action: action @ np.arange(6))
    agent = make_agent(env, constraints=scipy.optimize.LinearConstraint(np.ones(6), 1, 1))
    solved = Mock(wraps=highs.maximise)
    monkeypatch.setattr(highs, "maximise", solved)
    monkeypatch.setattr(scipy.optimize, "minimize", lambda *_, **__: pytest.fail("It was refined."))
    fit(agent, env, 4)
    assert agent.rank == 4 * env.horizon and solved.call_count < 1.25 * agent.rank


def test_a_curved_objective_that_an_equality_makes_flat_decides_nothing():
    region = region_of(spaces.Box(0, 1, (2,), np.float64), np.ones((1, 2)), 1, 1)
    objective = Objective.polynomial(np.zeros(0), np.zeros(2), -1.0, np.zeros(2), np.ones(2))
    np.testing.assert_allclose(region.rough_maximum(objective), 0.5, atol=0.05)
    # Where x + y = 1, x² − y² − 2x is always −1.
    flat = objective._replace(curves=np.array([[-2.0, 1, 0, 0], [0, -1, 0, 0]]))
    assert region.rough_maximum(flat) is None
