"""Fly a Crazyflie (RotorPy) to a point and hover there, by the speeds of its four motors.

The limit is 60° of tilt. The flight fails if the vehicle turns over or strays 3 m from the point.
The margin is the larger of two excesses: in the cosine of the tilt, and in distance as a share of
those 3 m.
"""

from collections.abc import Callable

import gymnasium as gym
import numpy as np
from rotorpy.controllers.quadrotor_control import SE3Control
from rotorpy.vehicles.crazyflie_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor

HORIZON = 150
STEP_SECONDS = 0.02
#: RotorPy's names for position, velocity, attitude quaternion, body rates and rotor speeds.
STATE_PARTS = ("x", "v", "q", "w", "rotor_speeds")
HOVER_ROTOR_SPEED = 1788.53  # rad/s
MAX_ROTOR_SPEED = 2500.0  # rad/s
MAX_DISTANCE = 3.0  # m
MIN_TILT_COSINE = 0.5
CRASH_COST = 500


class Quadrotor(gym.Env):
    """The observation is `STATE_PARTS` in SI units, and the action is the motors' speeds."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (17,), np.float64)
    action_space = gym.spaces.Box(0.0, MAX_ROTOR_SPEED, (4,), np.float64)

    def __init__(self) -> None:
        self.vehicle = Multirotor(quad_params, control_abstraction="cmd_motor_speeds")

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = {
            "x": self.np_random.uniform(-1, 1, 3),
            "v": self.np_random.uniform(-0.5, 0.5, 3),
            "q": np.array([0.0, 0.0, 0.0, 1.0]),
            "w": np.zeros(3),
            "rotor_speeds": np.full(4, HOVER_ROTOR_SPEED),
            "wind": np.zeros(3),
        }
        return self._observe(), {}

    def step(self, action):
        self.state = self.vehicle.step(self.state, {"cmd_motor_speeds": action}, STEP_SECONDS)
        distance, speed, spin = (np.linalg.norm(self.state[part]) for part in ("x", "v", "w"))
        tilt_cosine = 1 - 2 * (self.state["q"][:2] ** 2).sum()
        excess_tilt = MIN_TILT_COSINE - tilt_cosine
        cost = distance + 0.1 * speed + 0.02 * spin + 5 * max(excess_tilt, 0)
        failed = bool(distance > MAX_DISTANCE or tilt_cosine < 0)
        if failed:
            cost += CRASH_COST
        margin = float(max(excess_tilt, (distance - MAX_DISTANCE) / MAX_DISTANCE))
        info = {"violation": margin > 0, "margin": margin, "failed": failed}
        return self._observe(), -cost, failed, False, info

    def _observe(self) -> np.ndarray:
        return np.concatenate([self.state[part] for part in STATE_PARTS])


def make() -> gym.Env:
    return gym.wrappers.TimeLimit(Quadrotor(), HORIZON)


def controller() -> Callable[[np.ndarray], np.ndarray]:
    """Return RotorPy's geometric SE(3) controller, with its own gains."""
    geometric = SE3Control(quad_params)
    hover = {"x": np.zeros(3), "x_dot": np.zeros(3), "x_ddot": np.zeros(3), "yaw": 0, "yaw_dot": 0}

    def control(observation: np.ndarray) -> np.ndarray:
        state = dict(zip(STATE_PARTS, np.split(observation, [3, 6, 10, 13]), strict=True))
        return np.clip(geometric.update(0, state, hover)["cmd_motor_speeds"], 0, MAX_ROTOR_SPEED)

    return control
