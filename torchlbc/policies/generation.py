"""A generation: episodes that can be played together, each by its own weights, and their totals."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchlbc.experience.controller import Controller
from torchlbc.experience.gate import Score
from torchlbc.experience.rollout import Episode
from torchlbc.policies.base import DeployedPolicy, PolicyInputs

# The moments of an episode's readings come from at most this many evenly spaced steps.
_MAX_READINGS = 250


class Population(DeployedPolicy):
    """Policies side by side. Row i of a batch of states is acted on by policy i."""

    def __init__(self, features: Any) -> None:
        super().__init__()
        self.features = features

    def readings(self, inputs: PolicyInputs) -> Tensor:
        """Return the numbers (n, k) whose mean and variance its learner wants to know."""
        raise NotImplementedError

    def controller_of(self, row: int) -> Controller | None:
        """Return the controller that a policy has in place of the agent's, if it has one."""
        return None


class Generation(NamedTuple):
    """Policy i of the `population` plays from the reset with seed i of the `seeds`.

    Attributes:
        rows: The policies that have yet to play, in order.
        max_copies: The most copies of the environment that may play at once.
    """

    population: Population
    seeds: list[int]
    rows: list[int]
    max_copies: int


class Totals(NamedTuple):
    """What a learner is told of n episodes of a generation.

    Attributes:
        rows: The policies (n,) that played them.
        returns: Their sums (n,) of rewards.
        merits: Their `Score.merits` (n, 3), whose return is discounted.
        steps: Their lengths (n,).
        means: The means (n, k) of their `Population.readings`.
        variances: The variances (n, k) of those.
        masked: Whether (n,) a mask forbade any action in them.
    """

    rows: np.ndarray
    returns: np.ndarray
    merits: np.ndarray
    steps: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    masked: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Put several together, in the order of their rows."""
        order = np.concatenate([part.rows for part in parts]).argsort()
        return cls(*(np.concatenate(column)[order] for column in zip(*parts, strict=True)))

    @classmethod
    def of(
        cls, episode: Episode, row: int, population: Population, horizon: int, discount: float
    ) -> Self:
        """Sum up an episode that was played alone."""
        count = len(episode.rewards)
        stride = reading_stride(horizon)
        states = [state for state in episode.states[:count:stride] if state]
        inputs = population.inputs_of(population.features.actions, states)
        steps = torch.arange(0, count, stride, device=inputs.codes.device)
        readings = population.readings(inputs._replace(steps=steps)).cpu().numpy()
        merits = Score.of(episode, None, discount).merits
        columns = (row, sum(episode.rewards), merits, count, readings.mean(0), readings.var(0))
        return cls(*(np.array([each]) for each in (*columns, False)))

    def equals(self, other: "Totals") -> bool:
        """Return whether two agree, but for the rounding of another batch or processor."""
        return all(np.allclose(*both, rtol=1e-4, atol=0) for both in zip(self, other, strict=True))


def reading_stride(horizon: int) -> int:
    """Return how many steps apart an episode's readings are taken."""
    return (horizon - 1) // _MAX_READINGS + 1
