"""Learning from 100,000 logged clicks, against scikit-learn's ridge on the same features."""

import time
from statistics import median

import gymnasium as gym
import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from sklearn.linear_model import Ridge

from experiments.reporter import number, table, write
from experiments.runner import parser_for, runner_for
from torchlbc import fit, make_agent

ROWS, ITEMS, NEW_USERS, PLAYED = 100_000, 500, 2000, 5
WIDTHS = (8, 16, 32)
COLUMNS = {"observation": "x*", "action": "item", "reward": "click"}


class Clicks(gym.Env):
    """A bandit in which a click's log-odds are bilinear in the user's and the item's embeddings."""

    horizon = 1

    def __init__(self, width: int, seed: int) -> None:
        self.generator = np.random.default_rng(seed)
        self.item_embeddings = self.generator.normal(size=(ITEMS, width)) / width**0.5
        self.taste = self.generator.normal(size=(width, width))
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (width,), np.float32)
        self.action_space = gym.spaces.Discrete(ITEMS)

    def users(self, count: int) -> np.ndarray:
        width = len(self.taste)
        return np.float32(self.generator.normal(size=(count, width)) / width**0.5)

    def rates(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        return expit((users @ self.taste * self.item_embeddings[items]).sum(axis=-1) - 2.5)

    def reset(self, *, seed=None, options=None):
        self.user = self.users(1)[0]
        return self.user, {}

    def step(self, action):
        click = self.generator.random() < self.rates(self.user, action)
        return self.user, float(click), True, False, {}


def measured(width: int, rows: int, seed: int) -> dict:
    env = Clicks(width, seed)
    users, shown = env.users(rows), env.generator.integers(ITEMS, size=rows)
    clicks = env.generator.random(rows) < env.rates(users, shown)
    log = pd.DataFrame(users).add_prefix("x").assign(item=shown, click=clicks)
    new = env.users(NEW_USERS)

    agent = make_agent(env, seed=seed)
    start = time.process_time()
    agent.learn_from(log, COLUMNS)
    agent.act(new[0])
    ours = time.process_time() - start
    after_log = env.rates(new, agent.predict(new)[0]).mean()
    fit(agent, env, PLAYED)
    after_play = env.rates(new, agent.predict(new)[0]).mean()

    features = agent.features(torch.from_numpy(users), torch.from_numpy(shown)).numpy()
    start = time.process_time()
    ridge = Ridge().fit(features, clicks)
    theirs = time.process_time() - start
    weights = torch.from_numpy(ridge.coef_)[:, None]
    score = agent.features.scorer(
        agent.features.embed(torch.from_numpy(new)), slice(0, ITEMS), True
    )
    return {
        "dim": agent.features.dim,
        "memory": agent.recipe.agent.memory,
        "seconds": round(ours, 3),
        "ridge_seconds": round(theirs, 3),
        "clicks": round(after_log, 5),
        "clicks_after_play": round(after_play, 5),
        "ridge_clicks": round(env.rates(new, score(weights)[0].argmax(dim=1).numpy()).mean(), 5),
        "logged_clicks": clicks.mean(),
    }


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--widths", nargs="*", type=int, default=WIDTHS)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    runner = runner_for("logs", arguments)
    rows = runner.pick(ROWS, 2000)
    for width in runner.pick(arguments.widths, [4]):
        for seed in range(runner.pick(arguments.seeds, 1)):
            if (run := f"{width}/{seed}") not in runner.read():
                runner.add(run, width=width, **measured(width, rows, seed))

    runs = pd.DataFrame(runner.read().values())
    figures = {
        "seconds": runs.seconds,
        "ridge's seconds": runs.ridge_seconds,
        "time over ridge's": runs.seconds / runs.ridge_seconds,
        "the log's click rate": runs.logged_clicks,
        "our click rate": runs.clicks,
        "over ridge's": runs.clicks / runs.ridge_clicks,
        f"the same after {PLAYED} played episodes": runs.clicks_after_play / runs.ridge_clicks,
    }
    lines = (
        [
            width,
            dim,
            memory,
            len(group),
            *(number(median(x[group.index])) for x in figures.values()),
        ]
        for (width, dim, memory), group in runs.groupby(["width", "dim", "memory"])
    )
    write(
        runner,
        f"`learn_from` on a DataFrame of {rows:,} clicks on {ITEMS} items that were shown at "
        "random, up to the first `act`. Users and items have embeddings of one width. "
        "scikit-learn's `Ridge` is timed on the agent's own features, which it gets ready-made. "
        f"Click rates are expected values for {NEW_USERS:,} new users. Figures are medians over "
        "the seeds, and times are CPU seconds on one thread.",
        table(["width", "d", "`agent.memory`", "seeds", *figures], lines),
    )


if __name__ == "__main__":
    main()
