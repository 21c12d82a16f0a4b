"""What each heuristic of `neural` is worth: the defaults with one turned off, where it should pay.

experiments/simulators.py says how to install the simulators. Each finished run is appended to
neural_ablations.jsonl, and a later run goes on from there.
"""

import warnings
from collections.abc import Iterator
from statistics import median

from experiments import neural
from experiments.common import Results, extremes, number, options_from, parser_for, table
from torchlbc import AssumptionWarning

_NO_BONUS = {"bonus_weight": 0.0}
_FOR_RARE_PRIZES = {
    "self-imitation": {"self_imitation_weight": 0.0},
    "prioritised reward batches": {"prioritised_share": 0.0},
}
#: For each task its steps, and the constants that turn each heuristic off.
SWITCHES = {
    "cartpole-swingup-sparse": (6250, {"the elliptical bonus": _NO_BONUS} | _FOR_RARE_PRIZES),
    "cup-catch": (3000, _FOR_RARE_PRIZES),
    "MountainCarContinuous-v0": (3000, {"the elliptical bonus": _NO_BONUS}),
    "he1": (
        1500,
        {"leaving out steps that diverged": {"divergence_ratio": 1e30}},
    ),
}
SEEDS = range(200, 203)
#: Smaller heuristics, whose worth alone is lost in the scatter between a few seeds. They are turned
#: off together, on the budgets and seeds of experiments/neural.py, which has the defaults' returns.
SMALL = {"min_spread": 0.0, "real_weight": 0.0, "noise_correlation": 0.0, "evaluation_share": 0.0}
SMALL |= {"reward_group_lasso": 0.0, "start_noise": 0.0}
TOGETHER = ("Hopper-v5", "walker-walk", "cheetah-run", "reacher-easy", "Pusher-v5", "he1")


def runs_of(task: str) -> Iterator[tuple[str, int, int, dict]]:
    """The name, steps, seed and constants of each."""
    steps, own = SWITCHES.get(task, (0, {}))
    for seed in SEEDS if own else ():
        for name, constants in ({"defaults": {}} | own).items():
            yield name, steps, seed, constants
    for seed in neural.SEEDS if task in TOGETHER else ():
        yield "together", neural.STEPS[task], seed, SMALL


def report(rows: dict[str, dict], defaults: dict[str, dict]) -> list[str]:
    def cell(found: dict[str, dict], prefix: str) -> str:
        means = [row["mean"] for run, row in found.items() if run.startswith(prefix)]
        return f"{number(median(means))} ({extremes(means)})" if means else "not run"

    alone = [
        [name, task, f"{steps:,}", *(cell(rows, f"{task}/{x}/") for x in ("defaults", name))]
        for task, (steps, own) in SWITCHES.items()
        for name in own
    ]
    together = [
        [
            task,
            f"{neural.STEPS[task]:,}",
            cell(defaults, f"{task} "),
            cell(rows, f"{task}/together/"),
        ]
        for task in TOGETHER
    ]
    return [
        f"The deployed policy's mean return: the median and range over {len(SEEDS)} seeds.",
        table(["heuristic", "task", "steps", "with it", "without"], alone),
        f"The small heuristics are {', '.join(f'`{name}`' for name in SMALL)}.",
        table(["task", "steps", "defaults", "no small heuristics"], together),
    ]


def main() -> None:
    parser, tasks = parser_for(__doc__), dict.fromkeys([*SWITCHES, *TOGETHER])
    parser.add_argument("--tasks", nargs="*", choices=tasks, default=tasks)
    arguments = parser.parse_args()
    options = options_from(arguments)
    results = Results(options.out / "neural_ablations.jsonl")
    warnings.simplefilter("ignore", AssumptionWarning)
    brief = [("defaults", 200, 0, {}), ("together", 200, 0, SMALL)]
    for task in options.pick(arguments.tasks, ["Pendulum-v1"]):
        for name, steps, seed, constants in options.pick(runs_of(task), brief):
            if (run := f"{task}/{name}/{seed}") not in results.read():
                sizes = steps, options.pick(neural.STARTS, 1)
                figures = neural.measured(task, *sizes, seed, {"kind": "neural"} | constants)
                results.add(run, mean=figures["mean"])
    defaults = Results(options.out / "neural.jsonl").read()
    options.write("neural_ablations", *report(results.read(), defaults))


if __name__ == "__main__":
    main()
