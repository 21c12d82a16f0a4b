"""The parts, bounds and batches of a Gymnasium space, and its elements as rows of numbers."""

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

_LONGEST_SAMPLE = 128
# Environments write "no bound" as infinity or as the largest float32.
NO_BOUND = 1e30
UNDECLARED_TEXT_LENGTH = 256
MASK = "action_mask"
ARRAY_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def box_bounds(space: spaces.Box) -> tuple[Tensor, Tensor]:
    """Flat float64 (low, high), with every way of writing "no bound" turned into ±inf."""
    low = torch.tensor(space.low, dtype=torch.float64).flatten()
    high = torch.tensor(space.high, dtype=torch.float64).flatten()
    return low.where(low > -NO_BOUND, -math.inf), high.where(high < NO_BOUND, math.inf)


def entry_bounds(space: spaces.Space) -> tuple[Tensor, Tensor]:
    """(low, high) of the space's entries, in the order of `entries`."""
    match space:
        case spaces.Box():
            return box_bounds(space)
        case spaces.Discrete() | spaces.MultiDiscrete():
            sizes = space.n if isinstance(space, spaces.Discrete) else space.nvec
            low = torch.tensor(space.start, dtype=torch.float64).flatten()
            return low, low + torch.tensor(sizes).flatten() - 1
        case spaces.MultiBinary():
            low = torch.zeros(space.shape, dtype=torch.float64).flatten()
            return low, low + 1
        case spaces.Dict() | spaces.Tuple():
            parts = space.values() if isinstance(space, spaces.Dict) else space.spaces
            lows, highs = zip(*map(entry_bounds, parts), strict=True)
            return torch.cat(lows), torch.cat(highs)
    raise InputError(
        f"Features for continuous observations need a fixed row of numbers, but these include "
        f"{short(space)}. Drop that part with gymnasium.wrappers.FilterObservation, pad it to a "
        "Box, or give a feature module of your own."
    )


def stated_bounds(space: spaces.Space) -> tuple[Tensor, Tensor]:
    """`entry_bounds`, with ±inf where an integer Box has only the limits of its type."""
    lows, highs = [], []
    for leaf in leaves(space):
        low, high = entry_bounds(leaf)
        if isinstance(leaf, spaces.Box) and leaf.dtype.kind == "i" and leaf.dtype.itemsize >= 4:
            limit = float(np.iinfo(leaf.dtype).max)
            low, high = low.where(low > -limit, -math.inf), high.where(high < limit, math.inf)
        lows.append(low)
        highs.append(high)
    return torch.cat(lows), torch.cat(highs)


def entries(space: spaces.Space, batch: Any) -> Tensor:
    """All the numbers (n, entries) of a batch, with the parts of a dict or tuple side by side."""
    return torch.cat([part.unsqueeze(-1).flatten(1).double() for part in parts(space, batch)], 1)


def torch_dtype(space: spaces.Space) -> torch.dtype:
    return getattr(torch, np.dtype(space.dtype).name)


def without_mask(space: spaces.Space) -> spaces.Space:
    """The part of an observation space that is state. A mask only says what may be done there."""
    if not (isinstance(space, spaces.Dict) and MASK in space.spaces and len(space.spaces) > 1):
        return space
    return spaces.Dict([(name, part) for name, part in space.items() if name != MASK])


def is_continuous(space: spaces.Space) -> bool:
    """Whether any part of the space, but for a mask, is a floating-point Box."""
    return any(
        isinstance(leaf, spaces.Box) and np.issubdtype(leaf.dtype, np.floating) and leaf.low.size
        for leaf in leaves(without_mask(space))
    )


def count_of(space: spaces.Space) -> float:
    """How many elements there are, masks apart. It is infinite unless they are rows of integers."""
    space = without_mask(space)
    if is_continuous(space) or not all(isinstance(leaf, ARRAY_SPACES) for leaf in leaves(space)):
        return math.inf
    low, high = entry_bounds(space)
    return float((high - low + 1).prod())


def sample_space(space: spaces.Space, count: int, seed: int = 0) -> list[Any]:
    """Elements of a space, drawn without touching its own generator."""
    space = copy.deepcopy(space)
    for leaf in leaves(space):
        if isinstance(leaf, spaces.Box):
            leaf.bounded_below &= leaf.low.astype(float) > -NO_BOUND
            leaf.bounded_above &= leaf.high.astype(float) < NO_BOUND
        elif isinstance(leaf, spaces.Text):
            # A sentence model takes half a second for thousands of random characters.
            leaf.max_length = min(leaf.max_length, max(leaf.min_length, _LONGEST_SAMPLE))
    space.seed(seed)
    return [space.sample() for _ in range(count)]


def gives_text(space: spaces.Space) -> bool:
    """Whether the elements are strings, as in Text and in MiniGrid's mission space."""
    try:
        return isinstance(sample_space(space, 1)[0], str)
    except NotImplementedError:
        return False


def leaves(space: spaces.Space) -> Iterator[spaces.Space]:
    """The spaces that a Tuple or Dict is made of, in order."""
    if isinstance(space, spaces.Dict):
        for part in space.spaces.values():
            yield from leaves(part)
    elif isinstance(space, spaces.Tuple):
        for part in space.spaces:
            yield from leaves(part)
    else:
        yield space


def parts(space: spaces.Space, value: Any) -> Iterator[Any]:
    """An element's or a batch's part for each of the space's leaves."""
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
    """The mapping's own key for one of a Dict's, which a checkpoint may have made plain."""
    if not isinstance(mapping, Mapping) or name in mapping:
        return name
    return next((key for key in mapping if plain(key) == name), name)


def structured(space: spaces.Space, values: Iterator[Any]) -> Any:
    """The inverse of `parts`."""
    if isinstance(space, spaces.Dict):
        return {name: structured(part, values) for name, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(structured(part, values) for part in space.spaces)
    return next(values)


def fits_shape(shape: Sequence[int], expected: Sequence[int]) -> bool:
    """Whether an array can be read in the expected shape with no doubt about its order."""
    ours, theirs = ([size for size in each if size != 1] for each in (shape, expected))
    flat = min(len(ours), len(theirs)) <= 1
    return ours == theirs or (flat and math.prod(shape) == math.prod(expected))


def is_element(number: float, space: spaces.Discrete) -> bool:
    return number % 1 == 0 and 0 <= number - int(space.start) < int(space.n)


def same_layout(first: spaces.Space, second: spaces.Space, bounds: bool = False) -> bool:
    """Whether the elements have the same parts and shapes or, if they are counted, the same
    numbers. With `bounds`, their ranges must agree too. Types and the order of keys need not."""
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
    """The n of a batch, once each of its parts is known to be (n, *shape)."""
    for leaf, part in zip(leaves(space), parts(space, batch), strict=True):
        shape = (len(part),) if isinstance(part, list) else tuple(np.shape(part))
        count = shape[0] if count is None and shape else count
        if shape[:1] != (count,) or not fits_shape(shape[1:], leaf.shape or ()):
            expected = ", ".join(map(str, ["n" if count is None else count, *(leaf.shape or ())]))
            raise InputError(
                f"The batch of {what} has shape {shape}, expected ({expected}) for {leaf}. Give "
                "one row for each observation, with the space's shape."
            )
    return 0 if count is None else count


class ObservationCodec:
    """Stores observations as float64 rows, and rebuilds the batches that a module is given.

    A batch is a tensor (n, *shape) for array spaces (long for Discrete ones), a list of strings
    for text, and a tuple or dict of batches for Tuple and Dict spaces.
    """

    def __init__(self, space: spaces.Space) -> None:
        self.space, self.leaves = space, list(leaves(space))
        self.widths = [self._width(leaf) for leaf in self.leaves]

    @staticmethod
    def _width(leaf: spaces.Space) -> int:
        if isinstance(leaf, ARRAY_SPACES):
            return math.prod(leaf.shape or ())
        if isinstance(leaf, spaces.Text):
            return leaf.max_length
        if gives_text(leaf):
            return UNDECLARED_TEXT_LENGTH
        raise InputError(
            f"Feature maps cannot take observations from {leaf}. Use features=tabular, or wrap "
            "the environment to give arrays, text, or a Tuple or Dict of them."
        )

    def flatten(self, observation: Any) -> Tensor:
        """A fresh row (k,), so an environment may go on to change its array in place."""
        each = zip(parts(self.space, observation), self.leaves, self.widths, strict=True)
        row = np.concatenate([self._numbers(*part) for part in each])
        if not np.isfinite(row).all():
            raise InputError(f"The observation {observation} is not finite. Check the environment.")
        return torch.from_numpy(row)

    def flatten_batch(self, batch: Any) -> Tensor:
        """Rows (n, k) for a batch of arrays."""
        try:
            arrays = [np.asarray(on_host(each), np.float64) for each in parts(self.space, batch)]
        except (TypeError, ValueError):
            raise InputError(f"The observations {short(repr(batch))} are not numbers.") from None
        count = batch_size(self.space, structured(self.space, iter(arrays)), "observations")
        rows = np.concatenate([*map(np.reshape, arrays, ((count, k) for k in self.widths))], axis=1)
        if not np.isfinite(rows).all():
            raise InputError(
                f"The observations {short(batch)} are not finite. Check the environment."
            )
        return torch.from_numpy(rows)

    def element(self, row: np.ndarray) -> Any:
        """The inverse of `flatten`, for spaces of arrays."""
        blocks = zip(self.leaves, np.split(row, np.cumsum(self.widths)[:-1]), strict=True)
        typed = (block.reshape(leaf.shape or ()).astype(leaf.dtype) for leaf, block in blocks)
        return structured(self.space, (each if each.ndim else each.item() for each in typed))

    def batch(self, rows: Tensor, dtype: torch.dtype | None = None) -> Any:
        """The batch for rows (n, k). Floating-point parts get `dtype`, or else their space's."""
        blocks = zip(self.leaves, rows.split(self.widths, dim=1), strict=True)
        return structured(self.space, (_batch(leaf, block, dtype) for leaf, block in blocks))

    def _numbers(self, part: Any, leaf: spaces.Space, width: int) -> np.ndarray:
        if isinstance(part, str) and leaf.shape is None:
            if len(part) > width:
                raise InputError(
                    f"The text {short(part)!r} has {len(part)} characters, and its "
                    f"space allows {width}. Declare a Text space with a larger max_length."
                )
            part = [ord(letter) for letter in part] + [-1] * (width - len(part))
        expected = (width,) if leaf.shape is None else leaf.shape
        try:
            numbers = np.asarray(on_host(part), dtype=np.float64)
        except (TypeError, ValueError):
            found = f"is {short(repr(part))}"
        else:
            if fits_shape(numbers.shape, expected):
                return numbers.ravel()
            found = f"has shape {numbers.shape}"
        raise InputError(
            f"An observation {found}, expected numbers of shape {expected} for {leaf}. Pass one "
            "observation without its info, and make the space describe what the environment gives."
        )


def on_host(value: Any) -> Any:
    """A tensor as an array, wherever it lies, and anything else as it is."""
    if type(value) is np.ndarray or not isinstance(value, Tensor):
        return value
    return (value.float() if value.dtype == torch.bfloat16 else value).detach().cpu().numpy()


def _batch(leaf: spaces.Space, block: Tensor, dtype: torch.dtype | None) -> Any:
    if not isinstance(leaf, ARRAY_SPACES):
        return ["".join(chr(int(code)) for code in row if code >= 0) for row in block.tolist()]
    block = block.reshape(block.shape[0], *(leaf.shape or ()))
    if not isinstance(leaf, spaces.Box):
        return block.long()
    own = torch_dtype(leaf)
    return block.to(dtype if dtype and own.is_floating_point else own)
