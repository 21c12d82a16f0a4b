"""Small plants with limits, and their controllers."""

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces

TINY = {"kind": "neural", "width": 8, "model_width": 8, "random_steps": 20, "min_round_steps": 20}


class Oven(gym.Env):
    """Heat pays more than it costs up to 3, but the limit is 1."""

    horizon = 20
    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = spaces.Box(0, 3, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.heat = self.np_random.uniform(0, 0.5, 1)
        return self.heat, {}

    def step(self, action):
        self.heat = self.heat + 0.3 * (self.power(action) - self.heat)
        margin = self.heat.item() - 1
        return self.heat, self.heat.item(), False, False, {"margin": margin, "hot": margin > 0}

    def power(self, action):
        return action


class SwitchedOven(Oven):
    action_space = spaces.Discrete(3)

    def power(self, action):
        return (0.0, 0.6, 1.5)[action]


class ModedOven(Oven):
    """A choice of two burners, and the power of that burner."""

    action_space = spaces.Tuple([spaces.Discrete(2), spaces.Box(0, 3, (1,), np.float64)])

    def power(self, action):
        return action[1] * (0.5, 1.0)[action[0]]


def too_hot(observation):
    return observation[0] - 1


def cautious(observation):
    """It holds the oven at 0.5, and earns about 9.5 where the limit allows about 19.5."""
    return 0.5 + (0.5 - observation)


def thermostat(observation):
    return int(observation[0] < 0.4)


def moded(observation):
    return 1, cautious(observation)


class Integrator:
    """A PI controller for 0.5, which is wrong unless it is reset."""

    total = 100.0

    def __init__(self, gain=0.2):
        self.gain = gain

    def reset(self):
        self.total = 0.0

    def __call__(self, observation):
        self.total += 0.5 - observation[0]
        return 0.5 - observation[0] + self.gain * self.total


class Proportional(torch.nn.Module):
    """It indexes one observation, so it cannot take a batch."""

    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, observation):
        return 0.5 + self.gain * (0.5 - observation[0])


class Thermostat(torch.nn.Module):
    def forward(self, observation):
        return (observation[0] < 0.4).long()


class Maze(gym.Env):
    """A random graph in which some pairs break the limit, and some terminate."""

    horizon, observation_space, action_space = 5, spaces.Discrete(6), spaces.Discrete(3)

    def __init__(self, seed=0, risk=0.3):
        generator = np.random.default_rng(seed)
        self.successors = generator.integers(6, size=(6, 3))
        self.rewards = generator.normal(size=(6, 3))
        self.violates = generator.random((6, 3)) < risk
        self.ends = generator.random((6, 3)) < 0.1
        self.rewards += 10 * self.violates
        self.habits = generator.integers(3, size=6)
        self.taken = []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = int(self.np_random.integers(2))
        return self.state, {}

    def step(self, action):
        pair = (self.state, action)
        self.taken.append(pair)
        self.state = int(self.successors[pair])
        info = {"bad": self.violates[pair]}
        return self.state, self.rewards[pair], bool(self.ends[pair]), False, info

    def habit(self, observation):
        return self.habits[observation]

    def merits(self, start, policy):
        """No crash, fewer violations and a higher return, for a policy of state and step."""
        self.state, violations, earned, crashed = start, 0, 0.0, False
        for step in range(self.horizon):
            _, reward, ended, _, info = self.step(policy(self.state, step))
            violations += int(info["bad"])
            earned += reward
            if ended:
                crashed = bool(info["bad"])
                break
        return -crashed, -violations, round(earned, 9)


def episodes_of(env, controller, count):
    """The controller's episodes as a log."""
    log = []
    for seed in range(count):
        observation, steps = env.reset(seed=seed)[0], []
        getattr(controller, "reset", lambda: None)()
        for _ in range(env.horizon):
            action = controller(observation)
            following, reward, terminated, truncated, info = env.step(action)
            steps.append((observation, action, reward, following, terminated, truncated, info))
            observation = following
            if terminated:
                break
        log.append(steps)
    return log


gym.register("Oven-v0", Oven, max_episode_steps=20, disable_env_checker=True)
