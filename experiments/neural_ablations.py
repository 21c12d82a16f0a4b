"""What each heuristic of `neural` is worth: the defaults with one turned off, where it should pay.

experiments/simulators.py says how to install the simulators. Each finished run is appended to
neural_ablations.jsonl, and a later run goes on from there.
"""

import warnings
from statistics import median

from experiments.common import Results, extremes, number, options_from, parser_for, table
from experiments.neural import STARTS, measured
from torchlbc import AssumptionWarning

_NO_BONUS = {"optimism": 0.0, "sparse_optimism": 0.0, "sparse_costs": 0.0}
#: For each task its steps, and the constants that turn each heuristic off.
SWITCHES = {
    "cartpole-swingup-sparse": (
        6250,
        {
            "the bonus for the unknown": _NO_BONUS,
            "earned returns as a floor": {"floor_weight": 0.0},
            "surprising steps drawn more often": {"surprising_share": 0.0},
        },
    ),
    "MountainCarContinuous-v0": (
        3000,
        {
            "the bonus for the unknown": _NO_BONUS,
            "a bonus that outweighs the cost of acting": {"sparse_costs": 0.0},
        },
    ),
    "Pendulum-v1": (2000, {"a floor under the units": {"finest_unit": 0.0}}),
    "he1": (
        1500,
        {
            "setting runaway steps aside": {"runaway": 1e30},
            "the linear path": {"linear_misfit": 0.0},
            "late starts": {"recency": 1.0},
        },
    ),
    "walker-walk": (
        5000,
        {
            "real steps in the value's fit": {"anchor_weight": 0.0},
            "λ by the model's error": {"least_trace": 0.95},
            "noise on predicted states": {"noise": 0.0},
        },
    ),
    "cartpole-swingup": (
        3000,
        {"draws that persist": {"persistence": 0.0}, "trials": {"trial_share": 0.0}},
    ),
    "reacher-easy": (
        3000,
        {
            "dropping the reward's inputs": {"input_penalty": 0.0},
            "starts that are moved": {"jitter": 0.0},
        },
    ),
}
SEEDS = range(200, 203)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--tasks", nargs="*", choices=SWITCHES, default=SWITCHES)
    arguments = parser.parse_args()
    options = options_from(arguments)
    results = Results(options.out / "neural_ablations.jsonl")
    warnings.simplefilter("ignore", AssumptionWarning)
    switches = options.pick(SWITCHES, {"Pendulum-v1": (2, {"the bonus": _NO_BONUS})})
    for task in options.pick(arguments.tasks, switches):
        steps, own = switches[task]
        for seed in options.pick(SEEDS, SEEDS[:1]):
            for name, constants in ({"defaults": {}} | own).items():
                if (run := f"{task}/{name}/{seed}") not in results.read():
                    learner, starts = {"kind": "neural"} | constants, options.pick(STARTS, 1)
                    results.add(run, mean=measured(task, steps, starts, seed, learner)["mean"])

    def cell(task: str, name: str) -> str:
        rows = results.read().items()
        means = [row["mean"] for run, row in rows if run.startswith(f"{task}/{name}/")]
        return f"{number(median(means))} ({extremes(means)})" if means else "not run"

    lines = [
        [name, task, f"{steps:,}", cell(task, "defaults"), cell(task, name)]
        for task, (steps, own) in switches.items()
        for name in own
    ]
    options.write(
        "neural_ablations",
        f"The deployed policy's mean return: the median and range over {len(SEEDS)} seeds.",
        table(["heuristic", "task", "steps", "with it", "without"], lines),
    )


if __name__ == "__main__":
    main()
