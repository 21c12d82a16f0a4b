"""How the parameter norms blow up with the horizon, and the regret that goes with it."""

import numpy as np

from experiments.baselines.tuning import candidates, shown, tuned
from experiments.reporter import OURS, band, interval, panels, save, table, write
from experiments.runner import Runner, build, parser_for, runner_for
from torchlbc import fit
from torchlbc.envs import LinearSystem

RADIUS = 1.5
COLOURS = ("C3", "C1", "C5", "C9", "C0")


def deep_sea(horizon: int) -> str:
    dense = "features=dense_one_hot features.condition=1e3"
    return f"env=deep_sea env.size={horizon} episodes={8 * horizon} {dense}"


def linear_system(horizon: int) -> str:
    system = f"env=linear_system env.spectral_radius={RADIUS} agent.reward_noise=0"
    return f"{system} horizon={horizon} episodes=30"


def measure(overrides: str, seed: int) -> tuple[float, float]:
    """The largest log10 ‖θ̄_1‖, and the mean regret relative to the optimum in the last quarter."""
    agent, env, episodes = build(overrides, seed)
    outcomes = []
    fit(agent, env, episodes, callback=outcomes.append)
    late = outcomes[-episodes // 4 :]
    optimum = sum(abs(each.regret + each.total_reward) for each in late)
    norm = max(each.diagnostics.log10_norms(0)[1] for each in outcomes)
    return norm, sum(each.regret for each in late) / optimum


def study(runner: Runner, title: str, task, horizons: list[int], norm_axes, regret_axes) -> str:
    def kept(overrides: str, seed: int) -> list[float]:
        return runner.keep(f"{overrides} {seed}", measure, overrides, seed)

    trial = horizons[len(horizons) // 2]
    settings = {"theorem's σ in float64": "agent.noise=theorem"}
    for name in ("RLSVI", "RLSVI, clipped"):
        grid = candidates(1.0, 0.0, trial)[name]
        settings[name] = tuned(runner, grid, lambda s, seed: kept(f"{task(trial)} {s}", seed)[1])
    settings |= {
        f"{OURS}, flat noise": "agent.noise=flat",
        f"{OURS}, tiered (each tier at σ=1)": "",
    }
    rows = []
    for (name, setting), colour in zip(settings.items(), COLOURS, strict=True):
        found = [[kept(f"{task(h)} {setting}", seed) for h in horizons] for seed in runner.seeds]
        norms, regrets = np.transpose(found, (2, 0, 1))
        band(norm_axes, horizons, norms, name, color=colour)
        band(regret_axes, horizons, regrets, name, color=colour)
        rows.append([name, shown(setting), interval(norms[:, -1]), interval(regrets[:, -1])])
    norm_axes.set(title=title, xlabel="horizon", ylabel=r"largest $\log_{10}\|\bar\theta_1\|$")
    norm_axes.set_yscale("symlog", linthresh=10)
    regret_axes.set(title=title, xlabel="horizon", ylabel="late regret / optimal return")
    header = ["agent", "setting", "largest log10 norm", "late regret / optimum"]
    return f"{title}, at horizon {horizons[-1]}:\n\n{table(header, rows)}"


def main() -> None:
    runner = runner_for("norms", parser_for(__doc__).parse_args())
    figure, axes = panels(2, 2)
    short, long = runner.pick(([2, 3, 4, 6, 9, 12], [3, 5, 10, 20, 40]), ([2, 3], [2, 3]))
    blocks = [
        study(runner, "Deep sea, dense features of condition 1e3", deep_sea, short, *axes[:2]),
        study(runner, "Unstable linear system (not a linear MDP)", linear_system, long, *axes[2:]),
    ]
    systems = [LinearSystem(spectral_radius=RADIUS, instance=seed) for seed in runner.seeds]
    true = [[np.linalg.norm(each.optimal_parameters(h)[0]) for h in long] for each in systems]
    band(axes[2], long, np.log10(true), "true weights of Q*", color="black", linestyle=":")
    save(runner, figure)
    method = "Means and 95% intervals over five seeds. Late regret is that of the last quarter of "
    write(runner, method + "8H episodes of deep sea, and of 30 of the linear system.", *blocks)


if __name__ == "__main__":
    main()
