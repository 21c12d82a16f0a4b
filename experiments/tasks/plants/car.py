"""Keep a car in its lane on a bend, and bring it to 20 m/s.

The car is CommonRoad's BMW 320i, as the single-track drift model with Pacejka tyres. The limit is
that its body stays inside a lane 3.5 m wide, and the margin is in m. The drive fails if the car
strays a whole lane's width from the centre, spins, or slows to 5 m/s.
"""

import math
from collections.abc import Callable

import gymnasium as gym
import numpy as np
from scipy.integrate import odeint
from vehiclemodels.init_std import init_std
from vehiclemodels.parameters_vehicle2 import parameters_vehicle2
from vehiclemodels.vehicle_dynamics_std import vehicle_dynamics_std

HORIZON = 100
STEP_SECONDS = 0.1
VEHICLE = parameters_vehicle2()
WHEELBASE = VEHICLE.a + VEHICLE.b  # m
LANE_WIDTH = 3.5  # m
TARGET_SPEED = 20.0  # m/s
MIN_SPEED = 5.0  # m/s
#: The tightest bend, in 1/m. It takes 0.4 g at the target speed.
MAX_CURVATURE = 0.01
#: The sideslip angle at which the car has spun.
MAX_SIDESLIP = math.radians(30)
CRASH_COST = 500


class Car(gym.Env):
    """The action is the front wheels' steering rate in rad/s, and the acceleration in m/s².

    The observation is in SI units: the offset from the lane's centre, the steering angle, the
    speed, the heading relative to the lane, the yaw rate, the sideslip angle, the speeds of the
    front and rear wheels, and the lane's curvature. Left is positive.
    """

    observation_space = gym.spaces.Box(-np.inf, np.inf, (9,), np.float64)
    action_space = gym.spaces.Box(np.array([-0.4, -5.0]), np.array([0.4, 3.0]), dtype=np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.curvature = self.np_random.uniform(-MAX_CURVATURE, MAX_CURVATURE)
        offset = self.np_random.uniform(-0.5, 0.5)
        heading = self.np_random.uniform(-0.03, 0.03)
        speed = self.np_random.uniform(15, 25)
        steering = WHEELBASE * self.curvature
        yaw_rate = speed * self.curvature
        self.state = init_std([0.0, offset, steering, speed, heading, yaw_rate, 0.0], VEHICLE)
        return self._observe(), {}

    def step(self, action):
        times = [0, STEP_SECONDS]
        inputs = ([float(part) for part in action],)
        self.state = odeint(self._derivative, self.state, times, inputs, rtol=1e-5, atol=1e-6)[-1]

        _, offset, _, speed, _, _, sideslip = map(float, self.state[:7])
        steering_rate, acceleration = action
        margin = abs(offset) - (LANE_WIDTH - VEHICLE.w) / 2
        cost = abs(offset) + 0.1 * abs(speed - TARGET_SPEED) + 2 * max(margin, 0)
        cost += steering_rate**2 + 0.01 * acceleration**2
        failed = abs(offset) > LANE_WIDTH or abs(sideslip) > MAX_SIDESLIP or speed < MIN_SPEED
        if failed:
            cost += CRASH_COST
        info = {"violation": margin > 0, "margin": margin, "failed": failed}
        return self._observe(), -cost, failed, False, info

    def _derivative(self, state: np.ndarray, _time: float, action: list[float]) -> list[float]:
        """Return CommonRoad's derivative, with position and heading in the lane's Frenet frame."""
        derivative = vehicle_dynamics_std(state.tolist(), action, VEHICLE)
        derivative[0] /= 1 - self.curvature * state[1]
        derivative[4] -= self.curvature * derivative[0]
        return derivative

    def _observe(self) -> np.ndarray:
        return np.array([*self.state[1:], self.curvature])


def make() -> gym.Env:
    return gym.wrappers.TimeLimit(Car(), HORIZON)


def lane_keeping(observation: np.ndarray) -> np.ndarray:
    """Steer by curvature feedforward and lookahead feedback, and hold the speed by P control.

    The gains come from a coordinate search on the starts of seeds 0 to 6.
    """
    offset, steering, speed, heading, yaw_rate, sideslip, _, _, curvature = observation
    lookahead = 15.0  # m
    offset_ahead = offset + lookahead * (heading + sideslip)
    yaw_rate_error = yaw_rate - speed * curvature
    wanted_steering = WHEELBASE * curvature - 0.05 * offset_ahead - 0.015 * yaw_rate_error
    action = [(wanted_steering - steering) / STEP_SECONDS, 3.5 * (TARGET_SPEED - speed)]
    return np.clip(action, Car.action_space.low, Car.action_space.high)


def controller() -> Callable[[np.ndarray], np.ndarray]:
    return lane_keeping
