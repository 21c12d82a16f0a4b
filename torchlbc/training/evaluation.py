"""Measuring the greedy policy, which leaves the agent's training untouched."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import gymnasium as gym
import numpy as np

from torchlbc.agents.agent import Agent
from torchlbc.agents.rollout import EVALUATION_STREAM, Rollout, episode_seed
from torchlbc.envs.optimum import RegretMeter
from torchlbc.errors import InputError
from torchlbc.learners.base import Episode
from torchlbc.training.episodes import play, regret_of


@dataclass(frozen=True)
class Evaluation:
    returns: list[float]
    #: None unless every episode's regret is known.
    regrets: list[float] | None

    @property
    def mean_return(self) -> float:
        return fmean(self.returns)

    @property
    def mean_regret(self) -> float | None:
        return None if self.regrets is None else fmean(self.regrets)


def evaluate(agent: Agent, env: gym.Env, episodes: int, seed: int = 0) -> Evaluation:
    """Deploy the agent for so many episodes, each of at most its horizon."""
    meter = RegretMeter(env, agent.horizon)
    played = (_play(agent, env, seed, episode) for episode in range(episodes))
    results = [(sum(episode.rewards), regret_of(episode, meter)) for episode in played]
    regrets = [regret for _, regret in results if regret is not None]
    return Evaluation(
        [total for total, _ in results], regrets if len(regrets) == episodes else None
    )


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
        _play(agent, filmed, seed, 0)
    except gym.error.DependencyNotInstalled as error:
        raise InputError(f'Cannot render: {error}. Try pip install ".[render]".') from error
    first, *rest = (Image.fromarray(np.asarray(frame)) for frame in filmed.render())
    delay = 1000 / env.metadata.get("render_fps", 10)
    path.parent.mkdir(parents=True, exist_ok=True)
    first.save(path, "GIF", save_all=True, append_images=rest, duration=delay, loop=0)


def _play(agent: Agent, env: gym.Env, seed: int, number: int) -> Episode:
    begin = partial(Rollout, agent.features, agent.horizon, agent.learner.deployed(agent.episodes))
    return play(env, episode_seed(seed, EVALUATION_STREAM, number), begin).episode
