"""One-hot features of any hashable observation, kept as indices."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError, short
from torchlbc.features.base import FeatureMap, Scorer
from torchlbc.features.tables.keys import at_resolution, freeze
from torchlbc.spaces.actions import FiniteActions, State, States
from torchlbc.spaces.elements import MISFITS, conform
from torchlbc.spaces.layout import parts, structured
from torchlbc.support.machine import require_memory

# A table keeps about this many numbers for each pair, and a plan for each pair and layer.
_NUMBERS_PER_PAIR = 6


class Tabular(FeatureMap):
    """φ(s, a) = e_(s·A + a), where s numbers the states in the order they were met.

    `pair` gives the index of the one, never the vector, and `dim` grows with the states.
    """

    plain: ClassVar[tuple[str, ...]] = ("keys", "loose", "unrounded", "resolution")
    allowed: Tensor

    def __init__(self, observation_space: spaces.Space, action_space: spaces.Space) -> None:
        super().__init__(observation_space, action_space)
        #: A, the number of pairs that each state has a place for.
        self.width = self._first_width()
        self.dim = 0
        #: The layers of a plan, so that `register` can refuse a table that would not fit in memory.
        self.horizon = 0
        #: Whether the environment's own observations have failed to fit its space.
        self.loose = False
        #: Whether it began in a release whose keys were not rounded to the space's types.
        self.unrounded = False
        #: What each entry of an observation is rounded to a multiple of, so that 0.1 + 0.2 and 0.3
        #: are one state. An entry with 0 stays exact, and with None all do.
        self.resolution: list[float] | None = None
        self._numbers: dict[Hashable, int] = {}
        self.register_buffer("allowed", torch.zeros(0, self.width, dtype=torch.bool))

    def _first_width(self) -> int:
        if not isinstance(self.actions, FiniteActions):
            raise InputError(
                f"Tabular features need finite actions, but the space is {self.actions.space}. "
                "Use features=auto, or a feature map of your own."
            )
        return self.actions.count

    def action_name(self, state: int, action: int) -> Any:
        """What makes an action the same one in another state."""
        return action

    def named_actions(self, states: Sequence[int]) -> tuple[np.ndarray, Sequence[Any]]:
        """The actions (n, A) of some states, as places in a list of their distinct names."""
        return np.tile(np.arange(self.width), (len(states), 1)), range(self.width)

    def choices(self, state: State) -> tuple[Sequence[Any], Sequence[int]]:
        """The name of each allowed action, and its place in the state's row."""
        allowed = range(self.width) if state.allowed is None else state.allowed.tolist()
        return allowed, allowed

    def perceive(self, observation: Any, info: dict[str, Any]) -> State:
        return super().perceive(observation, info)._replace(observation=observation)

    @property
    def keys(self) -> list[Any]:
        return list(self._numbers)

    @keys.setter
    def keys(self, keys: list[Any]) -> None:
        self._numbers = {freeze(key): number for number, key in enumerate(keys)}
        self.dim = len(keys) * self.width

    @property
    def full_dim(self) -> int:
        """d if the observation space counts the states, and else the pairs met so far."""
        if isinstance(self.observation_space, spaces.Discrete) and self.actions.count:
            return int(self.observation_space.n) * self.width
        return max(self.dim, 1)

    @property
    def noise_share(self) -> float:
        """All of it: a table shares no data between actions, so only noise retries one."""
        return 1.0

    @property
    def numbers_per_pair(self) -> int:
        return 1

    def get_extra_state(self) -> Tensor:
        try:
            return super().get_extra_state()
        except TypeError as error:
            raise InputError(
                f"These observations cannot be saved: {error}. Return numbers, strings, arrays, "
                "enums, dataclasses, or tuples and dicts of them."
            ) from None

    def encode(self, observation: Any) -> Hashable:
        if type(observation) is int:
            # It may stand for an array of one entry.
            single = self.observation_space.shape == (1,) and observation not in self._numbers
            return (observation,) if single or (observation,) in self._numbers else observation
        if self.unrounded and (earlier := self._key(observation, rounded=False)) in self._numbers:
            return earlier
        return self._key(observation, rounded=True)

    def _key(self, observation: Any, rounded: bool) -> Hashable:
        # Many environments describe their observations loosely, and a table does not mind.
        with suppress(*MISFITS):
            observation = self.canonical(observation, rounded)
        return freeze(observation)

    def canonical(self, observation: Any, rounded: bool = True) -> Any:
        """The observation as its key has it: in its space's form, and at the table's resolution."""
        space = self.observation_space
        observation = conform(space, observation, rounded)
        if self.resolution is None:
            return observation
        arrays = [np.asarray(part, dtype=np.float64) for part in parts(space, observation)]
        ends = np.cumsum([each.size for each in arrays])[:-1]
        numbers = at_resolution(np.concatenate(arrays, axis=None), np.array(self.resolution))
        blocks = np.split(numbers, ends)
        return structured(space, map(np.reshape, blocks, map(np.shape, arrays)))

    def note(self, observation: Any) -> None:
        if not self.loose and self._misfit(observation) is not None:
            self.loose = True

    def require_familiar(self, observation: Any) -> None:
        misfit, example = self._misfit(observation), next(iter(self._numbers), None)
        if misfit and not (self.loose and type(example) is type(self.encode(observation))):
            raise InputError(
                f"The observation {short(repr(observation))} does not fit "
                f"{self.observation_space}: {misfit}. Pass one observation as the environment "
                "gives it, without its info."
            )

    def _misfit(self, observation: Any) -> str | None:
        try:
            conform(self.observation_space, observation)
        except LookupError as error:
            return f"it lacks {error}"
        except (TypeError, ValueError) as error:
            return str(error).rstrip(".")
        return None

    def known_mask(self, code: Hashable) -> Tensor | None:
        return self.allowed[self._numbers[code]].nonzero()[:, 0] if self.knows(code) else None

    def knows(self, code: Hashable, dim: int | None = None) -> bool:
        if dim is None or dim == self.dim:
            return code in self._numbers
        return self._numbers.get(code, dim) * self.width < dim

    def number(self, code: Hashable) -> int:
        return self._numbers[code]

    def locator(self, codes: Tensor) -> Callable[[Hashable], int | None]:
        # A table backs up from `every_state`, so a state's position is its number.
        return self._numbers.get

    def stack(self, codes: Sequence[Hashable]) -> Tensor:
        numbers = [self._numbers[code] for code in codes]
        return torch.tensor(numbers, dtype=torch.long, device=self.device)[:, None]

    def pair(self, codes: Tensor, actions: Tensor) -> Tensor:
        return codes[:, 0] * self.width + actions

    def forward(self, observations: Sequence[Any], actions: Tensor) -> Tensor:
        """φ (n, d) written out, for states that have been met."""
        codes = self.stack([self.encode(each) for each in observations])
        ones = self.pair(codes, self.encode_actions(actions, len(codes)))
        return torch.nn.functional.one_hot(ones, self.dim).double()

    def register(self, states: Sequence[State]) -> list[Hashable]:
        remasked = []
        new = dict.fromkeys(state.code for state in states if state.code not in self._numbers)
        if new:
            self.check_size(len(self._numbers) + len(new))
            self._numbers.update({code: len(self._numbers) + i for i, code in enumerate(new)})
            self.dim = len(self._numbers) * self.width
            self._grow_masks()
            self.revise()
        masks = {state.code: state.allowed for state in states if state.allowed is not None}
        if masks:
            rows = self.allowed.new_zeros(len(masks), self.width)
            for row, allowed in zip(rows, masks.values(), strict=True):
                row[allowed] = True
            numbers = self.stack(list(masks))[:, 0]
            if not torch.equal(self.allowed[numbers], rows):
                before = self.allowed[numbers]
                varied = ((before != rows).any(dim=1) & ~before.all(dim=1)).tolist()
                remasked = [code for code, varies in zip(masks, varied, strict=True) if varies]
                self.allowed[numbers] = rows
                self.revise()
        return remasked

    def _grow_masks(self) -> None:
        """`allowed` is the head of a store that grows by a share, so that it is seldom copied."""
        states, store = len(self._numbers), self.cached("store", self.width, lambda: [self.allowed])
        if states > len(store[0]):
            spare = self.allowed.new_ones(states * 5 // 4 - len(self.allowed), self.width)
            store[0] = torch.cat([self.allowed, spare])
        self.allowed = store[0][:states]

    def check_size(self, states: int) -> None:
        require_memory(
            _NUMBERS_PER_PAIR * states * self.width * (self.horizon + 1),
            f"A table of {states} states, {self.width} actions and horizon {self.horizon}",
            "Shorten the horizon, or use features that generalise across states or actions.",
        )

    def every_state(self) -> States:
        codes = torch.arange(len(self.allowed), device=self.device)[:, None]
        if self.allowed.all():
            return States(codes)
        width = int(self.allowed.sum(dim=1).max())
        order = (~self.allowed).byte().argsort(dim=1, stable=True)[:, :width]
        return States(codes, order.where(self.allowed.gather(1, order), order[:, :1]))

    def scorer(self, codes: Tensor, actions: Tensor | slice, keep: bool) -> Scorer:
        count = self.width
        if isinstance(actions, Tensor):
            ones = (codes * count + actions).flatten()
            return lambda weights: weights.index_select(0, ones).T.reshape(-1, *actions.shape)
        # Consecutive states are a view of the weights. Others are gathered.
        first, length = int(codes[0, 0]), len(codes)
        if length > 1 and not (codes[:, 0].diff() == 1).all():
            return self.scorer(
                codes, torch.arange(count)[actions].expand(length, -1).to(codes), keep
            )
        states = slice(first, first + length)
        return lambda weights: weights.T.unflatten(1, (-1, count))[:, states, actions]
