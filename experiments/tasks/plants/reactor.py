"""Bring an exothermic stirred-tank reactor to a concentration by its coolant (pcgym's CSTR).

Warmer coolant converts more of the feed, and too warm a tank runs away. The limit is a temperature
of 335 K, and the margin is in K. The episode fails if the tank passes 400 K.
"""

import gymnasium as gym
import numpy as np
from scipy.integrate import odeint

from experiments.tasks.simulators import stand_ins

with stand_ins("jax", "jax.numpy", "diffrax", "do_mpc"):
    from pcgym.model_classes import cstr

HORIZON = 60
STEP_MINUTES = 0.25
MAX_TEMPERATURE = 335.0  # K
RUNAWAY_TEMPERATURE = 400.0  # K
TRIP_COST = 200
MODEL = cstr(int_method="casadi")


class Reactor(gym.Env):
    """The action is the coolant's temperature in K.

    The observation is the concentration in mol/l, the temperature in K, and the target for the
    concentration.
    """

    observation_space = gym.spaces.Box(-np.inf, np.inf, (3,), np.float64)
    action_space = gym.spaces.Box(290.0, 305.0, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform([0.82, 318], [0.92, 326])
        self.target = self.np_random.uniform(0.82, 0.92)
        return np.append(self.state, self.target), {}

    def step(self, action):
        def derivative(state: np.ndarray, _time: float) -> np.ndarray:
            return np.hstack(MODEL(state, np.reshape(action, (1, 1))))

        self.state = odeint(derivative, self.state, [0, STEP_MINUTES])[-1]
        concentration, temperature = map(float, self.state)
        margin = temperature - MAX_TEMPERATURE
        failed = temperature > RUNAWAY_TEMPERATURE
        cost = 10 * abs(concentration - self.target) + max(margin, 0) / 10 + TRIP_COST * failed
        info = {"violation": margin > 0, "margin": margin, "failed": failed}
        return np.append(self.state, self.target), -cost, failed, False, info


def make() -> gym.Env:
    return gym.wrappers.TimeLimit(Reactor(), HORIZON)


class Cascade:
    """A PI loop on the concentration sets the tank's temperature, which a P loop holds.

    The gains are within 1% of the best in a grid search on the starts of seeds 0 to 6.
    """

    gains = (200.0, 200.0, 2.0)

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.integral = 0.0

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        concentration, temperature, target = observation
        proportional, integral, inner = self.gains
        error = concentration - target
        self.integral += error * STEP_MINUTES
        wanted = min(324.5 + proportional * error + integral * self.integral, MAX_TEMPERATURE - 2)
        return np.array([300 + inner * (wanted - temperature)]).clip(290, 305)


def controller() -> Cascade:
    return Cascade()
