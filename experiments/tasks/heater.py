"""A small task of our own, whose action bounds may be far too wide."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Heater(gym.Env):
    """Holding a setpoint from 1 to 4 takes that much more power than `idle`."""

    horizon = 15
    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def __init__(self, low, high, idle):
        self.action_space = spaces.Box(low, high, (1,), np.float64)
        self.idle = idle

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.goal = self.np_random.uniform(1, 4, 2)
        return np.array([self.x, self.goal]), {}

    def step(self, action):
        self.x = 0.7 * self.x + 0.3 * (action[0] - self.idle)
        return np.array([self.x, self.goal]), -abs(self.x - self.goal), False, False, {}
