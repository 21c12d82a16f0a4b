"""Playing episodes in an environment, or in the copies of a vector environment."""

from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from torchlbc.agents.agent import Agent
from torchlbc.envs.conventions import require_time_for
from torchlbc.envs.optimum import RegretMeter
from torchlbc.envs.vector import Copies, Observed, one_copy
from torchlbc.errors import InputError, NoActionError
from torchlbc.experience.rollout import Begin, Episode, Rollout, play
from torchlbc.features.base import FeatureMap
from torchlbc.spaces.actions import State
from torchlbc.spaces.layout import same_layout, sample_space
from torchlbc.spaces.offers import CANDIDATES, OfferedActions


def require_match(agent: Agent, env: gym.Env) -> None:
    observations, actions = agent.features.observation_space, agent.features.actions.space
    # A space that follows the state is as the last episode left it. Each step checks its bounds.
    fits = agent.constraints_vary or agent.features.actions.fits(env.action_space)
    if not (fits and same_layout(env.observation_space, observations)):
        raise InputError(
            f"The agent was made for {observations} and {actions}, but the environment has "
            f"{env.observation_space} and {env.action_space}. Make an agent for this environment."
        )
    require_time_for(agent.horizon, env)


@contextmanager
def metered(agent: Agent, env: gym.Env | VectorEnv) -> Iterator[Callable[[Episode], float | None]]:
    """The function from an episode to its regret, once the environment is known to fit."""

    def regret(episode: Episode) -> float | None:
        if episode.cut_short(meter.horizon):
            return None
        first, *infos = episode.infos
        taken = (episode.observations, episode.env_actions, episode.rewards)
        return meter.episode_regret(*taken, infos, first)

    has_optimum = isinstance(env, VectorEnv) and any(map(Copies(env).has, ("optimal_value", "P")))
    with one_copy(env, build=has_optimum) as single:
        require_match(agent, single)
        meter = RegretMeter(single, agent.horizon)
        yield regret


def finished_episodes(
    env: gym.Env | VectorEnv, features: FeatureMap, seed_of: Callable[[int], int], begin: Begin
) -> Generator[Rollout, None, None]:
    """Episodes without end, as they finish. Closing it abandons those in flight."""
    while not isinstance(env, VectorEnv):
        rollout = play(env, seed_of(0), begin)
        try:
            yield rollout
        finally:
            rollout.policy.abandon()
    copies = Copies(env)
    flying: dict[int, Rollout] = {}
    # Copies that must take a step before they can be reset.
    pending = set(range(copies.count) if copies.keeps_autoreset else ())
    shown = copies.reset(dict.fromkeys(pending, 0)) if pending else []
    try:
        while True:
            idle = [copy for copy in range(copies.count) if copy not in {*flying, *pending}]
            if idle and (copies.separate or len(idle) == copies.count):
                starts = copies.reset({copy: seed_of(copy) for copy in idle})
                for copy in idle:
                    flying[copy] = begin(*starts[copy], copy)
            steps, shown = copies.step(
                [
                    flying[copy].choose() if copy in flying else _any_action(features, shown[copy])
                    for copy in range(copies.count)
                ],
                isinstance(features.actions, OfferedActions),
            )
            pending = {
                copy for copy, step in enumerate(steps) if copies.keeps_autoreset and any(step[2:4])
            }
            refusal = None
            for copy in list(flying):
                try:
                    ended = flying[copy].take(*steps[copy])
                except InputError as error:  # The other copies' episodes are still good.
                    ended, refusal = False, error
                if ended:
                    yield flying[copy]
                    del flying[copy]
            if refusal:
                raise refusal
    finally:
        for rollout in flying.values():
            rollout.policy.abandon()


def _any_action(features: FeatureMap, shown: Observed) -> Any:
    """An allowed action for a copy that only waits for the others."""
    if isinstance(features.actions, OfferedActions):
        if (listed := shown[1].get(CANDIDATES)) is None or not len(listed):
            listed = sample_space(features.actions.space, 1)
        return listed[0]
    try:
        state = features.perceive(*shown)
    except NoActionError:
        state = State(None)
    return features.actions.to_env(features.actions.first(state.allowed), state)
