"""Stable-Baselines3's way of asking for actions: one observation, or a batch of them."""

from typing import Any

import numpy as np
from gymnasium import spaces

from torchlbc.errors import InputError
from torchlbc.spaces.layout import batch_size, leaves, on_host, parts, structured


def unbatched(space: spaces.Space, observations: Any) -> list[Any] | None:
    """The observations of a batch, or None if this is a single one."""
    if isinstance(observations, list) and observations and isinstance(space, spaces.Dict):
        return observations
    leaf, part = next(zip(leaves(space), parts(space, observations), strict=True))
    if leaf.shape is None:
        single = not isinstance(part, list | np.ndarray)
    else:
        single = np.ndim(on_host(part)) <= len(leaf.shape)
    if single:
        return None
    blocks = [np.asarray(on_host(each)) for each in parts(space, observations)]
    batch_size(space, structured(space, iter(blocks)), "observations")
    return [structured(space, iter(row)) for row in zip(*blocks, strict=True)]


def step_counters(state: Any, episode_start: Any, count: int) -> np.ndarray:
    """The step (n,) that each of n episodes is at."""
    steps = np.zeros(count, dtype=np.int64) if state is None else np.ravel(state)
    starts = np.zeros(count, dtype=bool) if episode_start is None else np.ravel(episode_start)
    if len(steps) != count or len(starts) != count:
        raise InputError(
            f"There are {count} observations, {len(steps)} states and {len(starts)} episode "
            "starts. Pass the state that the last call returned, and one flag for each observation."
        )
    return np.where(starts, 0, steps)
