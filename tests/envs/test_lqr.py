import numpy as np
import pytest
import scipy.linalg

from torchlbc.envs import LQR, RegretMeter
from torchlbc.errors import InputError

PRESETS = [{"system": "double_integrator"}, {"system": "cart_pole"}]
OWN = {"A": [[1, 0.5], [0, 1.2]], "B": [[0], [1]], "Q": [[1, 0], [0, 0]], "R": [[2]]}


@pytest.mark.parametrize("arguments", [{}, {"state_dim": 12, "action_dim": 4}, OWN, *PRESETS])
def test_a_long_horizon_gives_the_algebraic_riccati_solution(arguments):
    env = LQR(**arguments, action_bound=None)
    P = scipy.linalg.solve_discrete_are(env.A, env.B, env.Q, env.R)
    K = np.linalg.solve(env.R + env.B.T @ P @ env.B, env.B.T @ P @ env.A)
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
    ],
)
def test_bad_matrices_are_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        LQR(**OWN | change)
