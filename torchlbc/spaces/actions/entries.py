"""Factored actions, which are too many to list and are taken entry by entry."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError, NoActionError, short
from torchlbc.spaces.actions.constrainable import ConstrainableActions
from torchlbc.spaces.actions.finite import FiniteActions
from torchlbc.spaces.actions.masks import joined_mask
from torchlbc.spaces.actions.states import State
from torchlbc.spaces.feasible.constraints import constraint_rows, split_rows
from torchlbc.support.machine import require_memory


class Factored(spaces.Space):
    """Marks an action `space` as one that is taken entry by entry.

    Any `constraints` are in the form that `ConstrainedEntries` takes.
    """

    def __init__(self, space: spaces.Space, constraints: Any = None) -> None:
        super().__init__()
        self.space = space
        self.constraints = constraints


def constrained_space(space: spaces.Space, fixed: np.ndarray, default: np.ndarray) -> Factored:
    """Mark a space with rows that always hold, and rows that hold unless a state has its own."""
    return Factored(space, [*split_rows(np.concatenate([fixed, default])), len(fixed)])


class Entries(ConstrainableActions):
    """An action is a float64 row (m,) of choices and amounts, as `EntryLayout` defines them.

    A mask has a flag for each *part*, which is one value of one choice, and a state's `allowed`
    lists parts.
    """

    listable = False
    #: The positions (E,) of the choices.
    choices: Tensor
    #: The positions (M,) of the amounts.
    amounts: Tensor
    #: Which entries (m,) are integers.
    whole: Tensor
    #: Each choice's parts (E, W). A choice with fewer than W values is padded with its first.
    parts: Tensor

    def __init__(self, space: spaces.Space) -> None:
        super().__init__(space)
        layout = self.layout
        #: The number of values of each choice.
        self.sizes: list[int] = layout.sizes.tolist()
        self.mask_size = sum(self.sizes)
        require_memory(
            4 * len(self.sizes) * max(self.sizes, default=0),
            f"The actions {short(space)}",
            "Give such an entry as an integer Box, which is taken as an amount.",
        )
        values = np.arange(max(self.sizes, default=1))
        parts = layout.first_parts[:, None] + np.where(values < layout.sizes[:, None], values, 0)
        self.register_buffer("parts", torch.from_numpy(parts), persistent=False)
        for name in ("choices", "amounts", "whole"):
            self.register_buffer(name, torch.tensor(getattr(layout, name)), persistent=False)

    @property
    def declared(self) -> spaces.Space:
        return Factored(self.space)

    def state(self, code: Any, mask: Any, candidates: Any, encode_offer: Callable) -> State:
        if candidates is not None and isinstance(self.space, spaces.Discrete):
            # With one choice, the parts are the actions.
            listed = self.cached(
                "listed", None, lambda: FiniteActions(self.space).to(self.low.device)
            )
            return listed.state(code, mask, candidates, encode_offer)
        if candidates is not None:
            raise InputError(
                f"Candidates were given, but {short(self.space)} is taken entry by entry. Give a "
                "mask with one flag for each value of each entry."
            )
        if (mask := joined_mask(self.space, mask)).shape != (self.mask_size,):
            raise InputError(
                f"The action mask has shape {mask.shape}, expected ({self.mask_size},): one flag "
                "for each value of each entry. These actions are taken entry by entry, so for a "
                "mask on whole actions name the features, such as features=tabular."
            )
        flags = torch.as_tensor(mask != 0, device=self.low.device)
        if len(empty := (~flags[self.parts].any(dim=1)).nonzero()):
            raise NoActionError(
                f"The action mask allows no value of entry {int(self.choices[empty[0]])}. Allow at "
                "least one, or have the environment terminate the episode in this state."
            )
        return State(code, flags.nonzero()[:, 0])

    def allows(self, state: State, action: Tensor) -> bool:
        return bool(self.region(state.allowed, state.constraints).contains(action.cpu().numpy()))

    def executed(self, action: Tensor) -> Tensor:
        return super().executed(action.round().where(self.whole, action))

    @property
    def width(self) -> int:
        return self.mask_size + len(self.amounts)

    def coordinates(self, actions: Tensor) -> Tensor:
        """Return each choice one-hot, and then the amounts scaled to [−1, 1]."""
        parts = (actions - self.low)[:, self.choices].long() + self.parts[:, 0]
        one_hot = actions.new_zeros(actions.shape[0], self.mask_size).scatter(1, parts, 1.0)
        return torch.cat([one_hot, super().coordinates(actions)[:, self.amounts]], dim=1)

    def best(self, scores: Tensor, allowed: Tensor | None) -> Tensor:
        """Return the actions (n, m) that take each choice's allowed value with the best score.

        The `scores` (n, width) are those of the parts, followed by the amounts scaled to [−1, 1].
        """
        part_scores, amounts = scores.double().tensor_split([self.mask_size], dim=1)
        part_scores = part_scores.masked_fill(~self.flags(allowed), -math.inf)
        return self.assemble(part_scores[:, self.parts].argmax(dim=2), amounts)

    def assemble(self, values: Tensor, amounts: Tensor) -> Tensor:
        """Build actions (n, m) from the choices' values (n, E), from 0, and the scaled amounts."""
        radius = (self.high - self.low)[self.amounts] / 2
        offsets = torch.cat([values.to(radius), (amounts + 1) * radius], dim=1)
        actions = self.low + offsets[:, torch.cat([self.choices, self.amounts]).argsort()]
        return actions.round().where(self.whole, actions).clamp(self.low, self.high)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        return torch.stack([self.sample_allowed(None, generator) for _ in range(count)])

    def sample_allowed(self, allowed: Tensor | None, generator: torch.Generator) -> Tensor:
        scores = 2 * torch.rand(1, self.width, generator=generator, dtype=torch.float64) - 1
        return self.executed(self.best(scores.to(self.low), allowed)[0])

    def first(self, allowed: Tensor | None) -> Tensor:
        return self.best(self.low.new_zeros(1, self.width), allowed)[0]


class ConstrainedEntries(Entries):
    """The actions a with lower ≤ matrix·a ≤ upper.

    `constraints` has those three arrays, and then how many of the first rows hold in every state.
    Without that number they all do.
    """

    def __init__(self, space: spaces.Space, constraints: Sequence[Any]) -> None:
        super().__init__(space)
        matrix, lower, upper = map(np.asarray, constraints[:3])
        rows = constraint_rows({"A": matrix, "lb": lower, "ub": upper}, space)
        self.fixed_rows, self.default_rows = np.split(rows, constraints[3:] or [len(rows)])
        if (region := self.region()).any_action is None:
            raise InputError(
                f"No action in {short(space)} meets the constraints. Loosen them, and check that "
                "their columns follow the flattened action."
            )
        # An amount that the space leaves unbounded takes its bounds from the constraints.
        for amount, entry in enumerate(self.amounts.tolist()):
            for sign, bounds in ((-1.0, self.low), (1.0, self.high)):
                if bounds[entry].isinf():
                    bounds[entry] = region.extreme(amount, sign)
                if bounds[entry].isinf():
                    raise InputError(
                        f"Entry {entry} of the action has no bound, even under the constraints, so "
                        "Q may have no maximum. Declare its bounds."
                    )

    @property
    def declared(self) -> spaces.Space:
        return constrained_space(self.space, self.fixed_rows, self.default_rows)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        return self.low.new_tensor(self.region().sample(count, generator))

    def sample_allowed(self, allowed: Tensor | None, generator: torch.Generator) -> Tensor:
        return self.low.new_tensor(self.region(allowed).sample(1, generator)[0])

    def first(self, allowed: Tensor | None) -> Tensor:
        return self.low.new_tensor(self.region(allowed).maximum([]))
