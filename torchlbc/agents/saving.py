"""Writing a checkpoint. docs/runs.md describes the format."""

import dataclasses
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchlbc.agents.description import ForeignPartError, describe
from torchlbc.atomic import replacing
from torchlbc.errors import InputError
from torchlbc.features.base import DenseFeatures, FeatureMap
from torchlbc.settings import Recipe
from torchlbc.spaces import sample_space

FILE_NAME = "checkpoint.pt"
FORMAT = "torchlbc.checkpoint"
VERSION = 2
_PROBES = 8


def save(
    recipe: Recipe,
    features: FeatureMap,
    state: dict[str, Any],
    path: str | PathLike[str],
    run: dict[str, Any] | None = None,
) -> None:
    """Write an agent's parts, and with them how far a run's other files had got."""
    try:
        described = describe(features)
    except ForeignPartError:
        described = None
    content = {
        "format": FORMAT,
        "version": VERSION,
        "recipe": dataclasses.asdict(recipe),
        "spaces": describe([features.observation_space, features.actions.space]),
        "features": described,
        "probe": None if described else _probe(features),
        "dim": features.dim,
        "precision": features.precision,
        "state": dict(state),
        "run": run,
    }
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with replacing(Path(path)) as file:
            torch.save(content, file)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"Cannot write {path}: {error}. Any earlier file there is unchanged; name a file on a "
            "writable disk with free space."
        ) from error


def _probe(features: FeatureMap) -> list[Tensor] | None:
    """Some inputs and their φ, by which to know a user's module again."""
    if not isinstance(features, DenseFeatures):
        return None
    observations = sample_space(features.observation_space, _PROBES)
    flattened = torch.stack([features.codec.flatten(each) for each in observations])
    actions = features.actions.sample(_PROBES, torch.Generator().manual_seed(0))
    rows = features.pair(features.codes_of(flattened.to(features.device)), actions)
    return [flattened, actions, rows]
