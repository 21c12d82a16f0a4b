"""Other people's simulators, each wrapped to be deterministic in its observation.

They are no dependency of the package, and some pin old libraries. Install them apart, and put that
folder on PYTHONPATH:

    pip install --no-deps --target FOLDER dm-control dm-env dm-tree labmaze lxml wrapt attrs \\
        gymnasium-robotics pettingzoo gym-electric-motor pcgym casadi controlgym
"""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from statistics import fmean
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np
import scipy.linalg
from gymnasium import spaces

from experiments.tasks import plants, point_maze
from experiments.tasks.heater import Heater

FRAMES_PER_STEP, _MOTOR = 4, "Cont-CC-PMSM-v0"
#: From an observation and its step to an action.
Controller = Callable[[Any, int], Any]


def unbounded(size: int) -> spaces.Box:
    return spaces.Box(-np.inf, np.inf, (size,), np.float64)


@contextmanager
def stand_ins(*modules: str) -> Iterator[None]:
    """For modules that a simulator imports, and that are not used here."""
    missing = [name for name in modules if name not in sys.modules]
    sys.modules.update(dict.fromkeys(missing, mock.MagicMock()))
    try:
        yield
    finally:
        for name in missing:
            del sys.modules[name]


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
        with stand_ins("jax", "jax.numpy", "diffrax", "do_mpc"):
            import pcgym

        bounds = {"a_space": ([295], [302]), "o_space": ([0.7, 300, 0.8], [1, 350, 0.9])}
        settings = {
            name: {"low": np.float32(low), "high": np.float32(high)}
            for name, (low, high) in bounds.items()
        }
        settings |= {"model": "cstr", "N": self.horizon, "tsim": 25, "r_scale": {"Ca": 1e3}}
        settings |= {"x0": np.array([0.8, 330, 0.85]), "SP": {"Ca": [0.85] * 30 + [0.9] * 31}}
        self.reactor = pcgym.make_env(settings | {"normalise_a": True, "normalise_o": True})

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
    env = gem.make(_MOTOR, reference_generator=both, visualization=())
    return gym.wrappers.TimeLimit(env.unwrapped, 200)


def fetch_reach() -> gym.Env:
    import mujoco

    # It compares a joint's number with these, which recent MuJoCo has made unequal to numbers.
    if members := getattr(mujoco.mjtJoint, "__members__", None):
        mujoco.mjtJoint = type("mjtJoint", (), {name: int(kind) for name, kind in members.items()})
    return gym.make("gymnasium_robotics:FetchReachDense-v4")


_OWN: dict[str, Callable[[], gym.Env]] = {
    "he1": Helicopter,
    "CSTR": Reactor,
    "motor": motor,
    "FetchReachDense": fetch_reach,
    "heater": lambda: Heater(0, 100, idle=70),
    "point_maze": point_maze.make,
}


def simulator(name: str) -> gym.Env:
    if name in _OWN:
        return _OWN[name]()
    if name in plants.NAMES:
        return plants.make(name)
    return gym.make(name) if name in gym.registry else DeepMindControl(name)


def reference(name: str, env: gym.Env) -> Controller | None:
    """A controller that was designed with knowledge of the simulator, if it has one."""
    if name in plants.NAMES:
        usual = plants.controller(name)

        def from_its_reset(seen: Any, step: int) -> np.ndarray:
            if not step and hasattr(usual, "reset"):
                usual.reset()
            return usual(seen)

        return from_its_reset
    if name == "he1":
        system = env.system
        a, b = system.A, system.B2
        # Its cost is singular, and the input that makes it 0 is unstable. This is the stable one.
        cost = scipy.linalg.solve_discrete_are(a, b, system.Q, system.R, s=system.S)
        gains = np.linalg.solve(system.R + b.T @ cost @ b, b.T @ cost @ a + system.S.T)
        return lambda state, step: np.clip(-gains @ state, -2, 2)
    if name == "FetchReachDense":
        return lambda seen, step: np.float32(
            np.clip([*(20 * (seen["desired_goal"] - seen["achieved_goal"])), 0], -1, 1)
        )
    if name == "motor":
        with stand_ins("gem_controllers.block_diagrams.block_diagram"):  # It needs LaTeX.
            from gem_controllers import GemController

        own = GemController.make(env.unwrapped, _MOTOR, block_diagram=False, plot_references=False)

        def control(seen: Any, step: int) -> np.ndarray:
            if not step:
                own.reset()
            return np.clip(own.control(*seen), -1, 1)

        return control
    if name == "LunarLander-v3":
        from gymnasium.envs.box2d.lunar_lander import heuristic

        return lambda state, step: heuristic(env, state)
    return None


def judged(env: gym.Env, control: Controller, horizon: int, seeds: Iterable[int]) -> dict:
    """From the starts of these seeds: the mean return, the episodes that end in a success, and the
    mean change of an action from the last. That is a share of its range, or 1 for a switch."""
    returns, changes, successes, space = [], [], 0, env.action_space
    for seed in seeds:
        seen, actions, total = env.reset(seed=seed)[0], [], 0.0
        for step in range(horizon):
            actions.append(control(seen, step))
            seen, reward, *ends, info = env.step(actions[-1])
            total += float(reward)
            if any(ends):
                break
        gaps = np.abs(np.diff(actions, axis=0))
        gaps = gaps / (space.high - space.low) if isinstance(space, spaces.Box) else gaps > 0
        returns.append(total)
        changes += gaps.flatten().tolist()
        successes += bool(info.get("is_success"))
    return {"mean": fmean(returns), "change": fmean(changes or [0]), "successes": successes}
