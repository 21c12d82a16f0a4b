"""What each heuristic of `neural` is worth: the large ones alone, and the small ones in a design.

A small heuristic's effect is lost in the scatter between a few seeds. So the runs of a task turn
them off by the rows of a Hadamard matrix (Plackett and Burman, 1946), and each run counts for all.
experiments/tasks/simulators.py says how to install the simulators.
"""

import itertools
import math
from collections.abc import Iterator
from contextlib import ExitStack
from statistics import fmean, median
from typing import Any
from unittest import mock

from scipy.linalg import hadamard

from experiments import neural
from experiments.reporter import extremes, number, table, write
from experiments.runner import parser_for, runner_for
from torchlbc.learners.neural.replay import Replay
from torchlbc.learners.neural.training import Trainer

SEEDS = range(200, 203)
_PACKAGE = "torchlbc.learners.neural"
#: What turns a heuristic off: new values for hyperparameters, or for what a dotted path names.
Switch = dict[str, Any]


def _always_falling(trainer: Trainer, replay: Replay) -> float:
    return 1 / math.sqrt(1 + replay.size / trainer.constants.lr_decay_steps)


# AdamW gets a third of SOAP's learning rates, which is nearer to its usual ones.
_ADAM: Switch = {"torchlbc.support.soap._MAX_SIDE": 0}
_ADAM |= {"model_lr": 5e-3, "critic_lr": 5e-3, "actor_lr": 2.7e-3}
#: For each task, its steps and the heuristics that are turned off there one at a time.
LARGE: dict[str, tuple[int, dict[str, Switch]]] = {
    "quadrotor": (
        3000,
        {
            "value gradients": {"value_gradient_weight": 0.0},
            "SOAP in place of AdamW": _ADAM,
            "continuing rollouts": {
                f"{_PACKAGE}.imagination.Imagination.continued": lambda self, ended, fresh: fresh
            },
        },
    ),
    "he1": (1500, {"leaving out steps that diverged": {"divergence_ratio": 1e30}}),
    "cheetah-run": (
        6250,
        {
            "telling rough dynamics from smooth ones": {
                f"{_PACKAGE}.training._SMOOTH_ERROR": math.inf
            }
        },
    ),
    "Hopper-v5": (
        25_000,
        {
            "constant learning rates on rough dynamics": {
                f"{_PACKAGE}.training.Trainer._lr_factor": _always_falling
            }
        },
    ),
    "cup-catch": (3000, {"self-imitation": {"self_imitation_weight": 0.0}}),
}
SMALL: dict[str, Switch] = {
    "the least-squares last layer": {f"{_PACKAGE}.model_training._HIDDEN_RIDGE": 1e12},
    "Fourier features for the reward": {f"{_PACKAGE}.model._FREQUENCY": 0.0},
    "the reward's group lasso": {"reward_group_lasso": 0.0},
    "the doubled termination logit": {f"{_PACKAGE}.model._TERMINATION_SHARPNESS": 1.0},
    "a finer spread near the centre": {"min_spread": 1.0},
    "scaling actions to the best episodes'": {"action_deviations": 1e6},
    "the symlog's centre at good rewards": {f"{_PACKAGE}.model_training._REWARD_QUANTILE": 0.5},
    "noise on start states": {"start_noise": 0.0},
    "TD targets of real steps": {"real_weight": 0.0},
    "the rising discount": {f"{_PACKAGE}.training.Trainer._discount": lambda *_: 1.0},
    "correlated action noise": {"noise_correlation": 0.0},
    "falling learning rates": {"lr_decay_steps": 10**9},
}
#: The steps of the tasks on which the small heuristics are tried.
DESIGN_TASKS = {"quadrotor": 3000, "home_battery": 2500, "he1": 1500, "heater": 750}
DESIGN_TASKS |= {"Reacher-v5": 2000, "cheetah-run": 4000, "Hopper-v5": 5000, "reacher-easy": 4000}
DESIGN_TASKS |= {"MountainCarContinuous-v0": 3000, "LunarLander-v3": 6000, "cup-catch": 3000}
DESIGN_RUNS = 16


def turned_off(task: str, run: int) -> list[str]:
    """Return the small heuristics that a run of the design goes without.

    Each is off in half of the runs, and each pair in a quarter. The tasks take different columns,
    so that an interaction is not mistaken for the same heuristic on all of them.
    """
    signs = hadamard(DESIGN_RUNS)[run, 1:].tolist()
    shift = 2 * list(DESIGN_TASKS).index(task) % len(signs)
    rotated = signs[shift:] + signs[:shift]
    return [name for name, sign in zip(SMALL, rotated, strict=False) if sign < 0]


def runs_of(task: str) -> Iterator[tuple[str, int, int, Switch, list[str]]]:
    """Yield each run's name, steps, seed and switch, and the small heuristics that are off."""
    steps, switches = LARGE.get(task, (0, {}))
    for seed in SEEDS if switches else ():
        for name, switch in ({"defaults": {}} | switches).items():
            yield name, steps, seed, switch, []
    for run in range(DESIGN_RUNS) if task in DESIGN_TASKS else ():
        off = turned_off(task, run)
        switch = {key: value for name in off for key, value in SMALL[name].items()}
        yield "design", DESIGN_TASKS[task], SEEDS[0] + run, switch, off


def measured(task: str, steps: int, starts: int, seed: int, switch: Switch) -> float:
    """Return the deployed policy's mean return after training under a switch."""
    learner = {"kind": "neural"}
    with ExitStack() as patches:
        for name, value in switch.items():
            if "." in name:
                patches.enter_context(mock.patch(name, value))
            else:
                learner[name] = value
        return neural.measured(task, steps, starts, seed, learner)["mean"]


def cell(rows: dict[str, dict], task: str, name: str) -> str:
    means = [row["mean"] for run, row in rows.items() if run.startswith(f"{task}/{name}/")]
    return f"{number(median(means))} ({extremes(means)})" if means else "not run"


def chance_of_gain(rows: dict[str, dict], task: str, name: str) -> float:
    """Return the share of pairs of runs, one with a small heuristic and one without, that it wins.

    This is the probability of improvement (Agarwal et al., 2021). It is NaN if there is no pair.
    """
    runs = [row for run, row in rows.items() if run.startswith(f"{task}/design/")]
    with_it = [row["mean"] for row in runs if name not in row["off"]]
    without = [row["mean"] for row in runs if name in row["off"]]
    wins = [(a > b) + (a == b) / 2 for a, b in itertools.product(with_it, without)]
    return fmean(wins) if wins else math.nan


def report(rows: dict[str, dict]) -> list[str]:
    large = [
        [name, task, f"{steps:,}", cell(rows, task, "defaults"), cell(rows, task, name)]
        for task, (steps, switches) in LARGE.items()
        for name in switches
    ]
    small = []
    for name in SMALL:
        chances = [chance_of_gain(rows, task, name) for task in DESIGN_TASKS]
        small.append([name, *(f"{each:.2f}" for each in (*chances, fmean(chances)))])
    tasks = [f"{task}, {steps:,}" for task, steps in DESIGN_TASKS.items()]
    return [
        f"The deployed policy's mean return: the median and range over {len(SEEDS)} seeds.",
        table(["heuristic", "task", "steps", "with it", "without"], large),
        f"Each task below has {DESIGN_RUNS} runs of the given steps, and each heuristic is off in "
        "half of them. A cell is the probability that a run with it beats a run without it. "
        "Chance alone gives 0.50, with a standard deviation of 0.15 on one task and 0.045 in the "
        "mean.",
        table(["heuristic", *tasks, "mean"], small),
    ]


def main() -> None:
    parser, tasks = parser_for(__doc__), dict.fromkeys([*LARGE, *DESIGN_TASKS])
    parser.add_argument("--tasks", nargs="*", choices=tasks, default=tasks)
    arguments = parser.parse_args()
    runner = runner_for("neural_ablations", arguments)
    brief = [("SOAP in place of AdamW", 100, 0, _ADAM, [])]
    for task in runner.pick(arguments.tasks, ["heater"]):
        for name, steps, seed, switch, off in runner.pick(runs_of(task), brief):
            if (run := f"{task}/{name}/{seed}") not in runner.read():
                starts = runner.pick(neural.STARTS, 1)
                runner.add(run, mean=measured(task, steps, starts, seed, switch), off=off)
    write(runner, *report(runner.read()))


if __name__ == "__main__":
    main()
