"""Stable-Baselines3 on MountainCar and Pendulum, for `experiments.control`."""

import time
from typing import Any

import gymnasium as gym

from experiments.control_trials import TASKS, Trial

# The RL Zoo's tuned settings. Exploration decays over a share of the whole budget of steps.
_DQN = {
    "learning_rate": 4e-3,
    "batch_size": 128,
    "buffer_size": 10_000,
    "learning_starts": 1000,
    "gamma": 0.98,
    "target_update_interval": 600,
    "train_freq": 16,
    "gradient_steps": 8,
    "exploration_fraction": 0.2,
    "exploration_final_eps": 0.07,
    "policy_kwargs": {"net_arch": [256, 256]},
}
PEERS: dict[str, tuple[str, dict[str, Any], int]] = {
    "mountain_car": ("DQN", _DQN, 120_000),
    "pendulum": ("SAC", {"learning_rate": 1e-3}, 20_000),
}


def train_peer(task: str, seed: int, most_steps: int | None = None) -> Trial:
    """Train until the task's level is reached or the budget of steps is spent."""
    import stable_baselines3

    name, settings, budget = PEERS[task]
    env = stable_baselines3.common.monitor.Monitor(gym.make(TASKS[task].id))
    trial, start = Trial(), time.process_time()

    def goes_on(*_: Any) -> bool:
        if len(env.get_episode_rewards()) == len(trial.returns):
            return True
        total, steps = env.get_episode_rewards()[-1], env.get_episode_lengths()[-1]
        trial.record(total, steps, time.process_time() - start)
        return trial.reached(TASKS[task].level) is None

    model = getattr(stable_baselines3, name)("MlpPolicy", env, seed=seed, device="cpu", **settings)
    model.learn(most_steps or budget, callback=goes_on)
    return trial
