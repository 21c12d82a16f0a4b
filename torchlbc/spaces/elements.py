"""Bringing elements of a space to one canonical form, and batching and unbatching them."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import concatenate, create_empty_array

from torchlbc.errors import InputError, short
from torchlbc.spaces.structure import (
    ARRAY_SPACES,
    batch_size,
    fits_shape,
    gives_text,
    key_in,
    leaves,
    on_host,
    parts,
    structured,
)

#: The errors that `conform` raises for a value that does not have its space's structure.
CONFORM_ERRORS = (LookupError, TypeError, ValueError)
# The shape and type of one of a graph's edge links, which is a pair of nodes.
_LINK = spaces.MultiDiscrete([1, 1])


def conform(space: spaces.Space, value: Any, rounded: bool = True, strict: bool = False) -> Any:
    """Convert a value to its space's containers and shapes, so that a list equals an array.

    Args:
        space: Any space. One of an unknown class leaves the value as it is.
        value: An element in any container. It may lie outside a Box's bounds.
        rounded: Round fractions to the space's type, as vector environments and Minari do. Whole
            numbers stay exact, since they are counters or ids that rounding would merge.
        strict: Refuse an array with needless axes, and text that is no string.
    """
    if (
        type(value) is np.ndarray
        and value.shape == space.shape != ()
        and value.dtype == space.dtype
    ):
        return value
    if isinstance(space, spaces.Dict):
        known = {}
        for name, part in space.spaces.items():
            key = key_in(value, name)
            known[key] = conform(part, value[key], rounded, strict)
        return known if len(known) == len(value) else dict(value) | known

    def inner(part: spaces.Space, each: Any) -> Any:
        return conform(part, each, rounded, strict)

    def stacked(part: Any, batch: Any) -> Any:
        if batch is None or not isinstance(part, ARRAY_SPACES):
            return batch
        shape = (len(batch), *(part.shape or ()))
        return _array(batch, shape, part.dtype, rounded, strict and bool(len(batch)))

    value = on_host(value)
    match space:
        case spaces.Discrete():
            number = _array(value, (), space.dtype, rounded, strict).item()
            if number % 1 != 0 or not 0 <= number - int(space.start) < int(space.n):
                raise ValueError("it is not one of that space's numbers")
            return int(number)
        case spaces.Box() | spaces.MultiDiscrete() | spaces.MultiBinary():
            return _array(value, space.shape, space.dtype, rounded, strict)
        case spaces.Tuple():
            return tuple(inner(*both) for both in zip(space.spaces, value, strict=True))
        case spaces.Sequence() if isinstance(value, str):
            raise TypeError("it is a text, and not a sequence")
        case spaces.Sequence() if not space.stack:
            return tuple(inner(space.feature_space, each) for each in value)
        case spaces.Sequence() if isinstance(space.feature_space, ARRAY_SPACES):
            return stacked(space.feature_space, value)
        case spaces.Sequence():
            each = zip(leaves(space.feature_space), parts(space.feature_space, value), strict=True)
            return structured(space.feature_space, (stacked(*both) for both in each))
        case spaces.OneOf():
            index, chosen = value
            index = inner(spaces.Discrete(len(space.spaces)), index)
            return index, inner(space.spaces[index], chosen)
        case spaces.Graph():
            nodes, edges, links = value
            edges = stacked(space.edge_space, edges)
            links = stacked(_LINK, links)
            return spaces.GraphInstance(stacked(space.node_space, nodes), edges, links)
    if strict and not isinstance(value, str) and gives_text(space):
        raise TypeError("it is not a text")
    return value


def _array(value: Any, shape: tuple[int, ...], dtype: Any, rounded: bool, strict: bool) -> Any:
    array = np.asarray(on_host(value))
    if array.dtype.kind not in "biuf":
        raise TypeError("it is not made of numbers")
    if array.shape != shape:
        if strict or not fits_shape(array.shape, shape):
            raise ValueError(f"it has shape {array.shape}, expected {shape}")
        array = array.reshape(shape)
    if array.dtype == dtype or not array.dtype.kind == dtype.kind == "f":
        return array
    if not (rounded or isinstance(value, list | tuple | float)):
        return array
    with np.errstate(over="ignore"):
        return np.where(array == np.floor(array), array, array.astype(dtype))


def batched(space: spaces.Space, elements: list[Any]) -> Any:
    """Stack elements into one of Gymnasium's batches of NumPy arrays."""
    empty: Any = create_empty_array(space, len(elements))
    return concatenate(space, elements, empty)


def unbatched(space: spaces.Space, observations: Any) -> list[Any] | None:
    """Split a batch into its observations, or return None if this is a single observation."""
    if isinstance(observations, list) and observations and isinstance(space, spaces.Dict):
        return observations
    if not is_batch(space, observations):
        return None
    columns = list(map(on_host, parts(space, observations)))
    for leaf, column in zip(leaves(space), columns, strict=True):
        if leaf.shape is not None:
            batch_size(leaf, np.asarray(column), "observations")
        if isinstance(column, str) or len(column) != len(columns[0]):
            raise InputError(
                f"The parts of the batch {short(repr(observations))} differ in length. Give one "
                "entry for each observation in every part."
            )
    return [structured(space, iter(row)) for row in zip(*columns, strict=True)]


def is_batch(space: spaces.Space, observations: Any) -> bool:
    """Tell a batch of observations from a single one."""
    pairs = list(zip(leaves(space), parts(space, observations), strict=True))
    # An array's axes leave no doubt, while a batch of empty sequences looks like one sequence.
    for leaf, part in pairs:
        if leaf.shape is not None:
            return np.ndim(on_host(part)) > len(leaf.shape)
    return any(_is_shapeless_batch(leaf, part) for leaf, part in pairs)


def _is_shapeless_batch(leaf: spaces.Space, part: Any) -> bool:
    if not isinstance(leaf, spaces.Sequence | spaces.OneOf | spaces.Graph):
        return isinstance(part, list | np.ndarray) or (isinstance(part, tuple) and gives_text(leaf))
    try:
        conform(leaf, part, strict=True)
    except CONFORM_ERRORS:
        return isinstance(part, list | tuple)
    return False


def step_counters(state: Any, episode_start: Any, count: int) -> np.ndarray:
    """Return the time step (n,) of each of n episodes, from `predict`'s state and start flags."""
    steps = np.zeros(count, dtype=np.int64) if state is None else np.ravel(state)
    starts = np.zeros(count, dtype=bool) if episode_start is None else np.ravel(episode_start)
    if len(steps) != count or len(starts) != count:
        raise InputError(
            f"There are {count} observations, {len(steps)} states and {len(starts)} episode "
            "starts. Pass the state that the last call returned, and one flag for each observation."
        )
    return np.where(starts, 0, steps)
