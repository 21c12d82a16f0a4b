"""Prints the CPU seconds of rlberry's LSVI-UCB on deep sea: rlberry_lsvi.py SIZE EPISODES.

rlberry needs an older Gymnasium, so this runs in an environment of its own, without torchlbc.
"""

import sys
import time

import gymnasium as gym
import numpy as np
from rlberry_scool.agents.linear import LSVIUCBAgent


class DeepSea(gym.Env):
    """The task of torchlbc.envs.DeepSea, with the same N(N+1)/2 observations."""

    def __init__(self, size):
        self.size = size
        self.observation_space = gym.spaces.Discrete(size * (size + 1) // 2)
        self.action_space, self.reward_range = gym.spaces.Discrete(2), (0.0, 1.0)
        self.right = np.random.default_rng(0).integers(2, size=self.observation_space.n)

    def reset(self, *, seed=None, options=None):
        self.row = self.column = self.cell = 0
        return self.cell, {}

    def step(self, action):
        right = action == self.right[self.cell]
        reward = right * ((self.column == self.size - 1) - 0.01 / self.size)
        self.row, self.column = self.row + 1, max(self.column + (1 if right else -1), 0)
        if self.row < self.size:
            self.cell = self.row * (self.row + 1) // 2 + self.column
        return self.cell, reward, self.row == self.size, False, {}


class OneHot:
    def __init__(self, env):
        self.rows = np.eye(2 * env.observation_space.n)
        self.shape = (len(self.rows),)

    def map(self, observation, action):
        return self.rows[2 * observation + action]


def seconds(size, episodes):
    agent = LSVIUCBAgent(DeepSea(size), size, OneHot, gamma=1.0, bonus_scale_factor=0.1)
    start = time.process_time()
    agent.fit(episodes)
    return time.process_time() - start


if __name__ == "__main__":
    size, episodes = map(int, sys.argv[1:])
    seconds(size, 2)  # Whatever the first call loads counts as start-up.
    print(seconds(size, episodes))
