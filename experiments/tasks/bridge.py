"""BRIDGE's tasks, and the steps that an agent needs to solve one.

bridge_published.csv has the figures of Laidlaw, Russell and Dragan, "Bridging RL Theory and
Practice with the Effective Horizon" (NeurIPS 2023), from their data set v1.1.1, under CC BY 4.0.
"""

import csv
import hashlib
import math
import pickle
import warnings
import zlib
from dataclasses import dataclass
from pathlib import Path

import gymnasium as gym

from torchlbc import AssumptionWarning, evaluate_policy, fit, make_agent
from torchlbc.envs.atari import Atari
from torchlbc.envs.minigrid import MiniGrid
from torchlbc.support.atomic import replacing

PEERS = {"PPO": "ppo_steps", "DQN": "dqn_steps", "GORP": "gorp_steps"}
BUDGETS = {"MiniGrid": 200_000, "Atari": 30_000}
TOLERANCE = 1e-4


@dataclass(frozen=True)
class Task:
    name: str
    horizon: int
    optimum: float
    #: The steps of each of `PEERS`.
    published: tuple[float, ...]

    @property
    def family(self) -> str:
        return "MiniGrid" if self.name.startswith("MiniGrid") else "Atari"

    def make(self, layout: int = 0, memo: Path | None = None) -> gym.Env:
        if self.family == "MiniGrid":
            return MiniGrid(self.name, layout, self.horizon)
        game, _, frames = self.name.rsplit("_", 2)
        env = Atari(game, self.horizon, int(frames.removeprefix("fs")))
        return env if memo is None else Memoised(env, memo / f"{game}.pickle")


def tasks() -> dict[str, Task]:
    with Path(__file__).with_name("bridge_published.csv").open(newline="") as file:
        return {
            row["mdp"]: Task(
                row["mdp"],
                int(row["horizon"]),
                float(row["optimal_return"]),
                tuple(float(row[column]) for column in PEERS.values()),
            )
            for row in csv.DictReader(file)
        }


class Memoised(gym.Wrapper):
    """Remembers what each action did in each whole state of the emulator, across runs.

    The agent sees only `reset` and `step`, and every step that it takes is counted.
    """

    def __init__(self, env: Atari, path: Path) -> None:
        super().__init__(env)
        self.path, self.start = path, env.reset()[0]
        self.states, self.edges = pickle.loads(path.read_bytes()) if path.exists() else ({}, {})
        self.first, self.known = self._keep(), len(self.edges)

    def reset(self, **options):
        self.here, self.steps = self.first, 0
        return self.start.copy(), {}

    def step(self, action):
        if (self.here, action) not in self.edges:
            self.env.ale.restoreState(pickle.loads(zlib.decompress(self.states[self.here])))
            self.env.steps = self.steps
            result = self.env.step(action)[:3]
            self.edges[self.here, action] = (self._keep(), *result)
        self.here, observation, reward, terminated = self.edges[self.here, action]
        self.steps += 1
        return observation.copy(), reward, terminated, False, {}

    def close(self) -> None:
        if len(self.edges) > self.known:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(self.path) as file:
                pickle.dump((self.states, self.edges), file)

    def _keep(self) -> bytes:
        state = pickle.dumps(self.env.ale.cloneState(include_rng=True))
        key = hashlib.sha256(state).digest()[:16]
        if key not in self.states:
            self.states[key] = zlib.compress(state, 1)
        return key


def steps_to_solve(task: Task, env: gym.Env, seed: int, constants: dict, budget: int | None = None):
    """The steps until a greedy episode earns the optimum, or infinity, and its last return.

    A greedy episode is played whenever the agent's graph claims the optimum.
    """
    agent, budget = make_agent(env, seed=seed, learner=constants), budget or BUDGETS[task.family]
    solved_at = math.inf

    def going_on(outcome) -> bool:
        nonlocal solved_at
        target = task.optimum - TOLERANCE
        claimed = agent.learner.best_known >= target and outcome.total_steps <= budget
        if claimed and evaluate_policy(agent, env, 1).mean >= target:
            solved_at = outcome.total_steps
        return solved_at == math.inf

    with warnings.catch_warnings():
        # In some games the RAM is not quite the whole state.
        warnings.simplefilter("ignore", AssumptionWarning)
        fit(agent, env, steps=budget, callback=going_on)
    return solved_at, evaluate_policy(agent, env, 1).mean
