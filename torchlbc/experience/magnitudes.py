"""Refusing a number that is so large that one regression cannot hold it beside the others."""

from collections.abc import Sequence

import torch

from torchlbc.errors import InputError
from torchlbc.experience.rollout import Episode
from torchlbc.features.base import FeatureMap
from torchlbc.features.quadratic import Quadratic
from torchlbc.features.tables.tabular import Tabular

# Beside a number this many times as large, another is lost in the rounding of float64.
_WIDEST_GAP = 1e15
# Sums of larger numbers than this may overflow float64.
_LARGEST = 1e300


def checked_magnitudes(
    episode: Episode, features: FeatureMap, generalises: bool, largest_reward: float
) -> float:
    """The largest magnitude of a reward, this episode's included, unless it is refused.

    A table keeps each reward apart and takes any, unless its learner also `generalises` from them.
    Quadratic features square an observation as it is, where our others cut a huge one off.
    """
    if isinstance(features, Quadratic):
        codes = torch.stack([state.code for state in episode.states if state])
        _largest(codes.abs().amax(dim=1).tolist(), "observation", 0.0, _WIDEST_GAP)
    apart = isinstance(features, Tabular) and not generalises
    return _largest(episode.rewards, "reward", largest_reward, _LARGEST if apart else _WIDEST_GAP)


def _largest(values: Sequence[float], name: str, largest: float, widest_gap: float) -> float:
    """The largest magnitude among each step's value and the `largest` before them.

    A value is refused if it leaps beyond every smaller one by the `widest_gap`, as a stand-in for
    infinity does. Numbers that are all large pass, and so do those that grow step by step, as in an
    unstable system. The gap is measured from 1 at least, since rewards may fade to almost nothing.
    """
    ascending = sorted((abs(value), step) for step, value in enumerate(values) if value)
    if ascending and not largest:
        largest = min(ascending[0][0], _WIDEST_GAP)
    for size, step in ascending:
        if size > min(widest_gap * max(largest, 1.0), _LARGEST):
            raise InputError(
                f"The {name} at step {step} has reached {values[step]:.3g}, which is too large to "
                f"compute with beside the other {name}s. Use a number on their scale, or end an "
                "episode once the system has run away. This episode was not learned from, and "
                "training can go on."
            )
        largest = max(largest, size)
    return largest
