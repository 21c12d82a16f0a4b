"""Actions too many to list: dials, slates, an assignment, and actuators with three levels.

The levels need DeepMind Control, which experiments/tasks/simulators.py says how to install.
"""

import time
from collections.abc import Callable
from statistics import median
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from omegaconf import OmegaConf

from experiments import neural
from experiments.baselines.tuning import candidates, shown
from experiments.reporter import OURS, extremes, interval, number, table, write
from experiments.runner import TUNING_SEEDS, Runner, last_true, parser_for, runner_for
from experiments.tasks.simulators import simulator
from experiments.tasks.staged import Assignment, Dials
from torchlbc import evaluate_policy, fit, make_agent
from torchlbc.envs import Catalog

DIALS, AGENTS, HORIZON = (6, 12, 30), (OURS, "RLSVI", "ε-greedy"), 3
ACTUATED, PARTS = ("cheetah-run", "walker-stand"), ("dials", "slates", "assignment", "levels")


class Noisy(NamedTuple):
    name: str
    make: Callable[[bool, int], gym.Env]  # From whether it is to be small, and a seed.
    episodes: int
    largest_reward: float
    noise: float


NOISY = {
    "slates": Noisy(
        "5 of 100,000 items",
        lambda small, seed: Catalog(100 if small else 100_000, 8, 2, HORIZON, seed, slate=5),
        episodes=1500,
        largest_reward=2,
        noise=1,
    ),
    "assignment": Noisy(
        "20 workers to 20 jobs",
        lambda small, seed: Assignment(3 if small else 20, horizon=HORIZON, instance=seed),
        episodes=750,
        largest_reward=1,
        noise=0.02,
    ),
}


class ThreeLevels(gym.ActionWrapper):
    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.action_space = gym.spaces.MultiDiscrete([3] * len(env.action_space.low))

    def action(self, action: np.ndarray) -> np.ndarray:
        box = self.env.action_space
        return (box.low + (box.high - box.low) * action / 2).astype(box.dtype)


def dials(counts: tuple[int, ...], seed: int) -> dict:
    """One run for each count, so that their times compare. Each lasts d episodes and 20 more."""
    figures = {}
    for count in counts:
        agent = make_agent(env := Dials(count, instance=seed), seed=seed)
        bound, start = agent.learner.span_bound, time.process_time()
        history = fit(
            agent, env, callback=lambda last, d=bound: last.agent.rank < d, episodes=bound
        )
        pace = 1000 * (time.process_time() - start) / len(history.regrets)
        regrets = np.array(history.regrets + fit(agent, env, bound + 20 - agent.episodes).regrets)
        figures[str(count)] = {"d": bound, "last": last_true(regrets > 1e-9), "ms": round(pace, 2)}
    return figures


def fifths_of(task: str, setting: str, quick: bool, seed: int) -> dict:
    env = NOISY[task].make(quick, seed)
    given = OmegaConf.from_dotlist(setting.replace("agent=", "agent.kind=").split())
    agent = make_agent(env, seed=seed, **given.get("agent", {}))
    regrets = np.array(fit(agent, env, 50 if quick else NOISY[task].episodes).regrets)
    return {"setting": setting, "fifths": regrets.reshape(5, -1).sum(axis=1).round(3).tolist()}


def noisy(task: str, agent: str, runner: Runner, seed: int) -> dict:
    """Ours has its defaults. A baseline has the best of its settings on a seed kept for that."""

    def regret(setting: str) -> float:
        given = (task, setting, runner.quick, TUNING_SEEDS[0])
        return sum(runner.keep(f"{task} trial {setting}", fifths_of, *given)["fifths"])

    settings = candidates(NOISY[task].largest_reward, NOISY[task].noise, HORIZON)[agent]
    best = "" if agent == OURS else min(runner.pick(settings, settings[:1]), key=regret)
    return fifths_of(task, best, runner.quick, seed)


def levels(task: str, kind: str, earlier: dict[str, dict], seed: int) -> dict:
    """On the seeds of experiments/neural.py, whose `earlier` runs serve for continuous actions."""
    seed += neural.SEEDS[0]
    if kind == "box" and (run := f"{task} {seed}") in earlier:
        return {"mean": earlier[run]["mean"]}
    env = ThreeLevels(simulator(task)) if kind == "levels" else simulator(task)
    fit(agent := make_agent(env, seed=seed), env, steps=neural.STEPS[task])
    return {"mean": round(evaluate_policy(agent, env, neural.STARTS, seed=seed).mean, 1)}


def report(rows: dict[str, dict], counts: tuple[int, ...]) -> list[str]:
    def runs(*words: str) -> list[dict]:
        return [row for run, row in rows.items() if run.split()[:-1] == list(words)]

    def of_dials(count: int) -> list:
        own = [row[str(count)] for row in runs("dials")]
        paces = [
            x["ms"] / row[str(counts[0])]["ms"] for x, row in zip(own, runs("dials"), strict=True)
        ]
        lasts = extremes(each["last"] for each in own)
        return [count, f"1e{count}", len(own), own[0]["d"], lasts, interval(paces)]

    def of_noisy(task: str, kind: str) -> list:
        fifths = np.array([row["fifths"] for row in runs(task, kind)])
        sums = [interval(fifths.sum(axis=1)), *map(number, fifths.mean(axis=0))]
        setting = shown(runs(task, kind)[0]["setting"])
        return [NOISY[task].name, NOISY[task].episodes, kind, setting, len(fifths), *sums]

    def of_levels(task: str, kind: str) -> str:
        means = [row["mean"] for row in runs(task, kind)]
        if not means:
            return "not run"
        return f"{number(median(means))} ({extremes(means)}), {len(means)} seeds"

    return [
        "Dials with ten settings each, in four stages at a horizon of 5, with no option set. The "
        "time is that of an episode while it explores, over that with the fewest dials.",
        table(
            ["dials", "actions", "seeds", "d", "last episode with regret", "time"],
            map(of_dials, counts if runs("dials") else ()),
        ),
        "Noisy rewards in two stages at a horizon of 3: the regret in all, with its 95% interval, "
        "and in each fifth of the run. Items have 8 numbers, and all three agents have the same "
        "oracle. Each baseline chose among six settings on another seed.",
        table(
            ["action", "episodes", "agent", "setting", "seeds", "regret", "first", 2, 3, 4, "last"],
            (of_noisy(task, kind) for task in NOISY for kind in AGENTS if runs(task, kind)),
        ),
        "DeepMind Control after 25,000 frames, where each task has 729 combinations of levels: the "
        "deployed policy's mean return on 10 fresh starts, as the median and range.",
        table(
            ["task", "three levels", "continuous"],
            ([task, of_levels(task, "levels"), of_levels(task, "box")] for task in ACTUATED),
        ),
    ]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--part", nargs="*", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", nargs="*", type=int)
    arguments = parser.parse_args()
    runner = runner_for("combinations", arguments)
    counts = runner.pick(DIALS, DIALS[:1])
    jobs = {part: {} for part in PARTS} | {"dials": {"dials": (dials, counts)}}
    for task in NOISY:
        jobs[task] = {f"{task} {kind}": (noisy, task, kind, runner) for kind in AGENTS}
    earlier = Runner("neural", runner.out).read()
    for task in runner.pick(ACTUATED, ()):
        jobs["levels"] |= {f"{task} {x}": (levels, task, x, earlier) for x in ("levels", "box")}
    for seed in arguments.seeds or runner.pick(runner.seeds, [0]):
        for part in arguments.part:
            for name, (measure, *given) in jobs[part].items():
                runner.keep(f"{name} {seed}", measure, *given, seed)
    write(runner, *report(runner.read(), counts))


if __name__ == "__main__":
    main()
