"""Cheap simulators at equal CPU time: `es`, `neural`, a large `budget=`, and PPO.

PPO needs the `peers` extra, and the MuJoCo and Box2D tasks the `control` extra. Run the part
`workers` while nothing else does, since it measures wall-clock time.
"""

import time
from collections.abc import Callable
from functools import partial
from statistics import fmean, median

import gymnasium as gym
import numpy as np

from experiments.baselines.stable_baselines import FUSED_ADAM
from experiments.lists import Slots
from experiments.reporter import number, spread, table, write
from experiments.runner import parser_for, runner_for
from experiments.tasks.lists import JobShop, Listed, Tardiness, random_shop
from experiments.tasks.plants import crane, home_battery
from torchlbc import fit, make_agent
from torchlbc.envs import from_functions

FUNCTIONS = {"home battery": home_battery, "crane": crane}
WALKERS = ("Hopper-v5", "Swimmer-v5")
TUNED = (*FUNCTIONS, "Pendulum-v1", *WALKERS)
HELD_OUT = ("CartPole-v1", "Acrobot-v1", "LunarLander-v3", "Reacher-v5", "late jobs")
METHODS = ("PPO", "es", "neural", "budget")
PARTS = (*METHODS, "overhead", "workers", "one start", "ablations")
SEEDS = range(71, 76)
STARTS = range(100)
#: The walkers get the time that PPO takes for so many steps, and two functions that of so many
#: calls of their `step`. Any other task gets so many seconds.
PPO_STEPS, BARE_STEPS, SECONDS = 300_000, 10_000_000, 30.0
#: For each heuristic, the constants that turn it off, and a task with a budget of steps.
ABLATIONS = {
    "time features": ({"time_features": 0}, "home battery", 300_000),
    "the average": ({"average_tau": 1.0}, "home battery", 300_000),
    "momentum": ({"momentum": 0.0}, "crane", 300_000),
    "wider noise on a plateau": ({"plateau_factor": 1.0}, "MountainCar-v0", 200_000),
    "the average reward": ({"average_reward_episodes": 0}, "Hopper-v5", 1_000_000),
}
#: From an observation, its step and its info to an action.
Actor = Callable[[np.ndarray, int, dict], object]


def make(name: str) -> gym.Env:
    if name in FUNCTIONS:
        return FUNCTIONS[name].make()
    return Tardiness() if name == "late jobs" else gym.make(name)


def mean_return(env: gym.Env, act: Actor, starts: range) -> float:
    returns = []
    for seed in starts:
        (observation, info), rewards, ended = env.reset(seed=seed), [], False
        while not ended:
            action = act(observation, len(rewards), info)
            observation, reward, *ends, info = env.step(action)
            rewards.append(float(reward))
            ended = any(ends)
        returns.append(sum(rewards))
    return fmean(returns)


def actor_of(agent) -> Actor:
    return lambda seen, step, info: agent.act(seen, step, candidates=info.get("action_candidates"))


def random_actor(env: gym.Env) -> Actor:
    env.action_space.seed(0)
    generator = np.random.default_rng(0)
    if isinstance(env, Listed):
        return lambda *_: generator.choice(env.rows)
    return lambda *_: env.action_space.sample()


def bare_seconds(name: str, steps: int = 20_000) -> float:
    """The CPU time of one call of the task's own `step`, under random actions."""
    env = make(name)
    actions = [env.action_space.sample() for _ in range(steps)]
    if name in FUNCTIONS:
        state = FUNCTIONS[name].start(np.random.default_rng(0))
        call = partial(FUNCTIONS[name].step, state)
    else:
        env.reset(seed=0)
        call = env.step
    spent, begun = 0.0, time.process_time()
    for action in actions:
        result = call(action)
        if name not in FUNCTIONS and (result[2] or result[3]):
            spent += time.process_time() - begun
            env.reset()
            begun = time.process_time()
    return (spent + time.process_time() - begun) / steps


def ours(name: str, method: str, seed: int, seconds: float, starts: range) -> dict:
    env = make(name)
    # The clock ends the run, so the budget only has to be a large one.
    options = {"budget": 10**6} if method == "budget" else {"learner": method}
    begun = time.process_time()
    agent = make_agent(env, seed=seed, **options)
    history = fit(agent, env, callback=lambda _: time.process_time() - begun < seconds)
    figures = {"seconds": time.process_time() - begun, "steps": sum(history.steps)}
    leader = getattr(agent.learner, "leader", None)
    return figures | {"leader": leader, "return": mean_return(env, actor_of(agent), starts)}


def ppo(name: str, seed: int, seconds: float, steps: int, starts: range) -> dict:
    """Stable-Baselines3's defaults with normalised observations and rewards, in eight copies."""
    from sb3_contrib import MaskablePPO
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    def wrapped() -> gym.Env:
        env = make(name)
        if isinstance(env, Listed):
            return Slots(env, env.horizon)
        is_box = isinstance(env.action_space, gym.spaces.Box)
        return gym.wrappers.RescaleAction(env, -1.0, 1.0) if is_box else env

    env, begun = wrapped(), time.process_time()
    copies = VecNormalize(DummyVecEnv([wrapped] * 8))
    kind = MaskablePPO if isinstance(env, Slots) else PPO
    model = kind("MlpPolicy", copies, n_steps=256, seed=seed, policy_kwargs=FUSED_ADAM)
    model.learn(steps, callback=lambda *_: time.process_time() - begun < seconds)
    figures = {"seconds": time.process_time() - begun, "steps": model.num_timesteps}

    def act(seen: np.ndarray, step: int, info: dict) -> object:
        masks = {"action_masks": env.action_masks()} if isinstance(env, Slots) else {}
        return model.predict(copies.normalize_obs(seen), deterministic=True, **masks)[0]

    return figures | {"return": mean_return(env, act, starts)}


def overhead(name: str, steps: int) -> dict:
    """The CPU time of `es` for a step over that of a bare one, as the two take turns."""
    env, ratios = make(name), []
    agent = make_agent(env, learner="es")
    for _ in range(5):
        bare, begun = bare_seconds(name, steps // 5), time.process_time()
        played = sum(fit(agent, env, steps=steps).steps)
        ratios.append((time.process_time() - begun) / played / bare)
    return {"ratio": median(ratios)}


def batched_speedup(steps: int) -> dict:
    """The CPU time of `es` with the crane's plain functions, over that with a batched `step`."""
    bounds = {"low": [-crane.MAX_ACCELERATION], "high": [crane.MAX_ACCELERATION]}
    batched = from_functions(crane.start, crane.batched_step, bounds, crane.HORIZON, batched=True)
    spent = []
    for env in (crane.make(), batched):
        begun = time.process_time()
        fit(make_agent(env, learner="es"), env, steps=steps)
        spent.append(time.process_time() - begun)
    return {"ratio": spent[0] / spent[1]}


def workers_speedup(name: str, steps: int) -> dict:
    """The wall-clock time with one worker over that with two, once those have started."""
    spent = []
    for workers in (1, 2):
        agent = make_agent(name, learner="es")
        fit(agent, name, 20, workers=workers)
        spent.append(-time.monotonic())
        fit(agent, name, steps=steps, workers=workers)
        spent[-1] += time.monotonic()
    return {"ratio": spent[0] / spent[1]}


def after_steps(env: gym.Env, learner: dict, seed: int, steps: int, starts: range) -> dict:
    agent = make_agent(env, learner=learner, seed=seed)
    fit(agent, env, steps=steps)
    return {"return": mean_return(env, actor_of(agent), starts)}


def report(rows: dict[str, dict]) -> list[str]:
    def runs(prefix: str) -> list[dict]:
        return [row for run, row in rows.items() if run.rpartition(" ")[0] == prefix]

    def cell(prefix: str, key: str = "return") -> str:
        found = runs(prefix)
        return f"{spread(row[key] for row in found)}, n={len(found)}" if found else "not run"

    returns = []
    for name in (each for each in (*HELD_OUT, *TUNED) if runs(f"{each} es")):
        seconds = number(median(row["seconds"] for row in runs(f"{name} es")))
        leaders = ", ".join(sorted({row["leader"] for row in runs(f"{name} budget")}))
        label = f"{name} (tuned)" if name in TUNED else name
        known = [rows.get(f"{name} {each}", {}).get("return") for each in ("random", "reference")]
        cells = [cell(f"{name} {method}") for method in METHODS]
        returns.append([label, seconds, *cells, leaders, *((x and number(x)) or "" for x in known)])
    ratios = [[run, number(row["ratio"])] for run, row in rows.items() if "ratio" in row]
    one_start = [
        [f"{steps:,}", *(cell(f"one start {kind} {steps}") for kind in ("neural", "es"))]
        for steps in sorted({int(run.split()[3]) for run in rows if run.startswith("one start")})
    ]
    ablations = [
        [heuristic, f"{name}, {steps:,}", cell(f"with all on {name}"), cell(f"without {heuristic}")]
        for heuristic, (_, name, steps) in ABLATIONS.items()
    ]
    return [
        "Each cell is the median and the range, over n seeds, of the deployed policy's mean return "
        f"on {len(STARTS)} fresh starts, or on 10 for the walkers. Every method has the task's CPU "
        "seconds. The references are dynamic programming for the battery, and LQR for the crane.",
        table(["task", "seconds", *METHODS, "its leader", "random", "reference"], returns),
        "Ratios of times, each measured in one run.",
        table(["ratio", "value"], ratios),
        "One job shop of ten jobs on five machines, where `neural` uses the cross-entropy method.",
        table(["steps", "`neural`", "`es`"], one_start),
        "`es` with one heuristic turned off.",
        table(["heuristic", "task and steps", "with", "without"], ablations),
    ]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--tasks", nargs="*", choices=HELD_OUT + TUNED, default=HELD_OUT + TUNED)
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", nargs="*", type=int, default=SEEDS)
    arguments = parser.parse_args()
    runner, parts = runner_for("cheap", arguments), arguments.parts
    scale = runner.pick(1.0, 0.01)
    seeds = runner.pick(arguments.seeds, SEEDS[:1])
    left_out = set(HELD_OUT + TUNED) - set(arguments.tasks)

    def played(name: str, act: Actor, starts: range) -> dict:
        return {"return": mean_return(make(name), act, starts)}

    references = {"home battery": home_battery.dynamic_programming(), "crane": crane.controller()}
    for seed in seeds:
        for name in arguments.tasks if {*parts} & {*METHODS} else ():
            starts = STARTS[: runner.pick(10 if name in WALKERS else None, 2)]
            env, seconds = make(name), scale * SECONDS
            runner.keep(
                f"{name} random",
                lambda *x: {"return": mean_return(*x)},
                env,
                random_actor(env),
                starts,
            )
            if name in FUNCTIONS:
                rule = references[name]
                runner.keep(f"{name} reference", played, name, lambda x, *_, f=rule: f(x), starts)
                seconds = scale * BARE_STEPS * bare_seconds(name)
            if name in WALKERS:
                steps = int(scale * PPO_STEPS)
                seconds = runner.keep(f"{name} PPO {seed}", ppo, name, seed, np.inf, steps, starts)[
                    "seconds"
                ]
            elif "PPO" in parts:
                runner.keep(f"{name} PPO {seed}", ppo, name, seed, seconds, 10**9, starts)
            for method in (each for each in METHODS[1:] if each in parts):
                runner.keep(f"{name} {method} {seed}", ours, name, method, seed, seconds, starts)
        for steps in (2000, 20_000) if "one start" in parts else ():
            for kind in ("neural", "es"):
                shop = JobShop(random_shop(10, 5, np.random.default_rng(0)))
                given = (shop, kind, seed, int(scale * steps), STARTS[:1])
                runner.keep(f"one start {kind} {steps} {seed}", after_steps, *given)
        for heuristic, (off, name, steps) in ABLATIONS.items() if "ablations" in parts else ():
            if name in left_out:
                continue
            given = (seed, int(scale * steps), STARTS[: runner.pick(30, 2)])
            runner.keep(f"with all on {name} {seed}", after_steps, make(name), "es", *given)
            runner.keep(
                f"without {heuristic} {seed}", after_steps, make(name), {"kind": "es"} | off, *given
            )
    if "overhead" in parts:
        for name in (each for each in (*FUNCTIONS, "Hopper-v5") if each in arguments.tasks):
            steps = int(scale * (200_000 if name in FUNCTIONS else 30_000))
            runner.keep(f"`es` over bare steps, {name}", overhead, name, steps)
        runner.keep("plain over batched functions, crane", batched_speedup, int(scale * 500_000))
    if "workers" in parts:
        runner.keep(
            "one worker over two, Hopper-v5", workers_speedup, "Hopper-v5", int(scale * 150_000)
        )
    write(runner, *report(runner.read()))


if __name__ == "__main__":
    main()
