"""The defaults on other people's simulators: the deployed policy's return on fresh starts.

experiments/tasks/simulators.py says how to install them. Two processes can share the work by naming
different tasks.
"""

from statistics import fmean, median

from experiments.reporter import extremes, number, table, write
from experiments.runner import parser_for, runner_for
from experiments.tasks.simulators import FRAMES_PER_STEP, judged, reference, simulator
from torchlbc import fit, make_agent
from torchlbc.experience.rollout import EVALUATION_STREAM, episode_seed

#: DeepMind Control tasks, with BRO's published mean return after 25,000 frames.
TUNING_SUITE = {
    "cartpole-swingup": 848,
    "cheetah-run": 228,
    "cup-catch": 702,
    "reacher-easy": 711,
    "walker-walk": 747,
}
HELD_OUT_SUITE = {
    "acrobot-swingup": 19,
    "cartpole-balance": 995,
    "cartpole-swingup-sparse": 73,
    "finger-spin": 696,
    "finger-turn-easy": 275,
    "fish-swim": 81,
    "hopper-stand": 3,
    "pendulum-swingup": 649,
    "reacher-hard": 368,
    "walker-stand": 887,
}
SUITE = HELD_OUT_SUITE | TUNING_SUITE
#: The steps of the others. The defaults were also chosen on the tasks of experiments/adaptive.py.
TUNING = {"he1": 5000, "Pusher-v5": 10_000, "Hopper-v5": 25_000, "LunarLander-v3": 30_000}
HELD_OUT = {"FetchReachDense": 5000, "CSTR": 5000, "motor": 10_000}
HELD_OUT |= {"Walker2d-v5": 25_000, "HalfCheetah-v5": 25_000}
STEPS = HELD_OUT | TUNING | dict.fromkeys(SUITE, 25_000 // FRAMES_PER_STEP)
# Lower seeds showed faults that have shaped the defaults.
STARTS, SEEDS = 10, range(31, 34)


def measured(name: str, steps: int, starts: int, seed: int, learner: dict | str = "auto") -> dict:
    env = simulator(name)
    agent = make_agent(env, seed=seed, learner=learner)
    trial = (agent.horizon, [episode_seed(seed, EVALUATION_STREAM, at) for at in range(starts)])
    taken = sum(fit(agent, env, steps=steps // 2).steps)
    halfway = judged(env, agent.act, *trial)["mean"]
    fit(agent, env, steps=max(1, steps - taken))
    figures = judged(env, agent.act, *trial) | {"halfway": halfway}
    if controller := reference(name, env):
        figures |= {f"its {key}": each for key, each in judged(env, controller, *trial).items()}
    env.close()
    return {key: float(f"{each:.5g}") for key, each in figures.items()}


def report(rows: dict[str, dict], steps: dict[str, int]) -> list[str]:
    def column(name: str, figure: str = "mean") -> list[float]:
        runs = (rows.get(f"{name} {seed}", {}) for seed in SEEDS)
        return [run[figure] for run in runs if figure in run]

    def middle(name: str, figure: str) -> str:
        return number(median(found)) if (found := column(name, figure)) else ""

    def cells(name: str) -> list:
        spread = f"{middle(name, 'mean')} ({extremes(column(name))})"
        if any(column(name, "its successes")):
            spread += f"; {middle(name, 'successes')} successes"
        role = "held out" if name in HELD_OUT | HELD_OUT_SUITE else "tuned"
        return [
            name,
            role,
            len(column(name)),
            spread,
            middle(name, "halfway"),
            middle(name, "change"),
        ]

    def mean_of(label: str, tasks: dict[str, int]) -> list:
        ours = fmean(median(column(name)) for name in tasks)
        return [f"**mean of {label}**", "", "", number(ours), "", "", number(fmean(tasks.values()))]

    suite = [[*cells(name), published] for name, published in SUITE.items() if column(name)]
    if len(suite) == len(SUITE):
        parts = {"the held-out ten": HELD_OUT_SUITE, "the tuned five": TUNING_SUITE, "all": SUITE}
        suite += [mean_of(*each) for each in parts.items()]
    others = [
        [*cells(name), f"{count:,}", middle(name, "its mean"), middle(name, "its change")]
        for name, count in steps.items()
        if name not in SUITE and column(name)
    ]
    header = ["task", "role", "seeds", "return", "halfway", "change"]
    return [
        f"The deployed policy's mean return on {STARTS} fresh starts, with no option set: the "
        f"median and range over seeds from {SEEDS[0]}. *Halfway* is the median after half of the "
        "steps. *Change* is how far an entry of the action moves in a step, as a share of its "
        "range, or how often a finite action is switched.",
        "DeepMind Control after 25,000 frames, with each action held for four. BRO (Nauman et al., "
        "2024) holds none, so it has four times the steps and the comparison is by frames. Its "
        "means are from the logs in dojeon-ai/SimbaV2 (Apache-2.0).",
        table([*header, "BRO"], suite),
        "Other simulators. The reference controllers know them: a proportional one for Fetch, the "
        "motor's own PI controller, LQR for he1, and Gymnasium's own heuristic for LunarLander.",
        table([*header, "steps", "reference", "its change"], others),
    ]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--tasks", nargs="*", choices=STEPS, default=STEPS)
    arguments = parser.parse_args()
    runner = runner_for("neural", arguments)
    steps = runner.pick(STEPS, {"Pendulum-v1": 1200})
    for seed in runner.pick(SEEDS, SEEDS[:1]):
        for name in runner.pick(arguments.tasks, steps):
            runner.keep(f"{name} {seed}", measured, name, steps[name], runner.pick(STARTS, 3), seed)
    write(runner, *report(runner.read(), steps))


if __name__ == "__main__":
    main()
