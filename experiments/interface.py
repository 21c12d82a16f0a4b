"""What parallel simulators and logged data save, on Taxi."""

import time
from collections.abc import Callable
from contextlib import closing
from functools import partial

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv

from experiments.reporter import interval, table, write
from experiments.runner import Runner, learned_episode, parser_for, runner_for
from torchlbc import Agent, fit, make_agent
from torchlbc.envs import RegretMeter

HORIZON, COPIES, LOGGED_EPISODES = 30, 8, 100
SECONDS_A_STEP = 0.01
AGENTS = {"guided (the default)": {}, "tiered": {"noise": "tiered"}}


def taxi(delay: float = 0.0) -> gym.Env:
    env = gym.make("Taxi-v4")
    if delay:
        step = env.unwrapped.step
        env.unwrapped.step = lambda action: time.sleep(delay) or step(action)
    return env


def is_optimal(agent: Agent, env: gym.Env, meter: RegretMeter) -> bool:
    """Whether the deployed policy has no regret from any of the 300 starts."""
    for start in np.flatnonzero(env.unwrapped.initial_state_distrib).tolist():
        env.reset()
        env.unwrapped.s, trace = start, ([start], [], [], [])
        for step in range(HORIZON):
            state = trace[0][-1]
            action = agent.act(state, step, env.unwrapped.action_mask(state))
            state, reward, terminated, _, info = env.step(action)
            for series, value in zip(trace, (state, action, reward, info), strict=True):
                series.append(value)
            if terminated:
                break
        if meter.episode_regret(*trace):
            return False
    return True


def to_the_optimum(copies: int, seed: int, options: dict, most: int) -> tuple[int, float]:
    """The steps and the wall time until the deployed policy is optimal.

    A first run with no delay finds the episode, so that judging the policy is not timed.
    """
    judge = taxi()
    meter, episodes = RegretMeter(judge, HORIZON), most

    def going_on(outcome) -> bool:
        return not is_optimal(outcome.agent, judge, meter)

    for delay, callback in ((0.0, going_on), (SECONDS_A_STEP, None)):
        makers = [lambda delay=delay: taxi(delay)] * copies
        with closing(AsyncVectorEnv(makers) if copies > 1 else makers[0]()) as env:
            agent, sent, step = make_agent(env, horizon=HORIZON, seed=seed, **options), [], env.step
            # The episodes that are still in flight at the end have cost their steps too.
            env.step = lambda action, step=step, sent=sent: sent.append(copies) or step(action)
            start = time.perf_counter()
            episodes = len(fit(agent, env, episodes, callback=callback).steps)
            seconds = time.perf_counter() - start
    assert episodes == most or is_optimal(agent, judge, meter)
    return sum(sent), seconds


def parallel(runner: Runner) -> str:
    rows, most = [], runner.pick(400, 2)
    for name, settings in AGENTS.items():
        one, many = (
            np.array(
                [
                    runner.keep(
                        f"{name}/{copies} copies/{seed}",
                        to_the_optimum,
                        copies,
                        seed,
                        settings,
                        most,
                    )
                    for seed in runner.seeds
                ]
            )
            for copies in (1, COPIES)
        )
        rows.append([name, *map(interval, one.T), *map(interval, (many / one).T)])
    ratios = [f"{what}, {COPIES} copies over one" for what in ("steps", "wall time")]
    return table(["agent", "steps, one copy", "seconds, one copy", *ratios], rows)


def random_log(seed: int, count: int) -> list[list]:
    """Episodes of uniformly random allowed actions, up to Taxi's own limit of 200 steps."""
    env, episodes = taxi(), []
    env.action_space.seed(seed)
    for number in range(count):
        (observation, info), steps, ended = env.reset(seed=1000 * seed + number), [], False
        while not ended:
            action = env.action_space.sample(info["action_mask"])
            following, reward, terminated, truncated, info = env.step(action)
            steps.append((observation, action, reward, following, terminated, truncated, info))
            observation, ended = following, terminated or truncated
        episodes.append(steps)
    return episodes


def agents_log(seed: int, count: int, **settings) -> list[dict]:
    env, agent = taxi(), make_agent(taxi(), horizon=HORIZON, seed=seed, **settings)
    return [
        {
            "observations": episode.observations,
            "actions": episode.env_actions,
            "rewards": episode.rewards,
            "terminations": [state is None for state in episode.states[1:]],
            "infos": episode.infos,
        }
        for episode in (learned_episode(agent, env) for _ in range(count))
    ]


def logged(runner: Runner) -> str:
    def exploring(seed: int, settings: dict, log: Callable | None) -> int:
        agent = make_agent(taxi(), horizon=HORIZON, seed=seed, **settings)
        agent.learn_from(log(seed + 50, count) if log else [])
        return sum(np.array(fit(agent, taxi(), runner.pick(250, 2)).regrets) > 0)

    rows, count = [], runner.pick(LOGGED_EPISODES, 2)
    for name, settings in AGENTS.items():
        logs = {
            "the same agent with another seed": partial(agents_log, **settings),
            "a random policy": random_log,
        }
        usual = np.array(
            [
                runner.keep(f"{name}/no log/{seed}", exploring, seed, settings, None)
                for seed in runner.seeds
            ]
        )
        for source, log in logs.items():
            left = np.array(
                [
                    runner.keep(f"{name}/{source}/{seed}", exploring, seed, settings, log)
                    for seed in runner.seeds
                ]
            )
            rows.append([name, source, interval(usual), interval(left), interval(left / usual)])
    return table(["agent", "logged by", "with no log", "after the log", "share left"], rows)


def main() -> None:
    runner = runner_for("interface", parser_for(__doc__).parse_args())
    write(
        runner,
        f"Taxi at horizon {HORIZON}; means and 95% intervals over five seeds. Until the deployed "
        f"policy is optimal from all 300 starts, with a step that sleeps {SECONDS_A_STEP * 1000:g} "
        "ms and asynchronous copies on two cores:",
        parallel(runner),
        f"Episodes with regret, after `learn_from` on {LOGGED_EPISODES} logged episodes:",
        logged(runner),
    )


if __name__ == "__main__":
    main()
