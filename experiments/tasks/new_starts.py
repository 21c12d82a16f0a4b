"""Small tasks whose episodes keep starting in new states, for the Q-network of `search`."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from torchlbc.envs import MiniGrid, from_functions


class Corridor(gym.Env):
    """Walk to the goal, among eight lamps that mean nothing and differ in each episode. The third
    action waits, and the fourth loses. There are over 100 million starts."""

    horizon, action_space = 12, spaces.Discrete(4)
    observation_space = spaces.MultiDiscrete([5] * 2 + [7] * 8)

    def __init__(self, step=0.0, goal=1.0, masked=False):
        self.rewards, self.masked = (step, goal), masked

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        places = self.np_random.choice(5, 2, replace=False)
        self.state = np.concatenate([places, self.np_random.integers(7, size=8)])
        return self.state.copy(), self.info()

    def info(self):
        return {"action_mask": [self.state[0] > 0, self.state[0] < 4, 1, 1]} if self.masked else {}

    def step(self, action):
        assert self.info().get("action_mask", [1] * 4)[action]
        self.state[0] = np.clip(self.state[0] + (-1, 1, 0, 0)[action], 0, 4)
        won = bool(self.state[0] == self.state[1])
        reward = self.rewards[0] * self.horizon if action == 3 else self.rewards[won]
        return self.state.copy(), reward, won or action == 3, False, self.info()


class Corner(gym.Env):
    """A walk on a grid from a random cell to the far corner."""

    horizon, observation_space, action_space = (
        30,
        spaces.MultiDiscrete([12, 12]),
        spaces.Discrete(4),
    )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = self.np_random.integers(0, 11, 2)
        return self.cell, {}

    def step(self, action):
        self.cell = np.clip(self.cell + [(-1, 0), (0, -1), (1, 0), (0, 1)][action], 0, 11)
        won = bool((self.cell == 11).all())
        return self.cell, float(won), won, False, {}


class AnyLayout(MiniGrid):
    """A fully observed MiniGrid level with a new layout at each reset."""

    def _start_episode(self):
        self.layout = int(self.np_random.integers(2**31))
        return super()._start_episode()


def taxi() -> gym.Env:
    """Taxi, seen as its row, its column, the passenger's place and the destination."""
    env = gym.make("Taxi", max_episode_steps=40)
    space = spaces.MultiDiscrete([5, 5, 5, 4])
    decode = env.unwrapped.decode
    return gym.wrappers.TransformObservation(env, lambda x: np.array([*decode(x)]), space)


def named(place):
    """Starts that never recur, since each comes with a name that means nothing."""
    return lambda generator: (int(place(generator)), int(generator.integers(10**6)))


def chain(distance, far, horizon, cost=0.0, starts=1):
    """Action 0 ends the episode with a reward of 1, and action 1 walks towards the `far` one."""

    def step(state, action):
        place, name = state
        if action == 0:
            return state, 1.0, True
        won = place + 1 == distance
        return (place + 1, name), far * won - cost, won

    return from_functions(named(lambda g: g.integers(starts)), step, 2, horizon=horizon)


def corridor(length, far, horizon):
    """The left end pays 1 and is two steps away. The third action waits, and costs nothing."""

    def step(state, action):
        place = state[0] + (-1, 1, 0)[action]
        return (
            (place, state[1]),
            (place == 0) + far * (place == length),
            place in (0, length),
        )

    return from_functions(named(lambda g: 2), step, 3, horizon=horizon)


def wages(horizon):
    """Action 0 earns 1. Action 1 walks towards a reward of 8, which is four steps away and ends the
    episode. The best policy works until only four steps are left."""

    def step(state, action):
        place = state[0] + action
        return (place, state[1]), 8.0 * (place == 4) + (action == 0), place == 4

    return from_functions(named(lambda g: 0), step, 2, horizon=horizon)


def ring():
    """Each step moves on round four places. One action pays 1 in each, and the others 0.1."""

    def step(state, action):
        place, name = state
        return ((place + 1) % 4, name), 1.0 if action == place % 3 else 0.1

    return from_functions(lambda g: (int(g.integers(4)), int(g.integers(999))), step, 3, horizon=14)


class Timetable(gym.Env):
    """Action 1 moves round a ring of places. `pay` takes the place, the action and the step."""

    horizon, action_space = 10, gym.spaces.Discrete(2)

    def __init__(self, pay, places, names):
        self.pay, self.observation_space = pay, gym.spaces.MultiDiscrete([places, names])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        self.state = np.array([0, self.np_random.integers(self.observation_space.nvec[1])])
        return self.state, {}

    def step(self, action):
        reward = float(self.pay(self.state[0], action, self.time))
        self.time += 1
        self.state = np.add(self.state, [action, 0]) % self.observation_space.nvec
        return self.state, reward, False, False, {}
