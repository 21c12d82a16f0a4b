"""Running an agent in an environment."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from torchlbc.agents.agent import Agent
from torchlbc.agents.rollout import Rollout
from torchlbc.envs import conventions
from torchlbc.envs.conventions import require_env, time_limit
from torchlbc.envs.optimum import RegretMeter
from torchlbc.errors import InputError
from torchlbc.learners.base import Episode
from torchlbc.spaces import same_layout


def require_time_for(horizon: int, env: gym.Env) -> None:
    limit = time_limit(env)
    if limit is not None and horizon > limit:
        raise InputError(
            f"The horizon {horizon} exceeds the environment's time limit of {limit}, so plans "
            f"would count on rewards that never come. Use horizon={limit} or less."
        )


def require_match(agent: Agent, env: gym.Env) -> None:
    require_env(env)
    observations, actions = agent.features.observation_space, agent.features.actions.space
    if env.action_space != actions or not same_layout(env.observation_space, observations):
        raise InputError(
            f"The agent was made for {observations} and {actions}, but the environment has "
            f"{env.observation_space} and {env.action_space}. Make an agent for this environment."
        )
    require_time_for(agent.horizon, env)


def play(env: gym.Env, seed: int, begin: Callable[[Any, dict[str, Any]], Rollout]) -> Rollout:
    """One episode to its end. `begin` takes what `reset` returns."""
    rollout = begin(*conventions.reset(env, seed))
    while not rollout.take(*conventions.step(env, rollout.choose())):
        pass
    return rollout


def regret_of(episode: Episode, meter: RegretMeter) -> float | None:
    if episode.cut_short(meter.horizon):
        return None
    first, *infos = episode.infos
    return meter.episode_regret(
        episode.observations, episode.env_actions, episode.rewards, infos, first
    )
