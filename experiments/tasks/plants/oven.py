"""Heat an oven as far as its limit allows. Its best policy lies on that limit.

More heat pays more up to 3, and the limit is 1. The controller holds the oven at 0.5.
"""

from collections.abc import Callable

import gymnasium as gym
import numpy as np

from torchlbc.envs import from_functions

HORIZON = 20


def start(generator: np.random.Generator) -> np.ndarray:
    return generator.uniform(0, 0.5, 1)


def step(heat: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, float, dict]:
    heat = heat + 0.3 * (power - heat)
    margin = heat.item() - 1
    return heat, heat.item(), {"violation": margin > 0, "margin": margin}


def make() -> gym.Env:
    oven = from_functions(start, step, {"low": [0.0], "high": [3.0]}, HORIZON)
    return gym.wrappers.TimeLimit(oven, HORIZON)


def controller() -> Callable[[np.ndarray], np.ndarray]:
    return lambda heat: np.clip(1 - heat, 0, 3)
