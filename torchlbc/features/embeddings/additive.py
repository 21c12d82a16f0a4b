"""Features that add up over the parts of an action: its entries, or the items of a slate."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from torchlbc.errors import InputError, short
from torchlbc.features.base import FLOAT32_EPS, FLOAT64_EPS, Rebuildable, precision_of
from torchlbc.features.embeddings.action_linear import Product, checked_items
from torchlbc.features.embeddings.curves import Curves
from torchlbc.spaces.combinations import Entries
from torchlbc.spaces.layout import count_of, entries, entry_bounds, is_continuous, without_mask
from torchlbc.spaces.payoffs import Payoff
from torchlbc.spaces.slates import Slates

#: Up to this many observations each have weights of their own.
MOST_STATES = 1024


class OneHot(Rebuildable):
    """ψ(s) with an entry for each element of a small finite space."""

    low: Tensor
    sizes: Tensor

    def __init__(self, space: spaces.Space) -> None:
        super().__init__()
        self.space, self.count = without_mask(space), int(count_of(space))
        low, high = entry_bounds(self.space)
        self.register_buffer("low", low, persistent=False)
        self.register_buffer("sizes", high - low + 1, persistent=False)

    def forward(self, batch: Any) -> Tensor:
        offsets, sizes = entries(self.space, batch) - self.low, self.sizes
        if ((offsets < 0) | (offsets >= sizes)).any():
            raise InputError(
                f"The observation {short(batch)} is not in {short(self.space)}. Make the space "
                "describe what the environment gives."
            )
        numbers = offsets @ (sizes.flip(0).cumprod(0).flip(0) / sizes)
        return nn.functional.one_hot(numbers.long(), self.count).double()


class Additive(Product):
    """φ(s, a) = ψ(s) ⊗ e(a), where e(a) ends with a constant.

    Before that it has a flag for each value of each choice but its first, and then each amount, or
    if it is `curved` the amounts' `Curves`. Or it has the sum of a slate's rows of `actions`
    (A, m), or those side by side if it is ordered.
    """

    plans_within_constraints = True
    actions: Entries | Slates
    #: Those of the entries' coordinates that e(a) has.
    columns: Tensor
    curved: bool
    curves: Curves | None

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        states: nn.Module | None = None,
        actions: Any = None,
        curved: bool = False,
    ) -> None:
        self.__dict__["curved"] = curved
        super().__init__(observation_space, action_space, states, actions)

    @property
    def blocks(self) -> int:
        """How many states have weights of their own, or 0 if they share them."""
        return self.state_dim * isinstance(self.states, OneHot)

    def embed_actions(self, actions: Tensor) -> Tensor:
        if isinstance(self.actions, Slates):
            shown = self.items[actions.long()]
            parts = shown.flatten(1) if self.actions.space.ordered else shown.sum(dim=1)
        else:
            parts = self.actions.coordinates(actions)[:, self.columns]
            if self.curves is not None:
                parts = torch.cat([parts, self.curves(actions[:, self.actions.amounts])], dim=1)
        return nn.functional.pad(parts, (0, 1), value=1.0)

    def gains(self, slopes: Tensor) -> Tensor:
        """From slopes (…, m) on e(a), those on the entries' parts and then on the amounts'
        features, or on an item's row at each place that differs (…, places, ·)."""
        if isinstance(self.actions, Slates):
            return slopes[..., :-1].unflatten(-1, (-1, self.items.shape[1]))
        width = self.actions.width if self.curves is None else self.actions.mask_size
        own, curved = slopes[..., :-1].tensor_split([len(self.columns)], dim=-1)
        gains = slopes.new_zeros(*slopes.shape[:-1], width).index_copy(-1, self.columns, own)
        return torch.cat([gains, curved], dim=-1)

    def payoff(self, gains: Tensor, tolerance: float) -> Payoff:
        """What the entries of an action are worth under one row of `gains`."""
        entries = self.actions
        assert isinstance(entries, Entries)
        parts, rest = np.split(gains.cpu().numpy(), [entries.mask_size])
        if self.curves is not None:
            return self.curves.payoff(parts, rest, tolerance)
        low, high = (each[entries.amounts].cpu().numpy() for each in (entries.low, entries.high))
        radius = np.where(high > low, (high - low) / 2, np.inf)
        return Payoff.polynomial(parts, rest, 0.0, low, radius)._replace(tolerance=tolerance)

    def _take_actions(self, given: Any) -> tuple[int, float]:
        action_set, self.curves = self.actions, None
        if isinstance(action_set, Slates):
            items = checked_items(given, action_set.space.items, self.device)
            self.register_buffer("items", items.double(), persistent=False)
            return self.embed_actions(action_set.first(None)[None]).shape[1], precision_of(items)
        if given is not None or not isinstance(action_set, Entries):
            raise InputError(
                "features=additive takes slates, or actions with several entries and no "
                f"embeddings, but these are {short(action_set.space)}. Use features=auto."
            )
        action_set.require_bounds()
        kept = torch.ones(action_set.width, dtype=torch.bool, device=self.device)
        kept[action_set.parts[:, 0]] = False
        if self.curved and len(action_set.amounts):
            self.curves = Curves(action_set)
            kept[action_set.mask_size :] = False
        self.register_buffer("columns", kept.nonzero()[:, 0], persistent=False)
        rounded = any(leaf.dtype != "float64" and is_continuous(leaf) for leaf in action_set.leaves)
        width = len(self.columns) + (0 if self.curves is None else self.curves.width)
        return width + 1, FLOAT32_EPS if rounded else FLOAT64_EPS
