"""Episodes, the policies that play them, and the one loop in which they do."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from torchlbc.envs.attributes import with_limits
from torchlbc.envs.conventions import checked_reward, reset, snapshot, step
from torchlbc.errors import InputError, NoActionError, short
from torchlbc.experience.controller import Controller, with_nominal
from torchlbc.experience.controller import reset as reset_controller
from torchlbc.experience.limit import Limit
from torchlbc.features.base import FeatureMap
from torchlbc.spaces.actions import ActionSet, State
from torchlbc.spaces.info_keys import CANDIDATES, MASK, SPACE

# These are the independent random streams of `episode_seed`.
NOISE_STREAM = 0  # Exploration.
ENVIRONMENT_STREAM = 1  # The starts of training episodes.
EVALUATION_STREAM = 2  # The starts of `evaluate_policy`.
FITTING_STREAM = 3  # The draws that fitting takes.
TRIAL_STREAM = 4  # The starts on which a learner compares its policies.
RACE_STREAM = 5  # The starts of a race.

_SIMULATOR_NOTE = "The simulator raised this"


def episode_seed(seed: int, stream: int, episode: int, copy: int = 0) -> int:
    """Derive a seed for one episode of one copy, so that no generator's state must be stored."""
    key = (stream, episode, copy) if copy else (stream, episode)
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1)[0])


@dataclass
class Episode:
    """What happened in n steps.

    Attributes:
        observations: The n + 1 that the environment gave. A log may have None for a terminal one.
        states: Each as the features encode it, or None if it is terminal.
        infos: The n + 1 that came with them.
        actions: The n that the policy chose.
        env_actions: Each as the environment received it.
        rewards: The n that they earned.
        margins: The n of the agent's limit, or none if it has no limit.
        committed: How many of its steps the learner has taken already, by `commit_steps`.
        serial: The number under which the learner has stored those steps.
        stopped: Whether a budget of steps or an error ended it, and not the task or the horizon.
        seed: That of its `reset`, if the training loop chose it.
        failure: What the simulator raised, in words, if that ended it.
    """

    observations: list[Any]
    states: list[State | None]
    infos: list[dict[str, Any]]
    actions: list[Tensor] = field(default_factory=list)
    env_actions: list[Any] = field(default_factory=list)
    rewards: list[float] = field(default_factory=list)
    margins: list[float] = field(default_factory=list)
    committed: int = 0
    serial: int = 0
    stopped: bool = False
    seed: int | None = None
    failure: str | None = None

    def since(self, step: int) -> "Episode":
        """Return its part from this step on."""
        visits = (self.observations, self.states, self.infos)
        steps = (self.actions, self.env_actions, self.rewards, self.margins)
        columns: list[Any] = [column[step:] for column in (*visits, *steps)]
        return Episode(*columns)

    def codes(self) -> Tensor:
        """Return the dense codes (n, k) of the states in which it acted."""
        return torch.stack([state.code for state in self.states[:-1] if state])

    def nominals(self) -> Tensor:
        """Return the controller's action (n, …) in each state in which it acted."""
        nominals = (state.nominal for state in self.states[:-1] if state)
        return torch.stack([each for each in nominals if each is not None])

    @property
    def violations(self) -> int:
        """How many of its steps ended beyond the limit."""
        return sum(margin > 0 for margin in self.margins)

    @property
    def crashed(self) -> bool:
        """Whether the simulator failed, or the episode terminated beyond the limit."""
        ends_beyond = bool(self.margins) and self.margins[-1] > 0
        return self.failure is not None or (ends_beyond and self.states[-1] is None)

    def cut_short(self, horizon: int) -> bool:
        """Return whether it was truncated or stopped before the horizon."""
        return len(self.rewards) < horizon and self.states[-1] is not None

    def is_whole(self, horizon: int) -> bool:
        """Return whether it ran to its end within the horizon. A logged one may stop anywhere."""
        return len(self.rewards) <= horizon and not self.cut_short(horizon)

    def discounted_return(self, discount: float) -> float:
        return float(np.polyval(self.rewards[::-1], discount))

    def quote(self, step: int) -> str:
        """Describe one transition, for a message."""
        here, there = map(short, self.observations[step : step + 2])
        there += "" if self.states[step + 1] else " (terminal)"
        action = short(self.env_actions[step])
        return f"at step {step}, action {action} in observation {here} led to {there}"


class Policy:
    """Chooses the actions of one episode.

    Attributes:
        memory: None, or a dict in which it keeps all that it needs of the episode's earlier steps.
            `act` puts its caller's in its place.
        controller: None, or the controller that its episode has in place of the agent's.
    """

    memory: dict | None = None
    controller: Controller | None = None

    def choose(self, state: State, step: int) -> Tensor:
        """Return an allowed action: an index, a float64 row (m,), or a row of `state.allowed`.

        Args:
            state: Where the episode is.
            step: How many steps it has taken.
        """
        raise NotImplementedError

    def observe(self, episode: Episode) -> None:
        """Take the episode's start, and then each transition. Nothing lasts until it commits."""

    def abandon(self) -> None:
        """Let go of whatever the episode holds. After its commit that is nothing."""


class RandomPolicy(Policy):
    """Takes sticky random actions: a new one with probability `switch`, or else the last again."""

    def __init__(self, actions: ActionSet, generator: torch.Generator, switch: float = 1.0) -> None:
        self.actions = actions
        self.generator = generator
        self.switch = switch
        self.last: Tensor | None = None

    def choose(self, state: State, step: int) -> Tensor:
        due = float(torch.rand((), generator=self.generator)) < self.switch
        if due or self.last is None or not self.actions.allows(state, self.last):
            self.last = self.actions.sample_in(state, self.generator)
        return self.last


@dataclass(eq=False)
class OpenLoopPolicy(Policy):
    """Takes each step's action from a `schedule`, or the first allowed one if that is forbidden."""

    actions: ActionSet
    schedule: list[Tensor]

    def choose(self, state: State, step: int) -> Tensor:
        action = self.schedule[step]
        return action if self.actions.allows(state, action) else self.actions.first(state.allowed)


class NominalPolicy(Policy):
    """Takes the controller's action."""

    def choose(self, state: State, step: int) -> Tensor:
        assert state.nominal is not None
        return state.nominal


class Safeguards(NamedTuple):
    """What a user has given to keep a plant safe, as one episode gets it.

    Attributes:
        controller: Gives each state its nominal action. No other episode may be using its state.
        limit: Gives each step its margin.
        failure_reward: The reward of a step in which the simulator raises, which then terminates
            the episode. With None the error is passed on.
    """

    controller: Controller | None = None
    limit: Limit | None = None
    failure_reward: float | None = None


class Rollout:
    """An episode in progress. Call `choose` and `take` in turns, until `take` says it has ended.

    `explains_ending` tells from the last step's state and action whether to take its `terminated`
    for a truncation.
    """

    #: If set, it is called after each step that does not end the episode, and may stop it.
    midway: Callable[["Rollout"], None] | None = None

    def __init__(
        self,
        features: FeatureMap,
        horizon: int,
        policy: Policy,
        observation: Any,
        info: dict[str, Any],
        explains_ending: Callable[[State, Tensor], bool] = lambda state, action: False,
        safeguards: Safeguards = Safeguards(),  # noqa: B008
    ) -> None:
        self.safeguards = safeguards
        #: The simulator's error, if that has stopped the episode and has yet to be passed on.
        self.error: Exception | None = None
        #: The time that the simulator's steps have taken, if `play` has called it.
        self.simulator_seconds = 0.0
        self.explains_ending = explains_ending
        self.features = features
        self.horizon = horizon
        self.policy = policy
        self.actions = features.actions
        state = features.perceive(observation, info)
        self.episode = Episode([snapshot(observation)], [state], [_stored(info)])
        if safeguards.controller is not None:
            reset_controller(safeguards.controller)
        policy.observe(self.episode)

    @property
    def waiting(self) -> bool:
        """Whether an action has been chosen whose result has not come."""
        return len(self.episode.actions) > len(self.episode.rewards)

    def look_again(self, observation: Any, info: dict[str, Any]) -> None:
        """Update the latest state's mask and constraints with any that this `info` has.

        The observation must be the one that the last step returned.
        """
        episode = self.episode
        given = {key: each for key, each in info.items() if each is not None}
        replaced = (MASK, CANDIDATES) if given.keys() & {MASK, CANDIDATES} else ()
        info = {key: each for key, each in episode.infos[-1].items() if key not in replaced} | given
        state = self.features.perceive(observation, info)
        known = episode.states[-1]
        assert known is not None
        same = state.code == known.code
        if not (same.all() if isinstance(same, Tensor) else same):
            raise InputError(
                f"ask was given {short(observation)}, but the last step led to "
                f"{short(episode.observations[-1])}. Pass the observation that tell was given, or "
                "call abandon if the environment has been reset."
            )
        if given:
            episode.states[-1] = state
            episode.infos[-1] = info

    def choose(self) -> Any:
        """Return the next action, as `env.step` takes it."""
        episode = self.episode
        state = episode.states[-1]
        assert state is not None
        self.actions.require_choice(state, episode.observations[-1])
        if (controller := self.safeguards.controller) is not None:
            state = with_nominal(state, episode.observations[-1], controller, self.features)
            episode.states[-1] = state
        action = self.policy.choose(state, len(episode.rewards))
        # Other features learn an action's value with the move inside the constraints as its effect.
        learns_what_is_sent = self.features.complete or self.features.plans_within_constraints
        if state.constraints is not None and learns_what_is_sent:
            action = self.actions.project(action, state)
        episode.env_actions.append(self.actions.to_env(action, state))
        episode.actions.append(action)
        return snapshot(episode.env_actions[-1])

    def take(
        self, observation: Any, reward: Any, terminated: bool, truncated: bool, info: dict[str, Any]
    ) -> bool:
        """Record a transition, unless it is refused, and return whether the episode has ended."""
        episode = self.episode
        number = checked_reward(reward, len(episode.rewards))
        limit = self.safeguards.limit
        margins = [] if limit is None else [limit.margin(observation, _stored(info))]
        here = episode.states[-1]
        last_step = len(episode.actions) == self.horizon
        ended = bool(terminated or truncated or last_step)
        if terminated and last_step and here and self.explains_ending(here, episode.actions[-1]):
            terminated = False
        try:
            state = None if terminated else self.features.perceive(observation, info)
        except NoActionError:
            if not ended:
                raise
            state = self.actions.dead_end(self.features.encode(observation))
        self._append(state, observation, number, margins, info)
        if self.midway and not ended:
            self.midway(self)
        return ended or episode.stopped

    def fail(self, error: Exception) -> None:
        """End the episode, since the simulator has raised this error on the chosen action."""
        episode = self.episode
        episode.failure = f"{type(error).__name__}: {short(str(error))}"
        if (reward := self.safeguards.failure_reward) is None:
            self.stop()
            self.error = error
            error.add_note(
                f"{_SIMULATOR_NOTE} at step {len(episode.rewards)}. To end such an episode as a "
                "failure and go on, give the agent a failure_reward."
            )
        else:
            margins = [] if self.safeguards.limit is None else [1.0]
            self._append(None, episode.observations[-1], reward, margins, {})

    def stop(self) -> None:
        """End the episode before the chosen action, whose result will never come."""
        episode = self.episode
        del episode.actions[len(episode.rewards) :], episode.env_actions[len(episode.rewards) :]
        episode.stopped = True

    def _append(
        self, state: State | None, observation: Any, reward: float, margins: list[float], info: Any
    ) -> None:
        episode = self.episode
        episode.states.append(state)
        episode.observations.append(snapshot(observation))
        episode.rewards.append(reward)
        episode.margins += margins
        episode.infos.append(_stored(info))
        self.policy.observe(episode)


def raised_by_simulator(error: Exception) -> bool:
    return any(note.startswith(_SIMULATOR_NOTE) for note in getattr(error, "__notes__", ()))


def _stored(info: dict[str, Any]) -> dict[str, Any]:
    """Copy an info without the action space, which the environment did not put there."""
    info = dict(info)
    info.pop(SPACE, None)
    return info


#: Begins an episode, given what `reset` returned and the number of the environment's copy.
Begin = Callable[[Any, dict[str, Any], int], Rollout]


def play(env: gym.Env, seed: int, begin: Begin) -> Rollout:
    """Play one episode to its end, from a reset with this seed."""
    rollout = play_until_error(env, seed, begin)
    if rollout.error is not None:
        rollout.policy.abandon()
        raise rollout.error
    return rollout


def play_until_error(env: gym.Env, seed: int, begin: Begin) -> Rollout:
    """Do as `play` does, but leave an error of the simulator's in the rollout's `error`."""
    observation, info = reset(env, seed)
    rollout = begin(observation, with_limits(env, info), 0)
    ended = False
    try:
        while not ended:
            action = rollout.choose()
            called = time.perf_counter()
            try:
                observation, reward, terminated, truncated, info = step(env, action)
            except InputError:
                raise
            except Exception as error:  # A simulator may raise anything.
                rollout.fail(error)
                break
            rollout.simulator_seconds += time.perf_counter() - called
            info = with_limits(env, info, terminated)
            ended = rollout.take(observation, reward, terminated, truncated, info)
    except BaseException:
        rollout.policy.abandon()
        raise
    return rollout


def played(env: gym.Env, seed: int, features: FeatureMap, horizon: int, policy: Policy) -> Episode:
    return play(env, seed, lambda *start: Rollout(features, horizon, policy, *start[:2])).episode
