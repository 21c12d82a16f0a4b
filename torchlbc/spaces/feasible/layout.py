"""The division of a flattened action's entries into choices and amounts."""

from functools import cached_property

import numpy as np
from gymnasium import spaces

from torchlbc.spaces.structure import entry_bounds, is_continuous, leaf_widths, leaves

#: An integer entry of a Box is an amount, and not a choice, if it has more values than this.
MAX_CHOICE_VALUES = 256


class EntryLayout:
    """Each entry is a *choice* among unordered values, or an *amount* between two bounds.

    A *part* is one value of one choice. The P parts are numbered choice by choice, as the flags of
    sb3-contrib's action masks are.

    Attributes:
        low: The entries' lower bounds (m,).
        high: Their upper bounds (m,).
        precision: Each entry's machine epsilon (m,), or 0 if it is an integer.
        whole: Which entries (m,) are integers.
        choices: The positions (E,) of the choices.
        amounts: The positions (M,) of the amounts.
        sizes: The number of values (E,) of each choice.
        first_parts: The first part (E,) of each choice.
    """

    def __init__(self, space: spaces.Space) -> None:
        self.low, self.high = (each.numpy() for each in entry_bounds(space))
        widths = leaf_widths(space)
        epsilons = [np.finfo(x.dtype).eps if is_continuous(x) else 0.0 for x in leaves(space)]
        self.precision = np.repeat(epsilons, widths)
        self.whole = self.precision == 0
        counts = self.high - self.low + 1
        in_box = np.repeat([isinstance(leaf, spaces.Box) for leaf in leaves(space)], widths)
        is_choice = self.whole & ~(in_box & (counts > MAX_CHOICE_VALUES))
        self.choices = np.flatnonzero(is_choice)
        self.amounts = np.flatnonzero(~is_choice)
        self.sizes = counts[is_choice].astype(int)
        self.first_parts = self.sizes.cumsum() - self.sizes

    @cached_property
    def part_entries(self) -> np.ndarray:
        """The entry (P,) that each part belongs to."""
        return self.choices.repeat(self.sizes)

    @cached_property
    def part_values(self) -> np.ndarray:
        """The value (P,) that each part gives its entry."""
        offsets = np.arange(self.sizes.sum()) - self.first_parts.repeat(self.sizes)
        return self.low[self.part_entries] + offsets

    def parts_of(self, actions: np.ndarray) -> np.ndarray:
        """Return the parts (…, E) that some actions (…, m) are made of."""
        return self.first_parts + (actions - self.low)[..., self.choices].astype(int)

    def cast(self, action: np.ndarray) -> np.ndarray:
        """Clip an action to its bounds, and round it as the environment will receive it."""
        action = np.where(self.whole, action.round(), action).clip(self.low, self.high)
        for dtype in (np.float32, np.float16):
            narrow = self.precision == np.finfo(dtype).eps
            action[narrow] = action[narrow].astype(dtype)
        return action
