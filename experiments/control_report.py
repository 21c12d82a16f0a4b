"""The table and figure of `experiments.control`."""

import math
import os
import platform
from collections.abc import Sequence

from experiments.baselines.stable_baselines import PEERS
from experiments.reporter import panels, save, spread, table, write
from experiments.runner import Runner
from experiments.tasks.control import (
    BASELINE_STEPS,
    GREEDY_EPISODES,
    TASKS,
    UNTUNED_STEPS,
    Records,
    Trial,
)

_COLUMNS = ["reached", "steps", "CPU seconds", "ten-episode mean"]


def write_report(
    runner: Runner, presets: Records, untuned: Records, baselines: Records, peers: Records
) -> None:
    seeds = runner.seeds
    ours = {name: presets.trials(name, seeds) for name, task in TASKS.items() if task.target}
    preset_rows = [
        [
            f"`env={name}_grid`",
            TASKS[name].level,
            f"{TASKS[name].target:,}",
            *_cells(name, trials),
        ]
        for name, trials in ours.items()
    ]
    greedy = [trial.greedy for trial in ours["mountain_car"] if trial.greedy is not None]
    peer_rows, baseline_rows = [], []
    for name, (peer, *_) in PEERS.items():
        theirs = peers.trials(name, seeds)
        if len(theirs) < len(seeds):
            peer += f" (only {len(theirs)} of {len(seeds)} seeds run)"
        peer_rows.append([name, peer, *_cells(name, theirs)])
        baseline_rows.append([name, "null-space", "preset", *_cells(name, ours[name])[:3]])
        for label in baselines.labels:
            task, agent, setting = label.split("|")
            if task == name and (trials := baselines.trials(label, seeds)):
                shown = f"`{setting.split()[-1]}`"
                baseline_rows.append([name, agent, shown, *_cells(name, trials)[:3]])
    untuned_rows = [
        [task.id, task.level, *_cells(name, untuned.trials(name, seeds))]
        for name, task in TASKS.items()
    ]
    write(
        runner,
        "# Classic control",
        f"Written by `python -m experiments.control`, with one thread on {platform.machine()} "
        f"({os.cpu_count()} cores). The parts may run as separate processes on one machine, and "
        "times are each process's CPU time. Steps and seconds count until ten training episodes in "
        "a row average the level, where a run stops. Cells give the median and range over seeds "
        f"0 to {seeds[-1]}, with ∞ for a run that missed, whose ten-episode mean is its best. "
        "Settings were chosen on seeds from 100.",
        "## Presets",
        "A run gets twice its target of steps.",
        table(["config", "level", "target steps", *_COLUMNS], preset_rows),
        f"After {GREEDY_EPISODES} episodes, the deployed MountainCar policy's mean return on 100 "
        f"fresh starts is {_spread(greedy)}.",
        "![Training returns of each seed](control.png)",
        "## Stable-Baselines3",
        "DQN has the RL Zoo's MountainCar settings and 120,000 steps; SAC has learning rate 0.001 "
        "and 20,000. Their times are from a separate run.",
        table(["task", "peer", *_COLUMNS], peer_rows),
        "## Baselines on the same features",
        "All share the preset's features, ridge, look-ahead and clipping, and get "
        f"{BASELINE_STEPS:,} steps. Each baseline has the better of two settings on two tuning "
        "seeds. LSVI-UCB is left out on Pendulum, where its bonus has no closed-form maximum.",
        table(["task", "agent", "setting", *_COLUMNS[:3]], baseline_rows),
        "## No preset",
        f"`env=gym env.id=ID features=grid`, for {UNTUNED_STEPS:,} steps. The defaults were "
        "themselves chosen on these tasks, so expect less on a new one.",
        table(["id", "level", *_COLUMNS], untuned_rows),
    )
    figure, axes = panels(2, 2)
    for each, (name, trials) in zip(axes, ours.items(), strict=True):
        level = TASKS[name].level
        for trial in trials:
            end = (trial.reached(level) or len(trial.steps)) + 1
            each.plot(trial.steps[:end], trial.returns[:end], marker="o", markersize=2, lw=1)
        each.axhline(level, color="black", lw=1, linestyle="--")
        each.set(title=TASKS[name].id, xlabel="environment steps", ylabel="training return")
    save(runner, figure)


def _used(task: str, trials: list[Trial], what: str) -> list[float]:
    """Each trial's steps or seconds when it reached the level."""
    ends = [trial.reached(TASKS[task].level) for trial in trials]
    pairs = zip(trials, ends, strict=True)
    return [math.inf if end is None else getattr(trial, what)[end] for trial, end in pairs]


def _cells(task: str, trials: list[Trial]) -> list[str]:
    steps, level = _used(task, trials, "steps"), TASKS[task].level
    reached = f"{sum(map(math.isfinite, steps))} of {len(trials)}"
    if diverged := sum(trial.diverged for trial in trials):
        reached += f", {diverged} diverged"
    best = [
        next((mean for mean in means if mean >= level), max(means))
        for means in (trial.averages() for trial in trials)
        if means
    ]
    return [reached, _spread(steps), _spread(_used(task, trials, "seconds")), _spread(best)]


def _spread(values: Sequence[float]) -> str:
    return spread(values).replace("inf", "∞") if values else "not measured"
