"""An action space as the agent sees it, and the masks on it."""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError, NoActionError
from torchlbc.spaces.layout import (
    ARRAY_SPACES,
    batch_size,
    entry_bounds,
    is_continuous,
    leaves,
    on_host,
    parts,
    structured,
    torch_dtype,
)
from torchlbc.support.stateful import Cache

_MAX_ACTIONS = 10**8


class ActionSet(Cache):
    """Finite actions are indices 0..count-1, a long tensor (n,). Continuous ones are flat float64
    rows (n, m) between `low` and `high`, and then `count` is 0.

    The entries of a Tuple or Dict lie side by side.
    """

    low: Tensor
    high: Tensor
    #: Whether each step lists its own actions, and whether they are strings: see `OfferSet`.
    offered = text = False

    def __init__(self, space: spaces.Space) -> None:
        super().__init__()
        self.space, self.leaves = space, list(leaves(space))
        self._describe()

    def _describe(self) -> None:
        space, self.finite = self.space, not is_continuous(self.space)
        self.widths = [math.prod(leaf.shape or ()) for leaf in self.leaves]
        kinds = {is_continuous(leaf) for leaf in self.leaves if 0 not in (leaf.shape or ())}
        if len(kinds) != 1 or not all(isinstance(leaf, ARRAY_SPACES) for leaf in self.leaves):
            raise InputError(
                f"The action space {space} is not supported. Wrap the environment so that its "
                "actions are Discrete, MultiDiscrete, MultiBinary, Text or a Box, or a Tuple or "
                "Dict whose parts are all finite or all continuous."
            )
        low, high = entry_bounds(space)
        self.register_buffer("low", low, persistent=False)
        self.register_buffer("high", high, persistent=False)
        count = float((high - low + 1).prod()) if self.finite else 0
        if count > _MAX_ACTIONS:
            raise InputError(
                f"The action space {space} has {count:.3g} actions, and at most {_MAX_ACTIONS:.0e} "
                "can be listed. Use fewer, or a floating-point Box."
            )
        self.count = int(count)
        #: How many values each entry of a finite action takes.
        self.sizes = (high - low + 1).long().tolist() if self.finite else []

    @property
    def declared(self) -> spaces.Space:
        """The space from which `action_set` makes this set."""
        return self.space

    def fits(self, space: spaces.Space) -> bool:
        """Whether an environment with these actions is one that the agent can play."""
        return space == self.space

    def values(self, actions: Tensor, dtype: torch.dtype | None = None) -> Any:
        """A batch of the agent's actions as the environment writes them, (n, *space.shape).

        Finite ones are long. Continuous ones get `dtype`, or else their space's.
        """
        if isinstance(self.space, spaces.Discrete):
            return actions + int(self.space.start)
        return structured(self.space, self._blocks(actions, dtype))

    def from_values(self, values: Any, count: int | None = None) -> Tensor:
        """The inverse of `values`, for a batch that must have `count` rows if that is given."""
        count = batch_size(self.space, values, "actions", count)
        blocks = zip(parts(self.space, values), self.widths, strict=True)
        flat = torch.cat([block.reshape(count, width).double() for block, width in blocks], dim=1)
        if not self.finite:
            return flat
        if ((flat < self.low) | (flat > self.high) | (flat.frac() != 0)).any():
            raise InputError(f"The actions {values} are not all in {self.space}. Use its values.")
        sizes = self.high - self.low + 1
        strides = sizes.flip(0).cumprod(0).flip(0) / sizes
        return ((flat - self.low) @ strides).long()

    def executed(self, actions: Tensor) -> Tensor:
        """An action (m,) as the environment will receive it, rounded to its floating-point type."""
        if self.finite:
            return actions
        return torch.cat([block.double().flatten() for block in self._blocks(actions[None])])

    def to_env(self, action: Tensor) -> Any:
        """One action, in the form that `env.step` takes."""
        if isinstance(self.space, spaces.Discrete):
            return int(action) + int(self.space.start)
        blocks = zip(self.leaves, self._blocks(action[None]), strict=True)
        written = (
            int(block)
            if isinstance(leaf, spaces.Discrete)
            else on_host(block[0]).astype(leaf.dtype)
            for leaf, block in blocks
        )
        return structured(self.space, written)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Uniform actions; standard normal, then clipped, along unbounded coordinates."""
        if self.finite:
            return torch.randint(self.count, (count,), generator=generator).to(self.low.device)
        shape = (count, len(self.low))
        uniform = torch.rand(shape, generator=generator, dtype=torch.float64).to(self.low)
        normal = torch.randn(shape, generator=generator, dtype=torch.float64).to(self.low)
        width = self.high - self.low
        drawn = torch.where(width.isfinite(), self.low + uniform * width, normal)
        return drawn.clamp(self.low, self.high)

    def index(self, action: int) -> Tensor:
        """A finite action as a tensor. Making one takes longer than the rest of a table's step."""
        made: dict[int, Tensor] = self.cached("indices", None, dict)
        if action not in made:
            made[action] = torch.tensor(action, device=self.low.device)
        return made[action]

    def first(self, allowed: Tensor | None) -> Tensor:
        """The first of the indices (C,), or of all; of continuous actions, the nearest to zero."""
        if not self.finite:
            return torch.zeros_like(self.low).clamp(self.low, self.high)
        return self.low.new_zeros((), dtype=torch.long) if allowed is None else allowed[0]

    def sample_allowed(self, allowed: Tensor | None, generator: torch.Generator) -> Tensor:
        """One uniform action among the indices (C,), or among all."""
        if allowed is None:
            return self.sample(1, generator)[0]
        return allowed[int(torch.randint(len(allowed), (), generator=generator))]

    def allowed(self, mask: Any = None, candidates: Any = None) -> Tensor | None:
        """Sorted indices (C,) that a mask and a list of candidate actions leave; None for all."""
        if mask is None and candidates is None:
            return None
        if candidates is not None and isinstance(self.space, spaces.Box):
            raise InputError(
                f"Candidates were given, but this agent was made for all of {self.space}. Make one "
                'for an environment whose reset gives info["action_candidates"], or that has '
                'metadata["action_candidates"] = True.'
            )
        if not self.finite or not (candidates is None or isinstance(self.space, spaces.Discrete)):
            raise InputError(
                "Masks need finite actions, and candidate sets Discrete, Text or Box ones, but the "
                f"space is {self.space}. Flatten the actions to Discrete, or drop the mask."
            )
        if candidates is None:
            indices = np.flatnonzero(self._flat_mask(mask))
        else:
            listed = np.asarray(on_host(candidates))
            numbers = listed.ndim <= 1 and listed.dtype.kind in "iuf" and not (listed % 1).any()
            indices = np.unique(listed.astype(np.int64)) - int(self.low) if numbers else listed
            if not numbers or ((indices < 0) | (indices >= self.count)).any():
                raise InputError(
                    f"The candidate actions {candidates}, of shape {listed.shape}, are not all in "
                    f"{self.space}. Give a list (C,) of its actions."
                )
            if mask is not None:
                indices = indices[self._flat_mask(mask)[indices]]
        if not len(indices):
            raise NoActionError(
                "The action mask allows no action. Allow at least one, or have the environment "
                "terminate the episode in this state."
            )
        return torch.as_tensor(indices, device=self.low.device)

    def _flat_mask(self, mask: Any) -> np.ndarray:
        """(A,) from a mask on whole actions, or from one for each entry, nested or end to end."""
        sizes = self.sizes
        if isinstance(mask, Mapping) or (isinstance(mask, tuple | list) and len(sizes) > 1):
            nested = parts(self.space, mask) if isinstance(mask, Mapping) else mask
            mask = np.concatenate([np.ravel(on_host(each)) for each in _opened(nested)])
        mask = checked_mask(mask)
        if len(sizes) > 1 and mask.shape == (sum(sizes),):
            entries = np.split(mask != 0, np.cumsum(sizes)[:-1])
            return functools.reduce(np.logical_and.outer, entries).ravel()
        if mask.shape not in ((self.count,), tuple(sizes)):
            other = f", or ({sum(sizes)},): one for each value of each entry" * (len(sizes) > 1)
            raise InputError(
                f"The action mask has shape {mask.shape}, expected ({self.count},): "
                f"one entry for each action{other}."
            )
        return mask.ravel() != 0

    def _blocks(self, actions: Tensor, dtype: torch.dtype | None = None) -> Iterator[Tensor]:
        """Each leaf's part (n, *shape) of some actions."""
        if self.finite:
            actions = torch.stack(torch.unravel_index(actions, self.sizes), dim=1) + self.low.long()
        for leaf, block in zip(self.leaves, actions.split(self.widths, dim=1), strict=True):
            block = block.reshape(len(block), *(leaf.shape or ()))
            yield block if self.finite else block.to(dtype or torch_dtype(leaf))


def checked_mask(mask: Any) -> np.ndarray:
    mask = np.asarray(on_host(mask))
    if mask.dtype.kind not in "biuf" or not np.isfinite(mask).all() or (mask < 0).any():
        raise InputError(
            f"The action mask is {mask}. Give 1 or True for each allowed action, and else 0."
        )
    return mask


def _opened(masks: Any) -> Iterator[Any]:
    for each in masks:
        yield from _opened(each) if isinstance(each, tuple) else [each]
