"""Laying smooth features out over an environment's observations."""

import math
from typing import Any

import gymnasium as gym
import torch
from torch import Tensor, nn

from torchlbc.features.smooth.cube import is_list
from torchlbc.features.smooth.maps import RBF, Fourier, Polynomial, RandomFourier
from torchlbc.settings import FeatureSettings
from torchlbc.spaces.layout import ObservationCodec, stated_bounds, without_mask

_LAYOUT_OPTIONS = ("low", "high", "angles", "centres", "width", "order", "count", "length_scale")
_ON_CIRCLE = 1e-5
# A grid gets about this many features, and no more than this many along one coordinate.
_GRID_SIZE, _MOST_PER_COORDINATE = 300, 12
_MOST_GRID_COORDINATES = 4
# An entry without bounds is taken to stay within this many times its size at reset, or times 1.
_GUESSED_REACH = 3.0
# A bandit's grid ignores stated bounds that are this many times as wide as its starts' range.
_LOOSE_BOUNDS = 10.0


def layout_options(settings: FeatureSettings) -> list[str]:
    """The given options that lay features out in advance."""
    given = (
        (name, getattr(settings, name), getattr(FeatureSettings, name)) for name in _LAYOUT_OPTIONS
    )
    return [
        name
        for name, value, usual in given
        if value is not None and (usual is None or value != usual)
    ]


def grid_size(coordinates: int) -> int:
    """About how many features a grid gets by default."""
    return min(_GRID_SIZE, _MOST_PER_COORDINATE**coordinates)


def find_angles(samples: Tensor, low: Tensor, high: Tensor) -> list[list[int]]:
    """Neighbouring entries, bounded by ±1, that move along the unit circle in the samples."""
    angles: list[list[int]] = []
    unit = ((low == -1) & (high == 1)).tolist()
    for first in range(len(unit) - 1):
        if unit[first] and unit[first + 1] and not (angles and first in angles[-1]):
            points = samples[:, first : first + 2]
            on_circle = ((points.norm(dim=1) - 1).abs() < _ON_CIRCLE).all()
            # Flags such as (1, 0) and (0, 1) lie on the circle too.
            if on_circle and len(points.unique(dim=0)) > 4:
                angles.append([first, first + 1])
    return angles


def smooth_states(
    space: gym.Space, starts: list[Any], kind: str, settings: FeatureSettings, horizon: int | None
) -> nn.Module:
    """ψ(s) of some kind. A "grid" guesses from the `starts` the bounds that the space lacks."""
    # An option that lists the entries counts a mask's too.
    if not any(is_list(each) for each in (settings.low, settings.high, settings.angles)):
        space = without_mask(space)
    (low, high), codec = stated_bounds(space), ObservationCodec(space)
    samples = torch.stack([*map(codec.flatten, starts)] or [torch.zeros_like(low)])
    angles = find_angles(samples, low, high) if settings.angles is None else settings.angles
    where: dict[str, Any] = {"low": settings.low, "high": settings.high, "angles": angles}
    if kind == "grid":
        reach = _GUESSED_REACH * samples.abs().amax(dim=0).clamp(min=1)
        guessed_low = low.where(low.isfinite(), high.clamp(max=0) - reach)
        guessed_high = high.where(high.isfinite(), low.clamp(min=0) + reach)
        if horizon == 1:
            # A bandit meets nothing but starts, so they show each entry's place and unit.
            least, most = samples.aminmax(dim=0)
            spread = most - least
            loose = (spread > 0) & (high - low > _LOOSE_BOUNDS * spread)
            guessed_low = (least - spread).maximum(low).where(loose, guessed_low)
            guessed_high = (most + spread).minimum(high).where(loose, guessed_high)
        if settings.low is None:
            where["low"] = guessed_low.tolist()
        if settings.high is None:
            where["high"] = guessed_high.tolist()
    coordinates = max(1, len(low) - (len(angles) if isinstance(angles, list | tuple) else 0))
    if kind == "grid":
        kind = "rbf" if coordinates <= _MOST_GRID_COORDINATES else "random_fourier"
    side = min(max(2, math.floor(_GRID_SIZE ** (1 / coordinates))), _MOST_PER_COORDINATE)
    if kind == "rbf":
        return RBF(
            space, side if settings.centres is None else settings.centres, settings.width, **where
        )
    if kind == "fourier":
        return Fourier(space, side // 2 if settings.order is None else settings.order, **where)
    if kind == "random_fourier":
        length_scale = settings.length_scale or 0.1 * math.sqrt(coordinates)
        return RandomFourier(space, settings.count, length_scale, **where)
    return Polynomial(space, settings.degree, **where)
