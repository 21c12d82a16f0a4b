"""Steps to the first win in TextWorld games, and what sentence features carry to unseen games."""

import math
import time
from statistics import median

import gymnasium as gym
import numpy as np

from experiments.reporter import interval, number, table, write
from experiments.runner import parser_for, runner_for
from experiments.tasks import cooking
from torchlbc import evaluate_policy, fit, make_agent
from torchlbc.envs import TextWorld
from torchlbc.settings import FeatureSettings

#: Rooms, objects and the quest's length, and the number of games.
SIZES = {(5, 10, 5): 20, (8, 15, 8): 10, (10, 20, 10): 10}
#: Games with lower seeds played a part in the choice of the defaults.
FIRST_GAME = 200
BUDGET = 10_000
AGENTS = {
    "random": "random play",
    "unguided": "unguided table",
    "words": "guided by single words",
    "default": "guided by whole sentences (the default)",
    "minilm": "guided by MiniLM",
}
CONSTANTS = {"unguided": {"novelty": 0.0, "text_candidates": 1}, "words": {"sentences": False}}


class Counted(gym.Wrapper):
    """Notes the step of the first win. Commands that only look change nothing in a generated game,
    so they count as steps but spare the engine."""

    steps, first_win = 0, None

    def reset(self, **options):
        self.seen = self.env.reset(**options)
        return self.seen

    def step(self, action):
        self.steps += 1
        if action.split()[0] in ("look", "inventory", "examine"):
            return self.seen[0], 0.0, False, False, self.seen[1]
        observation, *result, info = self.env.step(action)
        self.seen = observation, info
        self.first_win = self.first_win or (self.steps if info["won"] else None)
        return observation, *result, info


def first_win(name: str, size: tuple, game: int, budget: int, model: str, constants: dict) -> dict:
    env, figures = Counted(TextWorld(*size, instance=game)), {}

    def goes_on(*_) -> bool:
        return env.first_win is None and env.steps < budget

    if name == "random":
        start = time.process_time()
        generator = np.random.default_rng(game)
        while goes_on():
            cooking.random_return(env, env.unwrapped.horizon, generator)
    else:
        guide = {"kind": "sentence", "model": model} if name == "minilm" else None
        agent = make_agent(env, seed=game, guide=guide, learner=constants)
        start = time.process_time()
        fit(agent, env, callback=goes_on)
    figures |= {"seconds": round(time.process_time() - start, 2), "taken": env.steps}
    won = env.first_win is not None and env.first_win <= budget
    if won and name != "random":
        figures["deployed"] = evaluate_policy(agent, env.unwrapped, 1).mean
    env.close()
    return figures | {"steps": env.first_win if won else None}


def report(rows: dict[str, dict], sizes: dict) -> list[str]:
    def runs(name: str, size: tuple[int, ...]) -> list[dict]:
        keys = (f"{name} {size} {game}" for game in range(FIRST_GAME, FIRST_GAME + sizes[size]))
        return [rows[key] for key in keys if key in rows]

    def cell(found: list[dict]) -> str:
        if not found:
            return "not run"
        steps = [each["steps"] or math.inf for each in found]
        middle = f"over {BUDGET:,}" if math.isinf(median(steps)) else number(median(steps))
        return f"{sum(map(math.isfinite, steps))} of {len(steps)}; {middle}"

    wins = []
    for name, label in AGENTS.items():
        every = [each for size in sizes for each in runs(name, size)]
        cost = sum(each["seconds"] for each in every) / max(1, sum(each["taken"] for each in every))
        deployed = [each["deployed"] > 0 for each in every if "deployed" in each]
        kept = f"{sum(deployed)} of {len(deployed)}" if deployed else ""
        wins.append([label, *(cell(runs(name, size)) for size in sizes), kept, number(1000 * cost)])
    scores = [
        [label, *(interval(run[part] for run in found) for part in ("train", "test", "won"))]
        for name, label in cooking.AGENTS.items()
        if (found := [row for key, row in rows.items() if key.startswith(f"cooking {name} ")])
    ]
    names = ("{} rooms, {} objects, quest of {}".format(*size) for size in sizes)
    return [
        f"Games won within {BUDGET:,} steps, and the median steps to the first win. Games and "
        f"agents have seeds from {FIRST_GAME}, and an episode has at most 100 steps. Time includes "
        "the game's engine, but not loading the model. Commands that only look count as steps, but "
        "are not sent to the engine.",
        table(["agent", *names, "wins that the deployed policy repeats", "ms a step"], wins),
        cooking.caption(),
        table(
            ["agent", "score, training games", "score, unseen games", "unseen games won"], scores
        ),
    ]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument(
        "--part", nargs="*", choices=("wins", "cooking"), default=("wins", "cooking")
    )
    parser.add_argument("--model", default=FeatureSettings().model)
    arguments = parser.parse_args()
    runner = runner_for("text_games", arguments)
    sizes = runner.pick(SIZES, {(1, 2, 1): 1})
    for size, games in sizes.items() if "wins" in arguments.part else ():
        for game in range(FIRST_GAME, FIRST_GAME + games):
            for name in AGENTS:
                task = (size, game, BUDGET, arguments.model, CONSTANTS.get(name, {}))
                runner.keep(f"{name} {size} {game}", first_win, name, *task)
    if "cooking" in arguments.part:
        cooking.measure(runner, arguments.model)
    write(runner, *report(runner.read(), sizes))


if __name__ == "__main__":
    main()
