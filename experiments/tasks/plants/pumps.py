"""Run the pump of a water network (EPANET's Net1, through WNTR) for four days under a tariff.

The reward is minus the cost in dollars. The limit is that the tank's level stays between 105 and
145 ft, and the margin is in ft.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path

import gymnasium as gym
import numpy as np
import wntr
from wntr.epanet.toolkit import ENepanet
from wntr.epanet.util import EN

HORIZON = 96
STEP_SECONDS = 3600
NETWORK = Path(wntr.__file__).parent / "library" / "networks" / "Net1.inp"
#: The price of electricity in each hour of the day, in $/kWh.
TARIFF = [0.06] * 7 + [0.12] * 9 + [0.30] * 5 + [0.12] * 2 + [0.06]
#: For each price, the levels in ft at which the tariff rule starts and stops the pump.
TRIGGER_LEVELS = {0.06: (138, 141), 0.12: (116, 122), 0.30: (109, 110)}
TANK_ELEVATION = 850  # ft
MIN_LEVEL = 105  # ft
MAX_LEVEL = 145  # ft
#: The wear of starting the pump, in $.
START_COST = 2.0
#: The penalty for a level outside the limits, in $ for each ft and hour.
VIOLATION_COST = 20


class Pumps(gym.Env):
    """The action says whether the pump runs for the next hour.

    The observation is the tank's level in ft, the hour of the day, the price, and whether the pump
    is running.
    """

    observation_space = gym.spaces.Box(
        np.array([99.0, 0, 0, 0]), np.array([151.0, 23, 1, 1]), dtype=np.float64
    )
    action_space = gym.spaces.Discrete(2)

    def __init__(self) -> None:
        self.folder = tempfile.TemporaryDirectory()
        self.network = ENepanet()
        self.network.ENopen(str(NETWORK), str(Path(self.folder.name, "net1.rpt")), "")
        for _ in range(2):  # The agent takes the place of the network's two rules for the pump.
            self.network.ENdeletecontrol(1)
        self.tank = self.network.ENgetnodeindex("2")
        self.pump = self.network.ENgetlinkindex("9")
        self.network.ENsettimeparam(EN.DURATION, STEP_SECONDS * (HORIZON + 1))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.hour = int(self.np_random.integers(24))
        self.running = 0
        self.network.ENcloseH()
        self.network.ENsetnodevalue(self.tank, EN.TANKLEVEL, self.np_random.uniform(112, 138))
        self.network.ENsettimeparam(EN.PATTERNSTART, STEP_SECONDS * self.hour)
        self.network.ENopenH()
        self.network.ENinitH(10)  # This flag initialises the flows again, and saves no results.
        return self._observe(), {}

    def step(self, action):
        cost = START_COST if action and not self.running else 0.0
        self.running = int(action)
        self.network.ENsetlinkvalue(self.pump, EN.STATUS, self.running)
        elapsed = 0
        while elapsed < STEP_SECONDS:  # EPANET stops early when the tank fills or empties.
            self.network.ENrunH()
            kilowatts = self.network.ENgetlinkvalue(self.pump, EN.ENERGY)
            seconds = self.network.ENnextH()
            cost += kilowatts * seconds / 3600 * TARIFF[self.hour]
            elapsed += seconds
        self.hour = (self.hour + 1) % 24

        observation = self._observe()
        level = float(observation[0])
        margin = max(MIN_LEVEL - level, level - MAX_LEVEL)
        cost += VIOLATION_COST * max(margin, 0)
        return observation, -cost, False, False, {"violation": margin > 0, "margin": margin}

    def _observe(self) -> np.ndarray:
        level = self.network.ENgetnodevalue(self.tank, EN.HEAD) - TANK_ELEVATION
        return np.array([level, self.hour, TARIFF[self.hour], self.running])


def make() -> gym.Env:
    return gym.wrappers.TimeLimit(Pumps(), HORIZON)


def level_rule(observation: np.ndarray) -> int:
    """Follow Net1's own rules, which start the pump below 110 ft and stop it above 140 ft."""
    level, _, _, running = observation
    return int(level < (140 if running else 110))


def tariff_rule(observation: np.ndarray) -> int:
    """Use trigger levels that follow the price, as an operator would set them."""
    level, _, price, running = observation
    start_level, stop_level = TRIGGER_LEVELS[price]
    return int(level < (stop_level if running else start_level))


def controller() -> Callable[[np.ndarray], int]:
    return level_rule
