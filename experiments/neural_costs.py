"""What `learner=neural` costs beside Stable-Baselines3's SAC, and its memory over a long run.

The two train in turns in one process, so that a busy machine slows both alike. Each finished run is
appended to neural_costs.jsonl. experiments/tasks/simulators.py says how to install the simulators.
"""

import math
import time
from collections.abc import Callable

import gymnasium as gym
import psutil

from experiments.baselines.stable_baselines import zoo_agent
from experiments.reporter import number, table, write
from experiments.runner import parser_for, runner_for
from experiments.tasks.simulators import Controller, judged, simulator
from torchlbc import fit, make_agent
from torchlbc.learners.neural.config import NeuralConstants

#: The return that counts as good, and the most steps that either gets to reach it.
TASKS = {
    "Pendulum-v1": (-250, 10_000),
    "cartpole-swingup": (800, 20_000),
    "walker-stand": (math.inf, 2000),
    "HalfCheetah-v5": (math.inf, 2000),
}
TURN, STARTS = 1000, range(10**6, 10**6 + 5)
# Memory does not depend on the number of updates, and a tenth of them makes the run short.
_BRIEF = {
    name: getattr(NeuralConstants, name) / 10
    for name in ("model_updates_per_step", "policy_updates_per_step")
} | {"kind": "neural"}


def race(name: str, level: float, most: int, turn: int) -> dict[str, float]:
    """For each: the CPU milliseconds of a step, and the steps and seconds to reach the level."""
    own, other, judge = (simulator(name) for _ in range(3))
    agent = make_agent(own, learner="neural")
    sac = zoo_agent(name, gym.wrappers.TimeLimit(other, agent.horizon), 0)
    rivals: dict[str, tuple[Callable[[], int], Controller]] = {
        "ours": (lambda: sum(fit(agent, own, steps=turn).steps), agent.act),
        "SAC": (
            lambda: sac.learn(turn, reset_num_timesteps=False) and turn,
            lambda seen, step: sac.predict(seen, deterministic=True)[0],
        ),
    }
    figures, spent = {}, {who: [0, 0.0] for who in rivals}
    while playing := [w for w in rivals if spent[w][0] < most and f"{w} steps" not in figures]:
        for who in playing:
            (train, control), start = rivals[who], time.process_time()
            steps, seconds = train(), time.process_time() - start
            spent[who] = [spent[who][0] + steps, spent[who][1] + seconds]
            if len(playing) == len(rivals):
                figures[f"{who} ms"] = round(1000 * spent[who][1] / spent[who][0], 2)
            if level < math.inf and judged(judge, control, agent.horizon, STARTS)["mean"] >= level:
                figures[f"{who} steps"], figures[f"{who} seconds"] = spent[who]
    return figures


def growth(steps: int) -> dict[str, list]:
    """After each fifth of the steps: the megabytes of the agent's state, and of the process."""
    env = gym.make("HalfCheetah-v5" if steps > 1000 else "Pendulum-v1")
    agent, rows = make_agent(env, learner=_BRIEF), []
    for fifth in range(1, 6):
        fit(agent, env, steps=steps // 5)
        state = sum(each.nbytes for each in agent.state_dict().values())
        sizes = (state, psutil.Process().memory_info().rss)
        rows.append([fifth * steps // 5, *(round(each / 1e6, 1) for each in sizes)])
    return {"rows": rows}


def main() -> None:
    runner = runner_for("neural_costs", parser_for(__doc__).parse_args())
    memory = runner.keep("memory", growth, runner.pick(100_000, 1000))
    lines = []
    for name, (level, most) in runner.pick(TASKS, {"Pendulum-v1": (-2000, 200)}).items():
        row = runner.keep(name, race, name, level, most, min(TURN, most))
        reached = (
            f"{row[f'{who} steps']:,}; {number(row[f'{who} seconds'])}"
            if f"{who} steps" in row
            else f"over {most:,}" * (level < math.inf)
            for who in ("ours", "SAC")
        )
        times = [row["ours ms"], row["SAC ms"], number(row["ours ms"] / row["SAC ms"])]
        lines.append([name, *times, level if level < math.inf else "", *reached])
    header = ["task", "our ms a step", "SAC's", "ratio", "level", "our steps; seconds", "SAC's"]
    write(
        runner,
        "CPU time on one thread, with the simulator's, on one seed. SAC has its default settings, "
        f"and the RL Zoo's on Pendulum. After each {TURN:,} steps a policy plays from "
        f"{len(STARTS)} starts, to see whether it has reached the level.",
        table(header, lines),
        "Memory on HalfCheetah, with a tenth of the usual updates:",
        table(["steps", "the agent's MB", "the process's MB"], memory["rows"]),
    )


if __name__ == "__main__":
    main()
