"""The finite-horizon dynamic programme of a finite model."""

import numpy as np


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
