"""Actions too many to list: dials, slates, an assignment, and actuators with three levels.

Each finished run is appended to combinations.jsonl, and a later run goes on from there. The levels
need DeepMind Control, which experiments/simulators.py says how to install.
"""

import time
import warnings
from statistics import median

import gymnasium as gym
import numpy as np

from experiments import neural
from experiments.common import (
    Results,
    extremes,
    interval,
    last_true,
    number,
    options_from,
    parser_for,
    table,
)
from experiments.simulators import simulator
from experiments.staged_tasks import Assignment, Dials
from torchlbc import AssumptionWarning, evaluate_policy, fit, make_agent
from torchlbc.envs import Catalog

DIALS, AGENTS = (6, 12, 30), ("null_space", "rlsvi", "epsilon_greedy")
ACTUATED, PARTS = ("cheetah-run", "walker-stand"), ("dials", "slates", "assignment", "levels")
#: For each noisy task: its name, how to make it small or not, and its episodes.
NOISY = {
    "slates": (
        "5 of 100,000 items",
        lambda small, seed: Catalog(100 if small else 100_000, 8, 2, 3, seed, slate=5),
        1500,
    ),
    "assignment": (
        "20 workers to 20 jobs",
        lambda small, seed: Assignment(3 if small else 20, horizon=3, instance=seed),
        750,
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


def noisy(task: str, kind: str, quick: bool, seed: int) -> dict:
    _, make, episodes = NOISY[task]
    agent = make_agent(env := make(quick, seed), seed=seed, kind=kind)
    regrets = np.array(fit(agent, env, 50 if quick else episodes).regrets)
    return {"fifths": regrets.reshape(5, -1).sum(axis=1).round(3).tolist()}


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
        return [NOISY[task][0], NOISY[task][2], kind, len(fifths), *sums]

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
        "and in each fifth of the run. Items have 8 numbers. All three agents have their defaults "
        "and the same oracle.",
        table(
            ["action", "episodes", "agent", "seeds", "regret", "first fifth", 2, 3, 4, "last"],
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
    options = options_from(arguments)
    results, counts = Results(options.out / "combinations.jsonl"), options.pick(DIALS, DIALS[:1])
    warnings.simplefilter("ignore", AssumptionWarning)
    jobs = {part: {} for part in PARTS} | {"dials": {"dials": (dials, counts)}}
    for task in NOISY:
        jobs[task] = {f"{task} {kind}": (noisy, task, kind, options.quick) for kind in AGENTS}
    earlier = Results(options.out / "neural.jsonl").read()
    for task in options.pick(ACTUATED, ()):
        jobs["levels"] |= {f"{task} {x}": (levels, task, x, earlier) for x in ("levels", "box")}
    for seed in arguments.seeds or options.pick(options.seeds, [0]):
        for part in arguments.part:
            for name, (measure, *given) in jobs[part].items():
                if (run := f"{name} {seed}") not in results.read():
                    results.add(run, **measure(*given, seed))
    options.write("combinations", *report(results.read(), counts))


if __name__ == "__main__":
    main()
