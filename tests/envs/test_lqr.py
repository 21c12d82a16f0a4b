import numpy as np
import pytest
import scipy.io
import scipy.linalg

import torchlbc
from torchlbc.envs import LQR, RegretMeter
from torchlbc.errors import InputError

PRESETS = [{"system": "double_integrator"}, {"system": "cart_pole"}]
OWN = {"A": [[1, 0.5], [0, 1.2]], "B": [[0], [1]], "Q": [[1, 0], [0, 0]], "R": [[2]]}
CROSS, TERMINAL = {"N": [[0.9], [0]]}, {"Qf": [[5, 1], [1, 3]]}
SAVERS = {".npz": lambda path, arrays: np.savez(path, **arrays), ".mat": scipy.io.savemat}


@pytest.mark.parametrize(
    "arguments", [{}, {"state_dim": 12, "action_dim": 4}, OWN, OWN | CROSS, *PRESETS]
)
def test_a_long_horizon_gives_the_algebraic_riccati_solution(arguments):
    env = LQR(**arguments, action_bound=None)
    P = scipy.linalg.solve_discrete_are(env.A, env.B, env.Q, env.R, s=arguments.get("N"))
    K = np.linalg.solve(env.R + env.B.T @ P @ env.B, env.B.T @ P @ env.A + env.N.T)
    x, _ = env.reset(seed=0)
    np.testing.assert_allclose(env.optimal_gains(500)[0], K, atol=1e-8)
    assert env.optimal_value(x, 500) == pytest.approx(-x @ P @ x, rel=1e-9)


def test_a_short_horizon_gives_the_least_squares_controls(play):
    env, horizon = LQR(), 5

    def residuals(controls):
        states = play(env, lambda _, step: controls.reshape(horizon, 2)[step], horizon)[0]
        return np.concatenate([*states[:-1], controls])  # Q and R are identities.

    free = residuals(np.zeros(10))
    response = np.column_stack([residuals(unit) - free for unit in np.eye(10)])
    controls, (cost,), *_ = np.linalg.lstsq(response, -free, rcond=None)
    gains = env.optimal_gains(horizon)
    episode = play(env, lambda x, step: -gains[step] @ x, horizon)
    np.testing.assert_allclose(np.ravel(episode[1]), controls, atol=1e-10)
    assert env.optimal_value(episode[0][0], horizon) == pytest.approx(-cost)
    assert RegretMeter(env, horizon).episode_regret(*episode) == 0.0


def test_optimal_controls_stay_well_inside_the_default_bound_from_every_start():
    random = [LQR(n, m, instance=i) for n, m in [(4, 2), (12, 4)] for i in range(10)]
    for env in random:
        assert np.abs(np.linalg.eigvals(env.A)).max() == pytest.approx(1.1)
    for env in [*random, *(LQR(**preset) for preset in PRESETS)]:
        flow = env.start_bound * np.eye(env.state_dim)
        for gain in env.optimal_gains(env.horizon):
            assert np.linalg.norm(gain @ flow, np.inf) < 0.6 * env.action_bound
            flow = (env.A - env.B @ gain) @ flow


def test_a_tight_bound_clips_actions_and_hides_the_optimum():
    env = LQR(**OWN, action_bound=0.01)
    x, _ = env.reset(seed=0)
    assert env.optimal_value(x, 20) is None
    assert env.optimal_value(x * 1e-4, 20) < 0
    after, reward, *_ = env.step([5.0])
    assert after[1] == pytest.approx(1.2 * x[1] + 0.01)
    assert reward == pytest.approx(-(x[0] ** 2) - 2 * 0.01**2)


def test_matrices_come_from_a_file(tmp_path):
    path = tmp_path / "system.npz"
    np.savez(path, **OWN)
    np.testing.assert_array_equal(LQR(file=path).optimal_gains(5), LQR(**OWN).optimal_gains(5))
    np.savez(path, A=OWN["A"], B=OWN["B"])
    with pytest.raises(InputError, match="no array named Q, R"):
        LQR(file=path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"R": None}, "lacks R"),
        ({"B": [[0, 1]]}, "B has shape"),
        ({"B": [0, 1]}, "B has shape"),
        ({"A": [[1, 0], [1]]}, "rows of A"),
        ({"A": [["1", "x"], [0, 1]]}, "real numbers"),
        ({"A": [[1, np.inf], [0, 1]]}, r"A\[0, 1\] is inf"),
        ({"Q": [[1, 1], [0, 1]]}, "not symmetric"),
        ({"Q": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"R": [[0]]}, "positive definite"),
        ({"system": "cart_pole"}, "twice"),
        ({"N": 20}, "N has shape.*steps as horizon"),
        ({"N": [[2], [0]]}, "cross term N.*semidefinite"),
        ({"Qf": [[1]]}, "Qf has shape"),
        ({"Qf": [[1, 1], [0, 1]]}, "Qf is not symmetric"),
        ({"Qf": [[1, 0], [0, -1]]}, "Qf has the eigenvalue -1"),
    ],
)
def test_bad_matrices_are_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        LQR(**OWN | change)


@pytest.mark.parametrize("costs", [CROSS, TERMINAL, CROSS | TERMINAL])
def test_cross_and_terminal_costs_give_the_optimum_of_a_convex_program(play, costs):
    cvxpy = pytest.importorskip("cvxpy")
    env = LQR(**OWN, **costs, horizon=4)
    gains = env.optimal_gains(4)
    episode = play(env, lambda x, step: -gains[step] @ x, 4)
    A, B, Q, R = (np.array(OWN[name]) for name in "ABQR")
    N, Qf = np.array(costs.get("N", 0 * B)), np.array(costs.get("Qf", 0 * Q))
    x, u = cvxpy.Variable((5, 2)), cvxpy.Variable((4, 1))
    stage = np.block([[Q, N], [N.T, R]])
    cost = sum(cvxpy.quad_form(cvxpy.hstack([x[h], u[h]]), stage) for h in range(4))
    dynamics = [x[0] == episode[0][0], x[1:] == x[:-1] @ A.T + u @ B.T]
    least = cvxpy.Problem(cvxpy.Minimize(cost + cvxpy.quad_form(x[4], Qf)), dynamics).solve()
    np.testing.assert_allclose(episode[1], u.value, atol=1e-5)
    assert sum(episode[2]) == pytest.approx(-least, rel=1e-5)
    assert env.optimal_value(episode[0][0], 4) == pytest.approx(-least, rel=1e-5)
    assert RegretMeter(env, 4).episode_regret(*episode) == 0.0


def test_a_terminal_cost_falls_due_at_the_environments_own_horizon(play):
    env, plain = LQR(**PRESETS[0], **TERMINAL, horizon=3), LQR(**PRESETS[0], horizon=3)
    for each, steps in [(env, 3), (env, 3), (plain, 9)]:
        assert len(play(each, lambda *_: [0.0], 9)[1]) == steps
    assert env.metadata["depends_on_step"]
    assert "depends_on_step" not in plain.metadata
    x = [0.5, 0.5]
    assert env.optimal_value(x, 9) == env.optimal_value(x, 3) < plain.optimal_value(x, 3)
    assert env.optimal_value(x, 2) == plain.optimal_value(x, 2)
    with pytest.raises(InputError, match="horizon=2"):
        env.optimal_gains(2)


@pytest.mark.parametrize("costs", [CROSS, CROSS | TERMINAL])
def test_an_agent_learns_the_gains(costs):
    env = LQR(**OWN, **costs, horizon=4)
    agent = torchlbc.make_agent(env, share_layers="Qf" not in costs)
    torchlbc.fit(agent, env, 30)
    np.testing.assert_allclose(agent.gains()[0], env.optimal_gains(4), atol=1e-6)


@pytest.mark.parametrize(("suffix", "name"), [(".npz", "Qf"), (".mat", "Q_N")])
def test_every_array_of_a_file_is_used_or_named(tmp_path, capsys, suffix, name):
    path = tmp_path / f"system{suffix}"
    others = {"C": np.eye(2), "Ts": 0.1, "notes": "from the lab"}
    SAVERS[suffix](path, OWN | CROSS | {"R": 2.0, name: TERMINAL["Qf"]} | others)
    expected = LQR(**OWN, **CROSS, **TERMINAL).optimal_gains(20)
    np.testing.assert_array_equal(LQR(file=path).optimal_gains(20), expected)
    assert f"from A, B, Q, R, N, {name}; skipped C, Ts, notes." in capsys.readouterr().err
    with pytest.raises(InputError, match="N is given twice"):
        LQR(file=path, **CROSS)


@pytest.mark.parametrize("suffix", SAVERS)
@pytest.mark.parametrize(
    ("others", "cause"),
    [
        ({"S": CROSS["N"]}, "also holds S"),
        ({"P": TERMINAL["Qf"]}, "also holds P"),
        ({"offset": [1.0, 0.0]}, "also holds offset"),
        ({"gamma": 0.9}, "also holds gamma"),
        ({"Ts": 0}, "continuous time"),
        (TERMINAL | {"QN": np.eye(2)}, "several terminal costs: Qf, QN"),
    ],
)
def test_an_array_that_may_change_the_problem_is_refused(tmp_path, suffix, others, cause):
    SAVERS[suffix](tmp_path / f"system{suffix}", OWN | others)
    with pytest.raises(InputError, match=cause):
        LQR(file=tmp_path / f"system{suffix}")


def test_a_system_too_large_to_learn_is_refused_before_its_eigenvalues(monkeypatch):
    monkeypatch.delattr(np.linalg, "eigvals")
    with pytest.raises(InputError, match=r"quadratic features.*Lower state_dim"):
        LQR(state_dim=3000)
