"""Laying smooth features out over an environment's observations."""

import copy
import math
from typing import Any

import gymnasium as gym
import torch
from torch import Tensor, nn

from torchlbc.envs.conventions import reset
from torchlbc.features.embeddings.action_linear import Product
from torchlbc.features.offered import declared_actions
from torchlbc.features.smooth.maps import RBF, Fourier, Polynomial, RandomFourier
from torchlbc.features.smooth.parabolas import Parabolas
from torchlbc.settings import FeatureSettings
from torchlbc.spaces.actions import ActionSet
from torchlbc.spaces.layout import ObservationCodec, entry_bounds
from torchlbc.spaces.offers import Offered

_RESETS = 8
_ON_CIRCLE = 1e-5
# A grid gets about this many features, and no more than so many along one coordinate.
_GRID_SIZE, _MOST_PER_COORDINATE = 300, 12
_MOST_GRID_COORDINATES = 4
# An entry without bounds is taken to stay within this many times its size at reset, or times 1.
_GUESSED_REACH = 3.0


def first_observations(env: gym.Env) -> list[Any]:
    """The observations of a few resets, the same at every call."""
    return [copy.deepcopy(reset(env, seed)[0]) for seed in range(_RESETS)]


def reset_entries(env: gym.Env) -> Tensor:
    """The entries (resets, entries) of the first observations."""
    codec = ObservationCodec(env.observation_space)
    return torch.stack([codec.flatten(each) for each in first_observations(env)])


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


def smooth_features(env: gym.Env, settings: FeatureSettings) -> Product:
    """ψ(s) ⊗ e(a) of the kind asked for. "auto" also guesses the bounds that the space lacks."""
    space, kind = env.observation_space, settings.kind
    low, high = entry_bounds(space)
    samples = reset_entries(env)
    angles = find_angles(samples, low, high) if settings.angles is None else settings.angles
    where: dict[str, Any] = {"low": settings.low, "high": settings.high, "angles": angles}
    if kind == "auto":
        reach = _GUESSED_REACH * samples.abs().amax(dim=0).clamp(min=1)
        if settings.low is None:
            where["low"] = low.where(low.isfinite(), high.clamp(max=0) - reach).tolist()
        if settings.high is None:
            where["high"] = high.where(high.isfinite(), low.clamp(min=0) + reach).tolist()
    coordinates = max(1, len(low) - (len(angles) if isinstance(angles, list | tuple) else 0))
    if kind == "auto":
        kind = "rbf" if coordinates <= _MOST_GRID_COORDINATES else "random_fourier"
    side = min(max(2, math.floor(_GRID_SIZE ** (1 / coordinates))), _MOST_PER_COORDINATE)
    states: nn.Module
    if kind == "rbf":
        centres = side if settings.centres is None else settings.centres
        states = RBF(space, centres, settings.width, **where)
    elif kind == "fourier":
        states = Fourier(space, side // 2 if settings.order is None else settings.order, **where)
    elif kind == "random_fourier":
        length_scale = settings.length_scale or 0.1 * math.sqrt(coordinates)
        states = RandomFourier(space, settings.count, length_scale, **where)
    else:
        states = Polynomial(space, settings.degree, **where)
    actions = declared_actions(env)
    listed = isinstance(actions, Offered) or ActionSet(actions).finite
    return Product(space, actions, states, None if listed else Parabolas(actions))
