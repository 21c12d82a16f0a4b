"""The one training loop. Progress, logs and checkpoints listen to it."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

import gymnasium as gym

from torchlbc.agents.agent import Agent
from torchlbc.agents.rollout import ENVIRONMENT_STREAM, episode_seed
from torchlbc.envs.optimum import RegretMeter
from torchlbc.learners.base import Diagnostics
from torchlbc.training.episodes import play, regret_of
from torchlbc.training.signals import held


@dataclass(frozen=True)
class Outcome:
    """One training episode. `episode` counts from 1, and `regret` is None where it is unknown."""

    episode: int
    steps: int
    total_reward: float
    regret: float | None
    seconds: float
    diagnostics: Diagnostics = field(repr=False)


class Listener:
    def record(self, outcome: Outcome) -> None:
        """Note an episode. No signal comes between the agent's learning from it and this."""

    def after(self, outcome: Outcome) -> None:
        """Do what may take long, and may be interrupted."""


def train(agent: Agent, env: gym.Env, episodes: int, listeners: Sequence[Listener]) -> None:
    meter = RegretMeter(env, agent.horizon)
    for _ in range(episodes):
        start = time.perf_counter()
        seed = episode_seed(agent.recipe.seed, ENVIRONMENT_STREAM, agent.episodes)
        rollout = play(env, seed, agent.begin)
        rewards, regret = rollout.episode.rewards, regret_of(rollout.episode, meter)
        with held():
            diagnostics = agent.commit(rollout)
            figures = (len(rewards), math.fsum(rewards), regret, time.perf_counter() - start)
            outcome = Outcome(agent.episodes, *figures, diagnostics)
            for listener in listeners:
                listener.record(outcome)
        for listener in listeners:
            listener.after(outcome)
