"""Writing a checkpoint. docs/files.md describes the format."""

import dataclasses
from collections import OrderedDict
from os import PathLike
from typing import Any

import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.features.base import DenseFeatures, FeatureMap
from torchlbc.features.description import ForeignPartError, describe, rebuild
from torchlbc.spaces.actions import Factored
from torchlbc.spaces.structure import sample_space
from torchlbc.support.atomic import absolute, replacing

FILE_NAME = "checkpoint.pt"
FORMAT = "torchlbc.checkpoint"
VERSION = 4
# The number of inputs by which a user's feature module is recognised.
_PROBES = 8


def save(agent: Any, path: str | PathLike[str], run: dict[str, Any] | None = None) -> None:
    """Write an `Agent`, and with it how far a run's other files had got."""
    features = agent.features
    guide = agent.recipe.guide
    items = [each.source_items for each in (features, guide) if isinstance(each, FeatureMap)]
    described = _described(features)
    content = {
        "format": FORMAT,
        "version": VERSION,
        "learner": {
            "name": agent.learner.name,
            "ours": agent.learner.ours,
            "constants": dataclasses.asdict(agent.learner.constants),
        },
        "reason": agent.reason,
        "recipe": agent.recipe.as_data(),
        "spaces": _spaces(features),
        "items": next((describe(each) for each in items if each is not None), None),
        "features": described,
        "probe": None if described else _probe(features),
        "guide": None if guide is None else _described(guide) or "yours",
        "controller": agent.recipe.controller is not None,
        "limit": agent.recipe.limit and {"key": agent.recipe.limit.key},
        "dim": features.dim,
        "precision": features.precision,
        "state": _state(agent),
        "run": run,
    }
    _require_plain(content, "")
    try:
        absolute(path).parent.mkdir(parents=True, exist_ok=True)
        with replacing(absolute(path)) as file:
            torch.save(content, file)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"Cannot write {path}: {error}. Any earlier file there is unchanged; name a file on a "
            "writable disk with free space."
        ) from error


def _state(agent: Any) -> dict[str, Any]:
    try:
        return dict(agent.state_dict())
    except TypeError as error:
        raise InputError(
            f"The agent cannot be saved: {error}. Keep numbers, strings, lists and dicts in a "
            "learner's plain attributes, and tensors in its buffers."
        ) from error


def _require_plain(value: Any, where: str) -> None:
    """Refuse any value that `torch.load(weights_only=True)` could not open again."""
    if type(value) in (dict, OrderedDict):
        for key, part in value.items():
            _require_plain(key, where)
            _require_plain(part, f"{where}.{key}")
    elif type(value) in (list, tuple, torch.Size):
        for part in value:
            _require_plain(part, where)
    elif type(value) not in (type(None), bool, int, float, str, bytes, Tensor, torch.nn.Parameter):
        raise InputError(
            f"{where[1:]} holds a {type(value).__name__}, which no checkpoint could open again, so "
            "nothing was saved. Make it of tensors, numbers, strings, lists and dicts."
        )


def _spaces(features: FeatureMap) -> Any:
    """Describe both spaces as data, and refuse a Dict whose keys would come back as others."""
    observations = features.observation_space
    described = _described([observations, features.actions.declared])
    if described is None or _keys(features.actions.declared) != _keys(rebuild(described[1])):
        raise InputError(
            f"The spaces {observations} and {features.actions.space} cannot be saved. Use strings, "
            "numbers or tuples of them as the keys of a Dict, and types of at most 64 bits."
        )
    return described


def _keys(space: spaces.Space) -> list[Any]:
    space = space.space if isinstance(space, Factored) else space
    if isinstance(space, spaces.Dict):
        return [(name, _keys(part)) for name, part in space.items()]
    return list(map(_keys, space.spaces)) if isinstance(space, spaces.Tuple) else []


def _described(value: Any) -> Any:
    """Describe a value as data, or return None if any part of it is the user's."""
    try:
        return describe(value)
    except ForeignPartError:
        return None


def _probe(features: FeatureMap) -> list[Tensor] | None:
    """Return some inputs and their φ, by which `load` recognises a user's module."""
    if not isinstance(features, DenseFeatures):
        return None
    observations = sample_space(features.observation_space, _PROBES)
    flattened = torch.stack([features.codec.flatten(each) for each in observations])
    actions = features.sample_actions(_PROBES)
    rows = features.pair(features.codes_of(flattened.to(features.device)), actions)
    return [flattened, actions, rows]
