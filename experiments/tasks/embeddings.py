"""The tasks of `embeddings`: on public data, and the generated ones that chose the defaults."""

import re
import urllib.parse
from collections import Counter, defaultdict
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd

from torchlbc.features import embed_file
from torchlbc.support.machine import cache_folder

#: The names of WordNet's lexicographer files for nouns, in the order of their numbers.
NOUN_CATEGORIES = """act animal artifact attribute body cognition communication event feeling food
group location motive object person phenomenon plant possession process quantity relation shape
state substance time"""
FIRST_NOUN_FILE = 4


def vectors(width: int) -> gym.spaces.Box:
    return gym.spaces.Box(-np.inf, np.inf, (width,), np.float32)


def unit(rows: np.ndarray) -> np.ndarray:
    return (rows / np.linalg.norm(rows, axis=-1, keepdims=True)).astype(np.float32)


def embedded(name: str, texts: list[str], model: str) -> np.ndarray:
    """Embed texts at unit length, by way of a file, so that the disk cache keeps them."""
    path = cache_folder() / f"{name}.txt"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(" ".join(text.split()) for text in texts), encoding="utf-8")
    return unit(embed_file(path, model))


class Labelling(gym.Env):
    """Shows each query once, in order, and pays 1 for an item among its `answers`."""

    horizon = 1

    def __init__(self, queries: np.ndarray, answers: list[set[int]], items: np.ndarray) -> None:
        self.queries = queries
        self.answers = answers
        self.item_embeddings = items
        self.observation_space = vectors(queries.shape[1])
        self.action_space = gym.spaces.Discrete(len(items))
        self.answered = 0

    def reset(self, *, seed=None, options=None):
        return self.queries[self.answered % len(self.queries)], {}

    def step(self, action):
        row = self.answered % len(self.queries)
        self.answered += 1
        return self.queries[row], float(action in self.answers[row]), True, False, {}


def banking77(path: Path, model: str) -> tuple[np.ndarray, list[set[int]], np.ndarray]:
    """Return the queries' embeddings, each one's intent, and the intents' names embedded."""
    rows = pd.read_csv(path)
    intents, names = pd.factorize(rows["category"], sort=True)
    items = embedded("banking77-intents", [name.replace("_", " ") for name in names], model)
    queries = embedded("banking77-queries", list(rows["text"]), model)
    return queries, [{intent} for intent in intents.tolist()], items


def wordnet(folder: Path, count: int, model: str) -> tuple[np.ndarray, list[set[int]], np.ndarray]:
    """Return a sample of the definitions, the words that each defines, and all words.

    There is an item for the first word of every synset, and any word of the right synset pays.
    """
    synsets = []
    for part in ("noun", "verb", "adj", "adv"):
        for line in (folder / f"data.{part}").read_text(encoding="utf-8").splitlines():
            if line[0].isdigit():
                fields = line.split()
                lemmas = fields[4 : 4 + 2 * int(fields[3], 16) : 2]
                words = [re.sub(r"\(.*", "", each).replace("_", " ").lower() for each in lemmas]
                synsets.append((words, line.partition("|")[2].partition('; "')[0].strip()))
    numbers = {word: at for at, word in enumerate(sorted({words[0] for words, _ in synsets}))}
    sample = [synsets[at] for at in np.random.default_rng(0).permutation(len(synsets))[:count]]
    answers = [{numbers[word] for word in words if word in numbers} for words, _ in sample]
    queries = embedded("wordnet-definitions", [definition for _, definition in sample], model)
    return queries, answers, embedded("wordnet-words", list(numbers), model)


def wordnet_categories(
    folder: Path, count: int, model: str
) -> tuple[np.ndarray, list[set[int]], np.ndarray]:
    """Return a sample of the nouns' definitions, each one's category, and the categories' names."""
    lines = (folder / "data.noun").read_text(encoding="utf-8").splitlines()
    nouns = [
        (int(line.split()[1]) - FIRST_NOUN_FILE, line.partition("|")[2].partition('; "')[0])
        for line in lines
        if line[0].isdigit()
    ]
    nouns = [(category, definition) for category, definition in nouns if category >= 0]
    sample = [nouns[at] for at in np.random.default_rng(0).permutation(len(nouns))[:count]]
    queries = embedded("wordnet-nouns", [definition for _, definition in sample], model)
    items = embedded("wordnet-categories", NOUN_CATEGORIES.split(), model)
    return queries, [{category} for category, _ in sample], items


class Navigation(gym.Env):
    """Reach a goal page in 8 clicks. It shows the goal, and offers the links not yet visited.

    A goal has at least five links to it, and every fifth page is a goal only in the `test`.
    """

    horizon = 8

    def __init__(self, pages: np.ndarray, links: list[list[int]], test: bool = False) -> None:
        self.pages = pages
        self.links = links
        incoming = Counter(page for own in links for page in own)
        popular = sorted(page for page, count in incoming.items() if count >= 5)
        self.goals = [page for page in popular if (page % 5 == 0) == test]
        self.starts = [page for page, own in enumerate(links) if own]
        self.observation_space = self.action_space = vectors(pages.shape[1])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.goal = start = self.np_random.choice(self.goals)
        while start == self.goal:
            start = self.np_random.choice(self.starts)
        self.visited = set()
        return self.pages[self.goal], self._visit(start)

    def step(self, action):
        page = self.offered[(self.pages[self.offered] == action).all(axis=1).argmax()]
        info = self._visit(page)
        reached = bool(page == self.goal)
        return self.pages[self.goal], float(reached), reached or not self.offered, False, info

    def _visit(self, page: int) -> dict:
        self.visited.add(page)
        self.offered = [each for each in self.links[page] if each not in self.visited]
        return {"action_candidates": self.pages[self.offered]}


def wikispeedia(path: Path, model: str) -> tuple[np.ndarray, list[list[int]]]:
    """Return the embedding of each page's title, and each page's links."""
    rows = pd.read_csv(path, sep="\t", comment="#", header=None, keep_default_na=False)
    numbers = {name: at for at, name in enumerate(sorted({*rows[0], *rows[1]}))}
    links = defaultdict(list)
    for source, target in zip(rows[0], rows[1], strict=True):
        if source != target:
            links[numbers[source]].append(numbers[target])
    titles = [urllib.parse.unquote(name).replace("_", " ") for name in numbers]
    return embedded("wikispeedia", titles, model), [links[page] for page in range(len(numbers))]


def generated_graph(seed: int, count: int = 2000, width: int = 64) -> tuple[np.ndarray, list]:
    """Return pages that link to popular ones on like topics. Embeddings show both, noisily."""
    generator = np.random.default_rng(seed)
    topics = unit(generator.normal(size=(count, 8)))
    popularity = generator.normal(size=count)
    affinity = 6 * topics @ topics.T + 1.2 * popularity + generator.gumbel(size=(count, count))
    np.fill_diagonal(affinity, -np.inf)
    degrees = np.clip(9 * np.exp(0.7 * popularity), 3, 200).astype(int)
    links = [
        np.argsort(-row)[:degree].tolist() for row, degree in zip(affinity, degrees, strict=True)
    ]
    visible = np.column_stack([topics, 0.25 * popularity]) @ generator.normal(size=(9, width))
    return unit(visible + 1.1 * generator.normal(size=(count, width))), links


class Lock(gym.Env):
    """A combination lock: one of a few doors leads on from each room, and only the last room pays.

    Rooms and doors are seen as unrelated embeddings, with noise on the room's at each visit.
    """

    def __init__(self, seed: int, rooms: int = 8, doors: int = 3, width: int = 32) -> None:
        generator = np.random.default_rng(seed)
        self.horizon = rooms
        self.rooms = unit(generator.normal(size=(rooms, width)))
        self.item_embeddings = unit(generator.normal(size=(doors, width)))
        self.right_doors = generator.integers(doors, size=rooms)
        self.observation_space = vectors(width)
        self.action_space = gym.spaces.Discrete(doors)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.room = 0
        return self._view(), {}

    def step(self, action):
        right = bool(action == self.right_doors[self.room])
        won = right and self.room == self.horizon - 1
        if right and not won:
            self.room += 1
        return self._view(), float(won), won or not right, False, {}

    def _view(self) -> np.ndarray:
        return unit(self.rooms[self.room] + self.np_random.normal(0, 0.03, self.rooms.shape[1]))
