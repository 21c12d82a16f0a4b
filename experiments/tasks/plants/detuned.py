"""A badly tuned controller for each task that has a simulator."""

from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.tasks import plants

#: The share of its errors that a sluggish controller sees, which scales its outer loops' gains.
GAIN = 0.2


class Sluggish:
    """Shows a controller only a share of some entries' distance from their targets."""

    def __init__(self, name: str, entries: Any, targets: Callable[[np.ndarray], Any]) -> None:
        self.usual = plants.controller(name)
        self.entries = entries
        self.targets = targets

    def reset(self) -> None:
        if hasattr(self.usual, "reset"):
            self.usual.reset()

    def __call__(self, observation: np.ndarray) -> Any:
        seen = observation.copy()
        targets = self.targets(observation)
        seen[self.entries] = targets + GAIN * (observation[self.entries] - targets)
        return self.usual(seen)


def half_open(observation: np.ndarray) -> np.ndarray:
    """Let out half of what the storm's ponds may, so that they flood."""
    return plants.controller("storm")(observation) / 2


def short_cycling(observation: np.ndarray) -> int:
    """Hold the tank between 130 and 132 ft, which starts the pump far too often."""
    level, _, _, running = observation
    return int(level < (132 if running else 130))


def feedforward(observation: np.ndarray) -> np.ndarray:
    """Set the burner's flows for its target, without feedback."""
    from experiments.tasks.plants.combustor import fuel_needed

    _, target_temperature, _, air, target_flow = observation[:5]
    return np.array([fuel_needed(air, target_temperature), target_flow])


def controller(name: str) -> Callable[[np.ndarray], Any]:
    return {
        "quadrotor": lambda: Sluggish(name, slice(0, 6), lambda _: 0.0),  # Position and velocity.
        "aircraft": lambda: Sluggish(name, slice(0, 3), lambda _: 0.0),  # The three errors.
        "car": lambda: Sluggish(name, [0, 2], lambda _: np.array([0.0, 20.0])),  # Offset and speed.
        "pmsm": lambda: Sluggish(name, [14, 15], lambda seen: seen[[5, 6]]),  # The references.
        "reactor": lambda: Sluggish(name, [0], lambda seen: seen[2]),  # The concentration.
        "storm": lambda: half_open,
        "pumps": lambda: short_cycling,
        "combustor": lambda: feedforward,
    }[name]()
