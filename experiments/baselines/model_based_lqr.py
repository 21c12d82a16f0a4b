"""The classical way to learn an LQR: fit A, B, Q and R, then solve the Riccati equation."""

import gymnasium as gym
import numpy as np

from torchlbc.envs import RegretMeter
from torchlbc.experience.rollout import ENVIRONMENT_STREAM, episode_seed


def regrets(env: gym.Env, horizon: int, episodes: int, seed: int, dither: float) -> np.ndarray:
    """Certainty equivalence, with Gaussian `dither` on the inputs until the model is identified."""
    (n,), (m,) = env.observation_space.shape, env.action_space.shape
    rng, meter = np.random.default_rng(seed), RegretMeter(env, horizon)
    pairs, following, costs, found = [], [], [], []
    gains, identified = np.zeros((horizon, m, n)), False
    for episode in range(episodes):
        states = [env.reset(seed=episode_seed(seed, ENVIRONMENT_STREAM, episode))[0]]
        actions, rewards, infos = [], [], []
        for gain in gains:
            action = -gain @ states[-1] + (0 if identified else dither) * rng.normal(size=m)
            actions.append(action.clip(env.action_space.low, env.action_space.high))
            state, reward, _, _, info = env.step(actions[-1])
            pairs.append(np.concatenate([states[-1], actions[-1]]))
            following.append(state)
            costs.append(-reward)
            states.append(state)
            rewards.append(reward)
            infos.append(info)
        found.append(meter.episode_regret(states, actions, rewards, infos))
        data = np.array(pairs)
        dynamics = np.linalg.lstsq(data, np.array(following))[0].T
        cost, identified = _fit_cost(data, np.array(costs), n)
        if identified:
            gains = _riccati(dynamics, cost, n, horizon)
    return np.array(found, dtype=float)


def _fit_cost(data: np.ndarray, costs: np.ndarray, n: int) -> tuple[np.ndarray, bool]:
    """The block-diagonal cost matrix, and whether the data determines it."""
    rows, columns = np.triu_indices(data.shape[1])
    within_block = (rows < n) == (columns < n)
    rows, columns = rows[within_block], columns[within_block]
    weights, _, rank, _ = np.linalg.lstsq(data[:, rows] * data[:, columns], costs)
    triangle = np.zeros((data.shape[1],) * 2)
    triangle[rows, columns] = weights
    curvatures, axes = np.linalg.eigh((triangle + triangle.T) / 2)
    return axes * np.abs(curvatures) @ axes.T, rank == len(rows)


def _riccati(dynamics: np.ndarray, cost: np.ndarray, n: int, horizon: int) -> np.ndarray:
    to_go, gains = np.zeros((n, n)), []
    for _ in range(horizon):
        q = cost + dynamics.T @ to_go @ dynamics
        gains.append(np.linalg.solve(q[n:, n:], q[n:, :n]))
        to_go = q[:n, :n] - q[:n, n:] @ gains[-1]
    return np.array(gains[::-1])
