"""Batches for a `step` function that takes many states at once, in NumPy or in torch.

A batch has the structure of one state. Each number, list, array or tensor in it gains a first axis.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from torchlbc.errors import InputError, short
from torchlbc.spaces.structure import on_host


def stacked(elements: Sequence[Any]) -> Any:
    def stack(*parts: Any) -> Any:
        return torch.stack(parts) if isinstance(parts[0], Tensor) else np.array(parts)

    return tree_map(stack, *elements, is_leaf=lambda part: isinstance(part, list))


def rows_of(batch: Any, rows: int | np.ndarray) -> Any:
    """Index each part of a batch. A part with no axis holds for all rows."""
    return tree_map(lambda part: part[rows] if getattr(part, "ndim", 0) else part, batch)


def call_batched(step: Callable, states: Any, actions: Any) -> tuple:
    """Call a user's `step`, with tensors for actions if the states are. Check its rewards."""
    like = tree_leaves(states)[0]

    def as_tensor(array: np.ndarray) -> Tensor:
        tensor = torch.as_tensor(array, device=like.device)
        are_floats = tensor.is_floating_point() and like.is_floating_point()
        return tensor.to(like) if are_floats else tensor

    if isinstance(like, Tensor):
        actions = tree_map(as_tensor, actions)
    with torch.no_grad():
        result = step(states, actions)
    is_tuple = isinstance(result, tuple) and len(result) >= 2
    if not is_tuple or np.shape(on_host(result[1])) not in ((len(like),), (len(like), 1)):
        raise InputError(
            f"With batched=True, step returned {short(repr(result))} for a batch of {len(like)}. "
            "Return the next states and then the rewards, each with a row for every state."
        )
    return tuple(dict(each) if isinstance(each, Mapping) else each for each in result)


def one_by_one(step: Callable) -> Callable[[Any, Any], tuple]:
    """Return a `step` for one state, which calls a batched one."""
    return lambda state, action: rows_of(call_batched(step, stacked([state]), stacked([action])), 0)
