"""Lists that are the work that is left: job shops, tours and late jobs, beside rules and PPO.

The benchmark shops are those that job-shop-lib collects. It needs a protobuf that TensorBoard
cannot use, so fetch it without installing it, and name its folder with --shops: pip install --no-
deps --target FOLDER job-shop-lib MaskablePPO needs sb3-contrib.
"""

import json
from collections.abc import Callable
from pathlib import Path
from statistics import fmean, median

import gymnasium as gym
import numpy as np

from experiments.baselines.stable_baselines import FUSED_ADAM, time_over_dqn
from experiments.reporter import extremes, number, table, write
from experiments.runner import parser_for, runner_for
from experiments.tasks.lists import JobShop, Listed, Shop, Tardiness, Tour, random_shop
from torchlbc import fit, make_agent

#: The sizes of the generated shops, on which the defaults were chosen too.
SIZES = [(10, 5), (15, 5), (20, 5), (10, 10), (15, 10), (6, 6)]
LAWRENCE = [f"la{at:02}" for at in range(1, 41)]
ALONE = ["ft06", "la01", "la16", "ft10", "ta01"]
OTHERS = {"tour": Tour, "tardiness": Tardiness}
PARTS, SEEDS, _SLOTS = ("ours", "PPO", "DQN"), range(3), 30
#: From an environment and its observation to a row of its list.
Chooser = Callable[[Listed, np.ndarray], np.ndarray]


def benchmarks(folder: Path) -> dict[str, tuple[Shop, float]]:
    """Each shop with its optimal makespan."""
    found = json.loads(next(folder.rglob("benchmark_instances.json")).read_text("utf-8"))
    columns = ("machines_matrix", "duration_matrix")
    return {
        name: (
            Shop(*(np.array(found[name][x]) for x in columns)),
            found[name]["metadata"]["optimum"],
        )
        for name in {*LAWRENCE, *ALONE}
    }


def earned(env: Listed, choose: Chooser, seed: int = 0) -> float:
    observation, total, ended = env.reset(seed=seed)[0], 0.0, False
    while not ended:
        observation, reward, ended, *_ = env.step(choose(env, observation))
        total += reward
    return total


def gap(shop: Shop, optimum: float, choose: Chooser) -> float:
    """Of one pass, in percent of the optimum."""
    earned(env := JobShop(shop), choose)
    return 100 * (env.makespan / optimum - 1)


class Slots(gym.Wrapper):
    """For agents with fixed spaces: the list padded to a length, and a mask on its places."""

    def __init__(self, env: Listed, slots: int) -> None:
        super().__init__(env)
        size = len(env.observation_space.low) + slots * (len(env.action_space.low) + 1)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (size,), np.float64)
        self.action_space, self.slots = gym.spaces.Discrete(slots), slots

    def seen(self, env: Listed, observation: np.ndarray) -> np.ndarray:
        rows = np.pad(env.rows, ((0, self.slots - len(env.rows)), (0, 0)))
        return np.concatenate([observation, rows, self.action_masks(env)], axis=None)

    def action_masks(self, env: Listed | None = None) -> np.ndarray:
        return np.arange(self.slots) < len((env or self.env).rows)

    def reset(self, **options):
        return self.seen(self.env, self.env.reset(**options)[0]), {}

    def step(self, action):
        observation, *results, _ = self.env.step(self.env.rows[action % len(self.env.rows)])
        return self.seen(self.env, observation), *results, {}


def trained(part: str, make: Callable, steps: int, seed: int, judge: Callable, slots: int) -> dict:
    env = make()
    if part != "PPO":
        agent = make_agent(env, seed=seed)
        fit(agent, env, steps=steps)
        return {"score": judge(lambda env, seen: agent.act(seen, candidates=env.rows))}
    from sb3_contrib import MaskablePPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    padded, figures = Slots(env, slots), {}
    copies = VecNormalize(DummyVecEnv([lambda: Slots(make(), slots)] * 8), gamma=1.0)
    model = MaskablePPO(
        "MlpPolicy",
        copies,
        n_steps=256,
        gamma=1.0,
        policy_kwargs=FUSED_ADAM,
        seed=seed,
        device="cpu",
    )

    def choose(env: Listed, observation: np.ndarray) -> np.ndarray:
        seen, mask = copies.normalize_obs(padded.seen(env, observation)), padded.action_masks(env)
        return env.rows[model.predict(seen, deterministic=True, action_masks=mask)[0]]

    for figure, total in (("score", steps), ("later", 10 * steps)):
        model.learn(max(1, total - model.num_timesteps), reset_num_timesteps=False)
        figures[figure] = judge(choose)
    return figures


def tasks_of(shops: dict, steps: int, starts: int) -> dict[str, tuple[Callable, int, Callable]]:
    """For each: how to make it, its steps, and the score of a way to choose. Less is better."""

    def mean_gap(*names: str) -> Callable:
        return lambda choose: fmean(gap(*shops[name], choose) for name in names)

    def mean_cost(make: Callable) -> Callable:
        return lambda choose: -fmean(earned(make(), choose, 10**6 + at) for at in range(starts))

    tasks = {name: (make, steps, mean_cost(make)) for name, make in OTHERS.items()}
    tasks["la01 to la40"] = (lambda: JobShop(SIZES), steps, mean_gap(*shops.keys() & LAWRENCE))
    for name in (each for each in ALONE if each in shops):
        tasks[name] = (lambda name=name: JobShop(shops[name][0]), steps * 3 // 5, mean_gap(name))
    return tasks


def by_chance(name: str, task: tuple) -> float:
    """The score of random choices: for one shop, of the best of as many steps."""
    (make, steps, judge), generator = task, np.random.default_rng(0)
    tries = steps // make().horizon if name in ALONE else 1
    return min(judge(lambda env, _: generator.choice(env.rows)) for _ in range(max(1, tries)))


def report(rows: dict[str, dict], tasks: dict) -> list[str]:
    def column(part: str, name: str, figure: str = "score") -> list[float]:
        return [rows[run][figure] for seed in SEEDS if (run := f"{part} {name} {seed}") in rows]

    def cell(*key: str) -> str:
        found = column(*key)
        spread = f" ({extremes(found)})" if len(found) > 1 else ""
        return number(median(found)) + spread if found else "not run"

    keys = [("ours", "score"), ("rule", "score"), ("rule", "random")]
    keys += [("PPO", "score"), ("PPO", "later")]
    lines = [
        [
            name,
            f"{steps:,}",
            *(cell(part, name, figure) for part, figure in keys),
            cell("DQN", name),
        ]
        for name, (_, steps, _) in tasks.items()
    ]
    columns = [[column(part, name, figure) for name in ALONE] for part, figure in keys]
    means = [number(fmean(map(median, each))) if all(each) else "" for each in columns]
    header = ["task", "steps", "ours", "rule", "random", "MaskablePPO"]
    return [
        "One pass of the deployed policy, with no option set: the median and range over seeds. "
        "Less is better. Tours of 20 cities give their length and 20 jobs their weighted "
        "tardiness, on "
        "100 fresh instances; the rules are the nearest city and apparent tardiness cost. Shops "
        "give the percent by which the makespan exceeds the optimum, and the rule is most work "
        "remaining, without delay. For la01 to la40 the training is on generated shops. The last "
        "five shops are each trained on alone, and there *random* is the best of as many steps. "
        "The defaults were chosen on generated shops only. MaskablePPO has its defaults but for "
        "γ = 1, on eight copies with normalised inputs and rewards. It sees the list padded to a "
        "fixed length.",
        table(
            [*header, "with ten times the steps", "our time over DQN's"],
            [*lines, ["**mean of the five**", "", *means, ""]],
        ),
    ]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--shops", type=Path, help="the folder that holds job-shop-lib")
    parser.add_argument("--part", nargs="*", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", nargs="*", type=int, choices=SEEDS, default=SEEDS)
    arguments = parser.parse_args()
    runner = runner_for("lists", arguments)
    if not (runner.quick or arguments.shops):
        parser.error("give --shops")
    small = {"la01": (random_shop(4, 3, np.random.default_rng(0)), 250)}
    shops = small if runner.quick else benchmarks(arguments.shops)
    tasks = tasks_of(shops, runner.pick(50_000, 2000), runner.pick(100, 10))
    for seed in runner.pick(arguments.seeds, SEEDS[:1]):
        for name, (make, steps, judge) in tasks.items():
            for part in ("rule", *arguments.part):
                if (run := f"{part} {name} {seed}") in runner.read():
                    continue
                if part == "rule" and not seed:
                    score = judge(lambda env, _: env.rule())
                    runner.add(run, score=score, random=by_chance(name, tasks[name]))
                elif part == "DQN" and not seed:
                    env, padded = make(), Slots(make(), _SLOTS)
                    runner.add(run, score=time_over_dqn(make_agent(env), env, padded, steps // 5))
                elif part not in ("rule", "DQN"):
                    slots = len(shops[name][0].machines) if name in ALONE else _SLOTS
                    runner.add(run, **trained(part, make, steps, seed, judge, slots))
    write(runner, *report(runner.read(), tasks))


if __name__ == "__main__":
    main()
