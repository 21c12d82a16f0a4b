"""MiniGrid and BabyAI as registered, with a new layout at each reset, beside PPO."""

import io
import time
from contextlib import redirect_stdout
from statistics import fmean, median

import gymnasium as gym
import numpy as np

from experiments.baselines.stable_baselines import FUSED_ADAM, time_over_dqn
from experiments.reporter import number, table, write
from experiments.runner import parser_for, runner_for
from torchlbc import evaluate_policy, fit, make_agent
from torchlbc.experience.rollout import EVALUATION_STREAM, episode_seed
from torchlbc.support.hashing import hash32

#: The steps of each level.
HELD_OUT = {"MiniGrid-DoorKey-6x6": 5000, "BabyAI-GoToRedBallNoDists": 10_000}
HELD_OUT |= dict.fromkeys(
    ["MiniGrid-KeyCorridorS3R1", "BabyAI-GoToRedBall", "BabyAI-GoToLocal"], 50_000
)
TUNING = {"BabyAI-GoToObj": 10_000} | dict.fromkeys(
    ["MiniGrid-DoorKey-8x8", "MiniGrid-Unlock", "MiniGrid-LavaCrossingS9N1"], 50_000
)
STEPS, STARTS, SEEDS = HELD_OUT | TUNING, 100, range(3, 6)
#: The constants that turn a heuristic off, on the tuning levels.
SWITCHES = {"may repeat": {"repeat_factor": 1.0}}
PARTS = ("ours", "PPO", "DQN", *SWITCHES)
_CHANNELS, _WORDS = (11, 6, 3), 64


def level(name: str) -> gym.Env:
    return gym.make(f"minigrid:{name}-v0")


class OneHot(gym.ObservationWrapper):
    """What our net sees: each entry's value, and the mission's words."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.observation_space = gym.spaces.Box(0, 1, (49 * sum(_CHANNELS) + 4 + _WORDS,))

    def observation(self, seen: dict) -> np.ndarray:
        cells = [seen["image"][..., [at]] == np.arange(count) for at, count in enumerate(_CHANNELS)]
        words = np.bincount([hash32(w) % _WORDS for w in seen["mission"].split()], None, _WORDS)
        return np.concatenate([*cells, np.eye(4)[seen["direction"]], words > 0], None, dtype="f")


def ours(name: str, steps: int, starts: int, seed: int, constants: dict) -> dict:
    env = level(name)
    agent, start = make_agent(env, seed=seed, learner=constants), time.process_time()
    taken = sum(fit(agent, env, steps=steps).steps)
    pace = 1000 * (time.process_time() - start) / taken
    returns = evaluate_policy(agent, env, starts, seed=seed).returns
    return {"won": fmean(each > 0 for each in returns), "ms": round(pace, 3)}


def ppo(name: str, steps: int, starts: int, seed: int) -> dict:
    """With the RL Zoo's settings for MiniGrid. It draws its actions, or it would loop."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env

    env, figures = OneHot(level(name)), {}
    copies = make_vec_env(lambda: OneHot(level(name)), 8, seed)
    model = PPO(
        "MlpPolicy", copies, 2.5e-4, n_steps=128, policy_kwargs=FUSED_ADAM, seed=seed, device="cpu"
    )

    def wins(episode: int) -> bool:
        seen, ended = env.reset(seed=episode_seed(seed, EVALUATION_STREAM, episode))[0], False
        while not ended:
            seen, reward, *flags, _ = env.step(model.predict(seen)[0])
            ended = any(flags)
        return float(reward) > 0

    for figure, total in (("won", steps), ("won later", 10 * steps)):
        model.learn(total - model.num_timesteps, reset_num_timesteps=False)
        figures[figure] = fmean(map(wins, range(starts)))
    return figures


def beside_dqn(name: str, steps: int, seed: int) -> dict:
    agent = make_agent(env := level(name), seed=seed)
    return {"ratio": round(time_over_dqn(agent, env, OneHot(level(name)), steps), 3)}


def measured(part: str, name: str, steps: int, starts: int, seed: int) -> dict:
    with redirect_stdout(io.StringIO()):  # BabyAI prints each layout that it rejects.
        if part == "PPO":
            return ppo(name, steps, starts, seed)
        if part == "DQN":
            return beside_dqn(name, min(steps, 10_000), seed)
        return ours(name, steps, starts, seed, SWITCHES.get(part, {}))


def report(rows: dict[str, dict], steps: dict[str, int]) -> list[str]:
    def cell(part: str, name: str, figure: str = "won") -> str:
        found = [rows[run][figure] for seed in SEEDS if (run := f"{part} {name} {seed}") in rows]
        if figure == "ratio" and found:
            return number(median(found))
        return ", ".join(f"{each:.0%}" for each in sorted(found)) or "not run"

    lines = [
        [name, "tuned" if name in TUNING else "held out", f"{count:,}"]
        + [cell("ours", name), cell("PPO", name), cell("PPO", name, "won later")]
        + [cell("DQN", name, "ratio")]
        + [cell(part, name) * (name in TUNING) for part in SWITCHES]
        for name, count in steps.items()
    ]
    header = ["level", "role", "steps", "ours", "PPO", "PPO with ten times the steps"]
    return [
        f"The share of {STARTS} fresh layouts that the deployed policy wins, for each seed, with "
        "the 7×7 view and no option set. PPO has the RL Zoo's settings, and sees the same entries "
        "and words one-hot. The last column is ours without the rule against loops.",
        table([*header, "our time over DQN's", *SWITCHES], lines),
    ]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--part", nargs="*", choices=PARTS, default=PARTS)
    parser.add_argument("--levels", nargs="*", choices=STEPS, default=STEPS)
    parser.add_argument("--seeds", nargs="*", type=int, choices=SEEDS, default=SEEDS)
    arguments = parser.parse_args()
    runner = runner_for("new_starts", arguments)
    steps = runner.pick(STEPS, {"MiniGrid-Empty-Random-5x5": 200})
    for seed in runner.pick(arguments.seeds, SEEDS[:1]):
        for part in arguments.part:
            for name in runner.pick(arguments.levels, steps):
                idle = name not in TUNING if part in SWITCHES else part == "DQN" and seed > SEEDS[0]
                if not idle:
                    given = (part, name, steps[name], runner.pick(STARTS, 5), seed)
                    runner.keep(f"{part} {name} {seed}", measured, *given)
    write(runner, *report(runner.read(), steps))


if __name__ == "__main__":
    main()
