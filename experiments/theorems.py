"""How regret scales with each quantity in the theorems, on the latent-state task."""

import numpy as np
import torch

from experiments.reporter import band, exponents, interval, panels, save, table, write
from experiments.runner import Runner, parser_for, regrets_of, run, runner_for
from torchlbc.oracles import RegressionOracle


class InexactOracle(RegressionOracle):
    """Misses each least-squares value fit by a loss of exactly ε₁², in a random direction."""

    def __init__(self, error: float) -> None:
        super().__init__()
        self.error, self.generator = error, torch.Generator().manual_seed(0)

    def fit_values(self, data, targets, bound):
        miss = torch.randn(targets.shape, generator=self.generator, dtype=torch.float64)
        return data.solve(targets + self.error * torch.nn.functional.normalize(miss, dim=0))

    def fit_rewards(self, data, targets, bound):
        return data.solve(targets)


def against_time(runner: Runner, axes) -> list[list[str]]:
    episodes = runner.pick(3000, 20)
    times = np.unique(np.geomspace(1, episodes, 60).astype(int))
    fitted, rows = times >= episodes // 10, []
    for noise in (0, 0.1, 1.0):
        task = f"env=latent horizon=6 env.reward_noise={noise}"
        task += f" episodes={episodes} agent.reward_noise={'auto' if noise else 0}"
        totals = np.array(
            [regrets_of(runner, task, seed).cumsum()[times - 1] for seed in runner.seeds]
        )
        band(axes, times, totals, f"reward noise {noise}")
        slopes = interval(exponents(times[fitted], totals[:, fitted]).round(6) + 0.0)
        label = f"T (reward noise {noise}, H=6)"
        rows.append([label, f"{episodes // 10} to {episodes}", slopes, interval(totals[:, -1])])
    axes.set(xscale="log", yscale="log", xlabel="episodes T", ylabel="total regret")
    return rows


def against(runner: Runner, axes, label: str, values: list[float], regret) -> list[str]:
    """One quantity's panel and table row. All panels span at least a decade of regret."""
    values = runner.pick(values, values[:2])
    totals = np.array([[regret(value, seed) for value in values] for seed in runner.seeds])
    band(axes, values, totals, color="black")
    axes.set(xscale="log", yscale="log", xlabel=label, ylabel="total regret")
    axes.set_xticks(values, map(str, values))
    axes.set_ylim(min(axes.get_ylim()[0], 10), max(axes.get_ylim()[1], 200))
    slopes = interval(exponents(values, totals))
    ends = f"{interval(totals[:, 0])} → {interval(totals[:, -1])}"
    return [label, f"{values[0]} to {values[-1]}", slopes, ends]


def exploring_episodes(task: str, seed: int) -> int:
    return run(task, seed).agent.out_of_span_episodes


def out_of_span(runner: Runner, axes) -> str:
    sizes = runner.pick([(d, h) for d in (12, 24, 48) for h in (3, 6, 12)], [(10, 2), (12, 3)])
    bounds, shares = np.prod(sizes, axis=1), {}
    for label, shared in (("per-layer data", False), ("shared data", True)):
        task = f"env=latent env.reward_noise=0 agent.reward_noise=0 agent.share_layers={shared}"
        tasks = [f"{task} env.dim={d} horizon={h} episodes={3 * d}" for d, h in sizes]
        counts = np.array(
            [
                [runner.keep(f"{t} {s}", exploring_episodes, t, s) for t in tasks]
                for s in runner.seeds
            ]
        )
        axes.plot(
            np.tile(bounds, len(counts)),
            counts.ravel(),
            ".",
            color="C4" if shared else "C3",
            label=label,
        )
        shares[label] = f"{(counts / bounds).max():.2f}·dH with {label}"
    axes.plot(sorted(bounds), sorted(bounds), "k:", label="the bound dH")
    axes.set(xscale="log", yscale="log", xlabel="dH", ylabel="out-of-span episodes")
    return f"Out-of-span episodes were at most {' and '.join(shares.values())}."


def main() -> None:
    runner = runner_for("theorems", parser_for(__doc__).parse_args())
    figure, axes = panels(2, 4)
    episodes = runner.pick(300, 5)
    noisy = f"env=latent episodes={episodes}"
    exact = f"{noisy} env.reward_noise=0 agent.reward_noise=0"

    replay, errors = f"{exact} agent.memory=replay", [0.001, 0.01, 0.03, 0.1, 0.3]

    def varying(task: str, key: str):
        return lambda value, seed: regrets_of(runner, f"{task} {key}={value}", seed).sum()

    def with_oracle_error(error: float, seed: int) -> float:
        oracle = "oracle.regression.module"
        own = f"{oracle}._target_=experiments.theorems.InexactOracle +{oracle}.error={error}"
        return regrets_of(runner, f"{exact} agent.noise=flat {own}", seed).sum()

    studies = [
        ("dimension d", [12, 24, 48, 96], varying(noisy, "env.dim")),
        ("horizon H", [3, 6, 12, 24], varying(noisy, "horizon")),
        ("number of actions", [20, 200, 2000, 10000], varying(noisy, "env.actions")),
        ("Bellman error ε_B, exact memory", errors, varying(exact, "env.bellman_error")),
        ("Bellman error ε_B, replay", errors, varying(replay, "env.bellman_error")),
        ("oracle error ε₁", [0.001, 0.01, 0.03, 0.1, 0.3, 1], with_oracle_error),
    ]
    rows = against_time(runner, axes[0])
    rows += [
        against(runner, panel, *study) for panel, study in zip(axes[1:], studies, strict=False)
    ]
    spans = out_of_span(runner, axes[7])
    for each in axes:
        each.minorticks_off()
    save(runner, figure)
    write(
        runner,
        "Slopes of log total regret against the log of each quantity: means and 95% intervals, "
        f"five seeds. Unless varied, d=16, H=12, with 200 actions and {episodes} episodes, and "
        "the reward noise is 0.1 (0 for the two errors).",
        table(["quantity", "range", "exponent", "total regret"], rows),
        spans,
    )


if __name__ == "__main__":
    main()
