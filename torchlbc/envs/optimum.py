"""An episode's regret, wherever the optimum can be computed."""

import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces, wrappers

from torchlbc.settings import whole_number
from torchlbc.support.signatures import accepts


class OptimalValues:
    """V* and Q* by the number of steps left, each computed once.

    All arrays are (S, A, K), for K outcomes of an action. An outcome that ends the episode has
    the successor S, whose value is always 0.
    """

    def __init__(
        self, probabilities: np.ndarray, successors: np.ndarray, rewards: np.ndarray
    ) -> None:
        self.probabilities = probabilities
        self.successors = successors
        self.rewards = rewards
        self._values = [np.zeros(len(rewards) + 1)]

    @classmethod
    def deterministic(cls, successors: np.ndarray, rewards: np.ndarray) -> "OptimalValues":
        """From the next state and the mean reward of every pair, both (S, A)."""
        return cls(np.ones((*rewards.shape, 1)), successors[..., None], rewards[..., None])

    def state_values(self, steps: int) -> np.ndarray:
        """V*, (S + 1,), with `steps` steps left."""
        while len(self._values) <= steps:
            best = self._backup(self._values[-1], slice(None)).max(axis=1)
            self._values.append(np.append(best, 0.0))
        return self._values[max(steps, 0)]

    def action_values(self, state: int, steps: int) -> np.ndarray:
        """Q*(state, ·), (A,), with `steps` steps left, this one included."""
        return self._backup(self.state_values(steps - 1), state)

    def _backup(self, values: np.ndarray, states: int | slice) -> np.ndarray:
        returns = self.rewards[states] + values[self.successors[states]]
        return (self.probabilities[states] * returns).sum(axis=-1)


class ListedModel:
    """P[s][a], a list of (probability, next state, reward, terminated), as arrays.

    Raises LookupError, TypeError or ValueError if `P` is something else.
    """

    def __init__(self, env: gym.Env) -> None:
        self._states, self._actions = _elements(env.observation_space), _elements(env.action_space)
        table = getattr(env, "P", ())
        entries = np.array(
            [
                (s, a, k, probability, self._states.index(operator.index(after)), reward, done)
                for s, state in enumerate(self._states)
                for a, action in enumerate(self._actions)
                for k, (probability, after, reward, done) in enumerate(table[state][action])
            ],
            dtype=np.float64,
        )
        where = tuple(entries[:, :3].T.astype(np.int64))
        padded = np.zeros((4, len(self._states), len(self._actions), where[2].max() + 1))
        padded[:, *where] = entries[:, 3:].T
        probabilities, after, rewards, done = padded
        is_distribution = (probabilities >= 0).all() and np.allclose(probabilities.sum(axis=2), 1)
        if not (is_distribution and np.isfinite(rewards).all()):
            raise ValueError("P does not hold probabilities and finite rewards.")
        self._next_states = after.astype(np.int64) + self._states.start
        successors = np.where(done, len(self._states), after).astype(np.int64)
        self._optimum = OptimalValues(probabilities, successors, rewards)

    def allows(
        self, state: int, action: int, reward: float, next_state: int, ended: bool | None
    ) -> bool:
        """Whether the table gives this transition a positive probability; `ended` may be open."""
        if state not in self._states or action not in self._actions:
            return False
        pair = self._states.index(state), self._actions.index(action)
        outcomes = zip(
            self._optimum.probabilities[pair].tolist(),
            self._next_states[pair].tolist(),
            self._optimum.rewards[pair].tolist(),
            (self._optimum.successors[pair] == len(self._states)).tolist(),
            strict=True,
        )
        # An environment may hand out its rewards in float32.
        return any(
            probability > 0
            and after == next_state
            and abs(listed - reward) <= 1e-6 * abs(listed)
            and ended in (None, done)
            for probability, after, listed, done in outcomes
        )

    def values_and_chosen(self, state: int, action: int, steps: int) -> tuple[list[float], float]:
        """Q*(s, ·) and Q*(s, a), with `steps` steps left."""
        values = self._optimum.action_values(self._states.index(state), steps).tolist()
        return values, values[self._actions.index(action)]


def _elements(space: spaces.Space) -> range:
    if not isinstance(space, spaces.Discrete):
        raise TypeError(f"A table needs Discrete spaces, not {space}.")
    return range(int(space.start), int(space.start + space.n))


_ROUNDING = 1e-12
# Matched by exact type, because a subclass may change what passes through.
TRANSPARENT_WRAPPERS = (
    gym.Wrapper,
    wrappers.Autoreset,
    wrappers.HumanRendering,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
    wrappers.TimeLimit,
)


class RegretMeter:
    """Measures episodes against the best policy for `horizon` steps, or a shorter time limit.

    The optimum comes from the environment's `optimal_value(observation, horizon)`, or else from
    its table `P`. Nothing carries over from one episode to the next.
    """

    def __init__(self, env: gym.Env, horizon: int) -> None:
        self.horizon = whole_number("horizon", horizon, least=1)
        while isinstance(env, gym.Wrapper) and type(env) in TRANSPARENT_WRAPPERS:
            if isinstance(env, wrappers.TimeLimit):
                self.horizon = min(self.horizon, env._max_episode_steps)
            env = env.env
        # Wrappers do not forward attributes, so any other wrapper hides the model beneath it.
        method = getattr(env, "optimal_value", None)
        # An environment may have a method of this name that means something else.
        self._optimal_value: Callable[[Any, int], float | None] | None = (
            method if accepts(method, 2) else None
        )
        self._table = None if self._optimal_value else _table_of(env)

    def episode_regret(
        self,
        observations: Sequence[Any],
        actions: Sequence[Any],
        rewards: Sequence[float],
        infos: Sequence[Mapping[str, Any]],
        first_info: Mapping[str, Any] | None = None,
    ) -> float | None:
        """The regret of n steps, given with their n + 1 observations; None where it is unknown.

        An episode that is shorter than the horizon must have terminated.
        """
        if len(actions) > self.horizon:
            return None
        means = [
            float(info.get("mean_reward", reward))
            for reward, info in zip(rewards, infos, strict=True)
        ]
        if self._optimal_value is not None:
            best = self._optimal_value(observations[0], self.horizon)
            if best is None:
                return None
            # The best of a random list of actions is better or worse than usual.
            best += sum(info.get("offer_luck", 0.0) for info in infos)
            regret = float(best) - sum(means)
            if not math.isfinite(regret):
                return None
            return _flushed(regret, scale=abs(best) + sum(map(abs, means)))
        if self._table is not None:
            masks = [info.get("action_mask") for info in [first_info or {}, *infos]]
            return self._sum_of_gaps(self._table, observations, actions, means, masks)
        return None

    def _sum_of_gaps(
        self,
        table: ListedModel,
        observations: Sequence[Any],
        actions: Sequence[Any],
        rewards: Sequence[float],
        masks: Sequence[Any],
    ) -> float | None:
        """Σ_h V*_h(s_h) − Q*_h(s_h, a_h): the regret in expectation, without the luck of slips."""
        regret = 0.0
        for step, (action, reward) in enumerate(zip(actions, rewards, strict=True)):
            state = int(observations[step])
            # On the horizon's last step it makes no difference whether the episode terminated.
            ended = None if step + 1 == self.horizon else step + 1 == len(actions)
            if not table.allows(state, int(action), reward, int(observations[step + 1]), ended):
                return None
            values, chosen = table.values_and_chosen(state, int(action), self.horizon - step)
            best = max(values)
            if masks[step] is not None:
                allowed = max(itertools.compress(values, masks[step]), default=best)
                # The table's optimum then takes an action that is forbidden.
                if _flushed(best - allowed, scale=abs(best) + abs(allowed)):
                    return None
            regret += _flushed(best - chosen, scale=abs(best) + abs(chosen))
        return regret


def _table_of(env: gym.Env) -> ListedModel | None:
    # Taxi's fickle passenger changes destination outside the table.
    if not hasattr(env, "P") or getattr(env, "fickle_passenger", False):
        return None
    try:
        return ListedModel(env)
    except (LookupError, TypeError, ValueError):
        return None


def _flushed(difference: float, scale: float) -> float:
    return 0.0 if abs(difference) <= _ROUNDING * scale else difference
