"""Recommend dictionary definitions to a simulated reader, from their sentence embeddings alone.

The definitions and their categories are those of WordNet 3.0, copyright 2006 Princeton University
(https://wordnet.princeton.edu), as Debian's package wordnet-base installs them.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from comparing import compare, parser, play

import torchlbc
from torchlbc.features import Product, embed_file

# WordNet's numbers for the nouns of animals, artefacts, the body, food, places, people, plants,
# possessions, substances and time.
CATEGORIES = (5, 6, 8, 13, 15, 18, 20, 21, 27, 28)
CLICK_CHANCES = (0.3, 0.5, 0.7, 0.9)
STRAY_CLICK_CHANCE = 0.05
OFFERED, HORIZON, PROJECTION = 40, 8, 24


class Reader(gym.Env):
    """At each of four levels the reader wants one category, which the agent never sees.

    A definition of that category may be clicked and moves the reader up a level, where clicks are
    likelier; any other moves them down. Each step offers a fresh draw of the catalogue, so
    remembering one good item does not help. Clicks follow WordNet's categories, not the embeddings,
    and so are only roughly linear in the features.
    """

    def __init__(self, categories: np.ndarray, seed: int) -> None:
        self.categories = categories
        self.wanted = np.random.default_rng(seed).permutation(CATEGORIES)[: len(CLICK_CHANCES)]
        self.observation_space = gym.spaces.Discrete(len(CLICK_CHANCES))
        self.action_space = gym.spaces.Discrete(len(categories))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict]:
        super().reset(seed=seed)
        self.level = self.steps = 0
        return self.level, self._offer()

    def step(self, action: int) -> tuple[int, float, bool, bool, dict]:
        pleased = self.categories[action] == self.wanted[self.level]
        chance = CLICK_CHANCES[self.level] if pleased else STRAY_CLICK_CHANCE
        self.level = int(np.clip(self.level + (1 if pleased else -1), 0, len(CLICK_CHANCES) - 1))
        self.steps += 1
        click = float(self.np_random.random() < chance)
        return self.level, click, False, self.steps == HORIZON, self._offer()

    def _offer(self) -> dict:
        offered = self.np_random.choice(len(self.categories), OFFERED, replace=False)
        return {"action_candidates": offered}


def definitions(wordnet: Path, each: int) -> tuple[list[str], np.ndarray]:
    """`each` definitions of every category, without their headwords, and their categories."""
    found: dict[int, list[str]] = {category: [] for category in CATEGORIES}
    for line in (wordnet / "data.noun").read_text(encoding="utf-8").splitlines():
        if line[0].isdigit() and (category := int(line.split()[1])) in found:
            found[category].append(line.partition("|")[2].partition('; "')[0].strip())
    generator = np.random.default_rng(0)
    texts = [text for pool in found.values() for text in generator.choice(pool, each, False)]
    order = generator.permutation(len(texts))
    return [texts[index] for index in order], np.repeat(CATEGORIES, each)[order]


def main(arguments: list[str] | None = None) -> dict[str, float]:
    options = parser(__doc__)
    options.add_argument("--wordnet", type=Path, default=Path("/usr/share/wordnet"))
    given = options.parse_args(arguments)
    if not (given.wordnet / "data.noun").is_file():
        sys.exit(
            f"Error: {given.wordnet} has no data.noun. Install wordnet-base, or use --wordnet."
        )
    each, episodes, seeds = (30, 160, given.seeds[:1]) if given.quick else (400, 400, given.seeds)
    texts, categories = definitions(given.wordnet, each)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "definitions.txt"
        path.write_text("\n".join(texts), encoding="utf-8")
        embeddings = embed_file(path, given.model, PROJECTION)
    # Unit length, and a constant with which a level has a value whatever is shown.
    embeddings /= np.linalg.norm(embeddings, axis=1, keepdims=True)
    embeddings = np.pad(embeddings, ((0, 0), (0, 1)), constant_values=1)

    def train(seed: int, items: np.ndarray = embeddings, **settings: Any) -> list[float]:
        env = Reader(categories, seed)
        features = Product(env.observation_space, env.action_space, actions=items)
        agent = torchlbc.make_agent(env, features, HORIZON, seed, memory="replay", **settings)
        return torchlbc.fit(agent, env, episodes).returns

    def fixed(seed: int, informed: bool) -> list[float]:
        env = Reader(categories, seed)

        def policy(level: int, info: dict) -> int:
            offered = info["action_candidates"]
            return offered[np.argmax(categories[offered] == env.wanted[level]) if informed else 0]

        return play(env, policy, episodes, seed)

    print(f"{len(texts)} definitions, {episodes} episodes, clicks in {HORIZON} steps")
    shuffled = np.random.default_rng(0).permutation(embeddings)
    methods = {
        "null space": train,
        "ε-greedy": partial(train, kind="epsilon_greedy"),
        "null space, shuffled embeddings": partial(train, items=shuffled),
        "random": partial(fixed, informed=False),
        "told the categories": partial(fixed, informed=True),
    }
    return compare(methods, seeds)


if __name__ == "__main__":
    try:
        main()
    except torchlbc.InputError as error:
        sys.exit(f"Error: {error}")
