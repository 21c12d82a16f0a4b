"""Running an agent in an environment."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import gymnasium as gym
from torch import Tensor

from torchlbc.agents.agent import ENVIRONMENT_STREAM, Agent, Lesson, episode_seed
from torchlbc.agents.audit import Episode
from torchlbc.envs.optimum import RegretMeter
from torchlbc.errors import InputError
from torchlbc.features.base import State


@dataclass(frozen=True)
class Outcome:
    """One training episode. `episode` counts from 1, and `regret` is None where it is unknown."""

    episode: int
    steps: int
    total_reward: float
    regret: float | None
    seconds: float
    lesson: Lesson


def time_limit(env: gym.Env) -> int | None:
    """The number of steps after which the environment truncates, if it says."""
    limits = [getattr(env.unwrapped, "max_steps", None)]
    if env.spec is not None:
        limits.append(env.spec.max_episode_steps)
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.wrappers.TimeLimit):
            limits.append(env._max_episode_steps)
        env = env.env
    return shortest(limits)


def shortest(limits: list[Any]) -> int | None:
    return min((int(each) for each in limits if isinstance(each, Integral)), default=None)


def require_time_for(horizon: int, env: gym.Env) -> None:
    limit = time_limit(env)
    if limit is not None and horizon > limit:
        raise InputError(
            f"The horizon {horizon} exceeds the environment's time limit of {limit}, so plans "
            f"would count on rewards that never come. Use horizon={limit} or less."
        )


def require_match(agent: Agent, env: gym.Env) -> None:
    observations, actions = agent.features.observation_space, agent.features.actions.space
    comparable = isinstance(observations, gym.spaces.Discrete)
    if (
        env.action_space != actions
        or env.observation_space.shape != observations.shape
        or (comparable and env.observation_space != observations)
    ):
        raise InputError(
            f"The agent was made for {observations} and {actions}, but the environment has "
            f"{env.observation_space} and {env.action_space}. Make an agent for this environment."
        )
    require_time_for(agent.horizon, env)


def restrictions(info: dict[str, Any]) -> dict[str, Any]:
    """What an environment's info says about the actions allowed next."""
    return {"mask": info.get("action_mask"), "candidates": info.get("action_candidates")}


def checked_reward(reward: Any, step: int) -> float:
    try:
        number = float(reward.item() if hasattr(reward, "item") else reward)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(
            f"The environment gave the reward {reward!r} at step {step}, expected a finite number. "
            "Mend its reward; the episode was not learned from."
        )
    return number


def explore(agent: Agent, env: gym.Env) -> Episode:
    """Follow a freshly drawn plan for one episode. The agent's state does not change."""
    agent.begin_episode()
    seed = episode_seed(agent.recipe.seed, ENVIRONMENT_STREAM, agent.episodes)
    return roll_out(agent, env, seed, agent.explore)


def roll_out(
    agent: Agent,
    env: gym.Env,
    seed: int,
    policy: Callable[[State, int], tuple[Tensor, Tensor | None]],
) -> Episode:
    """One episode of at most the agent's horizon. `policy` gives an action and its value."""
    observation, info = env.reset(seed=seed)
    state = agent.perceive(observation, **restrictions(info))
    episode = Episode([kept(observation)], [state], dict(info))
    for step in range(agent.horizon):
        action, value = policy(state, step)
        env_action = agent.features.actions.to_env(action)
        observation, reward, terminated, truncated, info = env.step(kept(env_action))
        episode.actions.append(action)
        episode.env_actions.append(env_action)
        episode.values.append(value)
        episode.rewards.append(checked_reward(reward, step))
        episode.infos.append(dict(info))
        episode.observations.append(kept(observation))
        if terminated:
            episode.states.append(None)
            break
        state = agent.perceive(observation, **restrictions(info))
        episode.states.append(state)
        if truncated:
            break
    return episode


def kept(value: Any) -> Any:
    """A copy that an environment cannot change in place."""
    return value if type(value) is int else copy.deepcopy(value)


def regret_of(episode: Episode, meter: RegretMeter) -> float | None:
    if episode.cut_short(meter.horizon):
        return None
    return meter.episode_regret(
        episode.observations,
        episode.env_actions,
        episode.rewards,
        episode.infos,
        episode.first_info,
    )


def run_episode(agent: Agent, env: gym.Env, meter: RegretMeter) -> Callable[[], Outcome]:
    """Explore, and return the step that learns from it, which must not be interrupted."""
    start = time.perf_counter()
    episode = explore(agent, env)
    regret = regret_of(episode, meter)

    def learn() -> Outcome:
        lesson = agent.learn(episode)
        steps, seconds = len(episode.rewards), time.perf_counter() - start
        return Outcome(agent.episodes, steps, math.fsum(episode.rewards), regret, seconds, lesson)

    return learn
