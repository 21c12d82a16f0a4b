"""Steps to the optimum on BRIDGE's MiniGrid and Atari tasks, beside the published figures.

The whole run takes hours. Several processes can share the work with --shard.
"""

import itertools
import math
from collections import defaultdict
from contextlib import closing
from dataclasses import astuple
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure

from experiments.reporter import number, panels, save, table, write
from experiments.runner import Runner, parser_for, runner_for
from experiments.tasks.bridge import BUDGETS, PEERS, Task, steps_to_solve, tasks
from torchlbc.learners.search.config import SearchConstants
from torchlbc.support.hashing import hash32

OURS, FITTED = "guided", "with the Q-network"

_NO_REWARD = {
    "max_return_weight": 0.0,
    "depth_focus_probability": 0.0,
    "imitation_probability": 0.0,
}
#: The constants of `search` that each changes.
AGENTS = {
    OURS: {},
    "no novelty": {"novelty": 0.0},
    "no reward": _NO_REWARD,
    # The nearest untried pair first, with ties broken at random.
    "R-max, learning at every step": _NO_REWARD
    | {
        "novelty": 0.0,
        "time_left_weight": 1.0,
        "gumbel_scale": 1e-6,
        "sticky_episode_probability": 0.0,
    },
    FITTED: {"min_starts": 1, "new_start_share": -1.0},  # One start would leave it off.
}
#: The defaults are chosen on these alone: the levels at layouts 1 and 2, and seeds from 100.
TUNING_LEVELS = (
    "DoorKey-8x8 DoorKey-16x16 MultiRoom-N4-S5 KeyCorridorS3R2 KeyCorridorS3R3 KeyCorridorS4R3 "
    "UnlockPickup BlockedUnlockPickup ObstructedMaze-1Dlh FourRooms"
)
TUNING_GAMES = (
    "alien_10 asterix_10 atlantis_30 breakout_30 demon_attack_10 freeway_40 name_this_game_20 "
    "phoenix_10 pong_30 qbert_10 qbert_20 wizard_of_wor_20"
)
SEEDS = range(3)
#: The quick mode's tasks, with their steps.
QUICK = {"MiniGrid-LavaGapS5-v0": 150, "qbert_10_fs30": 40}


def is_compared(task: Task) -> bool:
    """Whether the variants in `AGENTS` run it."""
    return task.family == "MiniGrid" or task.name.rpartition("_")[0] in TUNING_GAMES.split()


def is_run(task: Task, agent: str) -> bool:
    return agent == OURS or (is_compared(task) and (agent != FITTED or task.family == "Atari"))


def key_of(task: Task, agent: str, seed: int) -> str:
    """With the constants' values, so that a result of other ones is never taken for today's. Their
    names are left out, since renaming one changes no result."""
    constants = hash32(repr(astuple(SearchConstants(**AGENTS[agent]))))
    return f"{task.name} {agent} {constants:08x} {seed}"


def steps_by_run(runner: Runner) -> dict[str, float]:
    return {run: row["steps"] or math.inf for run, row in runner.read().items()}


def median_of(runs: list[float | None]) -> float | None:
    """None until the finished runs decide it. Two of three that never solve a task do."""
    low, high = (median(end if each is None else each for each in runs) for end in (0, math.inf))
    return low if low == high and (None not in runs or low == math.inf) else None


def run(task: Task, agent: str, runner: Runner, memo: Path) -> None:
    done = steps_by_run(runner)
    runs = [done.get(key_of(task, agent, seed)) for seed in SEEDS]
    if median_of(runs) is not None:
        return
    with closing(task.make(memo=memo)) as env:
        while median_of(runs) is None:
            seed = runs.index(None)
            budget = runner.pick(None, QUICK.get(task.name))
            steps, best = steps_to_solve(task, env, seed, AGENTS[agent], budget)
            runs[seed], solved = steps, steps if steps < math.inf else None
            runner.add(key_of(task, agent, seed), steps=solved, **{"return": best})


def medians_of(chosen: list[Task], results: dict[str, float]) -> dict[str, dict[Task, float]]:
    medians = defaultdict(dict)
    for task in chosen:
        for agent in AGENTS:
            steps = median_of([results.get(key_of(task, agent, seed)) for seed in SEEDS])
            if steps is not None:
                medians[agent][task] = steps
        for peer, steps in zip(PEERS, task.published, strict=True):
            medians[peer][task] = steps
    return medians


def figure(medians: dict[str, dict[Task, float]]) -> Figure:
    drawn, axes = panels(1, 2)
    for panel, (family, budget) in zip(axes, BUDGETS.items(), strict=True):
        for name, end in zip((OURS, *PEERS), (budget, 5e6, 5e6, 1e8), strict=True):
            steps = [each for task, each in medians[name].items() if task.family == family]
            steps = [10, *sorted(max(each, 10) for each in steps if each <= end), end]
            style = (
                {"lw": 2.5, "zorder": 3, "label": "torchlbc"} if name == OURS else {"label": name}
            )
            panel.step(steps, [*range(len(steps) - 1), len(steps) - 2], where="post", **style)
        count = sum(task.family == family for task in medians["PPO"])
        panel.set(
            title=f"{family}, {count} tasks", xlabel="steps", xscale="log", ylim=(0, count + 1)
        )
    axes[0].set(ylabel="tasks solved")
    axes[0].legend()
    return drawn


def report(chosen: list[Task], medians: dict[str, dict[Task, float]]) -> list[str]:
    def cell(steps: float | None) -> str:
        return "not run" if steps is None else "never" if steps == math.inf else number(steps)

    blocks = []
    for family, budget in BUDGETS.items():
        own = [task for task in chosen if task.family == family]
        rows = []
        names = [name for name in AGENTS if any(is_run(task, name) for task in own)] + [*PEERS]
        groups = [(name, name, own) for name in names]
        if (compared := list(filter(is_compared, own))) != own:
            groups.insert(1, (f"{OURS}, on the tuning tasks", OURS, compared))
        for label, name, group in groups:
            steps = [medians[name][task] for task in group if task in medians[name]]
            solved = [sum(each < limit for each in steps) for limit in (budget + 1, math.inf)]
            rows.append([label, len(steps), *solved, cell(median(steps) if steps else None)])
        header = ["agent", "tasks run", f"solved in {budget:,} steps", "solved", "median steps"]
        each = [[t.name, *(cell(medians[n].get(t)) for n in names)] for t in own]
        missed = [t.name for t in own if medians[OURS].get(t, math.inf) == math.inf]
        blocks += [f"## {family}", table(header, rows), f"Unsolved: {', '.join(missed) or 'none'}."]
        blocks += [table(["task", *names], each)]
    return blocks


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--shard", default="1/1", metavar="K/N", help="run the Kth of N parts")
    parser.add_argument("--report", action="store_true", help="only write the finished results")
    parser.add_argument("--memo", type=Path, help="default: outputs/atari, for emulated steps")
    arguments = parser.parse_args()
    runner, (part, parts) = runner_for("bridge", arguments), map(int, arguments.shard.split("/"))
    memo = arguments.memo or runner.pick(Path("outputs"), runner.out) / "atari"
    chosen = [task for task in tasks().values() if task.name in QUICK or not runner.quick]
    # The horizons of one game share their memo, so they go to one process.
    groups = list(dict.fromkeys(task.name.rsplit("_", 2)[0] for task in chosen))
    # Each of Skiing's episodes ends with 6,000 idle frames, so it goes last.
    runs = sorted(itertools.product(AGENTS, chosen), key=lambda run: "skiing" in run[1].name)
    for agent, task in runs:
        ours = groups.index(task.name.rsplit("_", 2)[0]) % parts == part - 1
        if ours and not arguments.report and is_run(task, agent):
            run(task, agent, runner, memo)
    medians = medians_of(chosen, steps_by_run(runner))
    save(runner, figure(medians))
    write(
        runner,
        "The median over three seeds of the steps until a greedy episode earns the optimal return. "
        "A third seed is not run where two have failed, since it cannot change the median. "
        "PPO's, DQN's and GORP's figures are those of Laidlaw, Russell and Dragan (NeurIPS 2023; "
        "CC BY 4.0), whose budgets were 5, 5 and 100 million steps. The comparison is not like for "
        "like: PPO and DQN learn Atari from pixels, were evaluated at intervals, and do not assume "
        "determinism; GORP does, and its tuning is not counted.",
        *report(chosen, medians),
    )


if __name__ == "__main__":
    main()
