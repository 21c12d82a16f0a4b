"""Episodes to solve bsuite's own deep sea, against its size N."""

import logging

import numpy as np
from bsuite.environments.deep_sea import DeepSea

from experiments.baselines.tuning import COLOURS, candidates, shown, tuned
from experiments.reporter import OURS, band, exponents, interval, panels, save, table, write
from experiments.runner import build, last_true, parser_for, runner_for
from experiments.tasks.bsuite_env import BsuiteEnv
from torchlbc import fit

EPISODES_PER_SIZE = 8
CRITERIA = ("last episode with regret", "episodes until bsuite calls it solved")


def solve(setting: str, size: int, seed: int) -> tuple[float, float]:
    """The episode by each criterion; infinite if that has not come within the budget."""
    env = BsuiteEnv(DeepSea(size, seed=seed, mapping_seed=seed))
    agent, *_ = build(f"env=deep_sea horizon={size} features=tabular {setting}", seed, env)
    returns, left_the_diagonal = [], []
    for _ in range(EPISODES_PER_SIZE * size):
        returns += fit(agent, env, 1).returns
        left_the_diagonal.append(env.task.bsuite_info()["total_bad_episodes"])
    last = last_true(np.array(returns) < 0.99 - 1e-9)
    passed = np.flatnonzero(left_the_diagonal / np.arange(1, len(returns) + 1) < 0.9)
    # Settled means N clean episodes in a row at the end.
    return last if last <= len(returns) - size else np.inf, passed[0] + 1 if len(passed) else np.inf


def main() -> None:
    runner = runner_for("deep_sea", parser_for(__doc__).parse_args())
    logging.getLogger("absl").setLevel(logging.ERROR)
    shared = runner.pick([10, 20, 30, 50, 100], [4, 6])
    sweep = sorted({*shared, *runner.pick(range(10, 51, 2), [])})
    trial_size = runner.pick(16, 4)
    cap = EPISODES_PER_SIZE * trial_size
    figure, axes = panels(1, 2)
    rows, slope = [], ""

    def solved_at(setting: str, size: int, seed: int) -> list[float]:
        return runner.keep(f"{setting}/{size}/{seed}", solve, setting, size, seed)

    for name, settings in candidates(1.0, 0.0, trial_size).items():
        setting = tuned(
            runner, settings, lambda s, seed: np.minimum(solved_at(s, trial_size, seed), cap).sum()
        )
        found = {}
        for size in sweep if name == OURS else shared:
            found[size] = np.array([solved_at(setting, size, seed) for seed in runner.seeds])
            if np.isinf(found[size]).all():
                break
        for index, (criterion, panel) in enumerate(zip(CRITERIA, axes, strict=True)):
            solved = {
                n: each[:, index] for n, each in found.items() if np.isfinite(each[:, index]).all()
            }
            if solved:
                band(
                    panel,
                    list(solved),
                    np.transpose(list(solved.values())),
                    name,
                    color=COLOURS[name],
                )
            else:
                panel.plot([], [], color=COLOURS[name], label=f"{name} (no size solved)")
            if name == OURS and index == 0 and len(solved) > 1:
                slope = interval(exponents(list(solved), np.transpose(list(solved.values()))))
            cells = [cell(found[size][:, index]) if size in found else "not run" for size in shared]
            rows.append((index, [name, shown(setting), *cells]))
            panel.set(xlabel="size N (one policy in $2^N$ finds the reward)", ylabel=criterion)
    save(runner, figure)
    header = ["agent", "setting", *(f"N={size}" for size in shared)]
    blocks = [
        f"{criterion.capitalize()}:\n\n{table(header, [row for i, row in rows if i == index])}"
        for index, criterion in enumerate(CRITERIA)
    ]
    write(
        runner,
        f"Means and 95% intervals over five seeds, with a budget of {EPISODES_PER_SIZE}N episodes. "
        f"Each agent was tuned at N={trial_size}. Ours also ran bsuite's whole sweep, "
        f"N=10, 12, …, 50, and its last episode with regret grows like N to the power {slope}.",
        *blocks,
    )


def cell(episodes: np.ndarray) -> str:
    solved = np.isfinite(episodes)
    return interval(episodes) if solved.all() else f"{solved.sum()} of {len(solved)} seeds"


if __name__ == "__main__":
    main()
