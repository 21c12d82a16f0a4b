"""Other people's simulators, each wrapped to be deterministic in its observation.

They are no dependency of the package, and some pin old libraries. Install them apart, and put that
folder on PYTHONPATH:

    pip install --no-deps --target FOLDER dm-control dm-env dm-tree labmaze lxml wrapt attrs \\
        gymnasium-robotics pettingzoo gym-electric-motor pcgym casadi controlgym
"""

import os
import sys
import warnings
from collections.abc import Callable
from unittest import mock

import gymnasium as gym
import numpy as np
from gymnasium import spaces

FRAMES_PER_STEP = 4


def unbounded(size: int) -> spaces.Box:
    return spaces.Box(-np.inf, np.inf, (size,), np.float64)


class DeepMindControl(gym.Env):
    """An episode is 1,000 frames, and each action is held for four."""

    horizon = 1000 // FRAMES_PER_STEP

    def __init__(self, name: str) -> None:
        os.environ.setdefault("MUJOCO_GL", "disable")
        from dm_control import suite

        domain, task = name.split("-", 1)
        self.task = suite.load(domain.replace("cup", "ball_in_cup"), task.replace("-", "_"))
        actions = self.task.action_spec()
        self.action_space = spaces.Box(np.float32(actions.minimum), np.float32(actions.maximum))
        self.observation_space = unbounded(len(self.reset()[0]))

    def reset(self, *, seed=None, options=None):
        self.task.task.random.seed(seed)
        return self._numbers(self.task.reset()), {}

    def step(self, action):
        frames = [self.task.step(action) for _ in range(FRAMES_PER_STEP)]
        reward = sum(frame.reward for frame in frames)
        return self._numbers(frames[-1]), reward, False, frames[-1].last(), {}

    @staticmethod
    def _numbers(frame) -> np.ndarray:
        return np.concatenate(list(frame.observation.values()), axis=None)


class Helicopter(gym.Env):
    """controlgym's he1, which is linear and unstable: its whole state, no noise, inputs in ±2."""

    horizon, observation_space = 100, unbounded(4)
    action_space = spaces.Box(-2, 2, (2,), np.float64)

    def __init__(self) -> None:
        with warnings.catch_warnings():  # Importing it turns all warnings into errors.
            import controlgym

            warnings.simplefilter("ignore")
            self.system = controlgym.make("he1", n_steps=self.horizon, noise_cov=0.0)

    def reset(self, *, seed=None, options=None):
        return self.system.reset(seed=seed)[1]["state"], {}

    def step(self, action):
        _, reward, out_of_time, _, info = self.system.step(action)
        return info["state"], reward, False, out_of_time, {}


class Reactor(gym.Env):
    """pcgym's CSTR from one start. The setpoint of its concentration steps up halfway."""

    horizon, observation_space, action_space = 60, unbounded(3), spaces.Box(-1, 1, (1,))

    def __init__(self) -> None:
        # It imports these for integrators and controllers that are not used here.
        for name in ("jax", "jax.numpy", "diffrax", "do_mpc"):
            sys.modules.setdefault(name, mock.MagicMock())
        import pcgym

        bounds = {"a_space": ([295], [302]), "o_space": ([0.7, 300, 0.8], [1, 350, 0.9])}
        settings = {
            name: {"low": np.float32(low), "high": np.float32(high)}
            for name, (low, high) in bounds.items()
        }
        settings |= {"model": "cstr", "N": self.horizon, "tsim": 25, "r_scale": {"Ca": 1e3}}
        settings |= {"x0": np.array([0.8, 330, 0.85]), "SP": {"Ca": [0.85] * 30 + [0.9] * 31}}
        self.reactor = pcgym.make_env(settings | {"normalise_a": True, "normalise_o": True})
        for name in ("jax", "jax.numpy", "diffrax", "do_mpc"):
            if isinstance(sys.modules[name], mock.MagicMock):
                del sys.modules[name]

    def reset(self, *, seed=None, options=None):
        return self.reactor.reset()[0], {}

    def step(self, action):
        observation, reward, *_ = self.reactor.step(action)
        return observation, float(reward), False, False, {}


def motor() -> gym.Env:
    """gym-electric-motor's current control, with references that stand still within an episode."""
    import gym_electric_motor as gem
    from gym_electric_motor import reference_generators as references

    class Held(references.WienerProcessReferenceGenerator):
        def _reset_reference(self):
            self._reference = np.full(self._current_episode_length, self._reference_value)

    both = references.MultipleReferenceGenerator(
        [Held(reference_state=x) for x in ("i_sd", "i_sq")]
    )
    env = gem.make("Cont-CC-PMSM-v0", reference_generator=both, visualization=())
    return gym.wrappers.TimeLimit(env.unwrapped, 200)


def fetch_reach() -> gym.Env:
    import mujoco

    # It compares a joint's number with these, which recent MuJoCo has made unequal to numbers.
    kinds = {name: int(kind) for name, kind in mujoco.mjtJoint.__members__.items()}
    mujoco.mjtJoint = type("mjtJoint", (), kinds)
    return gym.make("gymnasium_robotics:FetchReachDense-v4")


_OWN: dict[str, Callable[[], gym.Env]] = {
    "he1": Helicopter,
    "CSTR": Reactor,
    "motor": motor,
    "FetchReachDense": fetch_reach,
}


def simulator(name: str) -> gym.Env:
    if name in _OWN:
        return _OWN[name]()
    return gym.make(name) if name in gym.registry else DeepMindControl(name)
