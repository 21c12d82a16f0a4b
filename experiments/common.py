"""What the experiments share: arguments, runs from the real presets, tables and figures."""

import argparse
import copy
import functools
import json
import time
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchlbc import Agent, AssumptionWarning, History, fit
from torchlbc.commands.building import build_agent, build_env
from torchlbc.commands.command import composed
from torchlbc.commands.config import checked
from torchlbc.experience.rollout import ENVIRONMENT_STREAM, Episode, episode_seed, play
from torchlbc.support.intervals import bootstrap_interval

TUNING_SEEDS = (100, 101)
OURS = "null-space"
#: PPO's own optimiser, in the form that takes the least time on a CPU.
FUSED_ADAM = {"optimizer_kwargs": {"eps": 1e-5, "fused": True}}
_composed = functools.cache(composed)


@dataclass
class Options:
    quick: bool
    out: Path

    @property
    def seeds(self) -> range:
        return range(2 if self.quick else 5)

    def pick(self, full, quick):
        return quick if self.quick else full

    def write(self, name: str, *blocks: str) -> None:
        text = "\n\n".join(blocks) + "\n"
        (self.out / f"{name}.md").write_text(text, encoding="utf-8")
        print(text)

    def save(self, name: str, figure: Figure) -> None:
        """With one legend for all panels, in which a label stands once and ours come first."""
        lines = {}
        for axes in figure.axes:
            handles, labels = axes.get_legend_handles_labels()
            lines |= dict(zip(labels, handles, strict=True))
        if lines and not (figure.legends or any(axes.get_legend() for axes in figure.axes)):
            labels = sorted(lines, key=lambda label: -lines[label].get_zorder())
            place = {"loc": "outside lower center", "frameon": False}
            columns = min(len(labels), int(figure.get_figwidth() / 2.4))
            figure.legend([lines[each] for each in labels], labels, ncols=columns, **place)
        figure.savefig(self.out / f"{name}.png", dpi=110)


def parser_for(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to test the script")
    parser.add_argument("--out", type=Path, help="default: docs/figures, or outputs/quick")
    return parser


def options_from(arguments: argparse.Namespace) -> Options:
    torch.set_num_threads(1)
    out = arguments.out or Path("outputs/quick" if arguments.quick else "docs/figures")
    out.mkdir(parents=True, exist_ok=True)
    return Options(arguments.quick, out)


def parse(description: str) -> Options:
    return options_from(parser_for(description).parse_args())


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
    def relative_regrets(self) -> np.ndarray:
        """Regret over the size of the optimal return, for tasks whose rewards have no noise."""
        return self.regrets / np.abs(self.regrets + self.history.returns)

    @property
    def last_with_regret(self) -> int:
        return last_true(self.regrets > 0)


def last_true(flags: np.ndarray) -> int:
    """The last episode, from 1, whose flag is set; 0 if none is."""
    return int(np.flatnonzero(flags).max(initial=-1)) + 1


def run(overrides: str, seed: int, env: gym.Env | None = None) -> Run:
    with warnings.catch_warnings():
        # Several experiments break the assumptions on purpose.
        warnings.simplefilter("ignore", AssumptionWarning)
        agent, env, episodes = build(overrides, seed, env)
        start = time.process_time()
        history = fit(agent, env, episodes)
    return Run(agent, env, history, time.process_time() - start)


class Results:
    """Rows by name in a file of JSON lines, so that a stopped experiment goes on where it was."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self) -> dict[str, dict]:
        text = self.path.read_text("utf-8") if self.path.exists() else ""
        # A line without its end was torn by a kill.
        lines = (line for line in text.splitlines(True) if line[0] == "{" and line.endswith("}\n"))
        return {row["run"]: row for row in map(json.loads, lines)}

    def add(self, run: str, **figures) -> None:
        with self.path.open("a+b") as file:
            file.seek(max(file.tell() - 1, 0))
            torn = file.read(1) not in (b"", b"\n")
            file.write(b"\n" * torn + json.dumps({"run": run, **figures}).encode() + b"\n")
        print(run, figures, flush=True)


def learned_episode(agent: Agent, env: gym.Env) -> Episode:
    """Train for one episode, and give what happened in it."""
    seed = episode_seed(agent.recipe.seed, ENVIRONMENT_STREAM, agent.episodes)
    rollout = play(env, seed, agent.begin)
    agent.commit(rollout)
    return rollout.episode


def time_over_dqn(agent: Agent, env: gym.Env, theirs: gym.Env, steps: int) -> float:
    """Our CPU time for a step over that of DQN with its defaults, as they train in turns."""
    from stable_baselines3 import DQN

    dqn, spent = DQN("MlpPolicy", theirs, buffer_size=steps), np.zeros((2, 2))
    turns = (
        lambda: sum(fit(agent, env, steps=steps // 5).steps),
        lambda: dqn.learn(steps // 5, reset_num_timesteps=False) and steps // 5,
    )
    for who in (0, 1) * 5:
        start = time.process_time()
        spent[who] += turns[who](), time.process_time() - start
    paces = spent[:, 1] / spent[:, 0]
    return float(paces[0] / paces[1])


def number(value: float) -> str:
    if 100 <= abs(value) < 1e6:
        return f"{value:,.0f}"
    return f"{value:.3g}".replace("e+0", "e").replace("e-0", "e-").replace("e+", "e")


def interval(samples: Iterable[float]) -> str:
    """The mean, with its 95% bootstrap interval over seeds."""
    values = np.array(list(samples), dtype=float)
    if values.min() == values.max():
        return number(values[0])
    low, high = bootstrap_interval(values)
    return f"{number(values.mean())} ({number(low)} to {number(high)})"


def extremes(samples: Iterable[float]) -> str:
    values = sorted(samples)
    return " to ".join(dict.fromkeys([number(values[0]), number(values[-1])]))


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4.4 * columns, 3.4 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for each in axes:
        each.grid(alpha=0.3)
    return figure, axes


def band(
    axes: Axes, x: Sequence[float], samples: np.ndarray, label: str | None = None, **style
) -> None:
    """The mean of samples (seeds, points), with its interval shaded."""
    samples = np.asarray(samples, dtype=float)
    if label and label.startswith(OURS):
        style = {"zorder": 3, "linewidth": 2.4} | style
    marker = "o" if len(x) < 30 else None
    (line,) = axes.plot(x, samples.mean(axis=0), label=label, marker=marker, markersize=3, **style)
    axes.fill_between(x, *bootstrap_interval(samples), color=line.get_color(), alpha=0.2, lw=0)


def exponents(x: Sequence[float], samples: np.ndarray) -> np.ndarray:
    """Each seed's slope of log(sample) against log(x)."""
    return np.polyfit(np.log(x), np.log(np.maximum(samples, 1e-12)).T, 1)[0]
