"""Move the load of a gantry crane to a target without letting it sway.

The state is the trolley's distance from the target and its speed, then the rope's angle and its
rate, all in SI units. The action is the trolley's acceleration.
"""

import math
from collections.abc import Callable

import gymnasium as gym
import numpy as np
from scipy.linalg import solve_discrete_are

from torchlbc.envs import from_functions

HORIZON = 120
STEP_SECONDS = 0.1
ROPE_LENGTH = 4.0  # m
GRAVITY = 9.81  # m/s²
SWAY_DAMPING = 0.01  # 1/s
MAX_ACCELERATION = 1.0  # m/s²


def start(generator: np.random.Generator) -> np.ndarray:
    return np.array([generator.uniform(-6, 6), 0.0, generator.uniform(-0.05, 0.05), 0.0])


def step(state: np.ndarray, action: np.ndarray) -> tuple[np.ndarray, float]:
    """Take one step of the semi-implicit Euler method."""
    position, speed, angle, rate = map(float, state)
    acceleration = min(max(float(action[0]), -MAX_ACCELERATION), MAX_ACCELERATION)
    swing = -(GRAVITY * math.sin(angle) + acceleration * math.cos(angle)) / ROPE_LENGTH
    speed += STEP_SECONDS * acceleration
    rate += STEP_SECONDS * (swing - SWAY_DAMPING * rate)
    position += STEP_SECONDS * speed
    angle += STEP_SECONDS * rate
    load_distance = abs(position + ROPE_LENGTH * math.sin(angle))
    cost = load_distance + 50 * angle * angle + 0.1 * acceleration * acceleration
    return np.array([position, speed, angle, rate]), -STEP_SECONDS * cost


def batched_step(states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do the same for a batch of states (n, 4) and of actions (n, 1)."""
    position, speed, angle, rate = states.T
    acceleration = actions[:, 0].clip(-MAX_ACCELERATION, MAX_ACCELERATION)
    swing = -(GRAVITY * np.sin(angle) + acceleration * np.cos(angle)) / ROPE_LENGTH
    speed = speed + STEP_SECONDS * acceleration
    rate = rate + STEP_SECONDS * (swing - SWAY_DAMPING * rate)
    position = position + STEP_SECONDS * speed
    angle = angle + STEP_SECONDS * rate
    cost = abs(position + ROPE_LENGTH * np.sin(angle)) + 50 * angle**2 + 0.1 * acceleration**2
    return np.stack([position, speed, angle, rate], axis=1), -STEP_SECONDS * cost


def make() -> gym.Env:
    actions = {"low": [-MAX_ACCELERATION], "high": [MAX_ACCELERATION]}
    return gym.wrappers.TimeLimit(from_functions(start, step, actions, HORIZON), HORIZON)


def controller() -> Callable[[np.ndarray], np.ndarray]:
    """Return a saturated LQR, designed on a finite-difference linearisation at rest."""
    delta = 1e-6
    a = np.array([step(delta * unit, np.zeros(1))[0] for unit in np.eye(4)]).T / delta
    b = step(np.zeros(4), np.array([delta]))[0][:, None] / delta
    state_cost = np.diag([1.0, 1.0, 100.0, 0.0])
    action_cost = np.array([[0.5]])
    cost_to_go = solve_discrete_are(a, b, state_cost, action_cost)
    gains = np.linalg.solve(action_cost + b.T @ cost_to_go @ b, b.T @ cost_to_go @ a)
    return lambda state: np.clip(-gains @ state, -MAX_ACCELERATION, MAX_ACCELERATION)
