"""Measuring the greedy policy, which leaves the agent's training untouched."""

import itertools
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from torchlbc.agents.agent import Agent
from torchlbc.errors import InputError
from torchlbc.experience.rollout import EVALUATION_STREAM, Rollout, episode_seed, play
from torchlbc.support.intervals import bootstrap_interval
from torchlbc.support.progress import progress_bar
from torchlbc.training.episodes import finished_episodes, metered


@dataclass(frozen=True)
class Evaluation:
    """The result of `evaluate_policy`.

    Attributes:
        returns: The return of each episode.
        regrets: The regret of each; None unless all are known.
    """

    returns: list[float]
    regrets: list[float] | None

    @property
    def mean(self) -> float:
        """The mean return."""
        return fmean(self.returns)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% bootstrap interval of the mean."""
        low, high = bootstrap_interval(np.array(self.returns))
        return min(float(low), self.mean), max(float(high), self.mean)

    @property
    def mean_regret(self) -> float | None:
        return None if self.regrets is None else fmean(self.regrets)

    def __repr__(self) -> str:
        low, high = self.interval
        return f"Evaluation(mean={self.mean:.6g}, interval=({low:.6g}, {high:.6g}))"


def evaluate(
    agent: Agent, env: gym.Env | VectorEnv, episodes: int, seed: int = 0, progress: bool = False
) -> Evaluation:
    """Deploy the agent for some episodes, each of at most its horizon."""
    # The first episodes to begin count. The first to end would favour short ones.
    numbers, of_copy, of_rollout = itertools.count(), {}, {}
    results: dict[int, tuple[float, float | None]] = {}

    def seed_of(copy: int) -> int:
        of_copy[copy] = next(numbers)
        return episode_seed(seed, EVALUATION_STREAM, of_copy[copy])

    def begin(observation: Any, info: dict[str, Any], copy: int) -> Rollout:
        rollout = agent.deploy(observation, info)
        of_rollout[rollout] = of_copy[copy]
        return rollout

    rollouts = finished_episodes(env, agent.features, seed_of, begin)
    bar = progress_bar(episodes, "episode", progress)
    with metered(agent, env) as regret_of, closing(rollouts), bar:
        while len(results) < episodes:
            rollout = next(rollouts)
            if (number := of_rollout.pop(rollout)) < episodes:
                results[number] = sum(rollout.episode.rewards), regret_of(rollout.episode)
                bar.update()
    ordered = [results[number] for number in range(episodes)]
    regrets = [regret for _, regret in ordered if regret is not None]
    return Evaluation(
        [total for total, _ in ordered], regrets if len(regrets) == episodes else None
    )


def walkthrough(agent: Agent, env: gym.Env) -> dict[str, Any]:
    """The deployed policy's first evaluation episode in a text game, as far as it scores."""
    seed = episode_seed(0, EVALUATION_STREAM, 0)
    episode = play(env, seed, lambda observation, info, _: agent.deploy(observation, info)).episode
    won, scored = bool(episode.infos[-1].get("won")), np.flatnonzero(episode.rewards)
    length = len(episode.rewards) if won else scored.max(initial=-1) + 1
    return {"won": won, "commands": [info["command"] for info in episode.infos[1 : length + 1]]}


class _CopiedFrames(gym.Wrapper):
    """An environment may draw every frame into the same array."""

    def render(self) -> Any:
        return np.array(self.env.render())


def record_gif(agent: Agent, env: gym.Env, seed: int, path: Path) -> None:
    """Draw the first evaluation episode of an environment that renders RGB arrays."""
    from PIL import Image

    if env.render_mode != "rgb_array" or "rgb_array" not in env.metadata.get("render_modes", ()):
        raise InputError("This environment does not render RGB arrays. Leave out gif=.")
    filmed = gym.wrappers.RenderCollection(_CopiedFrames(env))
    try:
        evaluate(agent, filmed, 1, seed)
    except gym.error.DependencyNotInstalled as error:
        raise InputError(f'Cannot render: {error}. Try pip install ".[render]".') from error
    first, *rest = (Image.fromarray(np.asarray(frame)) for frame in filmed.render())
    delay = 1000 / env.metadata.get("render_fps", 10)
    path.parent.mkdir(parents=True, exist_ok=True)
    first.save(path, "GIF", save_all=True, append_images=rest, duration=delay, loop=0)
