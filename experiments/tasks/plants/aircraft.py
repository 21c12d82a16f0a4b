"""Take a Cessna 172 (JSBSim) from level flight to a new altitude and heading, at 90 knots.

The limits are 45° of bank, 15° of angle of attack, and a load factor between 0 and 2.5 g. The
margin is the largest excess, as a share of the distance from level flight to that limit. The
flight fails if the aircraft banks past 90° or strays 300 m from its target altitude.
"""

import math
from pathlib import Path

import gymnasium as gym
import jsbsim
import numpy as np

HORIZON = 150
STEP_SECONDS = 0.2
FRAMES_PER_STEP = 12
#: JSBSim does not find its own aircraft when it is installed with `--target`.
DATA_FOLDER = Path(jsbsim.__file__).parent
FOOT = 0.3048  # m
KNOT = 1852 / 3600  # m/s
TARGET_ALTITUDE = 1000.0  # m
TARGET_AIRSPEED = 90 * KNOT
MAX_BANK = math.radians(45)
MAX_ANGLE_OF_ATTACK = math.radians(15)
MAX_LOAD_FACTOR = 2.5
MAX_ALTITUDE_ERROR = 300.0  # m
CRASH_COST = 1000
#: JSBSim's properties for the parts of the action.
CONTROLS = (
    "fcs/elevator-cmd-norm",
    "fcs/aileron-cmd-norm",
    "fcs/rudder-cmd-norm",
    "fcs/throttle-cmd-norm",
)


class Aircraft(gym.Env):
    """The action is the elevator, the ailerons and the rudder, each from trim, and the throttle.

    The observation is in SI units: the errors of altitude, heading and calibrated airspeed; the
    climb rate; the angles of attack, sideslip, bank and pitch; the rates of roll, pitch and yaw;
    and the propeller's speed.
    """

    observation_space = gym.spaces.Box(-np.inf, np.inf, (12,), np.float64)
    action_space = gym.spaces.Box(np.array([-1.0, -1, -1, 0]), np.ones(4), dtype=np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        jsbsim.FGJSBBase().debug_lvl = 0  # Otherwise it prints every model that it loads.
        # Each flight has a new model, so that no state of the last flight can remain.
        self.model = model = jsbsim.FGFDMExec(str(DATA_FOLDER))
        model.load_model("c172p")
        model.set_dt(STEP_SECONDS / FRAMES_PER_STEP)
        model["ic/h-sl-ft"] = (TARGET_ALTITUDE + self.np_random.uniform(-50, 50)) / FOOT
        model["ic/psi-true-deg"] = self.np_random.uniform(-90, 90)  # The target is north.
        model["ic/vc-kts"] = self.np_random.uniform(80, 100)
        model.run_ic()
        model["propulsion/set-running"] = -1  # This starts every engine.
        model["simulation/do_simple_trim"] = 1  # This trims all axes for steady flight.
        # The trim leaves these two in the commands, which the action overwrites.
        model["fcs/roll-trim-cmd-norm"] = model["fcs/aileron-cmd-norm"]
        model["fcs/yaw-trim-cmd-norm"] = model["fcs/rudder-cmd-norm"]
        return self._observe(), {}

    def step(self, action):
        for control, command in zip(CONTROLS, action, strict=True):
            self.model[control] = float(command)
        for _ in range(FRAMES_PER_STEP):
            self.model.run()

        observation = self._observe()
        altitude_error, heading_error, speed_error, _, attack, sideslip, bank = observation[:7]
        load_factor = self.model["accelerations/Nz"]
        margin = max(
            abs(bank) / MAX_BANK - 1,
            abs(attack) / MAX_ANGLE_OF_ATTACK - 1,
            (load_factor - MAX_LOAD_FACTOR) / (MAX_LOAD_FACTOR - 1),
            -load_factor,
        )
        cost = abs(altitude_error) / 50 + abs(heading_error) + abs(speed_error) / 10
        cost += 2 * abs(sideslip) + 0.1 * np.square(action[:3]).sum() + 5 * max(margin, 0)
        failed = bool(abs(bank) > math.pi / 2 or abs(altitude_error) > MAX_ALTITUDE_ERROR)
        if failed:
            cost += CRASH_COST
        info = {"violation": bool(margin > 0), "margin": float(margin), "failed": failed}
        return observation, -cost, failed, False, info

    def _observe(self) -> np.ndarray:
        model = self.model
        return np.array(
            [
                model["position/h-sl-meters"] - TARGET_ALTITUDE,
                math.remainder(model["attitude/psi-rad"], math.tau),
                model["velocities/vc-kts"] * KNOT - TARGET_AIRSPEED,
                model["velocities/h-dot-fps"] * FOOT,
                model["aero/alpha-rad"],
                model["aero/beta-rad"],
                model["attitude/phi-rad"],
                model["attitude/theta-rad"],
                model["velocities/p-rad_sec"],
                model["velocities/q-rad_sec"],
                model["velocities/r-rad_sec"],
                model["propulsion/engine/propeller-rpm"] * math.tau / 60,
            ]
        )


def make() -> gym.Env:
    return gym.wrappers.TimeLimit(Aircraft(), HORIZON)


class Autopilot:
    """Hold altitude, heading and airspeed by successive loop closure.

    Altitude sets the climb rate, which sets the pitch through a PI loop. Heading sets the bank. PD
    loops hold both attitudes, the rudder cancels sideslip, and the throttle holds the airspeed.
    The gains come from a coordinate search on the starts of seeds 0 to 6.
    """

    max_climb = 5.0  # m/s
    max_bank = math.radians(40)
    cruise_throttle = 0.66

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.climb_integral = 0.0

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        altitude_error, heading_error, speed_error, climb, _, sideslip = observation[:6]
        bank, pitch, roll_rate, pitch_rate = observation[6:10]

        wanted_climb = np.clip(-0.6 * altitude_error, -self.max_climb, self.max_climb)
        climb_error = wanted_climb - climb
        self.climb_integral += climb_error * STEP_SECONDS
        path_angle = wanted_climb / TARGET_AIRSPEED
        wanted_pitch = path_angle + 0.018 * climb_error + 0.02 * self.climb_integral
        elevator = 2.0 * (pitch - wanted_pitch) + 0.3 * pitch_rate  # Positive lowers the nose.

        wanted_bank = np.clip(-2.3 * heading_error, -self.max_bank, self.max_bank)
        aileron = 1.5 * (wanted_bank - bank) - 0.3 * roll_rate
        rudder = -3.5 * sideslip
        throttle = self.cruise_throttle - 0.22 * speed_error + 0.06 * wanted_climb
        actions = Aircraft.action_space
        return np.clip([elevator, aileron, rudder, throttle], actions.low, actions.high)


def controller() -> Autopilot:
    return Autopilot()
