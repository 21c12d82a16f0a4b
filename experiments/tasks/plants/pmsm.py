"""Control the currents of a permanent-magnet synchronous motor (gym-electric-motor).

The task and the cascaded PI controller are that package's own. The references stand still within
an episode. The limit is the motor's greatest current, beyond which the package ends the episode
with a penalty. The margin is the current's excess, as a share of that limit.
"""

import gymnasium as gym
import numpy as np

from experiments.tasks import simulators

HORIZON = 200


class Motor(gym.Wrapper):
    """The observation is the package's normalised state, and then the two references."""

    def __init__(self) -> None:
        super().__init__(gym.wrappers.FlattenObservation(simulators.motor()))
        # Its voltages leave the bounds that it declares.
        self.observation_space = simulators.unbounded(self.env.observation_space.shape[0])
        names = list(self.unwrapped.physical_system.state_names)
        self.currents = [names.index("i_sd"), names.index("i_sq")]

    def step(self, action):
        observation, reward, failed, truncated, _ = self.env.step(action)
        margin = float(np.linalg.norm(observation[self.currents])) - 1
        info = {"violation": margin > 0, "margin": margin, "failed": failed}
        return observation, reward, failed, truncated, info


def make() -> gym.Env:
    return Motor()


class CurrentControl:
    def __init__(self) -> None:
        self.control = simulators.reference("motor", simulators.motor())
        self.reset()

    def reset(self) -> None:
        self.steps = 0

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        self.steps += 1
        return self.control((observation[:-2], observation[-2:]), self.steps - 1)


def controller() -> CurrentControl:
    return CurrentControl()
