"""A number that a learner cannot hold beside the others is refused, and leaves no trace."""

import gymnasium as gym
import numpy as np
import pytest

import torchlbc
from tests.support import Cart, Line, same_state, slow
from torchlbc import InputError, evaluate_policy, fit, make_agent
from torchlbc.envs import LQR, Catalog, from_functions

FLOAT32_MIN, FLOAT64_MIN = float(np.finfo(np.float32).min), float(np.finfo(np.float64).min)
SMALL = {
    "kind": "neural",
    "min_round_steps": 10,
    "random_steps": 10,
    "model_width": 16,
    "width": 16,
}
TASKS = {
    "neural": (Line, {"learner": SMALL}),
    "kernel": (lambda: Cart(whole=False), {"learner": "kernel"}),
    "lqr": (lambda: LQR(2, 1, horizon=10), {}),
    "embeddings": (lambda: Catalog(items=20, dim=6), {}),
}


class Spiking(gym.Wrapper):
    """Replaces the reward or the observation of its next step, once."""

    def __init__(self, env, reward=None, observation=None):
        super().__init__(env)
        self.spike = (observation, reward)

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        (seen, paid), self.spike = self.spike, (None, None)
        return observation if seen is None else np.array(seen), paid or reward, *rest


@pytest.mark.parametrize("name", [slow("neural"), slow("kernel"), "lqr", "embeddings"])
def test_a_huge_reward_is_refused_early_or_late_and_training_goes_on_as_without(name):
    make, options = TASKS[name]
    whole, agent = (make_agent(make(), **options) for _ in range(2))
    for reward in (FLOAT32_MIN, 1e30, -1e300):
        with pytest.raises(InputError, match="reward at step 0 has reached"):
            fit(agent, Spiking(make(), reward), 1)
        assert fit(agent, make(), 1).returns == fit(whole, make(), 1).returns
    assert same_state(agent.state_dict(), whole.state_dict())


def test_tell_and_logs_refuse_it_by_the_rewards_that_a_saved_agent_had_met(tmp_path):
    fit(agent := make_agent(Line(), learner="neural"), Line(), 1)
    agent.save(tmp_path / "agent.pt")
    agent, x = torchlbc.load(tmp_path / "agent.pt"), np.zeros(1)
    agent.ask(x)
    with pytest.raises(InputError, match=r"reached -1e\+20"):
        agent.tell(x, -1e20, True, False)
    with pytest.raises(InputError, match=r"reached -1e\+20"):
        agent.learn_from([[(x, x, -1.0, x, True)], [(x, x, -1e20, x, True)]])
    agent.ask(x)
    assert agent.tell(x, -1.0, True, False)
    assert agent.episodes == 2


@pytest.mark.parametrize("size", [1e30, 1e300])
def test_quadratic_features_refuse_a_huge_observation(size):
    agent = make_agent(env := LQR(2, 1, horizon=10))
    with pytest.raises(InputError, match="observation at step 1 has reached"):
        fit(agent, Spiking(env, observation=[size, 0]), 1)
    fit(agent, env, 2)
    np.testing.assert_allclose(agent.gains()[0], env.optimal_gains(10), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [2.0**-40, 2.0**40, 2.0**70])
def test_rewards_that_are_all_huge_or_all_tiny_are_learned_as_in_any_unit(unit):
    plain, scaled = Line(), gym.wrappers.TransformReward(Line(), lambda reward: unit * reward)
    returns = [fit(make_agent(env, learner=SMALL), env, 2).returns for env in (plain, scaled)]
    assert returns[1] == pytest.approx([unit * each for each in returns[0]], rel=1e-4, abs=0)


def test_a_system_that_runs_away_step_by_step_is_learned():
    env = LQR(spectral_radius=3, horizon=50, action_bound=None)
    returns = fit(make_agent(env), env, 4).returns
    assert returns[0] < -1e40 and returns[-1] > -1000


def corridor(penalty):
    """Five steps to the right lead to a reward at every step, and waiting on the way is fined."""

    def step(place, action):
        fined = action == 0 and place in (1, 2, 3)
        return min(place + action, 5), penalty if fined else float(place == 5) - 0.1

    return from_functions(lambda: 0, step, 2, horizon=10)


@pytest.mark.parametrize("learner", ["lsvi", "search"])
@pytest.mark.parametrize("penalty", [-1e12, FLOAT32_MIN, -1e300])
def test_a_table_finds_the_optimum_beside_a_huge_penalty(learner, penalty):
    fit(agent := make_agent(env := corridor(penalty), learner=learner), env, 30)
    assert evaluate_policy(agent, env, 1).mean == pytest.approx(4)


def test_a_table_refuses_a_penalty_whose_sums_would_overflow():
    agent = make_agent(env := corridor(FLOAT64_MIN))
    with pytest.raises(InputError, match=r"reached -1.8e\+308"):
        fit(agent, env, 30)
    fit(agent, env := corridor(-1.0), 30)
    assert evaluate_policy(agent, env, 1).mean == pytest.approx(4)
