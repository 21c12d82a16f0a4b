"""Noticing that smooth features were laid out over a range that does not fit the data."""

import torch
from torch import Tensor

from torchlbc.experience.rollout import Episode
from torchlbc.experience.scales import far_outside
from torchlbc.features.base import FeatureMap
from torchlbc.features.smooth.cube import UnitCube
from torchlbc.spaces.layout import ObservationCodec
from torchlbc.support.stateful import Stateful

# As shares of an entry's bounds: how far beyond them the data may go, and the least that it must
# cover along each entry and along its widest, once it has had a few episodes to spread.
_MOST_OVERSHOOT, _LEAST_COVER, _LEAST_WIDEST_COVER = 0.25, 0.005, 0.15
_EPISODES_TO_SPREAD, _STEPS_TO_SPREAD = 8, 200


class Extent(Stateful):
    """The least and greatest value so far of each entry that smooth features have bounds for."""

    plain = ("low", "high", "episodes", "steps")

    def __init__(self) -> None:
        super().__init__()
        self.low: list[float] = []
        self.high: list[float] = []
        self.episodes = self.steps = 0

    def unmet(self, features: FeatureMap, episode: Episode) -> Tensor:
        """Which of an episode's steps (n,) have an entry far from all its values so far. Features
        that clamp it to its bounds may take such a state for a known one."""
        if (cube := _cube_of(features)) is None or not self.low:
            return torch.zeros(len(episode.rewards), dtype=torch.bool)
        rows = _bounded_entries(cube, episode.observations[:-1])
        return far_outside(rows, *rows.new_tensor([self.low, self.high]))

    def add(self, features: FeatureMap, episode: Episode) -> str | None:
        """Take in an episode, and say in what way the bounds do not fit, if any."""
        if (cube := _cube_of(features)) is None:
            return None
        observations = episode.observations
        rows = _bounded_entries(cube, observations)
        known = rows.new_tensor([self.low, self.high]) if self.low else rows[:0]
        low, high = torch.cat([rows, known]).aminmax(dim=0)
        self.low, self.high, self.episodes = low.tolist(), high.tolist(), self.episodes + 1
        self.steps += len(observations) - 1
        start, width = cube.low.cpu(), cube.width.cpu()
        overshoot = torch.maximum(start - low, high - start - width) / width
        cover = (high - low) / width
        # An entry that never moves needs no resolution.
        narrowest = cover.where(cover > 0, 1.0)
        cramped = narrowest.min() < _LEAST_COVER or 0 < cover.max() < _LEAST_WIDEST_COVER
        if overshoot.max() > _MOST_OVERSHOOT:
            at, effect = int(overshoot.argmax()), "cannot tell the values beyond that apart"
        elif cramped and self.episodes >= _EPISODES_TO_SPREAD and self.steps >= _STEPS_TO_SPREAD:
            at, effect = int(narrowest.argmin()), "are too coarse to tell those values apart"
        else:
            return None
        return (
            f"entry {int(cube.others[at])} of the observation had ranged from {low[at]:.4g} to "
            f"{high[at]:.4g}, but the features cover {start[at]:.4g} to "
            f"{start[at] + width[at]:.4g} and {effect}. The bounds do not fit the data, so the "
            "policy may be poor. Give each entry's true range as features.low=[...] and "
            "features.high=[...], or leave the features to auto, which needs no bounds."
        )


def _cube_of(features: FeatureMap) -> UnitCube | None:
    cube = getattr(getattr(features, "states", None), "cube", None)
    return cube if isinstance(cube, UnitCube) and len(cube.others) else None


def _bounded_entries(cube: UnitCube, observations: list) -> Tensor:
    codec = ObservationCodec(cube.space)
    return torch.stack([codec.flatten(each) for each in observations])[:, cube.others.cpu()]
