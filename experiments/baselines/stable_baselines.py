"""Stable-Baselines3 with the RL Zoo's settings, and its speed beside ours."""

import copy
import time
from typing import Any

import gymnasium as gym
import numpy as np

from experiments.tasks.control import TASKS, Trial
from torchlbc import Agent, fit

#: PPO's own optimiser, in the form that takes the least time on a CPU.
FUSED_ADAM = {"optimizer_kwargs": {"eps": 1e-5, "fused": True}}
_DQN_OPTIONS = (
    "learning_rate batch_size buffer_size learning_starts gamma target_update_interval train_freq "
    "gradient_steps exploration_fraction exploration_final_eps"
)
_DQN = {
    "CartPole-v1": (2.3e-3, 64, 100_000, 1000, 0.99, 10, 256, 128, 0.16, 0.04),
    "MountainCar-v0": (4e-3, 128, 10_000, 1000, 0.98, 600, 16, 8, 0.2, 0.07),
    "Acrobot-v1": (6.3e-4, 128, 50_000, 0, 0.99, 250, 4, -1, 0.12, 0.1),
}
# For MuJoCo the Zoo only waits 10,000 steps before it learns, which is our whole budget. So those
# tasks get the library's defaults.
_SAC: dict[str, dict[str, Any]] = {
    "Pendulum-v1": {"learning_rate": 1e-3},
    "MountainCarContinuous-v0": {
        "batch_size": 512,
        "ent_coef": 0.1,
        "train_freq": 32,
        "gradient_steps": 32,
        "gamma": 0.9999,
        "tau": 0.01,
        "learning_starts": 0,
        "use_sde": True,
        "policy_kwargs": {"log_std_init": -3.67, "net_arch": [64, 64]},
    },
}
#: The algorithm and the budget of steps, over a share of which DQN's exploration decays.
PEERS = {"mountain_car": ("DQN", 120_000), "pendulum": ("SAC", 20_000)}


def zoo_agent(name: str, env: gym.Env, seed: int) -> Any:
    from stable_baselines3 import DQN, SAC

    if name not in _DQN:
        return SAC("MlpPolicy", env, seed=seed, device="cpu", **copy.deepcopy(_SAC.get(name, {})))
    settings = dict(zip(_DQN_OPTIONS.split(), _DQN[name], strict=True))
    net = {"net_arch": [256, 256]}
    return DQN("MlpPolicy", env, seed=seed, device="cpu", policy_kwargs=net, **settings)


def train_peer(task: str, seed: int, most_steps: int | None = None) -> Trial:
    """Train until the task's level is reached or the budget of steps is spent."""
    import stable_baselines3

    env = stable_baselines3.common.monitor.Monitor(gym.make(TASKS[task].id))
    trial, start = Trial(), time.process_time()

    def goes_on(*_: Any) -> bool:
        if len(env.get_episode_rewards()) == len(trial.returns):
            return True
        total, steps = env.get_episode_rewards()[-1], env.get_episode_lengths()[-1]
        trial.record(total, steps, time.process_time() - start)
        return trial.reached(TASKS[task].level) is None

    zoo_agent(TASKS[task].id, env, seed).learn(most_steps or PEERS[task][1], callback=goes_on)
    return trial


def time_over_dqn(agent: Agent, env: gym.Env, theirs: gym.Env, steps: int) -> float:
    """Our CPU time for a step over that of DQN with its defaults, as they train in turns."""
    from stable_baselines3 import DQN

    dqn, spent = DQN("MlpPolicy", theirs, buffer_size=steps), np.zeros((2, 2))
    turns = (
        lambda: sum(fit(agent, env, steps=steps // 5).steps),
        lambda: dqn.learn(steps // 5, reset_num_timesteps=False) and steps // 5,
    )
    for who in (0, 1) * 5:
        start = time.process_time()
        spent[who] += turns[who](), time.process_time() - start
    paces = spent[:, 1] / spent[:, 0]
    return float(paces[0] / paces[1])
