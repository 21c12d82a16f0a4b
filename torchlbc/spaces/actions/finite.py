"""Actions that are few enough to list."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError, NoActionError
from torchlbc.spaces.actions.constrainable import ConstrainableActions
from torchlbc.spaces.actions.masks import checked_mask, joined_mask
from torchlbc.spaces.actions.states import State
from torchlbc.spaces.feasible.constraints import infeasible_error, satisfies
from torchlbc.spaces.structure import on_host

#: A space with more actions than this is taken entry by entry, or refused if it has one entry.
MAX_LISTED_ACTIONS = 10**8
# Listed actions are tested against constraints this many at a time.
_CHUNK_SIZE = 2**16


class FiniteActions(ConstrainableActions):
    """An action is a long tensor from 0 to `count` − 1, the row-major index of its entries."""

    def __init__(self, space: spaces.Space) -> None:
        super().__init__(space)
        if (count := float((self.high - self.low + 1).prod())) > MAX_LISTED_ACTIONS:
            raise InputError(
                f"The action space {space} has {count:.3g} actions, and at most "
                f"{MAX_LISTED_ACTIONS:.0e} can be listed. Use fewer, or split them into the "
                "entries of a MultiDiscrete."
            )
        self.count = int(count)
        self.mask_size = self.count
        #: The number of values of each entry.
        self.sizes: list[int] = (self.high - self.low + 1).long().tolist()
        self.strides = [math.prod(self.sizes[at + 1 :]) for at in range(len(self.sizes))]

    def state(self, code: Any, mask: Any, candidates: Any, encode_offer: Callable) -> State:
        if candidates is None:
            indices = self._flat_mask(mask).nonzero()[0]
        elif isinstance(self.space, spaces.Discrete):
            indices = self._candidate_indices(candidates)
            if mask is not None:
                indices = indices[self._flat_mask(mask)[indices]]
        else:
            return super().state(code, mask, candidates, encode_offer)  # It refuses them.
        if not len(indices):
            raise NoActionError(
                "The action mask allows no action. Allow at least one, or have the environment "
                "terminate the episode in this state."
            )
        return State(code, torch.from_numpy(indices).to(self.low.device))

    def from_values(self, values: Any, count: int | None = None) -> Tensor:
        rows = super().from_values(values, count).to(self.low)
        if ((rows < self.low) | (rows > self.high) | (rows.frac() != 0)).any():
            raise InputError(f"The actions {values} are not all in {self.space}. Use its values.")
        return ((rows - self.low) @ rows.new_tensor(self.strides)).long()

    def to_env(self, action: Tensor, state: State | None = None) -> Any:
        if isinstance(self.space, spaces.Discrete):
            return int(action) + int(self.space.start)
        return super().to_env(action)

    def coordinates(self, actions: Tensor) -> Tensor:
        """Return the actions one-hot."""
        return torch.nn.functional.one_hot(actions, self.count).double()

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        return torch.randint(self.count, (count,), generator=generator).to(self.low.device)

    def every(self) -> Tensor:
        return torch.arange(self.count, device=self.low.device)

    def _candidate_indices(self, candidates: Any) -> np.ndarray:
        listed = np.asarray(on_host(candidates))
        if listed.ndim <= 1 and listed.dtype.kind in "iuf" and not (listed % 1).any():
            indices = np.unique(listed.astype(np.int64)) - int(self.low)
            if ((indices >= 0) & (indices < self.count)).all():
                return indices
        raise InputError(
            f"The candidate actions {candidates}, of shape {listed.shape}, are not all in "
            f"{self.space}. Give a list (C,) of its actions."
        )

    def _flat_mask(self, mask: Any) -> np.ndarray:
        """Return the mask (count,) on whole actions, given that or a mask for each entry."""
        sizes = self.sizes
        nested = isinstance(mask, Mapping) or len(sizes) > 1
        mask = joined_mask(self.space, mask) if nested else checked_mask(mask)
        if len(sizes) > 1 and mask.shape == (sum(sizes),):
            entry_masks = np.split(mask != 0, np.cumsum(sizes)[:-1])
            return functools.reduce(np.logical_and.outer, entry_masks).ravel()
        if mask.shape not in ((self.count,), tuple(sizes)):
            expected = f"({self.count},): one entry for each action"
            if len(sizes) > 1:
                expected += f", or ({sum(sizes)},): one for each value of each entry"
            raise InputError(f"The action mask has shape {mask.shape}, expected {expected}.")
        return mask.ravel() != 0

    def _feasible_state(self, state: State) -> State:
        """Turn the state's constraints into a mask."""
        assert state.constraints is not None
        kept = []
        for chunk in (self.every() if state.allowed is None else state.allowed).split(_CHUNK_SIZE):
            entries = on_host(self._entries(chunk)).astype(float)
            feasible = satisfies(state.constraints.numpy(), entries, np.array(True))
            kept.append(chunk[torch.as_tensor(feasible, device=chunk.device)])
        if not len(allowed := torch.cat(kept)):
            raise infeasible_error()
        return state._replace(allowed=allowed)

    def _entries(self, actions: Tensor) -> Tensor:
        """Return the entries (n, m) of the actions with some indices (n,)."""
        offsets = actions[:, None]
        if len(self.sizes) > 1:
            offsets = offsets // actions.new_tensor(self.strides) % actions.new_tensor(self.sizes)
        return offsets + self.low.long()

    def _blocks(self, actions: Tensor, dtype: torch.dtype | None = None) -> Iterator[Tensor]:
        return super()._blocks(self._entries(actions), torch.long)
