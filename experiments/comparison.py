"""Regret beside the tuned baselines and Stable-Baselines3: tables, the catalogue and LQR."""

import importlib.util
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from experiments.baselines import model_based_lqr
from experiments.baselines.tuning import COLOURS, candidates, shown, tuned
from experiments.reporter import OURS, band, interval, panels, save, table, write
from experiments.runner import Runner, build, parser_for, run, runner_for
from torchlbc.envs import RegretMeter

TUNED, GUIDED = f"{OURS}, tuned", f"{OURS}, guided"
LINEAR = ("RLSVI", "RLSVI, clipped", "LSVI-UCB", "ε-greedy")


class Task(NamedTuple):
    overrides: str
    episodes: int
    largest_reward: float
    noise: float
    agents: tuple[str, ...]
    peer: str


TASKS = {
    "Taxi": Task("env=taxi", 300, 20, 0, (*LINEAR, "R-max"), "DQN"),
    "FrozenLake 8x8": Task("env=frozen_lake", 100, 1, 0, (*LINEAR, "R-max"), "DQN"),
    "CliffWalking": Task("env=cliff_walking", 100, 100, 0, (*LINEAR, "R-max"), "DQN"),
    "Catalogue, 1,000 items": Task("env=catalog", 400, 1, 0.5, LINEAR, "DQN"),
    "LQR (4, 2)": Task("env=lqr", 20, 10, 0, ("RLSVI", "ε-greedy"), "SAC"),
    "LQR (4, 2), cost noise 0.1": Task(
        "env=lqr env.cost_noise=0.1", 20, 10, 0.1, ("RLSVI", "ε-greedy"), "SAC"
    ),
}


class Metered(gym.Wrapper):
    """Records the regret of each episode that an outside library plays."""

    def __init__(self, env: gym.Env, horizon: int) -> None:
        super().__init__(gym.wrappers.TimeLimit(env, horizon))
        self.meter, self.regrets = RegretMeter(env, horizon), []

    def reset(self, **options):
        observation, info = super().reset(**options)
        self.trace = ([observation], [], [], [])
        return observation, info

    def step(self, action):
        observation, reward, terminated, truncated, info = super().step(action)
        for series, value in zip(self.trace, (observation, action, reward, info), strict=True):
            series.append(value)
        if terminated or truncated:
            self.regrets.append(self.meter.episode_regret(*self.trace))
        return observation, reward, terminated, truncated, info


def peer_regrets(task: Task, episodes: int, setting: str, seed: int) -> np.ndarray:
    import stable_baselines3
    from stable_baselines3.common.callbacks import StopTrainingOnMaxEpisodes

    agent, env, _ = build(task.overrides, seed)
    metered, steps = Metered(env, agent.horizon), episodes * agent.horizon
    options = {"learning_rate": float(setting.split("=")[1]), "buffer_size": steps, "seed": seed}
    options |= {"target_update_interval": 250} if task.peer == "DQN" else {"learning_starts": 20}
    model = getattr(stable_baselines3, task.peer)("MlpPolicy", metered, device="cpu", **options)
    model.learn(steps, StopTrainingOnMaxEpisodes(episodes))
    return np.array(metered.regrets[:episodes], dtype=float)


def contenders(task: Task, episodes: int) -> dict[str, tuple[list[str], Callable]]:
    """Each agent's candidate settings, and the function from a setting and a seed to regrets."""
    horizon = build(task.overrides, 0)[0].horizon

    def ours(setting: str, seed: int) -> np.ndarray:
        return run(f"{task.overrides} episodes={episodes} {setting}", seed).regrets

    def model_based(setting: str, seed: int) -> np.ndarray:
        env, dither = build(task.overrides, seed)[1], float(setting.split("=")[1])
        return model_based_lqr.regrets(env, horizon, episodes, seed, dither)

    grids = candidates(task.largest_reward, task.noise, horizon)
    found = {OURS: ([""], ours), TUNED: (grids[OURS], ours)}
    if "R-max" in task.agents:
        found[GUIDED] = (["learner=search"], ours)
    found |= {name: (grids[name], ours) for name in task.agents}
    if "lqr" in task.overrides:
        dithers = [f"dither={each}" for each in (0.01, 0.03, 0.1, 0.3, 1, 3)]
        found["fit the model, then Riccati"] = (dithers, model_based)
    if importlib.util.find_spec("stable_baselines3"):
        rates = [f"learning_rate={each}" for each in (1e-4, 1e-3, 1e-2)]
        found[f"Stable-Baselines3 {task.peer}"] = (rates, partial(peer_regrets, task, episodes))
    return found


def timed(play: Callable, setting: str, seed: int) -> dict:
    start = time.process_time()
    return {"regrets": play(setting, seed), "seconds": time.process_time() - start}


def compare(runner: Runner, title: str, task: Task, axes) -> str:
    episodes, rows = runner.pick(task.episodes, 2), []
    for name, (settings, play) in contenders(task, episodes).items():

        def played(setting: str, seed: int, name: str = name, play: Callable = play) -> dict:
            return runner.keep(f"{title}/{name}/{setting}/{seed}", timed, play, setting, seed)

        setting = tuned(runner, settings, lambda s, seed: sum(played(s, seed)["regrets"]))
        if name == TUNED and not setting:
            continue
        runs = [played(setting, seed) for seed in runner.seeds]
        regrets = np.array([each["regrets"] for each in runs])
        seconds = np.mean([each["seconds"] for each in runs])
        late = regrets[:, -max(episodes // 10, 1) :].mean(axis=1)
        rows.append(
            [name, shown(setting), interval(regrets.sum(axis=1)), interval(late), f"{seconds:.2g}"]
        )
        if name != TUNED:
            label = "Stable-Baselines3" if "Stable" in name else name
            others = {GUIDED: "C9", "Stable-Baselines3": "C7"}
            colour = (COLOURS | others).get(label, "C8")
            band(axes, range(1, episodes + 1), regrets.cumsum(axis=1), label, color=colour)
    axes.set(title=title, xlabel="episode", ylabel="cumulative regret")
    axes.set_yscale("log" if "LQR" in title else "linear")
    header = ["agent", "setting", "total regret", "regret an episode, last tenth", "CPU s"]
    return f"{title}, {episodes} episodes:\n\n{table(header, rows)}"


def main() -> None:
    runner = runner_for("comparison", parser_for(__doc__).parse_args())
    figure, axes = panels(2, 3)
    tasks = runner.pick(list(TASKS.items()), list(TASKS.items())[2:5])
    blocks = [compare(runner, *task, panel) for task, panel in zip(tasks, axes, strict=False)]
    save(runner, figure)
    method = (
        "Means and 95% intervals over seeds 0 to 4. Ours has a tuned row only where a setting beat "
        "its defaults on the tuning seeds."
    )
    write(runner, method, *blocks)


if __name__ == "__main__":
    main()
