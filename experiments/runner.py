"""Running an experiment: its arguments, the results that it keeps, and runs from the real presets.

Each finished result is appended to NAME.jsonl in the output folder, and a later run goes on from
there. So an experiment can be stopped, and several processes can share it by naming different
parts. Delete that file, or some of its lines, to measure afresh.
"""

import argparse
import copy
import functools
import json
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from torchlbc import Agent, AssumptionWarning, History, fit
from torchlbc.commands.building import build_agent, build_env
from torchlbc.commands.command import composed
from torchlbc.commands.config import checked
from torchlbc.experience.rollout import ENVIRONMENT_STREAM, Episode, episode_seed, play

TUNING_SEEDS = (100, 101)
_composed = functools.cache(composed)


@dataclass
class Runner:
    """The experiment with this `name`, which writes to `out`. A `quick` one has tiny sizes."""

    name: str
    out: Path
    quick: bool = False

    @property
    def seeds(self) -> range:
        return range(2 if self.quick else 5)

    def pick(self, full, quick):
        return quick if self.quick else full

    def keep(self, run: str, measure: Callable, *given, key: str = "value") -> Any:
        """Return `measure(*given)` as JSON has it, and call it only if that `run` is not stored.

        A dict is stored as the run's figures, and anything else as the one figure `key`.
        """
        figures = self.read().get(run)
        if figures is None:
            result = measure(*given)
            figures = self.add(run, **(result if isinstance(result, dict) else {key: result}))
        del figures["run"]
        return figures[key] if figures.keys() == {key} else figures

    def read(self) -> dict[str, dict]:
        """Return the figures of each finished run."""
        text = self._path.read_text("utf-8") if self._path.exists() else ""
        # A line without its end was torn by a kill.
        lines = (line for line in text.splitlines(True) if line[0] == "{" and line.endswith("}\n"))
        return {row["run"]: row for row in map(json.loads, lines)}

    def add(self, run: str, **figures) -> dict:
        """Store a run's figures, and return them as `read` will."""
        line = json.dumps({"run": run, **figures}, default=lambda array: array.tolist())
        with self._path.open("a+b") as file:
            file.seek(max(file.tell() - 1, 0))
            torn = file.read(1) not in (b"", b"\n")
            file.write(b"\n" * torn + line.encode() + b"\n")
        print(line[:200], flush=True)
        return json.loads(line)

    @property
    def _path(self) -> Path:
        return self.out / f"{self.name}.jsonl"


def parser_for(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to test the script")
    parser.add_argument("--out", type=Path, help="default: docs/figures, or outputs/quick")
    return parser


def runner_for(name: str, arguments: argparse.Namespace) -> Runner:
    """Set this process up for an experiment, given what its `parser_for` has read."""
    torch.set_num_threads(1)
    # Several experiments break the assumptions on purpose.
    warnings.simplefilter("ignore", AssumptionWarning)
    out = arguments.out or Path("outputs/quick" if arguments.quick else "docs/figures")
    out.mkdir(parents=True, exist_ok=True)
    return Runner(name, out, arguments.quick)


def build(overrides: str, seed: int, env: gym.Env | None = None) -> tuple[Agent, gym.Env, int]:
    """The agent, environment and episode count that the command line would use."""
    raw = copy.deepcopy(_composed(tuple(overrides.split())))
    raw.seed = seed
    config = checked(raw)
    env = build_env(config) if env is None else env
    return build_agent(config, env), env, config.episodes


@dataclass
class Run:
    agent: Agent
    env: gym.Env
    history: History
    seconds: float

    @property
    def regrets(self) -> np.ndarray:
        return np.array(self.history.regrets, dtype=float)

    @property
    def last_with_regret(self) -> int:
        return last_true(self.regrets > 0)


def last_true(flags: np.ndarray) -> int:
    """The last episode, from 1, whose flag is set; 0 if none is."""
    return int(np.flatnonzero(flags).max(initial=-1)) + 1


def run(overrides: str, seed: int, env: gym.Env | None = None) -> Run:
    agent, env, episodes = build(overrides, seed, env)
    begun = time.process_time()
    history = fit(agent, env, episodes)
    return Run(agent, env, history, time.process_time() - begun)


def regrets_of(runner: Runner, overrides: str, seed: int) -> np.ndarray:
    """Return each episode's regret in a run from the presets, and keep them."""
    return np.array(runner.keep(f"{overrides} {seed}", lambda: run(overrides, seed).regrets))


def learned_episode(agent: Agent, env: gym.Env) -> Episode:
    """Train for one episode, and give what happened in it."""
    seed = episode_seed(agent.recipe.seed, ENVIRONMENT_STREAM, agent.episodes)
    rollout = play(env, seed, agent.begin)
    agent.commit(rollout)
    return rollout.episode
