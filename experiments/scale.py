"""Guided exploration's own costs, up to a million states. Every figure is from this one run."""

import sys
import time

import gymnasium as gym

from experiments.reporter import interval, number, table, write
from experiments.runner import parser_for, runner_for
from torchlbc import fit, make_agent
from torchlbc.envs import MiniGrid

HORIZON, ACTIONS = 100, 6
LEVELS = ("LavaCrossingS9N2", "KeyCorridorS3R3", "DoorKey-16x16", "MultiRoom-N6")


class Scramble(gym.Env):
    """A random graph that is far larger than any run, and costs nearly nothing to step."""

    observation_space, action_space = gym.spaces.Discrete(2**23), gym.spaces.Discrete(ACTIONS)
    horizon = HORIZON

    def reset(self, *, seed=None, options=None):
        self.state = 0
        return 0, {}

    def step(self, action):
        self.state = hash((self.state, action)) % 2**23
        return self.state, float(self.state % 1000 == 0), False, False, {}


def resident_bytes() -> int:
    with open("/proc/self/statm") as file:  # noqa: PTH123
        return int(file.read().split()[1]) * 4096


def growth(small: int, large: int) -> dict:
    env = Scramble()
    agent, spent = make_agent(env), 0.0

    def train(**budget) -> float:
        """CPU seconds a step."""
        nonlocal spent
        start = time.process_time()
        steps = sum(fit(agent, env, **budget).steps)
        spent += (seconds := time.process_time() - start)
        return seconds / steps

    def states() -> int:
        return agent.features.dim // ACTIONS

    marks = []
    for size in (small, large):
        train(callback=lambda outcome, size=size: states() < size * 0.9)
        marks.append((train(steps=size // 5), states(), resident_bytes()))
    (early, few, before), (late, many, after) = marks
    start = time.process_time()
    agent.act(0, 0)
    deploying = time.process_time() - start
    memory = (after - before) / (many - few) - sys.getsizeof(2**22)
    times = {"early": early, "late": late, "deploying": deploying / spent}
    return times | {"bytes": memory, "states": many}


class Recorded(gym.Wrapper):
    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.episodes = []

    def reset(self, **options):
        self.episodes.append([])
        return self.env.reset(**options)

    def step(self, action):
        self.episodes[-1].append(action)
        return self.env.step(action)


def overhead(level: str, seed: int, steps: int) -> float:
    """A run up to its first success, over the same resets and steps with no agent."""
    env = Recorded(MiniGrid(level, layout=1))
    start = time.process_time()
    fit(make_agent(env, seed=seed), env, steps=steps, callback=lambda o: not o.total_reward)
    middle = time.process_time()
    for actions in env.episodes:
        env.env.reset()
        for action in actions:
            env.env.step(action)
    return (middle - start) / (time.process_time() - middle)


def main() -> None:
    runner = runner_for("scale", parser_for(__doc__).parse_args())
    small, large = runner.pick((10**4, 10**6), (300, 1000))
    found, steps = runner.keep("growth", growth, small, large), runner.pick(10_000, 100)
    rows = [
        [f"a step at {small:,} states, microseconds", number(found["early"] * 1e6)],
        [f"a step at {large:,} states / at {small:,}", number(found["late"] / found["early"])],
        [
            f"resident bytes a state beside its observation, {ACTIONS} actions",
            number(found["bytes"]),
        ],
        [
            f"the deployed policy / the training, {found['states']:,} states",
            number(found["deploying"]),
        ],
    ]
    for level in runner.pick(LEVELS, LEVELS[:1]):
        ratios = [runner.keep(f"{level} {x}", overhead, level, x, steps) for x in runner.seeds]
        rows.append([f"a run / its bare steps, MiniGrid {level}", interval(ratios)])
    write(
        runner,
        f"CPU time on one thread. The large graph is random, with horizon {HORIZON}, and is run "
        f"once. MiniGrid runs end at their first success or after {steps:,} steps, on five seeds.",
        table(["measure", "value"], rows),
    )


if __name__ == "__main__":
    main()
