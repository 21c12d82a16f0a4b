"""Which arrays are pictures, and how their axes lie."""

import numpy as np
from gymnasium import spaces
from torch import Tensor

from torchlbc.spaces.layout import leaves, without_mask

_MOST_CHANNELS = 4
#: A smaller array of bytes is more likely a board, or a stack of vectors.
SHORTEST_SIDE = 16


def is_picture(leaf: spaces.Space) -> bool:
    """Whether it holds a picture or a stack of them: bytes, or floats from 0 to 1 or to 255."""
    if not isinstance(leaf, spaces.Box) or not 2 <= len(leaf.shape) <= 4:
        return False
    sides = leaf.shape[-3:-1] if leaf.shape[-1] <= _MOST_CHANNELS else leaf.shape[-2:]
    # Small whole numbers are the codes of a grid's cells, and not shades.
    brightest = (1, 255) if np.issubdtype(leaf.dtype, np.floating) else (255,)
    shades = not leaf.low.any() and any((leaf.high == each).all() for each in brightest)
    return len(sides) == 2 and min(sides) >= SHORTEST_SIDE and shades


def has_pictures(space: spaces.Space) -> bool:
    return any(map(is_picture, leaves(without_mask(space))))


def frames_of(batch: Tensor) -> Tensor:
    """A batch of pictures or of stacks as (n, F, C, H, W), where C is 3 for colour and else 1."""
    if batch.ndim == 3:
        return batch[:, None, None]
    planes = batch.movedim(-1, -3) if batch.shape[-1] <= _MOST_CHANNELS else batch
    return planes.flatten(1, -3).unflatten(1, (-1, 3 if planes.shape[-3] == 3 else 1))
