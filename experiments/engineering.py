"""The defaults on engineering tasks, beside the controller that each field would usually use.

experiments/tasks/plants/__init__.py says how to install the simulators.
"""

from statistics import median

from experiments.neural import STARTS, measured
from experiments.reporter import extremes, number, table, write
from experiments.runner import parser_for, runner_for

#: For each task: whether it played a part in choosing the defaults, its steps, and its seeds.
TASKS = {
    "aircraft": ("held out", 4000, range(51, 54)),
    "combustor": ("held out", 4000, range(51, 54)),
    "car": ("held out", 4000, range(51, 54)),
    "pumps": ("held out", 4000, range(51, 54)),
    "crane": ("held out", 4000, range(51, 54)),
    "quadrotor": ("tuned", 4000, range(54, 57)),  # Lower seeds have shaped the defaults.
    "storm": ("tuned", 4000, range(51, 54)),
    "home_battery": ("tuned", 5000, range(51, 56)),
}


def report(rows: dict[str, dict], tasks: dict[str, tuple]) -> list[str]:
    lines = []
    for name, (role, steps, seeds) in tasks.items():
        if runs := [rows[run] for seed in seeds if (run := f"{name} {seed}") in rows]:
            returns = [run["mean"] for run in runs]
            ours = f"{number(median(returns))} ({extremes(returns)})"
            others = (number(median(run[key] for run in runs)) for key in ("halfway", "its mean"))
            ahead = sum(run["mean"] >= run["its mean"] for run in runs)
            lines.append([name, role, f"{steps:,}", ours, *others, f"{ahead} of {len(runs)}"])
    return [
        f"The deployed policy's mean return on {STARTS} fresh starts, with no option set: the "
        "median and range over seeds from 51. *Halfway* is the median after half of the steps. The "
        "controller plays the same starts, and *ahead* counts the seeds that earn no less.",
        table(["task", "role", "steps", "return", "halfway", "controller", "ahead"], lines),
    ]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--tasks", nargs="*", choices=TASKS, default=TASKS)
    arguments = parser.parse_args()
    runner = runner_for("engineering", arguments)
    tasks = runner.pick(TASKS, {"home_battery": ("tuned", 96, [51])})
    for name in runner.pick(arguments.tasks, tasks):
        _, steps, seeds = tasks[name]
        for seed in seeds:
            runner.keep(f"{name} {seed}", measured, name, steps, runner.pick(STARTS, 2), seed)
    write(runner, *report(runner.read(), tasks))


if __name__ == "__main__":
    main()
