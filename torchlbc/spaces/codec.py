"""Storing observations as rows of numbers."""

import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError, short
from torchlbc.spaces.structure import (
    ARRAY_SPACES,
    batch_size,
    fits_shape,
    gives_text,
    leaves,
    on_host,
    parts,
    structured,
    torch_dtype,
)

#: A text may have this many characters if its space does not state a length, as in MiniGrid.
UNDECLARED_TEXT_LENGTH = 256


class ObservationCodec:
    """Stores observations as float64 rows, and rebuilds the batches that a module is given.

    A batch is a tensor (n, *shape) for array spaces (long for Discrete ones), a list of strings
    for text, and a tuple or dict of batches for Tuple and Dict spaces.
    """

    def __init__(self, space: spaces.Space) -> None:
        self.space = space
        self.leaves = list(leaves(space))
        self.widths = [_width(leaf) for leaf in self.leaves]

    def flatten(self, observation: Any) -> Tensor:
        """Return an observation as a new row (k,), which shares no memory with it."""
        each = zip(parts(self.space, observation), self.leaves, self.widths, strict=True)
        row = np.concatenate([_numbers(*part) for part in each])
        if not np.isfinite(row).all():
            raise InputError(f"The observation {observation} is not finite. Check the environment.")
        return torch.from_numpy(row)

    def flatten_batch(self, batch: Any) -> Tensor:
        """Return the rows (n, k) of a batch of arrays."""
        try:
            arrays = [np.asarray(on_host(each), np.float64) for each in parts(self.space, batch)]
        except (TypeError, ValueError):
            raise InputError(f"The observations {short(repr(batch))} are not numbers.") from None
        count = batch_size(self.space, structured(self.space, iter(arrays)), "observations")
        blocks = [x.reshape(count, width) for x, width in zip(arrays, self.widths, strict=True)]
        rows = np.concatenate(blocks, axis=1)
        if not np.isfinite(rows).all():
            raise InputError(
                f"The observations {short(batch)} are not finite. Check the environment."
            )
        return torch.from_numpy(rows)

    def element(self, row: np.ndarray, exact: bool = False) -> Any:
        """Invert `flatten`, for a space of arrays. If `exact`, no part is rounded to its dtype."""
        blocks = np.split(row, np.cumsum(self.widths)[:-1])
        typed = []
        for leaf, block in zip(self.leaves, blocks, strict=True):
            rounded = block.astype(leaf.dtype)
            kept = block if exact and (rounded != block).any() else rounded
            typed.append(kept.reshape(leaf.shape or ()))
        return structured(self.space, (each if each.ndim else each.item() for each in typed))

    def batch(self, rows: Tensor, dtype: torch.dtype | None = None) -> Any:
        """Rebuild a batch from rows (n, k). Floating-point parts get `dtype`, or their space's."""
        blocks = zip(self.leaves, rows.split(self.widths, dim=1), strict=True)
        return structured(self.space, (_leaf_batch(leaf, block, dtype) for leaf, block in blocks))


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


def _numbers(part: Any, leaf: spaces.Space, width: int) -> np.ndarray:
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


def _leaf_batch(leaf: spaces.Space, block: Tensor, dtype: torch.dtype | None) -> Any:
    if not isinstance(leaf, ARRAY_SPACES):
        return ["".join(chr(int(code)) for code in row if code >= 0) for row in block.tolist()]
    block = block.reshape(block.shape[0], *(leaf.shape or ()))
    if not isinstance(leaf, spaces.Box):
        return block.long()
    own = torch_dtype(leaf)
    return block.to(dtype if dtype and own.is_floating_point else own)
