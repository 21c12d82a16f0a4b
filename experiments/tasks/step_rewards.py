"""Small generated tasks whose rewards are constant, noisy, or a function of the time step."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces

STATES = 4
ACTIONS = 3


class RandomGraph(gym.Env):
    """A random deterministic graph, whose mean rewards (H, S, A) and noise go by the task's name.

    - "constant", "normal", "coin" and "die" pay the same mean at every step. "rare" pays 1 with
      a probability near 1, and "faint" has noise near the tolerance for rounding.
    - "every pair" draws each step's rewards afresh, and "one pair" does so for a single pair.
    - "goal" pays only for one action that ends the episode, and most at one of the steps.
    - "too early" pays the same for that action at every step, but half at the first that it can.
    """

    horizon = 6
    observation_space = spaces.Discrete(STATES)
    action_space = spaces.Discrete(ACTIONS)

    def __init__(self, name: str, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.name = name
        self.successors = rng.integers(STATES, size=(STATES, ACTIONS))
        self.successors[:, 0] = (np.arange(STATES) + 1) % STATES  # Every state can be reached.
        self.means = np.tile(rng.random((STATES, ACTIONS)), (self.horizon, 1, 1))
        if name == "rare":
            self.means = 1 - self.means / 10
        elif name == "every pair":
            self.means = rng.random(self.means.shape)
        elif name == "one pair":
            self.means[:, 1, 0] = 2 * rng.random(self.horizon)
        elif name in ("goal", "too early"):
            self.successors[1, 1:] = 1, -1
            self.means[:] = 0.0
            steps = np.arange(self.horizon)
            peak = 1 - np.abs(steps - rng.uniform(1, 5)) / 5
            self.means[:, 1, 2] = peak if name == "goal" else np.where(steps <= 1, 0.5, 1.0)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        self.time = 0
        return self.state, {}

    def step(self, action):
        reward = mean = float(self.means[self.time, self.state, action])
        if self.name in ("coin", "rare"):
            reward = float(self.np_random.random() < mean)
        elif self.name == "die":
            reward += self.np_random.integers(-2, 3) / 4
        elif self.name in ("normal", "faint"):
            reward += self.np_random.normal(scale=0.1 if self.name == "normal" else 1e-6)
        following = int(self.successors[self.state, action])
        self.state = max(following, 0)
        self.time += 1
        return self.state, reward, following < 0, False, {"mean_reward": mean}

    def optimal_value(self, observation: int, horizon: int) -> float:
        values = np.zeros(STATES + 1)  # The last entry is the value after the episode's end.
        for means in self.means[:horizon][::-1]:
            values[:STATES] = (means + values[self.successors]).max(axis=1)
        return float(values[observation])


class Switches(gym.Env):
    """Each of ten switches pays a weight that depends on the step, so actions seldom repeat."""

    horizon = 4
    observation_space = spaces.Discrete(1)
    action_space = spaces.MultiBinary(10)

    def __init__(self, seed: int) -> None:
        self.weights = np.random.default_rng(seed).normal(size=(self.horizon, 10))

    def reset(self, *, seed=None, options=None):
        self.time = 0
        return 0, {}

    def step(self, action):
        self.time += 1
        return 0, float(self.weights[self.time - 1] @ action), False, False, {}

    def optimal_value(self, observation: int, horizon: int) -> float:
        return float(self.weights[:horizon].clip(min=0).sum())
