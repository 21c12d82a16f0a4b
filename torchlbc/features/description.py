"""Spaces and feature maps as plain data, so that a checkpoint needs no pickled code."""

import inspect
from typing import Any, ClassVar

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from torchlbc.envs.conventions import snapshot
from torchlbc.settings import plain
from torchlbc.spaces.actions import Factored, Offered
from torchlbc.spaces.codec import UNDECLARED_TEXT_LENGTH
from torchlbc.spaces.pictures import BoxWithLayout, PictureLayout
from torchlbc.spaces.slate import Slate
from torchlbc.spaces.structure import gives_text, on_host


class _RecordsArguments(type):
    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        # The caller may later change an array or a list, which must not change the module.
        def copied(value: Any) -> Any:
            return snapshot(value) if isinstance(value, np.ndarray | Tensor | list) else value

        args = tuple(map(copied, args))
        kwargs = {key: copied(each) for key, each in kwargs.items()}
        module = super().__call__(*args, **kwargs)
        module.__dict__["arguments"] = (args, kwargs)
        return module


class Rebuildable(nn.Module, metaclass=_RecordsArguments):
    """A module that a checkpoint stores as its class's name and its constructor's arguments.

    To rename a subclass or one of its arguments therefore needs a migration.
    """

    #: This package's own subclasses, which are the only ones that a checkpoint can construct.
    by_name: ClassVar[dict[str, type["Rebuildable"]]] = {}
    arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("torchlbc."):
            Rebuildable.by_name[cls.__name__] = cls

    def named_arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments by name, with the defaults of those left out."""
        args, kwargs = self.arguments
        bound = inspect.signature(self.__init__).bind(*args, **kwargs)  # type: ignore[misc]
        bound.apply_defaults()
        return bound.arguments


class ForeignPartError(Exception):
    """The value holds an object of the user's, which a checkpoint cannot describe."""


def describe(value: Any) -> Any:
    """Convert a space or a `Rebuildable` to numbers, strings, tensors, lists and dicts."""
    value = plain(value)
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, int | float):
        return int(value) if isinstance(value, int) else float(value)
    if isinstance(value, Tensor):
        return value.detach()
    if isinstance(value, np.ndarray):
        try:
            return torch.from_numpy(np.require(value, requirements=["C", "W"]))
        except (TypeError, ValueError):
            raise ForeignPartError(str(value.dtype)) from None
    if isinstance(value, list | tuple | range):
        return [describe(each) for each in value]
    if isinstance(value, spaces.Space):
        return _describe_space(value)
    name = type(value).__name__
    if Rebuildable.by_name.get(name) is not type(value):
        raise ForeignPartError(name)
    # Defaults are stored too, so that changing one never changes a stored agent.
    arguments = {key: describe(each) for key, each in value.named_arguments().items()}
    return {"part": name, "arguments": arguments}


def rebuild(description: Any) -> Any:
    """Construct the object that `describe` was given."""
    if isinstance(description, list):
        return [rebuild(each) for each in description]
    if not isinstance(description, dict):
        return description
    if "space" in description:
        return _rebuild_space(description)
    arguments = {key: rebuild(each) for key, each in description["arguments"].items()}
    return Rebuildable.by_name[description["part"]](**arguments)


def _describe_space(space: spaces.Space) -> dict[str, Any]:
    typed = {"dtype": str(space.dtype)}
    match space:
        case spaces.Discrete():
            return {"space": "Discrete", "n": int(space.n), "start": int(space.start), **typed}
        case spaces.Box():
            bounds = {"low": describe(space.low), "high": describe(space.high)}
            box = {"space": "Box", **bounds, **typed}
            if isinstance(space, BoxWithLayout):
                box["layout"] = describe(space.layout)
            return box
        case Slate():
            return {"space": "Slate", "of": [space.items, space.size, space.ordered]}
        case spaces.MultiDiscrete():
            ranges = {"nvec": describe(space.nvec), "start": describe(space.start)}
            return {"space": "MultiDiscrete", **ranges, **typed}
        case spaces.MultiBinary():
            return {"space": "MultiBinary", "n": describe(space.n)}
        case Offered():
            return {"space": "Offered", "of": describe(space.space)}
        case Factored():
            return {"space": "Factored", "of": describe([space.space, space.constraints])}
        case spaces.Tuple():
            return {"space": "Tuple", "parts": describe(space.spaces)}
        case spaces.Sequence():
            return {"space": "Sequence", "of": describe(space.feature_space), "stack": space.stack}
        case spaces.OneOf():
            return {"space": "OneOf", "parts": describe(space.spaces)}
        case spaces.Graph():
            return {"space": "Graph", "parts": describe([space.node_space, space.edge_space])}
        case spaces.Dict():
            parts = describe(list(space.spaces.values()))
            return {"space": "Dict", "names": describe(list(space.spaces)), "parts": parts}
    if gives_text(space):
        max_length = int(getattr(space, "max_length", UNDECLARED_TEXT_LENGTH))
        return {"space": "Text", "max_length": max_length}
    return {"space": "Other", "shape": describe(space.shape)}


def _hashable(name: Any) -> Any:
    """Restore the tuples in a Dict's key, which `describe` turned into lists."""
    return tuple(map(_hashable, name)) if isinstance(name, list) else name


def _rebuild_space(stored: dict[str, Any]) -> spaces.Space:
    match stored["space"]:
        case "Discrete":
            return spaces.Discrete(stored["n"], start=stored["start"], dtype=stored["dtype"])
        case "Box":
            low = np.asarray(on_host(stored["low"]), stored["dtype"])
            high = np.asarray(on_host(stored["high"]), stored["dtype"])
            if "layout" not in stored:
                return spaces.Box(low, high, dtype=stored["dtype"])
            box = BoxWithLayout(low, high, dtype=stored["dtype"])
            if stored["layout"] is not None:
                box.layout = PictureLayout(*stored["layout"])
            return box
        case "MultiDiscrete":
            ranges: Any = {name: np.asarray(on_host(stored[name])) for name in ("nvec", "start")}
            return spaces.MultiDiscrete(**ranges, dtype=stored["dtype"])
        case "MultiBinary":
            return spaces.MultiBinary(stored["n"])
        case "Tuple":
            return spaces.Tuple(rebuild(stored["parts"]))
        case "Sequence":
            return spaces.Sequence(rebuild(stored["of"]), stack=stored["stack"])
        case "OneOf":
            return spaces.OneOf(rebuild(stored["parts"]))
        case "Graph":
            return spaces.Graph(*rebuild(stored["parts"]))
        case "Dict":
            names: Any = map(_hashable, stored["names"])
            return spaces.Dict(list(zip(names, rebuild(stored["parts"]), strict=True)))
        case "Offered":
            return Offered(rebuild(stored["of"]))
        case "Factored":
            return Factored(*rebuild(stored["of"]))
        case "Slate":
            return Slate(*stored["of"])
        case "Text":
            return spaces.Text(stored["max_length"])
    return spaces.Space(stored["shape"])
