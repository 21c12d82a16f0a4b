"""Engineering tasks, each with the controller that its field would usually use.

`crane`, `home_battery` and `oven` need no simulator. The simulators of the other tasks are no
dependency of the package, and each is imported only when its task is asked for. Install them apart,
and put that folder on PYTHONPATH:

    pip install --no-deps --target FOLDER rotorpy roma torchdiffeq opt-einsum \\
        pystorms pyswmm swmm-toolkit aenum julian wntr networkx \\
        jsbsim cantera ruamel.yaml commonroad-vehicle-models gym-electric-motor pcgym casadi

Observations and actions are in physical units. An episode repeats exactly from the seed of its
reset, and the environment truncates it after its module's `HORIZON` steps.

Every task with a simulator has limits, which it reports in the `info` of each step:

- `info["violation"]` says whether the step broke a limit.
- `info["margin"]` is the signed distance to the nearest limit, and is above 0 in a violation.
- `info["failed"]`, in the tasks that can crash, says whether a crash ended the episode.
"""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

NAMES = (
    *("quadrotor", "storm", "pumps", "aircraft", "combustor", "car", "pmsm", "reactor"),
    *("home_battery", "crane", "oven"),
)


def make(name: str) -> gym.Env:
    """Return the task's environment."""
    return _module(name).make()


def horizon(name: str) -> int:
    return _module(name).HORIZON


def controller(name: str) -> Callable[[np.ndarray], Any]:
    """Return a new instance of the task's usual controller, which maps observations to actions.

    A controller with state, such as an integrator, has a `reset()` to call before each episode.
    """
    return _module(name).controller()


def _module(name: str) -> ModuleType:
    if name not in NAMES:
        raise ValueError(f"There is no task {name!r}. Choose one of {', '.join(NAMES)}.")
    return import_module(f"{__name__}.{name}")
