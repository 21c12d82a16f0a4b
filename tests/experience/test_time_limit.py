"""A table learns the same task whether its time limit is reported as terminated or as truncated."""

import gymnasium as gym
import numpy as np
import pytest

from tests.support import Graph, assert_resumes_exactly
from torchlbc import evaluate_policy, fit, make_agent


class EndsAtTheLimit(gym.Wrapper):
    horizon = 6

    def __init__(self, env, last_observation=None):
        super().__init__(env)
        self.last_observation = last_observation

    def reset(self, **options):
        self.steps = 0
        return self.env.reset(**options)

    def step(self, action):
        observation, reward, ended, _, info = self.env.step(action)
        self.steps += 1
        if self.steps == self.horizon and self.last_observation is not None:
            observation = self.last_observation
        return observation, reward, ended or self.steps == self.horizon, False, info


def graph(seed):
    """Half of them have terminal states of their own too."""
    rng = np.random.default_rng(seed)
    return Graph(rng.integers(-(seed % 2), 12, (12, 3)), rng.random((12, 3)))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"noise": "tiered"}], ids=["search", "lsvi"])
@pytest.mark.parametrize("seed", range(8))
def test_the_optimum_is_found_with_no_warning(seed, options):
    env = EndsAtTheLimit(graph(seed))
    fit(agent := make_agent(env, reward_noise=0, **options), env, 60)
    assert evaluate_policy(agent, env, 1).mean == pytest.approx(graph(seed).optimal_value(0, 6))


def test_a_meaningless_last_observation_contradicts_nothing():
    env = EndsAtTheLimit(graph(0), last_observation=0)
    fit(agent := make_agent(env), env, 60)
    assert not agent.contradictions


def test_it_resumes_exactly(tmp_path):
    assert_resumes_exactly(lambda: EndsAtTheLimit(graph(1)), {}, 2, 20, tmp_path)
