import numpy as np
import pytest


@pytest.fixture
def play():
    """Plays policy(observation, step), and returns the lists that the regret meter takes."""

    def play(env, policy, horizon, seed=0):
        observations, actions, rewards, infos = [env.reset(seed=seed)[0]], [], [], []
        for step in range(horizon):
            actions.append(policy(observations[-1], step))
            observation, reward, terminated, truncated, info = env.step(actions[-1])
            observations.append(observation)
            rewards.append(reward)
            infos.append(info)
            if terminated or truncated:
                break
        return observations, actions, rewards, infos

    return play


@pytest.fixture
def probe():
    """Next states and mean rewards (S, A) of a finite task, found by trying every pair."""

    def probe(env):
        shape = env.observation_space.n, env.action_space.n
        seeds = {env.reset(seed=seed)[0]: seed for seed in range(100)}
        successors, rewards = np.zeros(shape, dtype=int), np.zeros(shape)
        for state, action in np.ndindex(shape):
            env.reset(seed=seeds[state])
            successors[state, action], *_, info = env.step(action)
            rewards[state, action] = info["mean_reward"]
        return successors, rewards

    return probe
