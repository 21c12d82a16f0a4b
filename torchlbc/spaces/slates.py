"""Several distinct items of a catalogue as one action."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError, NoActionError
from torchlbc.settings import whole_number
from torchlbc.spaces.actions import FiniteActions, State
from torchlbc.spaces.combinations import Combinations


class Slate(spaces.MultiDiscrete):
    """A Gymnasium space whose elements are arrays of `size` distinct numbers below `items`.

    Args:
        items: How many there are in the catalogue.
        size: How many are shown at once.
        ordered: Whether an item's place in the slate matters.
        seed: For `sample`.
    """

    def __init__(
        self, items: int, size: int, ordered: bool = False, seed: int | None = None
    ) -> None:
        self.size = whole_number("A slate's size", size, 1)
        self.items = whole_number("The number of items", items, self.size)
        self.ordered = bool(ordered)
        super().__init__([self.items] * self.size, seed=seed)

    def sample(self, mask: Any = None, probability: Any = None) -> np.ndarray:
        """Uniformly, among the items of a `mask` (items,), or by their `probability`."""
        among = self.items if mask is None else np.flatnonzero(mask)
        return self.np_random.choice(among, self.size, replace=False, p=probability)

    def contains(self, x: Any) -> bool:
        return super().contains(x) and len(np.unique(x)) == self.size

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Slate) and repr(self) == repr(other)

    def __repr__(self) -> str:
        return f"Slate({self.items}, {self.size}, ordered={self.ordered})"


class Slates(Combinations):
    """The parts are the items. A mask or a list of candidates says which may be shown."""

    space: Slate

    def __init__(self, space: Slate) -> None:
        super().__init__(space)
        self.mask_size, self.catalogue = space.items, FiniteActions(spaces.Discrete(space.items))

    def state(self, code: Any, mask: Any, candidates: Any, encode_offer: Callable) -> State:
        state = self.catalogue.state(code, mask, candidates, encode_offer)
        assert state.allowed is not None
        if len(state.allowed) < self.space.size:
            raise NoActionError(
                f"Only {len(state.allowed)} items are allowed, and a slate needs "
                f"{self.space.size}. Allow more, or have the environment terminate the episode."
            )
        return state

    def allows(self, state: State, action: Tensor) -> bool:
        distinct = len(action.unique()) == len(action)
        return distinct and bool(self.flags(state.allowed)[action.long()].all())

    def coordinates(self, actions: Tensor) -> Tensor:
        raise InputError("Slates need features=additive or features=action_embedding.")

    def sample_allowed(self, allowed: Tensor | None, generator: torch.Generator) -> Tensor:
        own = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
        among = self.space.items if allowed is None else allowed.cpu().numpy()
        return self.low.new_tensor(own.choice(among, self.space.size, replace=False))

    def first(self, allowed: Tensor | None) -> Tensor:
        size = self.space.size
        return (torch.arange(size) if allowed is None else allowed[:size]).to(self.low)
