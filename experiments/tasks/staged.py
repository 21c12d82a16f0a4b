"""Tasks with too many actions to list, on which additive features are complete."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy.optimize import LinearConstraint, linear_sum_assignment

from torchlbc.envs.optimum import OptimalValues


class Staged(gym.Env):
    """The action's first entry sets the next stage, and each entry's value has its own pay."""

    def __init__(self, stages: int, shape: tuple[int, int], noise: float, horizon: int, instance):
        generator = np.random.default_rng(instance)
        self.observation_space, self.noise, self.horizon = spaces.Discrete(stages), noise, horizon
        self.pay = generator.random((stages, *shape)) / shape[0]
        self.successors = generator.integers(stages, size=(stages, shape[1]))
        best = [[self.mean(s, each) for each in self.best_by_first(s)] for s in range(stages)]
        self.optimum = OptimalValues.deterministic(self.successors, np.array(best))

    def best_by_first(self, stage: int) -> list[np.ndarray]:
        """For each value of the first entry, the values of the action that pays most."""
        raise NotImplementedError

    def values(self, action: np.ndarray) -> np.ndarray:
        return action

    def mean(self, stage: int, values: np.ndarray) -> float:
        return float(self.pay[stage, np.arange(len(values)), values].sum())

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stage = int(self.np_random.integers(self.observation_space.n))
        return self.stage, {}

    def step(self, action):
        values = self.values(action)
        mean, self.stage = (
            self.mean(self.stage, values),
            int(self.successors[self.stage, values[0]]),
        )
        reward = mean + self.noise * self.np_random.standard_normal()
        return self.stage, reward, False, False, {"mean_reward": mean}

    def optimal_value(self, observation, horizon: int) -> float:
        return float(self.optimum.state_values(horizon)[int(observation)])


class Dials(Staged):
    """Each of some dials has some settings."""

    def __init__(self, dials=6, settings=10, stages=4, noise=0.0, horizon=5, instance=0) -> None:
        self.action_space = spaces.MultiDiscrete([settings] * dials)
        super().__init__(stages, (dials, settings), noise, horizon, instance)

    def best_by_first(self, stage):
        rest = self.pay[stage, 1:].argmax(axis=1)
        return [np.append(first, rest) for first in range(self.pay.shape[2])]


class Assignment(Staged):
    """Each worker gets one job, and each job one worker. An action has a flag for each pair."""

    def __init__(self, size=20, stages=2, noise=0.02, horizon=4, instance=0) -> None:
        self.action_space = spaces.MultiBinary((size, size))
        rows, columns = np.kron(np.eye(size), np.ones(size)), np.tile(np.eye(size), size)
        self.action_constraints = LinearConstraint(np.vstack([rows, columns]), 1, 1)
        super().__init__(stages, (size, size), noise, horizon, instance)

    def best_by_first(self, stage):
        jobs, found = np.arange(self.pay.shape[2]), []
        for first in jobs:
            others = np.delete(jobs, first)
            taken = linear_sum_assignment(self.pay[stage, 1:][:, others], maximize=True)[1]
            found.append(np.append(first, others[taken]))
        return found

    def values(self, action):
        if (self.action_constraints.A @ action.ravel() != 1).any():
            raise ValueError(f"This is no assignment: {action}")
        return action.argmax(axis=1)
