"""Playing episodes in an environment, or in the copies of a vector environment."""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from torchlbc.agents.agent import Agent
from torchlbc.envs.conventions import require_within_time_limit
from torchlbc.envs.optimum import RegretMeter
from torchlbc.envs.vector import Copies, Observed, one_copy
from torchlbc.errors import InputError, NoActionError
from torchlbc.experience.rollout import Begin, Episode, Rollout, play_until_error
from torchlbc.features.base import FeatureMap
from torchlbc.spaces.actions import OfferedActions, State
from torchlbc.spaces.info_keys import CANDIDATES
from torchlbc.spaces.structure import same_layout, sample_space


def require_match(agent: Agent, env: gym.Env) -> None:
    """Refuse an environment whose spaces or time limit do not fit the agent."""
    observations = agent.features.observation_space
    actions = agent.features.actions.space
    # An action space that varies with the state is checked at each step instead.
    fits = agent.constraints_vary or agent.features.actions.fits(env.action_space)
    if not (fits and same_layout(env.observation_space, observations)):
        raise InputError(
            f"The agent was made for {observations} and {actions}, but the environment has "
            f"{env.observation_space} and {env.action_space}. Make an agent for this environment."
        )
    require_within_time_limit(agent.horizon, env)


@contextmanager
def metered(agent: Agent, env: gym.Env | VectorEnv) -> Iterator[Callable[[Episode], float | None]]:
    """Check that the environment fits the agent, and give a function for an episode's regret."""

    def regret(episode: Episode) -> float | None:
        if episode.cut_short(meter.horizon):
            return None
        reset_info, *infos = episode.infos
        return meter.episode_regret(
            episode.observations, episode.env_actions, episode.rewards, infos, reset_info
        )

    has_optimum = isinstance(env, VectorEnv) and any(map(Copies(env).has, ("optimal_value", "P")))
    with one_copy(env, build=has_optimum) as single:
        require_match(agent, single)
        meter = RegretMeter(single, agent.horizon)
        yield regret


def finished_episodes(
    env: gym.Env | VectorEnv, features: FeatureMap, seed_of: Callable[[int], int], begin: Begin
) -> Generator[Rollout, None, None]:
    """Play episodes without end, and yield each as it finishes.

    `seed_of` gives the reset seed for a copy's next episode, and `begin` opens its rollout. Closing
    the generator abandons the episodes in progress. If the simulator raises, the episodes in
    progress are yielded as far as they got, and then its error follows.
    """
    if isinstance(env, VectorEnv):
        yield from _episodes_of_copies(Copies(env), features, seed_of, begin)
        return
    while True:
        rollout = play_until_error(env, seed_of(0), begin)
        try:
            if rollout.error is not None:
                yield from _before_raising([rollout], rollout.error)
            yield rollout
        finally:
            rollout.policy.abandon()


def _before_raising(rollouts: Iterable[Rollout], error: Exception) -> Iterator[Rollout]:
    """Yield the episodes that have new steps. Then raise, even if no more are asked for."""
    try:
        for rollout in rollouts:
            rollout.stop()
            if len(rollout.episode.rewards) > rollout.episode.committed:
                yield rollout
    finally:
        raise error


def _episodes_of_copies(
    copies: Copies, features: FeatureMap, seed_of: Callable[[int], int], begin: Begin
) -> Generator[Rollout, None, None]:
    """Step all copies together. One that cannot be reset yet takes steps that are thrown away."""
    everyone = range(copies.count)
    running: dict[int, Rollout] = {}
    # These copies will reset themselves at their next step, so a seeded reset has to wait.
    autoresetting = set(everyone) if copies.keeps_autoreset else set()
    observed = copies.reset(dict.fromkeys(autoresetting, 0)) if autoresetting else []
    try:
        while True:
            idle = [copy for copy in everyone if copy not in running and copy not in autoresetting]
            if idle and (copies.resets_separately or len(idle) == copies.count):
                starts = copies.reset({copy: seed_of(copy) for copy in idle})
                for copy in idle:
                    running[copy] = begin(*starts[copy], copy)
            actions = [
                running[copy].choose() if copy in running else _any_action(features, observed[copy])
                for copy in everyone
            ]
            try:
                steps, observed = copies.step(actions, isinstance(features.actions, OfferedActions))
            except InputError:
                raise
            except Exception as error:  # It is not known which copy raised, so none can go on.
                yield from _before_raising(running.values(), error)
            if copies.keeps_autoreset:  # A step's entries 2 and 3 are terminated and truncated.
                autoresetting = {copy for copy in everyone if any(steps[copy][2:4])}
            refusal = None
            for copy in list(running):
                try:
                    ended = running[copy].take(*steps[copy])
                except InputError as error:  # The other copies' episodes are still good.
                    refusal = error
                    continue
                if ended:
                    yield running[copy]
                    del running[copy]
            if refusal:
                raise refusal
    finally:
        for rollout in running.values():
            rollout.policy.abandon()


def _any_action(features: FeatureMap, observed: Observed) -> Any:
    """Return an allowed action for a copy that only waits for the others."""
    if isinstance(features.actions, OfferedActions):
        if (listed := observed[1].get(CANDIDATES)) is None or not len(listed):
            listed = sample_space(features.actions.space, 1)
        return listed[0]
    try:
        state = features.perceive(*observed)
    except NoActionError:
        state = State(None)
    return features.actions.to_env(features.actions.first(state.allowed), state)
