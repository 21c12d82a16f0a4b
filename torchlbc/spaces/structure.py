"""The structure of a Gymnasium space: its leaves, bounds and shapes.

A *leaf* is a space that is no Tuple or Dict, and an *entry* is one number of a flattened element.
"""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError, short
from torchlbc.settings import plain
from torchlbc.spaces.info_keys import MASK

#: A bound of at least this size is no bound. Environments write infinity or the largest float32.
NO_BOUND = 1e30
#: The spaces whose elements are numbers or arrays of a fixed shape.
ARRAY_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)
# A sampled text has at most this many characters, since a sentence model is slow on thousands.
_MAX_SAMPLED_TEXT = 128


def entry_bounds(space: spaces.Space) -> tuple[Tensor, Tensor]:
    """Return the lower and upper bounds of a space's entries in float64, with ±inf for no bound."""
    match space:
        case spaces.Box():
            low = torch.tensor(space.low, dtype=torch.float64).flatten()
            high = torch.tensor(space.high, dtype=torch.float64).flatten()
            return low.where(low > -NO_BOUND, -math.inf), high.where(high < NO_BOUND, math.inf)
        case spaces.Discrete() | spaces.MultiDiscrete():
            sizes = space.n if isinstance(space, spaces.Discrete) else space.nvec
            low = torch.tensor(space.start, dtype=torch.float64).flatten()
            return low, low + torch.tensor(sizes).flatten() - 1
        case spaces.MultiBinary():
            low = torch.zeros(space.shape, dtype=torch.float64).flatten()
            return low, low + 1
        case spaces.Dict() | spaces.Tuple():
            lows, highs = zip(*map(entry_bounds, leaves(space)), strict=True)
            return torch.cat(lows), torch.cat(highs)
    raise InputError(
        f"Features for continuous observations need a fixed row of numbers, but these include "
        f"{short(space)}. Drop that part with gymnasium.wrappers.FilterObservation, pad it to a "
        "Box, or give a feature module of your own."
    )


def stated_bounds(space: spaces.Space) -> tuple[Tensor, Tensor]:
    """Return `entry_bounds`, with ±inf where an integer Box has only the limits of its type."""
    bounds = []
    for leaf in leaves(space):
        low, high = entry_bounds(leaf)
        if isinstance(leaf, spaces.Box) and leaf.dtype.kind == "i" and leaf.dtype.itemsize >= 4:
            limit = float(np.iinfo(leaf.dtype).max)
            low = low.where(low > -limit, -math.inf)
            high = high.where(high < limit, math.inf)
        bounds.append((low, high))
    lows, highs = zip(*bounds, strict=True)
    return torch.cat(lows), torch.cat(highs)


def entries(space: spaces.Space, batch: Any) -> Tensor:
    """Flatten a batch of tensors to rows (n, entries), with its leaves side by side."""
    return torch.cat([part.unsqueeze(-1).flatten(1).double() for part in parts(space, batch)], 1)


def torch_dtype(space: spaces.Space) -> torch.dtype:
    return torch.from_numpy(np.empty(0, space.dtype)).dtype


def has_masks(space: spaces.Space) -> bool:
    """Tell whether an observation holds its own action mask, as in PettingZoo."""
    return isinstance(space, spaces.Dict) and MASK in space.spaces


def without_mask(space: spaces.Space) -> spaces.Space:
    """Remove the action mask from a Dict observation space, since it is no part of the state."""
    if not (isinstance(space, spaces.Dict) and MASK in space.spaces and len(space.spaces) > 1):
        return space
    return spaces.Dict([(name, part) for name, part in space.items() if name != MASK])


def is_numeric(space: spaces.Space) -> bool:
    """Tell whether every leaf of the space is a number or an array of a fixed shape."""
    return all(isinstance(leaf, ARRAY_SPACES) for leaf in leaves(space))


def is_continuous(space: spaces.Space) -> bool:
    """Tell whether any leaf of the space, other than a mask, is a floating-point Box."""
    return any(
        isinstance(leaf, spaces.Box) and np.issubdtype(leaf.dtype, np.floating) and leaf.low.size
        for leaf in leaves(without_mask(space))
    )


def count_of(space: spaces.Space) -> float:
    """Count a space's elements, ignoring a mask. Unless they are all integers, it is infinite."""
    space = without_mask(space)
    if is_continuous(space) or not is_numeric(space):
        return math.inf
    low, high = entry_bounds(space)
    return float((high - low + 1).prod())


def sample_space(space: spaces.Space, count: int, seed: int = 0) -> list[Any]:
    """Draw elements of a space without advancing its own generator."""
    space = copy.deepcopy(space)
    for leaf in leaves(space):
        if isinstance(leaf, spaces.Box):
            leaf.bounded_below &= leaf.low.astype(float) > -NO_BOUND
            leaf.bounded_above &= leaf.high.astype(float) < NO_BOUND
        elif isinstance(leaf, spaces.Text):
            leaf.max_length = min(leaf.max_length, max(leaf.min_length, _MAX_SAMPLED_TEXT))
    space.seed(seed)
    return [space.sample() for _ in range(count)]


def gives_text(space: spaces.Space) -> bool:
    """Tell whether the elements are strings, as in Text and in MiniGrid's mission space."""
    try:
        return isinstance(sample_space(space, 1)[0], str)
    except NotImplementedError:
        return False


def leaves(space: spaces.Space) -> Iterator[spaces.Space]:
    """Yield the leaves of a space in order."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for part in space.values() if isinstance(space, spaces.Dict) else space.spaces:
            yield from leaves(part)
    else:
        yield space


def leaf_widths(space: spaces.Space) -> list[int]:
    """Return the number of entries in each leaf of a space."""
    return [math.prod(leaf.shape or ()) for leaf in leaves(space)]


def parts(space: spaces.Space, value: Any) -> Iterator[Any]:
    """Split an element or a batch into its part for each of the space's leaves."""
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        yield value
        return
    try:
        if isinstance(space, spaces.Dict):
            pairs = [(part, value[key_in(value, name)]) for name, part in space.items()]
        else:
            pairs = list(zip(space.spaces, value, strict=True))
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"{short(repr(value))} does not have the parts of {space}. Give a dict "
            "with those keys, or a tuple of that length."
        ) from None
    for pair in pairs:
        yield from parts(*pair)


def key_in(mapping: Any, name: Any) -> Any:
    """Return a mapping's own key for a Dict's key, which a checkpoint may have made plain."""
    if not isinstance(mapping, Mapping) or name in mapping:
        return name
    return next((key for key in mapping if plain(key) == name), name)


def structured(space: spaces.Space, values: Iterator[Any]) -> Any:
    """Nest one value for each leaf as the space is nested. This inverts `parts`."""
    if isinstance(space, spaces.Dict):
        return {name: structured(part, values) for name, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(structured(part, values) for part in space.spaces)
    return next(values)


def fits_shape(shape: Sequence[int], expected: Sequence[int]) -> bool:
    """Tell whether an array can take the expected shape with no doubt about its axes' order."""
    if shape == expected:
        return True
    ours, theirs = ([size for size in each if size != 1] for each in (shape, expected))
    flat = min(len(ours), len(theirs)) <= 1
    return ours == theirs or (flat and math.prod(shape) == math.prod(expected))


def same_layout(first: spaces.Space, second: spaces.Space, bounds: bool = False) -> bool:
    """Tell whether two spaces have the same leaves and shapes, and Discrete ones the same values.

    With `bounds`, all their ranges must agree too. Types and the order of keys may differ.
    """
    if isinstance(first, spaces.Discrete) and isinstance(second, spaces.Discrete):
        return (first.start, first.n) == (second.start, second.n)
    if isinstance(first, spaces.Dict) and isinstance(second, spaces.Dict):
        ours, theirs = ({plain(k): v for k, v in each.items()} for each in (first, second))
        alike = (same_layout(ours[key], theirs[key], bounds) for key in ours)
        return ours.keys() == theirs.keys() and all(alike)
    if isinstance(first, spaces.Tuple) and isinstance(second, spaces.Tuple):
        alike = (same_layout(*both, bounds) for both in zip(first, second, strict=True))
        return len(first) == len(second) and all(alike)
    if [each.shape for each in leaves(first)] != [each.shape for each in leaves(second)]:
        return False
    if bounds and isinstance(first, ARRAY_SPACES):
        same = map(torch.allclose, entry_bounds(first), entry_bounds(second))
        return is_continuous(first) == is_continuous(second) and all(same)
    return True


def batch_size(space: spaces.Space, batch: Any, what: str, count: int | None = None) -> int:
    """Return a batch's size n, after checking that each part has the shape (n, *leaf.shape)."""
    for leaf, part in zip(leaves(space), parts(space, batch), strict=True):
        shape = (len(part),) if isinstance(part, list) else tuple(np.shape(part))
        if count is None and shape:
            count = shape[0]
        if shape[:1] != (count,) or not fits_shape(shape[1:], leaf.shape or ()):
            expected = ", ".join(map(str, ["n" if count is None else count, *(leaf.shape or ())]))
            raise InputError(
                f"The batch of {what} has shape {shape}, expected ({expected}) for {leaf}. Give "
                "one row for each observation, with the space's shape."
            )
    return 0 if count is None else count


def on_host(value: Any) -> Any:
    """Convert a tensor on any device to a NumPy array, and leave anything else as it is."""
    if type(value) is np.ndarray or not isinstance(value, Tensor):
        return value
    return (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
