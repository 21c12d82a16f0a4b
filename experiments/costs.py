"""Whether cost follows the job: CPU time and memory at a usual size, and at ten times that size.

Each measurement has a fresh process, which first does the same job at a tiny size so that imports
are not counted. Each finished one is appended to costs.jsonl, and a later run goes on from there.
"""

import multiprocessing
import os
import resource
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import psutil
import torch
from gymnasium import spaces

from experiments.reporter import number, table, write
from experiments.runner import parser_for, runner_for
from torchlbc import InputError, Slate, check_problem, fit, make_agent
from torchlbc.envs import Catalog, from_functions

#: The part of a job that is measured. One that times itself returns its CPU seconds as a float.
Work = Callable[[], object]
#: How long after an episode's last step Ctrl-C is pressed, in seconds.
PRESS_DELAY = 0.1
#: With these constants `neural` trains from its first episode on.
EAGER = {"kind": "neural", "min_round_steps": 2, "random_steps": 2}


class SpacesOnly(gym.Env):
    """Enough of an environment to make an agent for."""

    observation_space = spaces.Discrete(1)
    horizon = 4

    def __init__(self, action_space: spaces.Space) -> None:
        self.action_space = action_space


class Deliveries(gym.Env):
    """Each step offers the stops that are left, with their distances, and pays minus the chosen."""

    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = spaces.Box(-np.inf, np.inf, (3,), np.float64)

    def __init__(self, stops: int) -> None:
        self.horizon = stops

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.here = np.zeros(2)
        self.left = self.np_random.random((self.horizon, 2))
        return self.here, self.offer()

    def step(self, action):
        self.here = action[:2]
        self.left = self.left[(self.left != self.here).any(axis=1)]
        return self.here, -float(action[2]), not len(self.left), False, self.offer()

    def offer(self) -> dict:
        distances = np.linalg.norm(self.left - self.here, axis=1)
        return {"action_candidates": np.column_stack([self.left, distances])}


def plant(entries: int, horizon: int) -> gym.Env:
    """A smooth system with one input, whose states never recur."""
    return from_functions(
        lambda generator: generator.uniform(-1, 1, entries),
        lambda state, push: (0.9 * np.sin(state) + 0.1 * push, -float(state @ state)),
        {"low": [-1], "high": [1]},
        horizon,
    )


def on_one_core(threads: int, steps: int) -> Work:
    """The caller gives torch this many threads. Only Linux lets a process keep to one core."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    torch.set_num_threads(threads)
    env = plant(5, steps)
    return partial(fit, make_agent(env, learner=EAGER), env, episodes=1)


def interruption(horizon: int) -> Work:
    pressed = []

    def press() -> None:
        pressed.append(time.process_time())
        os.kill(os.getpid(), signal.SIGINT)

    class Pressing(gym.Wrapper):
        steps = 0

        def step(self, action):
            self.steps += 1
            if self.steps == horizon:
                threading.Timer(PRESS_DELAY, press).start()
            return self.env.step(action)

    def work() -> float:
        with suppress(KeyboardInterrupt):
            fit(agent, Pressing(env), episodes=10**6)
        return time.process_time() - pressed[0]

    signal.signal(signal.SIGINT, signal.default_int_handler)
    agent = make_agent(env := plant(5, horizon), learner=EAGER)
    return work


def ordered_slates(places: int) -> Work:
    env = Catalog(items=1000, dim=8, slate=places)
    return lambda: fit(make_agent(env), env, episodes=2)


def plain_slates(items: int) -> Work:
    return partial(make_agent, SpacesOnly(Slate(items, 5)))


def budgeted_dials(dials: int) -> Work:
    budget = {"A": [np.arange(dials) % 3 + 1], "ub": 2 * dials}
    return partial(make_agent, SpacesOnly(spaces.MultiDiscrete([5] * dials)), constraints=budget)


def catalogue(items: int) -> Work:
    return partial(make_agent, Catalog(items=items, dim=8))


def list_of_work(stops: int) -> Work:
    agent = make_agent(env := Deliveries(stops))
    fit(agent, env, episodes=2)
    here, info = env.reset(seed=0)
    return partial(agent.act, here, 0, candidates=info["action_candidates"])


def wide_observations(entries: int) -> Work:
    env = plant(entries, 10)
    return lambda: fit(make_agent(env, learner=EAGER), env, episodes=1)


def checking(entries: int) -> Work:
    return partial(check_problem, plant(entries, 50))


class Job(NamedTuple):
    """`prepare` takes a size, and does all that is not measured."""

    description: str
    prepare: Callable[[int], Work]
    tiny: int
    usual: int


JOBS = {
    "one_thread": Job("training `neural` on one core; steps", partial(on_one_core, 1), 2, 20),
    "two_threads": Job("the same if torch has two threads; steps", partial(on_one_core, 2), 2, 20),
    "interrupt": Job("from Ctrl-C in a round of training; horizon", interruption, 10, 100),
    "ordered": Job("two episodes of ordered slates; places", ordered_slates, 2, 5),
    "plain": Job("`make_agent` for plain slates; items", plain_slates, 10, 100),
    "plain_limit": Job("the same across its limit; items", plain_slates, 10, 1500),
    "dials": Job("`make_agent` for a budget; dials", budgeted_dials, 2, 50),
    "catalogue": Job("`make_agent` for a catalogue; items", catalogue, 100, 100_000),
    "list": Job("the first `act` after two tours; stops", list_of_work, 4, 520),
    "wide": Job("an episode of `neural`; entries", wide_observations, 5, 100),
    "wide_limit": Job("the same beyond its limit; entries", wide_observations, 5, 10_000),
    "check": Job("`check_problem` on floats; entries", checking, 1, 3),
}


def measured(name: str, size: int) -> dict:
    """Return the work's CPU seconds, the megabytes that the job added, and any refusal."""
    torch.set_num_threads(1)
    job = JOBS[name]
    before = psutil.Process().memory_info().rss
    job.prepare(job.tiny)()
    start, result, refusal = time.process_time(), None, None
    try:
        work = job.prepare(size)
        start = time.process_time()
        result = work()
    except InputError as error:
        refusal = str(error)
    seconds = result if isinstance(result, float) else time.process_time() - start
    unit = 1 if sys.platform == "darwin" else 1024
    peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"seconds": seconds, "MB": max(peak - before, 0) / 1e6, "refusal": refusal}


def line(job: Job, sizes: tuple[int, int], small: dict, large: dict) -> list[str]:
    def both(figure: str) -> str:
        return f"{number(small[figure])}; {number(large[figure])}"

    def ratio(figure: str, floor: float) -> str:
        if small["refusal"] or large["refusal"]:
            return "both refused" if small["refusal"] else "refused"
        return number(max(large[figure], floor) / max(small[figure], floor))

    shown = f"{sizes[0]:,}; {sizes[1]:,}"
    return [
        job.description,
        shown,
        both("seconds"),
        ratio("seconds", 0.01),
        both("MB"),
        ratio("MB", 1),
    ]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--jobs", nargs="*", choices=JOBS, default=list(JOBS))
    arguments = parser.parse_args()
    runner = runner_for("costs", arguments)
    lines = []
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["experiments.runner"])
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for name, job in JOBS.items():
            usual = runner.pick(job.usual, job.tiny)
            runs = {f"{name} {size}": size for size in (usual, 10 * usual)}
            for run, size in runs.items():
                if name in arguments.jobs and run not in runner.read():
                    runner.add(run, **pool.submit(measured, name, size).result())
            if runs.keys() <= (rows := runner.read()).keys():
                lines.append(line(job, (usual, 10 * usual), *(rows[run] for run in runs)))
    write(
        runner,
        "Each job at a usual size and at ten times it, once each, in a fresh process. Memory is "
        "what the job adds to the process's peak, with its environment, the libraries that it "
        "loads and any training before it. In a ratio, under 10 ms or 1 MB counts as that much.",
        table(["job; its size", "sizes", "CPU seconds", "ratio", "MB", "ratio"], lines),
    )


if __name__ == "__main__":
    main()
