"""Regret and memory over a long run in which every item is new, and a step's time by the list."""

import time

import numpy as np

from experiments.reporter import interval, number, table, write
from experiments.runner import Runner, parser_for, runner_for
from experiments.scale import resident_bytes
from torchlbc import evaluate_policy, fit, make_agent
from torchlbc.envs import Feed


def long_run(seed: int, marks: list[int], items: int) -> list[tuple[float, ...]]:
    env = Feed(items, instance=seed)
    agent, rows, start = make_agent(env, seed=seed), [], resident_bytes()
    for mark in marks:
        began = time.process_time()
        regrets = fit(agent, env, mark - agent.episodes).regrets
        milliseconds = 1000 * (time.process_time() - began) / len(regrets)
        resident = (resident_bytes() - start) / 2**20
        stored = sum(each.nbytes for each in agent.state_dict().values()) / 2**20
        deployed = np.mean(evaluate_policy(agent, env, 50).regrets)
        rows.append((np.mean(regrets), deployed, milliseconds, stored, resident))
    return rows


def step_seconds(items: int, episodes: int) -> float:
    """The agent's own time in training, planning included, without the environment's."""
    env = Feed(items)
    agent, spent = make_agent(env), 0.0

    def timed(call, *arguments, **options):
        nonlocal spent
        start = time.process_time()
        result = call(*arguments, **options)
        spent += time.process_time() - start
        return result

    for episode in range(episodes):
        (observation, info), ended = env.reset(seed=episode), False
        while not ended:
            action = timed(agent.ask, observation, candidates=info["action_candidates"])
            observation, *result, info = env.step(action)
            ended = timed(agent.tell, observation, *result, info)
    return spent / (episodes * env.horizon)


def report(runner: Runner) -> list[str]:
    marks = runner.pick([100, 300, 1000, 3000, 6000, 10_000], [20, 60])
    seeds, items = range(runner.pick(3, 1)), runner.pick(1000, 10)
    runs = np.array([runner.keep(f"long {seed}", long_run, seed, marks, items) for seed in seeds])
    rows = [
        [f"{start + 1:,} to {end:,}", *map(interval, figures[:2]), *map(number, figures[2:, 0])]
        for start, end, figures in zip([0, *marks], marks, runs.transpose(1, 2, 0), strict=False)
    ]
    sizes, episodes = runner.pick(([1000, 10_000, 30_000, 100_000], 40), ([10, 20], 2))
    seconds = runner.keep("step seconds", lambda: [step_seconds(size, episodes) for size in sizes])
    times = [
        [f"{size:,}", number(1000 * each), number(1e6 * each / size)]
        for size, each in zip(sizes, seconds, strict=True)
    ]
    regrets = ["regret of an episode", "of the deployed policy"]
    return [
        f"{items:,} new items of 32 numbers at each of 8 steps, with no option set, on "
        f"{len(seeds)} seeds. Time and memory are the first seed's, at the end of the stretch.",
        table(["episodes", *regrets, "ms an episode", "stored MiB", "resident MiB gained"], rows),
        f"The agent's time for a training step, over the first {episodes} episodes:",
        table(["items", "ms a step", "microseconds an item"], times),
    ]


if __name__ == "__main__":
    runner = runner_for("feed", parser_for(__doc__).parse_args())
    write(runner, *report(runner))
