"""What the presets reach with their defaults: tables, dense features, LQR and the solvers."""

import subprocess
import sys
import tempfile
import time

import numpy as np

from experiments.reporter import extremes, table, write
from experiments.runner import Run, Runner, last_true, parser_for, run, runner_for
from torchlbc.experience.rollout import ENVIRONMENT_STREAM, episode_seed


def command_seconds(overrides: str, seed: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        arguments = [*overrides.split(), f"seed={seed}", f"hydra.run.dir={folder}"]
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "torchlbc.train", *arguments], check=True, capture_output=True
        )
        return time.perf_counter() - start


def mean_over_taxi_starts(finished: Run) -> float:
    taxi, returns = finished.env.unwrapped, []
    for state in np.flatnonzero(taxi.initial_state_distrib):
        returns.append(0)
        for step in range(finished.agent.horizon):
            action = finished.agent.act(state, step, taxi.action_mask(state))
            ((_, state, reward, done),) = taxi.P[state][action]
            returns[-1] += reward
            if done:
                break
    return float(np.mean(returns))


def finite_run(task: str, seed: int) -> dict:
    finished = run(task, seed)
    figures = {"last": finished.last_with_regret, "total": finished.regrets.sum()}
    if "taxi" in task:
        figures["taxi"] = mean_over_taxi_starts(finished)
    return figures | {"episodes": finished.agent.episodes}


def lqr_run(task: str, seed: int) -> dict:
    finished = run(task, seed)
    return {"gaps": finished.regrets / -optimal_returns(finished), "d": finished.agent.features.dim}


def finite_tasks(runner: Runner) -> str:
    tasks = ["env=taxi", "env=frozen_lake", "env=cliff_walking"]
    tasks += [f"env=deep_sea env.size={size}" for size in (10, 50, 100)]
    tasks += ["env=deep_sea features=dense_one_hot features.condition=1e3"]
    small = "env=deep_sea env.size=3 episodes=40 oracle/regression="
    tasks += [small + "constrained", small + "random_walk"]
    rows, taxi = [], []
    for task in runner.pick(tasks, ["env=taxi episodes=5", tasks[-2]]):
        runs = [runner.keep(f"{task} {seed}", finite_run, task, seed) for seed in runner.seeds]
        taxi += [each["taxi"] for each in runs if "taxi" in each]
        last, totals = (extremes(each[key] for each in runs) for key in ("last", "total"))
        seconds = runner.keep(f"{task} command", command_seconds, task, 0)
        rows.append([f"`{task}`", runs[0]["episodes"], last, totals, f"{seconds:.1f}"])
    header = ["overrides", "episodes", "last with regret", "total regret", "command, seed 0 (s)"]
    return f"{table(header, rows)}\n\nGreedy Taxi return over all 300 starts: {extremes(taxi)}."


def lqr(runner: Runner) -> str:
    cases = [
        ("env=lqr", 1e-6),
        ("env=lqr env.state_dim=12 env.action_dim=4", 1e-6),
        ("env=double_integrator", 1e-6),
        ("env=cart_pole_lqr", 1e-6),
        ("env=lqr oracle/argmax=gradient episodes=12", 1e-3),
        ("env=lqr env.cost_noise=0.1", 1e-2),
    ]
    rows = []
    for task, tolerance in runner.pick(cases, cases[:1]):
        runs = [
            runner.keep(f"{task} {seed}", lqr_run, task, seed) for seed in range(runner.pick(10, 2))
        ]
        gaps = np.array([each["gaps"] for each in runs])
        settled = [last_true(~(np.abs(each) <= tolerance)) + 1 for each in gaps]
        worst = f"{np.abs(gaps[:, 9:]).max():.1e}"
        rows.append([f"`{task}`", runs[0]["d"], tolerance, extremes(settled), worst])
    return table(
        ["overrides", "d", "tolerance", "within it from episode", "worst gap from episode 10"], rows
    )


def optimal_returns(finished: Run) -> np.ndarray:
    """V* of each episode's start, found by resetting with that episode's seed."""
    agent, env = finished.agent, finished.env
    seeds = (
        episode_seed(agent.recipe.seed, ENVIRONMENT_STREAM, each) for each in range(agent.episodes)
    )
    return np.array([env.optimal_value(env.reset(seed=seed)[0], agent.horizon) for seed in seeds])


if __name__ == "__main__":
    runner = runner_for("targets", parser_for(__doc__).parse_args())
    write(
        runner,
        "Smallest to largest over seeds 0 to 4. Times are wall clock, start-up included.",
        finite_tasks(runner),
        "Each training episode's cost above the optimum from its start, relative to that optimum. "
        "Seeds 0 to 9, each with its own random system.",
        lqr(runner),
    )
