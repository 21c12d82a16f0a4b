"""What each heuristic of `search` and `kernel` is worth: the defaults, with one thing turned off.

It runs on the tuning tasks, with seeds from 100. Two processes can share the work with --part.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

from experiments import adaptive, text_games
from experiments.bridge import TUNING_GAMES, TUNING_LEVELS
from experiments.reporter import interval, table, write
from experiments.runner import Runner, parser_for, runner_for
from experiments.tasks.bridge import steps_to_solve, tasks
from experiments.tasks.new_starts import (
    AnyLayout,
    Corner,
    Corridor,
    Timetable,
    chain,
    corridor,
    ring,
    taxi,
    wages,
)
from torchlbc import evaluate_policy, fit, make_agent
from torchlbc.learners.search.config import SearchConstants
from torchlbc.learners.search.novelty import FeatureCounts, HashedCounts, Novelty
from torchlbc.support.nets import AdamW

DEFAULTS = "defaults"


def count_by_action_only(self, description, action, change) -> None:
    """Leave the features' own counts at 0, so that all conjunctions weigh the same."""
    _count(self, description, action, change)
    self.counts[self.actions :][description] -= change


class ConstantRate(AdamW):
    """Ignores the schedule of the Q-network's learning rate."""

    def step(self, loss, lr) -> None:
        super().step(loss, SearchConstants.learning_rate)


_count, _describe, _commit = FeatureCounts.count, FeatureCounts.describe, HashedCounts.commit
_NO_TARGETS = {"fitted_q.learner.FittedQ.last_targets": None}
_USUAL_UPDATES = {"finite_horizon_updates": SearchConstants.updates_per_pair, "first_updates": 0}
_NO_WIDENING = {"fitted_q.returns.ReturnStatistics.widen_and_rescale": lambda self, scaled: scaled}

#: For each part, what turns each heuristic off. A name with a dot is an attribute to replace, under
#: `torchlbc.learners.search`. Any other name is one of the learner's constants.
SWITCHES = {
    "text": {"idle verbs go last": {"verb_power": 0.0}},
    "MiniGrid": {
        "persistence": {"sticky_episode_probability": 0.0},
        "conjunctions": {"novelty._MAX_FOR_CONJUNCTIONS": 0},
        "weights of conjunctions": {"novelty.FeatureCounts.count": count_by_action_only},
        "leaving out the first observation's features": {
            "novelty.FeatureCounts.describe": lambda self, seen, first: _describe(self, seen, ()),
            "novelty.FeatureCounts.append": Novelty.append,
        },
        "counting within an episode": {
            "novelty.HashedCounts.add_pending": Novelty.add_pending,
            "novelty.HashedCounts.commit": lambda self, pending, new: _commit(self, [], new),
        },
        "time left": {"time_left_weight": 0.0},
    },
    "Atari": {
        "persistence": {"sticky_episode_probability": 0.0},
        "imitation": {"imitation_probability": 0.0},
        "focus": {"depth_focus_probability": 0.0},
        "hindsight": {"hindsight_probability": 0.0},
    },
    "new starts": {
        "exploring by the targets": _NO_TARGETS,
        "widening the range of values": _NO_WIDENING,
        "the learning rate's schedule": {"fitted_q.learner.AdamW": ConstantRate},
    },
    "far rewards": {
        "finite-horizon values": {"myopia_margin": 2.0},
        "episodes without the network": {"novelty_share": 0.0},
        "long runs of one action": {
            "explorer.Explorer.sticky_probability": property(
                lambda self: self.constants.sticky_action_probability, lambda self, value: None
            )
        },
        "more updates for finite-horizon values": _USUAL_UPDATES,
        "exploring by the targets": _NO_TARGETS,
    },
    "edge of reach": {"more updates for finite-horizon values": _USUAL_UPDATES},
    "dense rewards": {"widening the range of values": _NO_WIDENING},
    "tariffs": {
        "fitting a reward only at the steps where it was met": {
            "fitted_q.learner.known_knots": lambda graph, edges, knots: np.ones(
                (len(knots), len(edges.pairs)), dtype=bool
            )
        },
    },
    "control": {
        "risk-averse plans": {"risk_epsilon": 0.0},
        "discounting outliers in the model": {"outlier": 1e12},
    },
}
#: No setting has solved these within the budget, so they cannot tell one from another.
UNSOLVED = ("atlantis_30", "wizard_of_wor_20")
CONTROL_TASKS = ("CartPole-v1", "Pendulum-v1")
BUDGETS = {"text": 10_000, "MiniGrid": 60_000, "Atari": 30_000}
#: For each task of these parts: how to make it, its steps, the returns that score 0 and 1, and any
#: discount.
SCORED = {
    "new starts": {
        "lamps": (Corridor, 600, (0, 1)),
        "lamps with costs": (lambda: Corridor(-1.0, -1.0), 600, (-12, -2)),
        "corner": (Corner, 600, (0, 1)),
        "DoorKey-5x5": (lambda: AnyLayout("DoorKey-5x5", horizon=30), 1000, (0, 1)),
        "Taxi": (taxi, 1600, (-40, 8)),
    },
    "far rewards": {
        "long chain": (lambda: chain(40, 4, 60), 480, (0, 4)),
        "costly chain": (lambda: chain(8, 3, 12, cost=0.15), 320, (0, 1.8)),
        "corridor": (lambda: corridor(18, 2, 30), 480, (0, 2)),
        "wages": (lambda: wages(10), 480, (0, 14)),
    },
    "edge of reach": {"chain": (lambda: chain(12, 20, 7, starts=10), 800, (0, 10.5))},
    "dense rewards": {
        f"ring at {discount}": (ring, 2400, (1.4, 14), discount) for discount in (0.95, 0.99)
    },
    "tariffs": {
        "one switch": (lambda: Timetable(lambda _, a, t: a == (t >= 5), 1, 10**6), 600, (0, 10)),
        "a ring": (lambda: Timetable(lambda at, _, t: at == t // 4, 3, 10**6), 600, (0, 10)),
    },
}
SEEDS = {"text": 20, "MiniGrid": 8, "Atari": 8, "control": 6}
SEEDS |= {"new starts": 4, "far rewards": 3, "edge of reach": 4, "dense rewards": 3, "tariffs": 3}
#: A task, a seed, and from constants to its figure, or to several by name.
Trial = tuple[str, int, Callable[..., float | dict]]


def trials(part: str, runner: Runner) -> Iterator[Trial]:
    """The figure is the steps to the goal, where twice the budget stands for never; or a return."""
    budget = runner.pick(BUDGETS.get(part), 40)
    for seed in range(100, 100 + runner.pick(SEEDS[part], 1)):
        if part == "text":
            for size in runner.pick([(5, 10, 5), (8, 15, 8)], [(1, 2, 1)]):

                def steps(constants: dict, game: tuple = (size, seed, budget, "")) -> float:
                    return text_games.first_win(DEFAULTS, *game, constants)["steps"] or 2 * budget

                yield str(size), seed, steps
        elif part == "control":
            for name in CONTROL_TASKS[: runner.pick(None, 1)]:
                run = (name, runner.pick(adaptive.TASKS[name][0], 50), runner.pick(20, 1), seed)

                def earned(constants: dict, run: tuple = run) -> float:
                    return adaptive.ours(*run, {"kind": "kernel"} | constants)

                yield name, seed, earned
        elif part in SCORED:
            for name, (make, steps, *rest) in [*SCORED[part].items()][: runner.pick(None, 1)]:
                yield name, seed, partial(scores, seed, make, runner.pick(steps, 40), *rest)
        else:
            yield from bridge_trials(part, seed, budget, runner)


def scores(
    seed: int, make: Callable, steps: int, ends: tuple, discount: float = 1.0, *, constants: dict
) -> dict:
    """Return the mean returns of the deployed policy and of training, with `ends` as 0 and 1."""
    env = make()
    agent = make_agent(env, seed=seed, discount=discount, learner={"kind": "search"} | constants)
    deployed = []
    training = []
    for quarter in range(4):
        training += fit(agent, env, steps=steps // 4).returns
        deployed += evaluate_policy(agent, env, 8, seed=4 * seed + quarter).returns
    means = {"figure": np.maximum(deployed, ends[0]).mean(), "training": np.mean(training)}
    return {name: float((mean - ends[0]) / np.ptp(ends)) for name, mean in means.items()}


def bridge_trials(part: str, seed: int, budget: int, runner: Runner) -> Iterator[Trial]:
    names = [f"MiniGrid-{level}-v0" for level in TUNING_LEVELS.split()]
    if part == "Atari":
        names = [f"{game}_fs30" for game in TUNING_GAMES.split() if game not in UNSOLVED]
    for task in map(tasks().get, names[: runner.pick(None, 1)]):
        with closing(task.make(1, runner.pick(Path("outputs"), runner.out) / "atari")) as env:

            def steps(constants: dict, run: tuple = (task, env, seed)) -> float:
                return min(steps_to_solve(*run, constants, budget)[0], 2 * budget)

            yield task.name, seed, steps


def measured(measure: Callable[..., float | dict], switch: dict) -> dict:
    """Return a trial's figures with a switch's attributes replaced, and its constants set."""
    constants = {name: value for name, value in switch.items() if "." not in name}
    with ExitStack() as stack:
        for name in switch.keys() - constants.keys():
            stack.enter_context(
                mock.patch(f"torchlbc.learners.search.{name}", switch[name], create=True)
            )
        found = measure(constants=constants)
    figures = found if isinstance(found, dict) else {"figure": found}
    return {name: round(each, 3) for name, each in figures.items()}


def report(rows: dict[str, dict]) -> list[str]:
    def pairs(part: str, switch: str, task: str = "", figure: str = "figure") -> np.ndarray:
        """(runs, 2): the figure with the heuristic off, and that of the defaults."""
        runs = (run.removeprefix(f"{part}/{switch}/") for run in rows)
        own = [run for run in runs if run.startswith(task) and f"{part}/{DEFAULTS}/{run}" in rows]
        both = [
            [rows[f"{part}/{name}/{run}"][figure] for name in (switch, DEFAULTS)] for run in own
        ]
        return np.reshape(both, (-1, 2))

    searches = [
        [switch, part, len(found), interval(np.log2(found[:, 0] / found[:, 1])), *solved]
        for part in BUDGETS
        for switch in SWITCHES[part]
        if len(found := pairs(part, switch))
        for solved in [(found <= BUDGETS[part]).sum(axis=0)]
    ]
    networks = [
        [switch, part, len(both[0]), *(interval(np.subtract(*found.T)) for found in both)]
        for part in SCORED
        for switch in SWITCHES[part]
        for both in [[pairs(part, switch, figure=name) for name in ("figure", "training")]]
        if len(both[0])
    ]
    controls = [
        [switch, *(interval(np.subtract(*found.T)) if len(found) else math.nan for found in each)]
        for switch in SWITCHES["control"]
        for each in [[pairs("control", switch, task) for task in CONTROL_TASKS]]
    ]
    return [
        "`search`: log₂ of the steps to the goal without a heuristic, over those with it, so above "
        "0 it pays. A run that fails counts as twice its budget. Means and 95% intervals are over "
        "tasks and seeds.",
        table(
            ["without", "tasks", "runs", "log₂ ratio", "solved without", "solved with"], searches
        ),
        "The Q-network of `search`, on small tasks with new starts: the change in the mean return "
        "without a heuristic, as a share of the task's range, so below 0 it pays. The deployed "
        "policy is evaluated after each quarter of a run.",
        table(["without", "tasks", "runs", "deployed", "in training"], networks),
        "`kernel`: the change in the deployed policy's mean return without a heuristic, so below 0 "
        "it pays. Means and 95% intervals are over six seeds.",
        table(["without", *CONTROL_TASKS], controls).replace("| nan", "| not run"),
    ]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--part", nargs="*", choices=SWITCHES, default=SWITCHES)
    arguments = parser.parse_args()
    runner = runner_for("ablations", arguments)
    for part in arguments.part:
        for task, seed, measure in trials(part, runner):
            for name, switch in ({DEFAULTS: {}} | SWITCHES[part]).items():
                runner.keep(f"{part}/{name}/{task} {seed}", measured, measure, switch)
    write(runner, *report(runner.read()))


if __name__ == "__main__":
    main()
