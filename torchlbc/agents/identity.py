"""What a `state_dict()` records of its agent, so that an unlike agent refuses it."""

import math
from typing import Any

import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError, short
from torchlbc.features.base import FeatureMap
from torchlbc.features.description import Rebuildable
from torchlbc.features.module import ModuleFeatures
from torchlbc.settings import Recipe, plain
from torchlbc.spaces.slate import Slate
from torchlbc.spaces.structure import ARRAY_SPACES, entry_bounds, is_continuous, leaves


def identity_of(features: FeatureMap, recipe: Recipe) -> dict[str, Any]:
    """Return plain data that differs between agents whose states mean different things."""
    parts = [features, *features.children()]
    ours = [type(part).__name__ for part in parts if type(part) in Rebuildable.by_name.values()]
    if isinstance(features, ModuleFeatures):
        ours = [f"of a module with {features.dim} outputs"]
    return {
        "layouts": {
            "observations": _layout(features.observation_space),
            "actions": _layout(features.actions.space),
            "features": " of ".join(ours),
            "data": "for all steps" if recipe.layers == 1 else f"for each of {recipe.layers} steps",
        },
        "sketches": _sketches(features),
    }


def require_alike(own: dict[str, Any], stored: dict[str, Any]) -> None:
    """Refuse a stored identity that differs from the agent's own in any entry that it has."""
    remedy = "Make the agent for the same spaces and features, or use torchlbc.load."
    for name, layout in stored.get("layouts", {}).items():
        if layout != own["layouts"][name]:
            raise InputError(
                f"The state was learned with the {name} {short(layout)}, but this agent has the "
                f"{name} {short(own['layouts'][name])}. {remedy}"
            )
    ours = own["sketches"]
    theirs = stored.get("sketches", {})
    for name in sorted(ours.keys() & theirs.keys()):
        if math.dist(ours[name], theirs[name]) > 1e-3 * ours[name][1]:
            raise InputError(
                f"The state was learned with another features.{name}, so it would act wrongly "
                f"here. {remedy}"
            )


def _layout(space: spaces.Space) -> str:
    """Describe the names and shapes of a space's parts, and the range of each numbered one."""
    if isinstance(space, spaces.Dict):
        named = (f"{plain(name)}: {_layout(part)}" for name, part in space.items())
        return "{" + ", ".join(named) + "}"
    if isinstance(space, spaces.Tuple):
        return "(" + ", ".join(map(_layout, space.spaces)) + ")"
    if isinstance(space, spaces.Discrete):
        return f"{space.start} to {space.start + space.n - 1}"
    if isinstance(space, Slate):
        return f"Slate({space.items}, {space.size}, ordered={space.ordered})"
    if isinstance(space, spaces.MultiDiscrete):
        return f"MultiDiscrete({space.nvec.tolist()})"
    return f"of shape {space.shape}"


def _sketches(features: FeatureMap) -> dict[str, list[float]]:
    """Sketch the bounds of whole-number observations, and each buffer that follows from the
    features' arguments, such as the actions' bounds, and so is no part of a `state_dict()`."""
    found = {}
    arrays = (leaf for leaf in leaves(features.observation_space) if isinstance(leaf, ARRAY_SPACES))
    # A float's bounds matter only to features that keep them, in a buffer of their own.
    if whole := [leaf for leaf in arrays if not is_continuous(leaf)]:
        found["observation_space"] = _sketch(torch.stack(entry_bounds(spaces.Tuple(whole))))
    state = features.state_dict()
    for name, buffer in features.named_buffers():
        owner = type(features.get_submodule(name.rpartition(".")[0]))
        if buffer.numel() and name not in state and owner.__module__.startswith("torchlbc."):
            found[name] = _sketch(buffer)
    return found


def _sketch(tensor: Tensor) -> list[float]:
    """Return a signed sum and the norm of a tensor's finite entries."""
    matrix = tensor.reshape(len(tensor), -1).cpu().double()
    if not matrix.sum().isfinite():
        matrix = matrix.nan_to_num(0, 0, 0)
    left, right = (torch.arange(1.0, size + 1).double().sin() for size in matrix.shape)
    return [float(left @ matrix @ right), float(matrix.norm())]
