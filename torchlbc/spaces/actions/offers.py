"""Actions that the environment lists afresh at each step: vectors from a Box, or texts."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError, NoActionError, short
from torchlbc.spaces.actions.base import ActionSet
from torchlbc.spaces.actions.masks import checked_mask
from torchlbc.spaces.actions.states import State
from torchlbc.spaces.codec import ObservationCodec
from torchlbc.spaces.info_keys import CANDIDATES
from torchlbc.spaces.structure import fits_shape, on_host, sample_space


class Offered(spaces.Space):
    """Marks an action `space` as one whose actions come as lists. Text needs no such marker."""

    def __init__(self, space: spaces.Space) -> None:
        super().__init__()
        self.space = space


class OfferedActions(ActionSet):
    """An action is a float64 row (m,). An *offer* is one step's list as the environment gave it."""

    def __init__(self, space: spaces.Space) -> None:
        super().__init__(space)
        self.codec = ObservationCodec(space)

    def _bounds(self) -> tuple[Tensor, Tensor]:
        return torch.zeros(0, dtype=torch.float64), torch.zeros(0, dtype=torch.float64)

    @property
    def declared(self) -> spaces.Space:
        return Offered(self.space)

    def fits(self, space: spaces.Space) -> bool:
        """Compare only types and shapes, since bounds and alphabets do not affect the lists."""
        return type(space) is type(self.space) and space.shape == self.space.shape

    def state(self, code: Any, mask: Any, candidates: Any, encode_offer: Callable) -> State:
        if candidates is None:
            return State(code)
        listed = not isinstance(candidates, str | bytes | dict) and hasattr(candidates, "__len__")
        if not listed or getattr(candidates, "ndim", 1) == 0:
            raise self._form_error(candidates)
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
        offer = self._canonical_offer(candidates)
        return State(code, encode_offer(offer), offer)

    def dead_end(self, code: Any) -> State:
        """Keep the state, since an empty list may only mark the end of the episode."""
        return State(code)

    def require_choice(self, state: State, observation: Any) -> None:
        if state.offer is None:
            raise InputError(
                f"No actions were offered with the observation {short(observation)}. List them in "
                f'info["{CANDIDATES}"] at every reset and step, or pass them as candidates=.'
            )

    def values(self, actions: Tensor, dtype: torch.dtype | None = None) -> Any:
        return self.codec.batch(actions, dtype)

    def from_values(self, values: Any, count: int | None = None) -> Tensor:
        try:
            is_array = isinstance(values, np.ndarray | Tensor) and values.dtype != object
            array = np.asarray(on_host(values) if is_array else [on_host(each) for each in values])
        except (TypeError, ValueError):
            raise self._form_error(values) from None
        shape = self.space.shape or ()
        if array.dtype.kind not in "biuf" or not fits_shape(array.shape[1:], shape):
            raise self._form_error(values)
        rows = torch.from_numpy(array.astype(np.float64, order="C").reshape(len(array), -1))
        if not math.isfinite(rows.sum()):
            raise InputError(
                f"Candidate {int(rows.sum(dim=1).abs().nan_to_num(math.inf).argmax())} (from 0) "
                "holds NaN or inf. Mend it, or leave it out of the list."
            )
        return rows.to(self.low.device)

    def to_env(self, action: Tensor, state: State | None = None) -> Any:
        """Return the very object that the environment offered, if the state has it."""
        if state is None or state.offer is None or (position := state.position(action)) is None:
            return on_host(self.values(action[None])[0])
        return state.offer[position]

    def from_env(self, action: Any, state: State) -> Tensor:
        assert state.offer is not None and state.allowed is not None
        matches = self._matches(action, state.offer)
        if not any(matches):
            raise InputError(
                f"The action {short(repr(action))} is not among that step's candidates. Give "
                "infos that begin with reset's, each with the list it offered."
            )
        return state.allowed[matches.index(True)]

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        seed = int(torch.randint(2**31, (), generator=generator))
        return self.from_values(sample_space(self.space, count + 1, seed))[:count]

    def _canonical_offer(self, candidates: Sequence[Any]) -> Sequence[Any]:
        return candidates

    def _matches(self, action: Any, offer: Sequence[Any]) -> list[bool]:
        # A log may hold the actions in the space's type, and the lists in a wider one.
        listed, taken = (self.values(self.from_values(each)) for each in (offer, [action]))
        return (listed == taken).reshape(len(offer), -1).all(dim=1).tolist()

    def _form_error(self, candidates: Any) -> InputError:
        shape = self.space.shape
        form = "a list of strings" if shape is None else f"an array {('C', *shape)}"
        return InputError(
            f"The candidate actions are {short(repr(candidates))}, which does not fit "
            f"{self.space}. Give {form}."
        )


class OfferedTexts(OfferedActions):
    """An action is a row of a text's code points."""

    def from_values(self, values: Any, count: int | None = None) -> Tensor:
        return torch.stack([self.codec.flatten(each) for each in values]).to(self.low.device)

    def _canonical_offer(self, candidates: Sequence[Any]) -> Sequence[Any]:
        if not all(isinstance(each, str) for each in candidates):
            raise self._form_error(candidates)
        return sorted(set(candidates))

    def _matches(self, action: Any, offer: Sequence[Any]) -> list[bool]:
        return [each == action for each in offer]
