"""Writing a checkpoint. docs/formats.md describes the format."""

import dataclasses
from os import PathLike
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor

from torchlbc.agents.description import ForeignPartError, describe
from torchlbc.errors import InputError
from torchlbc.features.base import DenseFeatures, FeatureMap
from torchlbc.learners.base import Learner
from torchlbc.settings import Recipe
from torchlbc.spaces.layout import sample_space
from torchlbc.support.atomic import replacing

FILE_NAME = "checkpoint.pt"
FORMAT = "torchlbc.checkpoint"
VERSION = 2
_PROBES = 8


class Saved(Protocol):
    """The parts of an agent."""

    recipe: Recipe
    features: FeatureMap
    learner: Learner

    def state_dict(self) -> dict[str, Any]: ...


def save(agent: Saved, path: str | PathLike[str], run: dict[str, Any] | None = None) -> None:
    """Write the agent, and with it how far a run's other files had got."""
    features, guide = agent.features, agent.learner.guide
    described = _described(features)
    content = {
        "format": FORMAT,
        "version": VERSION,
        "recipe": dataclasses.asdict(agent.recipe),
        "spaces": describe([features.observation_space, features.actions.declared]),
        "features": described,
        "probe": None if described else _probe(features),
        "guide": None if guide is None else _described(guide),
        "dim": features.dim,
        "precision": features.precision,
        "state": dict(agent.state_dict()),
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


def _described(features: FeatureMap) -> Any:
    """None if any part is the user's."""
    try:
        return describe(features)
    except ForeignPartError:
        return None


def _probe(features: FeatureMap) -> list[Tensor] | None:
    """Some inputs and their φ, by which to know a user's module again."""
    if not isinstance(features, DenseFeatures):
        return None
    observations = sample_space(features.observation_space, _PROBES)
    flattened = torch.stack([features.codec.flatten(each) for each in observations])
    actions = features.sample_actions(_PROBES)
    rows = features.pair(features.codes_of(flattened.to(features.device)), actions)
    return [flattened, actions, rows]
