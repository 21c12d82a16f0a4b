"""What each part of the test for rewards that depend on the step is worth, with dense features."""

from contextlib import nullcontext
from unittest.mock import patch

import numpy as np

from experiments.reporter import number, table, write
from experiments.runner import parser_for, runner_for
from experiments.tasks.step_rewards import RandomGraph, Switches
from torchlbc import evaluate_policy, fit, make_agent
from torchlbc.envs import Catalog
from torchlbc.experience.step_rewards import StepRewards
from torchlbc.learners.lsvi.learner import LSVI
from torchlbc.learners.lsvi.step_memories import StepMemories

EPISODES = 60


def without_probes(once_rewards_differ: bool):
    """A patch that turns off the probing plans, either before rewards have differed or after."""
    probing_plan = LSVI._probing_plan

    def patched(learner: LSVI, *arguments):
        is_off = bool(learner.step_memories.count) == once_rewards_differ
        return None if is_off else probing_plan(learner, *arguments)

    return patch.object(LSVI, "_probing_plan", patched)


#: Each variant has a significance level, and a part that it turns off.
VARIANTS = {
    "defaults": (1e-3, nullcontext()),
    "any evidence suffices": (0.999, nullcontext()),
    "significance 0.05": (0.05, nullcontext()),
    "no test on repeats": (1e-3, patch.object(StepRewards, "repeat_evidence", return_value=0.0)),
    "no test on predictions": (1e-3, patch.object(StepMemories, "_weigh_predictions")),
    "no probing before rewards differ": (1e-3, without_probes(once_rewards_differ=False)),
    "no probing after rewards differ": (1e-3, without_probes(once_rewards_differ=True)),
}
#: The number of seeds of each task whose rewards depend on the step, and of each other task.
TIMED = {"every pair": 2, "one pair": 4, "goal": 4, "too early": 4, "switches": 3}
UNTIMED = {"constant": 1, "normal": 2, "faint": 6, "die": 6, "coin": 12, "rare": 12, "catalog": 6}


def seeds_for(variant: str) -> dict[str, int]:
    """A part that is turned off takes evidence away, so only the levels are tried on noise."""
    return TIMED if variant.startswith("no ") else TIMED | UNTIMED


def measured(task: str, seed: int, significance: float, episodes: int) -> dict:
    """Train until noise is proved or the episodes end, and say when plans switched, if at all."""
    if task == "catalog":
        env, features = Catalog(items=200, dim=8), None
    elif task == "switches":
        env, features = Switches(seed), "additive"
    else:
        env, features = RandomGraph(task, seed), "dense_one_hot"
    learner = {"kind": "lsvi", "step_significance": significance}
    agent = make_agent(env, features, seed=seed, learner=learner)
    by_step = []

    def watch(outcome) -> bool:
        by_step.append(agent.learner.rewards.by_step)
        return not agent.learner.step_memories.record.noisy

    fit(agent, env, episodes, callback=watch)
    figures = {"switch": by_step.index(True) + 1 if any(by_step) else None}
    if task in TIMED:
        figures["optimal"] = evaluate_policy(agent, env, 1).mean_regret < 1e-6
    return figures


def report(rows: dict[str, dict]) -> list[str]:
    def runs(variant: str, task: str) -> list[dict]:
        return [row for name, row in rows.items() if name.startswith(f"{variant}/{task}/")]

    def timed(found: list[dict]) -> str:
        switch = np.median([row["switch"] or np.inf for row in found])
        optimal = sum(row["optimal"] for row in found)
        return f"{optimal} of {len(found)}; {'never' if switch == np.inf else number(switch)}"

    def untimed(found: list[dict]) -> str:
        return f"{sum(row['switch'] is not None for row in found)} of {len(found)}"

    def tabulated(tasks: dict, cell) -> str:
        names = [name for name in VARIANTS if tasks.keys() <= seeds_for(name).keys()]
        lines = [[name, *(cell(runs(name, task)) for task in tasks)] for name in names]
        return table(["variant", *tasks], lines)

    return [
        "Rewards that depend on the step: the runs whose deployed policy is optimal after "
        f"{EPISODES} episodes, and the median episode at which plans switch to data by step.",
        tabulated(TIMED, timed),
        "Rewards that do not: the runs in which plans ever switch.",
        tabulated(UNTIMED, untimed),
    ]


def main() -> None:
    runner = runner_for("step_ablations", parser_for(__doc__).parse_args())
    for variant, (significance, change) in VARIANTS.items():
        for task, seeds in seeds_for(variant).items():
            for seed in range(100, 100 + runner.pick(seeds, 1)):
                given = (task, seed, significance, runner.pick(EPISODES, 10))
                with change:
                    runner.keep(f"{variant}/{task}/{seed}", measured, *given)
    write(runner, *report(runner.read()))


if __name__ == "__main__":
    main()
