"""The one training loop. Progress, logs and checkpoints listen to it."""

import math
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field

import gymnasium as gym
from gymnasium.vector import VectorEnv

from torchlbc.agents.agent import Agent
from torchlbc.experience.rollout import ENVIRONMENT_STREAM, episode_seed
from torchlbc.learners.base import Diagnostics
from torchlbc.support.progress import progress_bar
from torchlbc.support.signals import held
from torchlbc.training.episodes import finished_episodes, metered


@dataclass(frozen=True)
class Outcome:
    """One training episode, from which `agent` has just learned.

    Attributes:
        episode: The agent's count of episodes, from 1.
        steps: The episode's length.
        total_steps: The steps of this call to `fit` so far.
        total_reward: Its return.
        regret: How far that is below the best possible; None where the optimum is unknown.
        out_of_span: Whether it met something that the data did not cover.
        best_known_return: The best that the data offers, under `search`; else None.
        seconds: Its time, without logging.
        agent: The agent.
    """

    episode: int
    steps: int
    total_steps: int
    total_reward: float
    regret: float | None
    out_of_span: bool
    best_known_return: float | None
    seconds: float
    agent: Agent = field(repr=False)
    diagnostics: Diagnostics = field(repr=False)


class Listener:
    def record(self, outcome: Outcome) -> None:
        """Note an episode. No signal comes between the agent's learning from it and this."""

    def after(self, outcome: Outcome) -> bool | None:
        """Do what may take long, and may be interrupted. False stops the training."""


def train(
    agent: Agent,
    env: gym.Env | VectorEnv,
    episodes: int | None,
    steps: int | None,
    listeners: Sequence[Listener],
) -> None:
    """Train for `episodes` more episodes or `steps` more steps, whichever comes first."""
    last_episode = agent.episodes + (math.inf if episodes is None else episodes)
    total_steps, most_steps, going = 0, math.inf if steps is None else steps, True

    def seed_of(copy: int) -> int:
        return episode_seed(agent.recipe.seed, ENVIRONMENT_STREAM, agent.episodes, copy)

    rollouts = finished_episodes(env, agent.features, seed_of, agent.begin)
    with metered(agent, env) as regret_of, closing(rollouts):
        while going and agent.episodes < last_episode and total_steps < most_steps:
            start = time.perf_counter()
            rollout = next(rollouts)
            rewards, regret = rollout.episode.rewards, regret_of(rollout.episode)
            total_steps += len(rewards)
            with held():
                found = agent.commit(rollout)
                outcome = Outcome(
                    episode=agent.episodes,
                    steps=len(rewards),
                    total_steps=total_steps,
                    total_reward=math.fsum(rewards),
                    regret=regret,
                    out_of_span=found.out_of_span,
                    best_known_return=found.best_known,
                    seconds=time.perf_counter() - start,
                    agent=agent,
                    diagnostics=found,
                )
                for listener in listeners:
                    listener.record(outcome)
            going = False not in [listener.after(outcome) for listener in listeners]


class Progress(Listener):
    """Counts steps if there is a budget of them, and else episodes."""

    def __init__(self, episodes: int | None, steps: int | None, shown: bool, done: int = 0) -> None:
        self.steps = steps
        total, unit = (steps, "step") if steps else (episodes, "episode")
        self.bar = progress_bar(total, unit, shown, initial=done)

    def after(self, outcome: Outcome) -> None:
        if self.bar.disable:
            return
        regret = "" if outcome.regret is None else f", regret {outcome.regret:.4g}"
        best = outcome.best_known_return
        known = "" if best is None else f", best known {best:.4g}"
        self.bar.set_postfix_str(f"return {outcome.total_reward:.4g}{known}{regret}", refresh=False)
        self.bar.update(min(outcome.steps, self.steps - self.bar.n) if self.steps else 1)

    def close(self) -> None:
        self.bar.close()
