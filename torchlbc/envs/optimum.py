"""Exact optimal values by backward induction, and an episode's regret against them."""

import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from torchlbc.envs.conventions import TRANSPARENT_WRAPPERS
from torchlbc.settings import whole_number
from torchlbc.spaces.info_keys import MASK
from torchlbc.support.signatures import accepts

# A difference of values is rounding error if it is within this share of their size.
_ROUNDING = 1e-12
# An environment may hand out its rewards in float32, so they match its table to this tolerance.
_REWARD_TOLERANCE = 1e-6


class OptimalValues:
    """The finite-horizon V* and Q* of a tabular model, by the number of steps left.

    All arrays are (S, A, K), for K outcomes of an action. An outcome that terminates the episode
    leads to the extra state S, whose value is always 0.
    """

    def __init__(self, probabilities: np.ndarray, successors: np.ndarray, rewards: np.ndarray):
        self.probabilities = probabilities
        self.successors = successors
        self.rewards = rewards
        self._values = [np.zeros(len(rewards) + 1)]

    @classmethod
    def deterministic(cls, successors: np.ndarray, rewards: np.ndarray) -> "OptimalValues":
        """Build the model from the next state and the mean reward of every pair, both (S, A)."""
        return cls(np.ones((*rewards.shape, 1)), successors[..., None], rewards[..., None])

    def state_values(self, steps: int) -> np.ndarray:
        """Return V*, (S + 1,), with `steps` steps left."""
        while len(self._values) <= steps:
            best = self.action_values(slice(None), len(self._values)).max(axis=1)
            self._values.append(np.append(best, 0.0))
        return self._values[max(steps, 0)]

    def action_values(self, states: int | slice, steps: int) -> np.ndarray:
        """Return Q*(s, ·) of some states with `steps` steps left, this one included."""
        returns = self.rewards[states] + self.state_values(steps - 1)[self.successors[states]]
        return (self.probabilities[states] * returns).sum(axis=-1)


class TransitionTable:
    """A toy-text model, whose P[s][a] lists (probability, next state, reward, terminated).

    It raises LookupError, TypeError or ValueError if the environment's `P` is something else.
    """

    def __init__(self, env: Any) -> None:
        self._states = _elements(env.observation_space)
        self._actions = _elements(env.action_space)
        pairs = itertools.product(self._states, self._actions)
        self._outcomes = {(state, action): list(env.P[state][action]) for state, action in pairs}
        padded = np.zeros((len(self._outcomes), max(map(len, self._outcomes.values())), 3))
        for pair, outcomes in enumerate(self._outcomes.values()):
            for slot, (probability, next_state, reward, terminated) in enumerate(outcomes):
                successor = self._states.index(operator.index(next_state))
                if terminated:
                    successor = len(self._states)
                padded[pair, slot] = probability, successor, reward
        model = padded.reshape(len(self._states), len(self._actions), -1, 3)
        probabilities, successors, rewards = np.moveaxis(model, -1, 0)
        is_distribution = (probabilities >= 0).all() and np.allclose(probabilities.sum(axis=2), 1)
        if not (is_distribution and np.isfinite(rewards).all()):
            raise ValueError("P does not hold probabilities and finite rewards.")
        self._optimum = OptimalValues(probabilities, successors.astype(np.int64), rewards)

    def allows(
        self, state: int, action: int, reward: float, next_state: int, terminated: bool | None
    ) -> bool:
        """Tell whether this transition has a positive probability. `terminated` may be unknown."""
        outcomes = self._outcomes.get((state, action), ())
        return any(
            probability > 0
            and listed_state == next_state
            and math.isclose(listed_reward, reward, rel_tol=_REWARD_TOLERANCE)
            and terminated in (None, bool(listed_terminated))
            for probability, listed_state, listed_reward, listed_terminated in outcomes
        )

    def action_values(self, state: int, steps: int) -> dict[int, float]:
        """Return Q*(s, a) for each action a, with `steps` steps left."""
        values = self._optimum.action_values(self._states.index(state), steps)
        return dict(zip(self._actions, values.tolist(), strict=True))


class RegretMeter:
    """Measures episodes against the best policy for `horizon` steps, or a shorter time limit.

    The optimum comes from the environment's `optimal_value(observation, horizon)`, or else from
    its table `P`. Nothing carries over from one episode to the next.
    """

    def __init__(self, env: gym.Env, horizon: int) -> None:
        self.horizon = whole_number("horizon", horizon, 1)
        # Wrappers do not forward attributes, so any other wrapper hides the model beneath it.
        while isinstance(env, gym.Wrapper) and type(env) in TRANSPARENT_WRAPPERS:
            if isinstance(env, gym.wrappers.TimeLimit):
                self.horizon = min(self.horizon, env._max_episode_steps)
            env = env.env
        self._optimal_value: Callable[[Any, int], float | None] | None = None
        self._table = None
        # An environment may have a method or a table of these names that means something else.
        if accepts(method := getattr(env, "optimal_value", None), 2):
            self._optimal_value = method
        # Taxi's fickle passenger changes destination outside the table.
        elif hasattr(env, "P") and not getattr(env, "fickle_passenger", False):
            with suppress(LookupError, TypeError, ValueError):
                self._table = TransitionTable(env)

    def episode_regret(
        self,
        observations: Sequence[Any],
        actions: Sequence[Any],
        rewards: Sequence[float],
        infos: Sequence[Mapping[str, Any]],
        first_info: Mapping[str, Any] | None = None,
    ) -> float | None:
        """Return the regret of n steps, given their n + 1 observations, or None if it is unknown.

        An episode that is shorter than the horizon must have terminated.
        """
        if len(actions) > self.horizon:
            return None
        means = [float(info.get("mean_reward", r)) for r, info in zip(rewards, infos, strict=True)]
        if self._table is not None:
            masks = [info.get(MASK) for info in [first_info or {}, *infos]]
            return self._sum_of_gaps(self._table, observations, actions, means, masks)
        best = self._optimal_value(observations[0], self.horizon) if self._optimal_value else None
        if best is None:
            return None
        # The best of a random list of actions is better or worse than the average that V* assumes.
        best += sum(info.get("offer_luck", 0.0) for info in infos)
        regret = float(best) - sum(means)
        if not math.isfinite(regret):
            return None
        return 0.0 if abs(regret) <= _ROUNDING * (abs(best) + sum(map(abs, means))) else regret

    def _sum_of_gaps(
        self,
        table: TransitionTable,
        observations: Sequence[Any],
        actions: Sequence[Any],
        rewards: Sequence[float],
        masks: Sequence[Any],
    ) -> float | None:
        """Return Σ_h V*_h(s_h) − Q*_h(s_h, a_h), or None if the table does not fit the episode.

        This has the regret's expectation, without the variance of random transitions.
        """
        regret = 0.0
        for step, (action, reward) in enumerate(zip(map(int, actions), rewards, strict=True)):
            state = int(observations[step])
            # On the horizon's last step it makes no difference whether the episode terminated.
            terminated = None if step + 1 == self.horizon else step + 1 == len(actions)
            if not table.allows(state, action, reward, int(observations[step + 1]), terminated):
                return None
            q = table.action_values(state, self.horizon - step)
            best = max(q.values())
            if masks[step] is not None:
                best_allowed = max(itertools.compress(q.values(), masks[step]), default=best)
                if _gap(best, best_allowed):  # The table's optimum takes a forbidden action.
                    return None
            regret += _gap(best, q[action])
        return regret


def _elements(space: gym.Space) -> range:
    if not isinstance(space, gym.spaces.Discrete):
        raise TypeError(f"A table needs Discrete spaces, not {space}.")
    return range(int(space.start), int(space.start + space.n))


def _gap(best: float, value: float) -> float:
    """Return the difference of two values, or 0 if it is only rounding error."""
    return 0.0 if best - value <= _ROUNDING * (abs(best) + abs(value)) else best - value
