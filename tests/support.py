"""Small environments and feature modules that many tests share."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

import torchlbc

#: By which the `image_model` fixture normalises a picture.
MEAN, SPREAD = [0.2, 0.5, 0.7], [0.1, 0.3, 0.9]


def slow(*values):
    """A case of a parametrised test that runs only with --slow."""
    return pytest.param(*values, marks=pytest.mark.slow)


class Graph(gym.Env):
    """A deterministic MDP from tables (S, A). A successor of -1 terminates."""

    def __init__(self, successors, rewards, starts=(0,), masks=None, noise=0.0):
        self.successors, self.rewards = np.array(successors), np.array(rewards, dtype=float)
        self.starts, self.masks, self.noise = starts, masks, noise
        self.observation_space = spaces.Discrete(len(self.successors))
        self.action_space = spaces.Discrete(self.successors.shape[1])

    def info(self):
        return {} if self.masks is None else {"action_mask": np.array(self.masks[self.state])}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = int(self.np_random.choice(self.starts))
        return self.state, self.info()

    def step(self, action):
        assert self.masks is None or self.masks[self.state][action], "a masked action was sent"
        mean, following = self.rewards[self.state, action], self.successors[self.state, action]
        self.state = max(int(following), 0)
        reward = mean + self.noise * self.np_random.normal()
        return self.state, reward, bool(following < 0), False, self.info() | {"mean_reward": mean}

    def q_values(self, horizon):
        """Q*_h (H, S, A) by dynamic programming, with -inf for masked actions."""
        values, layers = np.zeros(len(self.successors) + 1), []
        for _ in range(horizon):
            q = self.rewards + values[self.successors]
            layers.append(q if self.masks is None else np.where(self.masks, q, -np.inf))
            values = np.append(layers[-1].max(axis=1), 0.0)
        return np.array(layers[::-1])

    def optimal_value(self, observation, horizon):
        return float(self.q_values(horizon)[0, observation].max())


def random_graph(seed, states=5, actions=3, **options):
    rng = np.random.default_rng(seed)
    successors = rng.integers(-1, states, (states, actions))
    return Graph(successors, rng.normal(size=(states, actions)), range(states), **options)


def low_rank_graph(seed, states=4, actions=6, extra=2):
    """A graph with whole-number features (S, A, S + extra) that are exactly Bellman complete."""
    rng = np.random.default_rng(seed)
    successors = rng.integers(states, size=(states, actions))
    hidden = rng.integers(-9, 10, (states, actions, extra))
    dim = states + extra
    mixing = np.triu(rng.integers(-2, 3, (dim, dim)), 1) + np.eye(dim)
    table = np.concatenate([np.eye(states)[successors], hidden], axis=2) @ mixing
    return Graph(successors, table @ rng.integers(-64, 64, dim) / 256, range(states)), table


class Listed(torch.nn.Module):
    """A user's feature module that looks φ up in a table (S, A, d)."""

    def __init__(self, table):
        super().__init__()
        self.register_buffer("table", torch.as_tensor(table))

    def forward(self, observations, actions):
        return self.table[observations, actions]


def one_hot(env):
    states, actions = env.observation_space.n, env.action_space.n
    return Listed(torch.eye(states * actions, dtype=torch.float64).reshape(states, actions, -1))


def greedy_return(agent, env, seed=0):
    observation, info = env.reset(seed=seed)
    total = 0.0
    for step in range(agent.horizon):
        action = agent.act(observation, step, info.get("action_mask"))
        observation, reward, terminated, truncated, info = env.step(action)
        total += info.get("mean_reward", reward)
        if terminated or truncated:
            break
    return total


def same_state(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[k], second[k]) for k in first)


def assert_resumes_exactly(make, options, before, after, folder):
    """That a run saved after `before` episodes goes on for `after` more as an unbroken one does."""
    whole, first = (torchlbc.make_agent(make(), **options) for _ in range(2))
    expected = torchlbc.fit(whole, make(), before + after).returns
    torchlbc.fit(first, make(), before)
    first.save(folder / "agent.pt")
    resumed = torchlbc.load(folder / "agent.pt")
    assert torchlbc.fit(resumed, make(), after).returns == expected[before:]
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


class Faulty(Graph):
    """Fails in its 50th episode, in the way that `fault` names."""

    def __init__(self, fault):
        super().__init__([[1, 0], [0, 1]], [[0.0, 0.5], [1.0, 0.0]])
        self.fault, self.episodes = fault, 0

    def reset(self, **options):
        self.episodes += 1
        return super().reset(**options)

    def step(self, action):
        observation, reward, *rest = super().step(action)
        if self.episodes == 50 and self.fault == "raise":
            raise ZeroDivisionError("the simulator broke")
        return observation, np.nan if self.episodes == 50 and self.fault == "nan" else reward, *rest


gym.register("Faulty-v0", Faulty, max_episode_steps=3, disable_env_checker=True)
gym.register("RandomGraph-v0", random_graph, max_episode_steps=4, disable_env_checker=True)


def seen_as(env, space, change):
    return gym.wrappers.TransformObservation(env, change, space)


def filmed(env):
    """Pictures of a red blur on a grey wall, whose place is the observation's first entry."""

    def draw(observation):
        blur = np.exp(-np.square((np.linspace(-8, 8, 32) - observation[0]) / 2))
        return np.uint8(np.broadcast_to(55 + blur[:, None] * [200, 20, 0], (16, 32, 3)))

    return seen_as(env, spaces.Box(0, 255, (16, 32, 3), np.uint8), draw)


class Line(gym.Env):
    """x += u/2 at a cost of x². Over all starts the optimum is about -0.75, and idling -13."""

    horizon, observation_space = 10, spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, bound=1.0):
        self.action_space = spaces.Box(-bound, bound, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-2, 2, 1)
        return self.x, {}

    def step(self, action):
        self.x = self.x + action / 2
        return self.x, -(self.x.item() ** 2), False, False, {}


class Cart(gym.Env):
    """It starts at rest, by default on a whole number, and is pushed towards zero."""

    horizon, action_space = 20, spaces.Discrete(3)

    def __init__(self, spare=0, dtype=np.float32, whole=True):
        self.observation_space, self.whole = spaces.Box(-50, 50, (2 + spare,), dtype), whole

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.zeros(self.observation_space.shape, np.float32)
        self.state[0] = round(self.np_random.uniform(-5, 5), 0 if self.whole else 6)
        return self.state.copy(), {}

    def step(self, action):
        self.state[1] = 0.8 * self.state[1] + 0.3 * (action - 1)
        self.state[0] += self.state[1]
        return self.state.copy(), -abs(float(self.state[0])), False, False, {}
