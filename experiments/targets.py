"""What the presets reach with their defaults: tables, dense features, LQR and the solvers."""

import subprocess
import sys
import tempfile
import time

import numpy as np

from experiments.common import Options, Run, extremes, last_true, parse, run, table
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


def finite_tasks(options: Options) -> str:
    tasks = ["env=taxi", "env=frozen_lake", "env=cliff_walking"]
    tasks += [f"env=deep_sea env.size={size}" for size in (10, 50, 100)]
    tasks += ["env=deep_sea features=dense_one_hot features.condition=1e3"]
    small = "env=deep_sea env.size=3 episodes=40 oracle/regression="
    tasks += [small + "constrained", small + "random_walk"]
    rows, taxi = [], []
    for task in options.pick(tasks, ["env=taxi episodes=5", tasks[-2]]):
        runs = [run(task, seed) for seed in options.seeds]
        taxi += [mean_over_taxi_starts(each) for each in runs if "taxi" in task]
        last, totals = (
            [each.last_with_regret for each in runs],
            [each.regrets.sum() for each in runs],
        )
        seconds = f"{command_seconds(task, 0):.1f}"
        rows.append(
            [f"`{task}`", runs[0].agent.episodes, extremes(last), extremes(totals), seconds]
        )
    header = ["overrides", "episodes", "last with regret", "total regret", "command, seed 0 (s)"]
    return f"{table(header, rows)}\n\nGreedy Taxi return over all 300 starts: {extremes(taxi)}."


def lqr(options: Options) -> str:
    cases = [
        ("env=lqr", 1e-6),
        ("env=lqr env.state_dim=12 env.action_dim=4", 1e-6),
        ("env=double_integrator", 1e-6),
        ("env=cart_pole_lqr", 1e-6),
        ("env=lqr oracle/argmax=gradient episodes=12", 1e-3),
        ("env=lqr env.cost_noise=0.1", 1e-2),
    ]
    rows = []
    for task, tolerance in options.pick(cases, cases[:1]):
        runs = [run(task, seed) for seed in options.pick(range(10), range(2))]
        gaps = np.array([each.regrets / -optimal_returns(each) for each in runs])
        settled = [last_true(~(np.abs(each) <= tolerance)) + 1 for each in gaps]
        worst = f"{np.abs(gaps[:, 9:]).max():.1e}"
        rows.append([f"`{task}`", runs[0].agent.features.dim, tolerance, extremes(settled), worst])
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
    chosen = parse(__doc__)
    chosen.write(
        "targets",
        "Smallest to largest over seeds 0 to 4. Times are wall clock, start-up included.",
        finite_tasks(chosen),
        "Each training episode's cost above the optimum from its start, relative to that optimum. "
        "Seeds 0 to 9, each with its own random system.",
        lqr(chosen),
    )
