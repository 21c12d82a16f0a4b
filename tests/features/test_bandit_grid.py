"""With a horizon of 1, the default grid lies where the observations are."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from torchlbc import evaluate_policy, fit, make_agent


class Threshold(gym.Env):
    """Pays 1 for saying whether a reading is above its centre."""

    horizon, action_space = 1, spaces.Discrete(2)

    def __init__(self, centre, unit, bounds):
        self.centre, self.unit = centre, unit
        self.observation_space = spaces.Box(*bounds, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.reading = self.centre + self.unit * self.np_random.uniform(-1, 1, 1)
        return self.reading, {}

    def step(self, action):
        return self.reading, float(action == (self.reading[0] > self.centre)), True, False, {}


@pytest.mark.parametrize(
    "task", [(300, 5, (-np.inf, np.inf)), (0.002, 0.001, (0, np.inf)), (20, 1, (-1e4, 1e4))]
)
@pytest.mark.slow
def test_a_bandit_is_learned_wherever_its_readings_lie(task):
    fit(agent := make_agent(env := Threshold(*task)), env, 150)
    assert evaluate_policy(agent, env, 100).mean > 0.85
