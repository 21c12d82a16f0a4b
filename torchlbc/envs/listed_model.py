"""Reads the table `P` of Gymnasium's toy-text environments."""

import operator

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from torchlbc.envs.values import OptimalValues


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
