"""Classic control with smooth features: the presets' grids, baselines and deep peers."""

import importlib.util
import time
from functools import partial

from experiments.baselines.stable_baselines import PEERS, train_peer
from experiments.control_report import write_report
from experiments.runner import TUNING_SEEDS, Runner, build, parser_for, runner_for
from experiments.tasks.control import (
    BASELINE_STEPS,
    GREEDY_EPISODES,
    TASKS,
    UNTUNED_STEPS,
    Records,
    Trial,
)
from torchlbc import DivergenceError, evaluate_policy, fit

BASELINES = {
    "σ = 0": ["agent.sigma=0"],
    "RLSVI": [f"agent=rlsvi agent.sigma={sigma}" for sigma in (0.1, 1)],
    "LSVI-UCB": [f"agent=lsvi_ucb agent.bonus={bonus}" for bonus in (0.01, 0.1)],
    "ε-greedy": [f"agent=epsilon_greedy agent.epsilon={epsilon}" for epsilon in (0.01, 0.1)],
}
_QUICK = "horizon=3 features.centres=3"
_QUICK_STEPS = 30


def train(runner: Runner, task: str, overrides: str, most_steps: int, seed: int) -> Trial:
    """Train until the level is reached or the steps are spent. The clock includes building."""
    deployed = overrides == "env=mountain_car_grid"
    overrides += runner.pick("", f" {_QUICK}")
    least_episodes = runner.pick(GREEDY_EPISODES, 2) if deployed else 0
    trial, start = Trial(), time.process_time()
    agent, env, _ = build(overrides, seed)

    def unfinished() -> bool:
        spent = trial.steps and trial.steps[-1] >= runner.pick(most_steps, _QUICK_STEPS)
        return not spent and trial.reached(TASKS[task].level) is None

    try:
        while unfinished() or agent.episodes < least_episodes:
            history = fit(agent, env, 1)
            trial.record(history.returns[0], history.steps[0], time.process_time() - start)
    except DivergenceError:
        trial.diverged = True
    if deployed:
        trial.greedy = evaluate_policy(agent, env, runner.pick(100, 2), seed=seed).mean
    return trial


def presets(runner: Runner, records: Records) -> None:
    for name, task in TASKS.items():
        for seed in runner.seeds if task.target else ():
            overrides = f"env={name}_grid"
            records.ensure(name, seed, partial(train, runner, name, overrides, 2 * task.target))


def untuned(runner: Runner, records: Records) -> None:
    for name, task in TASKS.items():
        overrides = f"env=gym env.id={task.id} features=grid"
        for seed in runner.seeds:
            records.ensure(name, seed, partial(train, runner, name, overrides, UNTUNED_STEPS))


def baselines(runner: Runner, records: Records) -> None:
    for task in PEERS:

        def trial(name: str, setting: str, seed: int, task: str = task) -> Trial:
            run = partial(train, runner, task, f"env={task}_grid {setting}", BASELINE_STEPS)
            return records.ensure(f"{task}|{name}|{setting}", seed, run)

        for name, grid in BASELINES.items():
            # Over continuous torque the bonus has no closed-form maximum.
            if (task, name) == ("pendulum", "LSVI-UCB"):
                continue
            best, seeds = grid[0], runner.pick(TUNING_SEEDS, TUNING_SEEDS[:1])
            if len(grid) > 1:
                level = TASKS[task].level
                best = min(
                    grid, key=lambda each: sum(_cost(trial(name, each, s), level) for s in seeds)
                )
            for seed in runner.seeds:
                trial(name, best, seed)


def peers(runner: Runner, records: Records) -> None:
    if importlib.util.find_spec("stable_baselines3") is None:
        print('Skipping the peers: Stable-Baselines3 is not installed (pip install ".[peers]").')
        return
    # Just past the step at which each starts to learn.
    quick_steps = {"mountain_car": 1050, "pendulum": 110}
    for task in reversed(PEERS):
        for seed in runner.seeds:
            most_steps = runner.pick(None, quick_steps[task])
            records.ensure(task, seed, partial(train_peer, task, most_steps=most_steps))


def _cost(trial: Trial, level: float) -> float:
    """The steps to the level; for a miss, the budget and the shortfall of the best average."""
    episode = trial.reached(level)
    if episode is not None:
        return trial.steps[episode]
    return 2 * BASELINE_STEPS + level - max(trial.averages(), default=100 * level)


PARTS = {"presets": presets, "untuned": untuned, "baselines": baselines, "peers": peers}


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument(
        "--part", nargs="*", choices=PARTS, default=PARTS, help="with no name, only write the table"
    )
    arguments = parser.parse_args()
    runner = runner_for("control", arguments)
    for name in arguments.part:
        PARTS[name](runner, Records(runner, name))
    write_report(runner, **{name: Records(runner, name) for name in PARTS})


if __name__ == "__main__":
    main()
