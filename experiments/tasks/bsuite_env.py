"""bsuite's environments behind the Gymnasium API."""

from typing import Any

import gymnasium as gym
import numpy as np


class BsuiteEnv(gym.Env):
    def __init__(self, task: Any) -> None:
        self.task = task
        self.observation_space = gym.spaces.Box(0, 1, task.observation_spec().shape, np.float32)
        self.action_space = gym.spaces.Discrete(task.action_spec().num_values)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        return self.task.reset().observation, {}

    def step(self, action: int) -> tuple[Any, float, bool, bool, dict]:
        moment = self.task.step(action)
        return moment.observation, moment.reward, moment.last(), False, {}
