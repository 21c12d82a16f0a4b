"""Remembering a net's outputs for its most recent inputs."""

from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

from torch import Tensor

Key = TypeVar("Key", bound=Hashable)


def recalled(
    cache: dict[Key, Tensor], size: int, keys: Iterable[Key], embed: Callable[[list[Key]], Tensor]
) -> dict[Key, Tensor]:
    """The row of each key. The new ones are embedded together, and the stalest are forgotten."""
    distinct = dict.fromkeys(keys)
    found = {key: cache.pop(key) for key in distinct if key in cache}
    if new := [key for key in distinct if key not in found]:
        # A view would keep its whole batch alive.
        found |= {key: row.clone() for key, row in zip(new, embed(new), strict=True)}
    cache |= found
    for _ in range(len(cache) - size):
        del cache[next(iter(cache))]
    return found
