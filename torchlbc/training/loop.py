"""The one training loop, what it tells its listeners, and its progress bar."""

import math
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from torchlbc.agents.agent import Agent
from torchlbc.experience.gate import Evaluation
from torchlbc.experience.rollout import ENVIRONMENT_STREAM, Episode, Rollout, episode_seed
from torchlbc.learners.base import Diagnostics
from torchlbc.policies.generation import Totals
from torchlbc.support.progress import progress_bar
from torchlbc.support.signals import held
from torchlbc.training.budget import fitting_budget
from torchlbc.training.episodes import finished_episodes, metered
from torchlbc.training.generations import Generations


@dataclass(frozen=True)
class Outcome:
    """One training episode, or one generation of `es`, from which `agent` has just learned.

    Attributes:
        episode: The agent's count of episodes, from 1.
        steps: Its steps.
        total_steps: The steps of this call to `fit` so far.
        total_reward: Its return, or a generation's mean return.
        regret: How far that is below the best possible; None where the optimum is unknown.
        out_of_span: Whether it met something that the data did not cover.
        best_known_return: The best that the data offers, under `search`; else None.
        seconds: Its time, without logging.
        agent: The agent.
        stopped: Whether it is a long episode that the budget ended, or one in which the
            simulator raised.
        violations: How many of its steps ended beyond the limit; None if the agent has none.
        episodes: How many episodes it is.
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
    stopped: bool = False
    violations: int | None = None
    episodes: int = 1


class Listener:
    """Something that the training loop tells about each episode."""

    def record(self, outcome: Outcome) -> None:
        """Record an episode quickly. No signal can come between the agent's update and this."""

    def after(self, outcome: Outcome) -> bool | None:
        """Do any slow work, which a signal may interrupt. Return False to stop the training."""

    def midway(self, total_steps: int) -> None:
        """Hear that the agent has learned from more of a long episode, this far into training."""


def train(
    agent: Agent,
    env: gym.Env | VectorEnv,
    episodes: int | None,
    steps: int | None,
    listeners: Sequence[Listener],
    seconds: float | None = None,
    workers: int = 1,
) -> int | None:
    """Train for this many more `episodes`, `steps` or `seconds`, whichever is reached first.

    If the simulator proves cheap, return the budget of steps that would have fitted the time.
    """
    began = time.monotonic()
    in_simulator = 0.0
    last_episode = agent.episodes + (math.inf if episodes is None else episodes)
    max_steps = math.inf if steps is None else steps
    deadline = began + (math.inf if seconds is None else seconds)
    sampler = _Sampler(agent, isinstance(env, VectorEnv), max_steps, deadline, listeners)
    rollouts = finished_episodes(env, agent.features, sampler.seed_of, sampler.begin)
    generations = Generations(agent, env, workers)
    has_failed = False  # The next of the `rollouts` then raises the simulator's error.
    with metered(agent, env) as regret_of, closing(rollouts), closing(generations):
        while agent.episodes < last_episode and (sampler.has_budget() or sampler.long_rollouts):
            start = time.perf_counter()
            # With no more episodes than this, only the last can pass the budget of steps.
            affordable = (max_steps - sampler.finished_steps) / agent.horizon
            count = min(affordable, last_episode - agent.episodes)
            played = (None if has_failed else generations.play(count)) or next(rollouts)
            if isinstance(played, Totals):
                commit = partial(agent.commit_generation, played)
                figures = _figures_of_generation(played)
            else:
                sampler.long_rollouts.discard(played)
                commit = partial(agent.commit, played)
                figures = _figures_of_episode(played.episode, regret_of(played.episode))
                in_simulator += played.simulator_seconds
                has_failed = played.error is not None
            if agent.recipe.limit is None:
                figures["violations"] = None
            sampler.finished_steps += figures["steps"]
            with held():
                diagnostics = commit()
                outcome = Outcome(
                    episode=agent.episodes,
                    total_steps=sampler.finished_steps,
                    out_of_span=diagnostics.out_of_span,
                    best_known_return=diagnostics.best_known,
                    seconds=time.perf_counter() - start,
                    agent=agent,
                    diagnostics=diagnostics,
                    **figures,
                )
                for listener in listeners:
                    listener.record(outcome)
            answers = [listener.after(outcome) for listener in listeners]
            if False in answers:
                break
    return fitting_budget(agent, sampler.finished_steps, time.monotonic() - began, in_simulator)


@dataclass
class _Sampler:
    """Seeds and begins the loop's episodes, and stops the long ones once the budget is spent."""

    agent: Agent
    overlaps: bool
    max_steps: float
    deadline: float
    listeners: Sequence[Listener]
    finished_steps: int = 0
    #: The episodes in flight that are learned from as they go.
    long_rollouts: set[Rollout] = field(default_factory=set)
    #: The seed of each copy's episode.
    seeds: dict[int, int] = field(default_factory=dict)
    #: The seed of each copy that is playing an evaluation.
    evaluations: dict[int, int] = field(default_factory=dict)

    def seed_of(self, copy: int) -> int:
        """Give a copy an evaluation that the learner waits for, or else a new start."""
        agent = self.agent
        self.evaluations.pop(copy, None)
        for seed in agent.learner.evaluation_seeds():
            if seed not in self.evaluations.values():
                self.evaluations[copy] = seed
                break
        else:
            seed = episode_seed(agent.recipe.seed, ENVIRONMENT_STREAM, agent.episodes, copy)
        self.seeds[copy] = seed
        return seed

    def begin(self, observation: Any, info: dict[str, Any], copy: int) -> Rollout:
        evaluation = self.evaluations.get(copy)
        rollout = self.agent.begin(observation, info, copy, evaluation, self.overlaps)
        rollout.episode.seed = self.seeds[copy]
        if self.agent.learner.steps_per_commit and not self._is_spent():
            rollout.midway = self._midway
            self.long_rollouts.add(rollout)
        return rollout

    def has_budget(self) -> bool:
        return self._played_steps() < self.max_steps and time.monotonic() < self.deadline

    def _played_steps(self) -> int:
        return self.finished_steps + sum(len(each.episode.rewards) for each in self.long_rollouts)

    def _is_spent(self) -> bool:
        """Return whether to stop the long episodes. An evaluation counts only if it is whole."""
        evaluating = any(isinstance(each.policy, Evaluation) for each in self.long_rollouts)
        return not (self.has_budget() or evaluating)

    def _midway(self, rollout: Rollout) -> None:
        if self._is_spent():
            rollout.episode.stopped = True
        elif self.agent.commit_steps_if_due(rollout):
            for listener in self.listeners:
                listener.midway(self._played_steps())


def _figures_of_episode(episode: Episode, regret: float | None) -> dict[str, Any]:
    return {
        "steps": len(episode.rewards),
        "total_reward": math.fsum(episode.rewards),
        "regret": regret,
        "stopped": episode.stopped,
        "violations": episode.violations,
    }


def _figures_of_generation(totals: Totals) -> dict[str, Any]:
    return {
        "steps": int(totals.steps.sum()),
        "total_reward": float(totals.returns.mean()),
        "regret": None,
        "violations": -int(totals.merits[:, 1].sum()),
        "episodes": len(totals.rows),
    }


class Progress(Listener):
    """A progress bar, which counts steps if there is a budget of them, and else episodes."""

    def __init__(self, episodes: int | None, steps: int | None, shown: bool, done: int = 0) -> None:
        self.steps = steps
        self.done = done
        unit = "step" if steps else "episode"
        self.bar = progress_bar(steps or episodes, unit, shown, initial=done)

    def after(self, outcome: Outcome) -> None:
        if self.bar.disable:
            return
        figures = {
            "return": outcome.total_reward,
            "best known": outcome.best_known_return,
            "regret": outcome.regret,
            "violations": outcome.violations,
        }
        known = (f"{name} {value:.4g}" for name, value in figures.items() if value is not None)
        self.bar.set_postfix_str(", ".join(known), refresh=False)
        self._advance(outcome.total_steps, outcome.episodes)

    def midway(self, total_steps: int) -> None:
        if not self.steps:
            self.bar.set_postfix_str(f"{total_steps} steps", refresh=False)
        self._advance(total_steps, episodes=0)

    def _advance(self, total_steps: int, episodes: int) -> None:
        if self.steps:
            self.bar.update(max(0, min(self.done + total_steps, self.steps) - self.bar.n))
        else:
            self.bar.update(episodes)

    def close(self) -> None:
        self.bar.close()
