"""Training on many of TextWorld's cooking games, and playing others, for `text_games`."""

import zlib
from collections.abc import Sequence

import gymnasium as gym
import numpy as np
import torch

from experiments.runner import Runner
from torchlbc import evaluate_policy, fit, make_agent
from torchlbc.envs import TextWorld
from torchlbc.features.embeddings.action_linear import Matching
from torchlbc.features.pretrained.text import PassageEncoder
from torchlbc.support.machine import cache_folder
from torchlbc.support.sentences import sentences_of

TRAINING_GAMES, UNSEEN_GAMES, EPISODES, HORIZON, SEEDS = 40, 20, 300, 15, 3
AGENTS = {
    "random": "random play",
    "words": "a table and its Q-network, on words (`features=tabular`)",
    "guide": "the same on words and MiniLM (`guide=sentence`)",
    "shuffled": "no table, shuffled embeddings",
    "minilm": "no table, MiniLM cut to 128 entries (the default)",
    "whole": "no table, whole MiniLM embeddings (`agent.memory=dual`)",
}
_WIDTH = 128
_RANDOM_TRIES = 3


def caption() -> str:
    return (
        f"Cooking games in one room, with one ingredient to find and {HORIZON} steps. The most is "
        "3 points: take the ingredient, prepare the meal and eat it. The recipe is not in view. "
        f"Agents train for {EPISODES} episodes on {TRAINING_GAMES} games, and the {UNSEEN_GAMES} "
        "unseen ones are from TextWorld's test split, which has other foods. Shuffling gives each "
        f"sentence the embedding of another. Means and intervals are over {SEEDS} seeds."
    )


def game(split: str, seed: int) -> TextWorld:
    import textworld.challenges

    path = cache_folder() / "cooking" / f"{split}-{seed}.z8"
    if not path.exists():
        options = textworld.GameOptions()
        options.seeds, options.path = seed, str(path)
        settings = {"recipe": 1, "take": 1, "go": 1, "recipe_seed": 0, "split": split}
        settings |= dict.fromkeys(("open", "cook", "cut", "drop"), False)
        made = textworld.challenges.cooking.make(settings, options)
        textworld.generator.compile_game(made, options)
    return TextWorld(file=path, horizon=HORIZON)


class AnyOf(gym.Env):
    """Plays a random one of some games in each episode."""

    horizon = HORIZON

    def __init__(self, games: Sequence[gym.Env]) -> None:
        self.games = games
        self.observation_space, self.action_space = (
            games[0].observation_space,
            games[0].action_space,
        )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.game = self.games[self.np_random.integers(len(self.games))]
        return self.game.reset()

    def step(self, action):
        return self.game.step(action)


class Shuffled(PassageEncoder):
    """Gives each sentence the embedding of another, and always of the same one."""

    def __init__(self, model: str, sentences: list[str], seed: int) -> None:
        super().__init__(model, _WIDTH)
        self.others = np.random.default_rng(seed).permutation(sentences).tolist()
        self.places = {sentence: place for place, sentence in enumerate(sentences)}

    def _embed(self, sentences: list[str]) -> torch.Tensor:
        places = (self.places.get(text, zlib.crc32(text.encode())) for text in sentences)
        return super()._embed([self.others[place % len(self.others)] for place in places])


def random_return(env: gym.Env, horizon: int, generator, texts: set[str] | None = None) -> float:
    (observation, info), total = env.reset(), 0.0
    for _ in range(horizon):
        offer = info["action_candidates"]
        if texts is not None:
            texts.update(sentences_of(observation), offer)
        observation, reward, ended, _, info = env.step(offer[generator.integers(len(offer))])
        total += reward
        if ended:
            break
    return total


def measure(runner: Runner, model: str, first_game: int = 0) -> None:
    counts = runner.pick((TRAINING_GAMES, UNSEEN_GAMES), (1, 1))
    games = {
        split: [game(split, first_game + offset + each) for each in range(count)]
        for split, count, offset in zip(("train", "test"), counts, (0, 50), strict=True)
    }

    def add(run: str, scores: dict[str, list[float]]) -> None:
        means = {split: float(np.mean(each)) for split, each in scores.items()}
        runner.add(run, **means, won=float(np.mean(np.array(scores["test"]) == 3)))

    for seed in range(runner.pick(SEEDS, 1)):
        missing = [name for name in AGENTS if f"cooking {name} {seed}" not in runner.read()]
        generator, texts = np.random.default_rng(seed), set()
        played = {
            split: [random_return(env, HORIZON, generator, texts) for env in envs * _RANDOM_TRIES]
            for split, envs in games.items()
            if missing
        }
        for name in missing:
            if name != "random":
                training = AnyOf(games["train"])
                features = {"kind": "sentence", "model": model}
                if name == "shuffled":
                    both = [Shuffled(model, sorted(texts), seed)] * 2
                    features = Matching(training.observation_space, training.action_space, *both)
                own = {
                    "words": {"features": "tabular"},
                    "guide": {"guide": features},
                    "minilm": {"features": {"model": model}},
                    "whole": {"features": features, "memory": "dual"},
                }.get(name, {"features": features})
                agent = make_agent(training, seed=seed, **own)
                fit(agent, training, runner.pick(EPISODES, 2))
                played = {
                    split: [evaluate_policy(agent, env, 1).mean for env in envs]
                    for split, envs in games.items()
                }
            add(f"cooking {name} {seed}", played)
