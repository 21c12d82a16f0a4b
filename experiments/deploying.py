"""How long the policy of `neural` takes to act, beside Stable-Baselines3's `predict`.

The calls take turns, and the median CPU time of each counts. It needs the `onnx` extra.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import gymnasium as gym
import numpy as np

from experiments.reporter import number, table, write
from experiments.runner import parser_for, runner_for
from torchlbc import fit, make_agent

TASKS, ROWS = ("Pendulum-v1", "Acrobot-v1"), 200


def microseconds(calls: dict[str, Callable], turns: int) -> dict[str, float]:
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(turns):
        for name, call in calls.items():
            start = time.process_time()
            for _ in range(10):
                call()
            times[name].append(1e5 * (time.process_time() - start))
    return {name: float(np.median(each)) for name, each in times.items()}


def measured(task: str, turns: int) -> dict:
    import onnxruntime
    from stable_baselines3 import DQN, SAC

    agent = make_agent(env := gym.make(task), learner="neural")
    fit(agent, env, steps=200)
    peer = (DQN if agent.features.actions.count else SAC)("MlpPolicy", env, buffer_size=1)
    options, rows = onnxruntime.SessionOptions(), np.array([env.reset()[0] for _ in range(ROWS)])
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        agent.export(path := Path(folder) / "policy.onnx")
        session, size = onnxruntime.InferenceSession(path, options), path.stat().st_size
    calls = {
        "theirs": lambda: peer.predict(rows[0], deterministic=True),
        "act": lambda: agent.act(rows[0]),
        "onnx": lambda: session.run(None, {"observations": rows[:1]}),
        "one": lambda: agent.predict(rows[:1]),
        "many": lambda: agent.predict(rows),
    }
    found = microseconds(calls, turns)
    return found | {"peer": type(peer).__name__, "bytes": size}


def row_of(task: str, found: dict) -> list:
    ratios = [found["act"] / found["theirs"], found["onnx"] / found["theirs"]]
    figures = [found["theirs"], *ratios, found["many"] / found["one"], found["bytes"] / 1000]
    return [task, found["peer"], *map(number, figures)]


def main() -> None:
    runner = runner_for("deploying", parser_for(__doc__).parse_args())
    header = ["task", "peer", "its µs", "`act` over that", "ONNX over that"]
    write(
        runner,
        "CPU time for one observation on one thread. The peers have their default nets.",
        table(
            [*header, f"`predict` of {ROWS} rows over one", "kB of the ONNX file"],
            [
                row_of(task, runner.keep(task, measured, task, runner.pick(200, 2)))
                for task in runner.pick(TASKS, TASKS[:1])
            ],
        ),
    )


if __name__ == "__main__":
    main()
