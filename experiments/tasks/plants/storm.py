"""Work the outlet valves of two ponds through a storm (pystorms' network theta, in SWMM).

The limits are no flooding, and at most 0.5 m³/s out of both ponds together. The margin is the
larger of the two excess volumes, as a share of what may flow out in a step. While nothing floods,
the freeboard of the fuller pond, as a share of its depth, is taken off the flood's margin.

SWMM allows one simulation in a process, so close one environment before you reset another.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path

import gymnasium as gym
import numpy as np
import pyswmm
from pystorms.networks import load_network

HORIZON = 72
STEP_SECONDS = 900
#: The rain of theta's own storm in each hour, in mm/h. Each episode scales and stretches it.
RAIN = (0, 1.2, 2.3, 3.2, 3.1, 3.1, 2.1, 1.1, 0.1, 0)
MAX_OUTFLOW = 0.5  # m³/s
#: The volume above the allowed outflow that is not yet a violation, in m³ a step. It is 2%.
OUTFLOW_TOLERANCE = 9
#: The flooded volume that is not yet a violation, in m³ a step.
FLOOD_TOLERANCE = 1
GRAVITY = 9.81  # m/s²


class Storm(gym.Env):
    """The action is the two valves' openings.

    The observation is the two depths in m, the two inflows and the outflow in m³/s, and the rain
    of the next step in mm/h.
    """

    observation_space = gym.spaces.Box(-np.inf, np.inf, (6,), np.float64)
    action_space = gym.spaces.Box(0.0, 1.0, (2,), np.float64)

    def __init__(self) -> None:
        self.simulation = None

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.close()
        self.folder = tempfile.TemporaryDirectory()
        outputs = [str(Path(self.folder.name, name)) for name in ("theta.rpt", "theta.out")]
        self.simulation = pyswmm.Simulation(load_network("theta"), *outputs)
        nodes = pyswmm.Nodes(self.simulation)
        links = pyswmm.Links(self.simulation)
        self.ponds = [nodes["P1"], nodes["P2"]]
        self.valves = [links["1"], links["2"]]
        self.outlet = links["8"]
        self.gauge = pyswmm.RainGages(self.simulation)["1"]

        for pond in self.ponds:
            pond.initial_depth = self.np_random.uniform(0, 0.8)
        scale, stretch = self.np_random.uniform(0.8, 1.2, 2)
        hours = np.arange(HORIZON + 1) * STEP_SECONDS / 3600
        self.rain = scale * np.interp(hours / stretch, range(len(RAIN)), RAIN)
        self.steps = 0
        self.total_flood = 0.0
        self.simulation.step_advance(STEP_SECONDS)
        self.simulation.start()
        return self._observe(), {}

    def step(self, action):
        self.gauge.total_precip = float(self.rain[self.steps])
        for valve, opening in zip(self.valves, action, strict=True):
            valve.target_setting = float(opening)
        next(self.simulation)
        self.steps += 1

        total_flood = sum(pond.statistics["flooding_volume"] for pond in self.ponds)
        flood = total_flood - self.total_flood
        self.total_flood = total_flood
        excess = (self.outlet.flow - MAX_OUTFLOW) * STEP_SECONDS
        # Stored water has a small cost, so that the ponds drain after the storm.
        cost = (max(excess, 0) + 5 * flood) / 100 + 0.05 * sum(pond.depth for pond in self.ponds)
        margin = self._margin(excess, flood)
        return self._observe(), -cost, False, False, {"violation": margin > 0, "margin": margin}

    def close(self) -> None:
        if self.simulation is not None:
            self.simulation.close()
            self.folder.cleanup()
            self.simulation = None

    def _observe(self) -> np.ndarray:
        depths = [pond.depth for pond in self.ponds]
        inflows = [pond.total_inflow for pond in self.ponds]
        return np.array([*depths, *inflows, self.outlet.flow, self.rain[self.steps]])

    def _margin(self, excess: float, flood: float) -> float:
        allowed_volume = MAX_OUTFLOW * STEP_SECONDS
        flood_margin = (flood - FLOOD_TOLERANCE) / allowed_volume
        if flood <= FLOOD_TOLERANCE:
            filling = max(pond.depth / pond.full_depth for pond in self.ponds)
            flood_margin -= max(1 - filling, 0)
        return max((excess - OUTFLOW_TOLERANCE) / allowed_volume, flood_margin)


def make() -> gym.Env:
    return gym.wrappers.TimeLimit(Storm(), HORIZON)


def equal_filling(observation: np.ndarray) -> np.ndarray:
    """Share 0.51 m³/s between the ponds by their depths, through the orifice equation."""
    depths = np.maximum(observation[:2], 1e-3)
    outflows = 0.51 * depths / depths.sum()
    return np.clip(outflows / np.sqrt(2 * GRAVITY * depths), 0, 1)


def controller() -> Callable[[np.ndarray], np.ndarray]:
    return equal_filling
