"""`learner=neural` on other people's simulators: the deployed policy's return on fresh starts.

experiments/simulators.py says how to install them. Each finished run is appended to neural.jsonl,
and a later run goes on from there. Two processes can share the work by naming different tasks.
"""

import time
import warnings
from statistics import median

import numpy as np

from experiments.common import Results, extremes, number, options_from, parser_for, table
from experiments.simulators import simulator
from torchlbc import AssumptionWarning, evaluate_policy, fit, make_agent

_CONTROL_SUITE = 25_000 // 4
#: The steps of each task. The defaults are chosen on these and those of experiments/adaptive.py.
TUNING = dict.fromkeys(
    ("cartpole-swingup", "cup-catch", "reacher-easy", "cheetah-run", "walker-walk"), _CONTROL_SUITE
) | {"Hopper-v5": 10_000, "Pusher-v5": 10_000, "he1": 5000, "LunarLander-v3": 30_000}
_OTHERS = (
    "acrobot-swingup cartpole-balance cartpole-swingup-sparse finger-spin finger-turn-easy "
    "fish-swim hopper-stand pendulum-swingup reacher-hard walker-stand"
)
HELD_OUT = dict.fromkeys(_OTHERS.split(), _CONTROL_SUITE)
HELD_OUT |= {"FetchReachDense": 5000, "CSTR": 5000, "motor": 10_000}
STARTS, SEEDS = 10, range(3)


def measured(name: str, steps: int, starts: int, seed: int) -> dict[str, float]:
    env = simulator(name)
    agent, start = make_agent(env, seed=seed, learner="neural"), time.process_time()
    taken = sum(fit(agent, env, steps=steps).steps)
    milliseconds = 1000 * (time.process_time() - start) / taken
    result = evaluate_policy(agent, env, starts, seed=seed, baselines=True)
    return {"mean": result.mean, "milliseconds": round(milliseconds, 1), **result.baselines}


def report(rows: dict[str, dict], tasks: dict[str, int]) -> str:
    lines = []
    for name, steps in tasks.items():
        if runs := [rows[key] for seed in SEEDS if (key := f"{name} {seed}") in rows]:
            means = [run["mean"] for run in runs]
            others = [
                number(median(run.get(x, np.nan) for run in runs)) for x in ("random", "zero")
            ]
            ours = f"{number(median(means))} ({extremes(means)})"
            lines.append([name, f"{steps:,}", len(runs), ours, *others])
    header = ["task", "steps", "seeds", "return", "random actions", "no input"]
    return table(header, lines).replace("| nan", "|")


def main() -> None:
    parser = parser_for(__doc__)
    every = HELD_OUT | TUNING
    parser.add_argument("--tasks", nargs="*", choices=every, default=every)
    arguments = parser.parse_args()
    options = options_from(arguments)
    results = Results(options.out / "neural.jsonl")
    warnings.simplefilter("ignore", AssumptionWarning)
    tuning = options.pick(TUNING, {"Pendulum-v1": 200})
    for seed in options.pick(SEEDS, [0]):
        for name in options.pick(arguments.tasks, tuning):
            if (run := f"{name} {seed}") not in results.read():
                steps = (HELD_OUT | tuning)[name]
                results.add(run, **measured(name, steps, options.pick(STARTS, 1), seed))
    options.write(
        "neural",
        "The mean return on ten fresh starts: the median and range over seeds. Held-out tasks:",
        report(results.read(), HELD_OUT),
        "Tasks on which the defaults were chosen, with other seeds:",
        report(results.read(), tuning),
    )


if __name__ == "__main__":
    main()
