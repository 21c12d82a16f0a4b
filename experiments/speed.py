"""The speed benchmark. Every figure is a ratio of two CPU times or sizes from this one run."""

import gc
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch.profiler import ProfilerActivity, profile

from experiments.reporter import interval, table, write
from experiments.runner import Runner, build, learned_episode, parser_for, run, runner_for
from torchlbc import Agent, fit

RLBERRY = "rlberry's LSVI-UCB / %s, %d episodes of deep sea N=10"


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return float(np.median(times))


def against_rlberry(runner: Runner, python: str) -> list[list[str]]:
    episodes = runner.pick(200, 5)
    command = [python, Path(__file__).parent / "baselines" / "rlberry_lsvi.py", "10", str(episodes)]
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    peer = float(subprocess.check_output(command, env=one_thread, text=True).split()[-1])
    rows = [["rlberry's LSVI-UCB, CPU seconds", f"{peer:.1f}"]]
    for name, agent in (("ours", "null_space"), ("our LSVI-UCB", "lsvi_ucb")):
        task = f"env=deep_sea env.size=10 episodes={episodes} agent={agent}"
        rows.append(
            [
                RLBERRY % (name, episodes),
                interval(peer / run(task, s).seconds for s in runner.seeds),
            ]
        )
    return rows


def refit(table: torch.Tensor, data: np.ndarray, horizon: int, merged: torch.Tensor | None) -> None:
    """One plan by least squares on every transition (state, action, next state) so far.

    It maximises over actions at each transition's next state. Given the table as `merged`
    (d, S·A), which is how our agent holds it, it does so once at equal ones.
    """
    states, actions, following = torch.from_numpy(data).T
    rows = table[states, actions]
    factor = torch.linalg.cholesky(rows.T @ rows + 1e-9 * torch.eye(rows.shape[1]))
    weights = torch.ones(rows.shape[1], 1, dtype=torch.float64)
    for _ in range(horizon):
        if merged is not None:
            targets = (weights.T @ merged).view(len(table), -1, 1).amax(dim=1)[following]
        else:
            targets = torch.stack(
                [(table[state] @ weights).amax(dim=0) for state in following.tolist()]
            )
        weights = torch.cholesky_solve(rows.T @ targets, factor)


def bare_products(agent: Agent, table: torch.Tensor) -> Callable[[], None]:
    """For each layer: Q of every action at the distinct next states, and the anchors' solve."""
    memory = agent.learner.memories[0]
    block = table[: len(memory.successors()[0].codes)].flatten(0, 1).T.contiguous()
    weights, dual = torch.ones(len(block), 1, dtype=torch.float64), memory.span.dual

    def products() -> None:
        for _ in range(agent.horizon - 1):
            weights.T @ block
            dual @ weights[: dual.shape[1]]

    return products


def dense(runner: Runner) -> list[list[str]]:
    sizes = runner.pick("env.dim=128 env.actions=1000 env.states=16", "env.dim=12 env.actions=20")
    episodes, ratios = runner.pick(2000, 5), []
    for seed in runner.seeds:
        agent, env, _ = build(f"env=latent horizon=20 {sizes}", seed)
        data = []
        for _ in range(episodes):
            episode = learned_episode(agent, env)
            data += zip(
                episode.observations, episode.env_actions, episode.observations[1:], strict=False
            )
        table, data = agent.features.table, np.array(data)
        ours = seconds(lambda: fit(agent, env, 1), 21)  # noqa: B023
        layouts = (None, table.flatten(0, 1).T.contiguous())
        others = [lambda m=merged: refit(table, data, 20, m) for merged in layouts]  # noqa: B023
        bare = seconds(bare_products(agent, table), 21)
        ratios.append([seconds(others[0]) / ours, seconds(others[1], 3) / ours, ours / bare])
    labels = [
        "refitting on all data / a dense episode",
        "the same, if the refit also merges equal next states",
        "a dense episode / the bare products of its plan",
    ]
    return [
        [label, interval(each)] for label, each in zip(labels, np.transpose(ratios), strict=True)
    ]


def settled_cost(overrides: str, seed: int) -> tuple[float, float]:
    """An episode's CPU seconds once the span is full, and the most tensor bytes ever alive."""
    gc.collect()  # An earlier agent that was freed during the trace would count against this one.
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as trace:
        agent, env, episodes = build(overrides, seed)
        fit(agent, env, episodes)
    events = [each for each in trace.profiler.kineto_results.events() if each.name() == "[memory]"]
    changes = [each.nbytes() for each in sorted(events, key=lambda each: each.start_ns())]
    fit(agent, env, 20)
    return seconds(lambda: fit(agent, env, 1), 15), float(np.cumsum(changes).max())


def settled_costs(tasks: list[str], seed: int) -> list[tuple[float, float]]:
    return [settled_cost(task, seed) for task in tasks]


def doubling(runner: Runner) -> list[list[str]]:
    rows = []
    for key, default in (("horizon", 12), ("env.actions", 200)):
        sizes = [default * factor for factor in runner.pick((1, 2, 5, 10), (1, 2))]
        tasks = [f"env=latent episodes=6 {key}={size}" for size in sizes]
        costs = np.array(
            [runner.keep(f"{key} {seed}", settled_costs, tasks, seed) for seed in runner.seeds]
        )
        for at in range(0, len(sizes), 2):
            times, memory = (costs[:, at + 1] / costs[:, at]).T
            label = f"`{key}` {sizes[at + 1]} / {sizes[at]}: time; peak tensor memory"
            rows.append([label, f"{interval(times)}; {interval(memory)}"])
    return rows


def help_time() -> list[list[str]]:
    def wall(*arguments: str) -> float:
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        return time.perf_counter() - start

    ratio = wall("-m", "torchlbc.train", "--help") / wall("-c", "import torch")
    return [["`--help` / `import torch`, wall clock", f"{ratio:.2f}"]]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument(
        "--rlberry", metavar="PYTHON", help="an interpreter with rlberry-scool 0.7.3"
    )
    arguments = parser.parse_args()
    runner = runner_for("speed", arguments)
    # The two times of a ratio must come from one run, so each part is kept whole.
    rows = [[RLBERRY % ("ours", 200), "not measured: give --rlberry PYTHON"]]
    if arguments.rlberry or "rlberry" in runner.read():
        rows = runner.keep("rlberry", against_rlberry, runner, arguments.rlberry)
    rows += runner.keep("dense", dense, runner) + doubling(runner) + runner.keep("help", help_time)
    write(
        runner,
        "One thread; means and 95% intervals over five seeds. The dense episode is number 2,000 of "
        "the latent task with d=128, H=20, 1,000 actions and 16 states. Its rewards are noisy, so "
        "every episode plans afresh, and its time includes acting and learning.",
        table(["measure", "value"], rows),
    )


if __name__ == "__main__":
    main()
