"""Actions that the environment lists afresh at each step: texts, or vectors from a Box."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError, NoActionError
from torchlbc.spaces.actions import ActionSet, checked_mask
from torchlbc.spaces.layout import ObservationCodec, fits_shape, on_host, sample_space, torch_dtype

CANDIDATES = "action_candidates"


class Offered(spaces.Space):
    """Stands for an action `space` whose actions come as lists. Text needs no such mark."""

    def __init__(self, space: spaces.Space) -> None:
        super().__init__()
        self.space = space


def action_set(space: spaces.Space) -> ActionSet:
    if isinstance(space, Offered | spaces.Text):
        return OfferSet(space.space if isinstance(space, Offered) else space)
    return ActionSet(space)


class OfferSet(ActionSet):
    """An action is a float64 row (m,): a vector's entries, or a text's characters.

    An *offer* is one step's list in the environment's own terms.
    """

    offered = True

    def _describe(self) -> None:
        self.finite, self.count, self.sizes = False, 0, []
        self.codec, self.text = ObservationCodec(self.space), isinstance(self.space, spaces.Text)
        self.widths = self.codec.widths
        for name in ("low", "high"):
            self.register_buffer(name, torch.zeros(0, dtype=torch.float64), persistent=False)

    @property
    def declared(self) -> spaces.Space:
        return Offered(self.space)

    def fits(self, space: spaces.Space) -> bool:
        """Only the lists matter, so bounds and alphabets may differ."""
        return type(space) is type(self.space) and space.shape == self.space.shape

    def offer(self, candidates: Any, mask: Any = None) -> Sequence[Any]:
        """The candidates that a mask on them leaves. Texts are put in order, each once."""
        listed = not isinstance(candidates, str | bytes | dict) and hasattr(candidates, "__len__")
        if not listed or getattr(candidates, "ndim", 1) == 0:
            raise self._misfit(candidates)
        if mask is not None:
            if (mask := checked_mask(mask)).shape != (len(candidates),):
                raise InputError(
                    f"The action mask has shape {mask.shape} for {len(candidates)} candidates. "
                    "Give one entry for each candidate, or no mask."
                )
            candidates = [each for each, kept in zip(candidates, mask, strict=True) if kept]
        if not len(candidates):
            raise NoActionError(
                "The list of candidate actions is empty. Offer at least one, or have the "
                "environment terminate the episode in this state."
            )
        if not self.text:
            return candidates
        if not all(isinstance(each, str) for each in candidates):
            raise self._misfit(candidates)
        return sorted(set(candidates))

    def rows(self, offer: Sequence[Any]) -> Tensor:
        """A fresh copy (C, m) of an offer."""
        if self.text:
            return torch.stack([self.codec.flatten(each) for each in offer]).to(self.low.device)
        try:
            whole = isinstance(offer, np.ndarray | Tensor) and offer.dtype != object
            array = np.asarray(on_host(offer) if whole else [on_host(each) for each in offer])
        except (TypeError, ValueError):
            raise self._misfit(offer) from None
        if array.dtype.kind not in "biuf" or not fits_shape(
            array.shape[1:], self.space.shape or ()
        ):
            raise self._misfit(offer)
        rows = torch.from_numpy(array.astype(np.float64, order="C").reshape(len(array), -1))
        if not math.isfinite(rows.sum()):
            raise InputError(
                f"Candidate {int(rows.sum(dim=1).abs().nan_to_num(math.inf).argmax())} (from 0) "
                "holds NaN or inf. Mend it, or leave it out of the list."
            )
        return rows.to(self.low.device)

    def values(self, actions: Tensor, dtype: torch.dtype | None = None) -> Any:
        return self.codec.batch(actions, dtype)

    def from_values(self, values: Any, count: int | None = None) -> Tensor:
        return self.rows(values)

    def executed(self, actions: Tensor) -> Tensor:
        return actions

    def to_env(self, action: Tensor) -> Any:
        (value,) = self.values(action[None], None if self.text else torch_dtype(self.space))
        return on_host(value)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        seed = int(torch.randint(2**31, (), generator=generator))
        return self.rows(sample_space(self.space, count + 1, seed))[:count]

    def _misfit(self, candidates: Any) -> InputError:
        form = ", ".join(["C", *map(str, self.space.shape or ())])
        return InputError(
            f"The candidate actions are {textwrap.shorten(repr(candidates), 80)}, which does not "
            f"fit {self.space}. Give {'a list of strings' if self.text else f'an array ({form})'}."
        )


def padded(lists: Sequence[Tensor]) -> Tensor:
    """Lists (C, m) as one tensor (n, longest, m), in which short ones repeat their first row."""
    longest = max(each.shape[0] for each in lists)
    return torch.stack(
        [
            torch.cat([rows, rows[:1].expand(short, -1)])
            if (short := longest - rows.shape[0])
            else rows
            for rows in lists
        ]
    )
