"""Running an agent in an environment."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import gymnasium as gym
from torch import Tensor

from torchlbc.agents.agent import ENVIRONMENT_STREAM, Agent, Lesson, episode_seed
from torchlbc.agents.audit import Episode
from torchlbc.envs import conventions
from torchlbc.envs.conventions import checked_reward, kept, require_env, restrictions, time_limit
from torchlbc.envs.optimum import RegretMeter
from torchlbc.errors import InputError
from torchlbc.features.base import State
from torchlbc.spaces import same_layout


@dataclass(frozen=True)
class Outcome:
    """One training episode. `episode` counts from 1, and `regret` is None where it is unknown."""

    episode: int
    steps: int
    total_reward: float
    regret: float | None
    seconds: float
    lesson: Lesson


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
    observation, info = conventions.reset(env, seed)
    state = agent.perceive(observation, **restrictions(info, env))
    episode = Episode([kept(observation)], [state], dict(info))
    for step in range(agent.horizon):
        action, value = policy(state, step)
        env_action = agent.features.actions.to_env(action)
        observation, reward, terminated, truncated, info = conventions.step(env, env_action)
        episode.actions.append(action)
        episode.env_actions.append(env_action)
        episode.values.append(value)
        episode.rewards.append(checked_reward(reward, step))
        episode.infos.append(dict(info))
        episode.observations.append(kept(observation))
        if terminated:
            episode.states.append(None)
            break
        state = agent.perceive(observation, **restrictions(info, env))
        episode.states.append(state)
        if truncated:
            break
    return episode


def regret_of(episode: Episode, meter: RegretMeter) -> float | None:
    if episode.cut_short(meter.horizon):
        return None
    first, *infos = [episode.first_info, *episode.infos]
    if meter.reads_masks:
        # Wherever a mask came from, the meter must know of it.
        for info, state in zip([first, *infos], episode.states, strict=True):
            if state and state.allowed is not None:
                info["action_mask"] = state.allowed.bincount().tolist()
    return meter.episode_regret(
        episode.observations, episode.env_actions, episode.rewards, infos, first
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
