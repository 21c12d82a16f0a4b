"""The interface of all action sets."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchlbc.errors import InputError, short
from torchlbc.spaces.actions.states import State
from torchlbc.spaces.feasible.constraints import bounds_key
from torchlbc.spaces.info_keys import CANDIDATES, CONSTRAINTS, MASK, SPACE
from torchlbc.spaces.structure import (
    batch_size,
    entry_bounds,
    is_continuous,
    is_numeric,
    leaf_widths,
    leaves,
    on_host,
    parts,
    structured,
    torch_dtype,
)
from torchlbc.support.stateful import Cache


class ActionSet(Cache):
    """An action space as the agent sees it. A Tuple's or Dict's m entries lie side by side."""

    #: The entries' lower bounds (m,).
    low: Tensor
    #: The entries' upper bounds (m,).
    high: Tensor
    #: The number of actions if each is an index, and otherwise 0.
    count = 0
    #: The number of flags in a mask.
    mask_size = 0
    #: Whether the actions of a state can be scored one by one.
    listable: ClassVar[bool] = True
    #: Whether the best action may lie anywhere in a Box, so that ties have no meaning.
    continuous: ClassVar[bool] = False

    def __init__(self, space: spaces.Space) -> None:
        super().__init__()
        self.space = space
        self.leaves = list(leaves(space))
        self.widths = leaf_widths(space)
        self.bounds_key = bounds_key(space)
        low, high = self._bounds()
        self.register_buffer("low", low, persistent=False)
        self.register_buffer("high", high, persistent=False)

    def _bounds(self) -> tuple[Tensor, Tensor]:
        filled = [leaf for leaf in self.leaves if 0 not in (leaf.shape or ())]
        has_stray_integers = self.continuous and not all(map(is_continuous, filled))
        if not filled or not is_numeric(self.space) or has_stray_integers:
            raise InputError(
                f"The action space {self.space} is not supported. Wrap the environment so that its "
                "actions are Text, or Discrete, MultiDiscrete, MultiBinary or a Box, or a Tuple "
                "or Dict of those."
            )
        return entry_bounds(self.space)

    @property
    def declared(self) -> spaces.Space:
        """The space, with any marker, from which `action_set` makes this set."""
        return self.space

    @property
    def largest_choice(self) -> int:
        """The most values that an entry of a Discrete or MultiDiscrete leaf has, or 0."""
        sizes = [0]
        for leaf in self.leaves:
            if isinstance(leaf, spaces.Discrete):
                sizes.append(int(leaf.n))
            elif isinstance(leaf, spaces.MultiDiscrete):
                sizes.append(int(leaf.nvec.max(initial=0)))
        return max(sizes)

    def fits(self, space: spaces.Space) -> bool:
        """Tell whether the agent can play an environment that has this action space."""
        return space == self.space

    def require_bounds(self) -> None:
        if not (self.high - self.low).isfinite().all():
            raise InputError(
                f"The actions {self.space} have no finite bounds, so Q may have no maximum. "
                "Declare their bounds, and leave out any ClipAction wrapper, which hides them. For "
                "a linear-quadratic task use features=quadratic."
            )

    # The actions that a state allows.

    def state_from_info(
        self, code: Any, observation: Any, info: dict[str, Any], encode_offer: Callable
    ) -> State:
        """Return a state with the mask, candidates and constraints of its info or observation."""
        mask = info.get(MASK)
        if mask is None and isinstance(observation, Mapping):
            mask = observation.get(MASK)
        candidates = info.get(CANDIDATES)
        if mask is None and candidates is None:
            state = State(code)
        else:
            state = self.state(code, mask, candidates, encode_offer)
        return self.restrict(state, info.get(CONSTRAINTS), info.get(SPACE))

    def state(self, code: Any, mask: Any, candidates: Any, encode_offer: Callable) -> State:
        """Return a state with the actions that a mask, a list of candidates or both allow."""
        if candidates is not None and isinstance(self.space, spaces.Box):
            raise InputError(
                f"Candidates were given, but this agent was made for all of {self.space}. Make one "
                'for an environment whose reset gives info["action_candidates"], or that has '
                'metadata["action_candidates"] = True.'
            )
        raise InputError(
            "Masks need finite actions, and candidate sets Discrete, Text or Box ones, but the "
            f"space is {self.space}. Flatten the actions to Discrete, or drop the mask."
        )

    def restrict(self, state: State, constraints: Any, space: spaces.Space | None = None) -> State:
        """Restrict a state by its current constraints and action space. Either may be None."""
        if isinstance(constraints, spaces.Space):
            return self.restrict(state, None, constraints)
        if space is not None and bounds_key(space) == self.bounds_key:
            space = None
        if constraints is None and space is None:
            return state
        return self._constrain(state, constraints, space)

    def _constrain(self, state: State, constraints: Any, changed: spaces.Space | None) -> State:
        if (constraints is None or constraints == []) and (changed is None or self.fits(changed)):
            return state
        raise InputError(
            f"The environment gave constraints, or its action space is no longer "
            f"{short(self.space)}, but slates and offered lists take neither. Use a mask or "
            "candidates to say which actions are allowed."
        )

    def dead_end(self, code: Any) -> State | None:
        """Return the state to store if the last observation allows no action. None is terminal."""
        return None

    def require_choice(self, state: State, observation: Any) -> None:
        """Raise if a state does not say which actions there are."""

    def allows(self, state: State, action: Tensor) -> bool:
        return state.allowed is None or state.position(action) is not None

    def project(self, action: Tensor, state: State | None) -> Tensor:
        """Return the nearest action that satisfies the state's constraints."""
        return action

    def flags(self, allowed: Tensor | None) -> Tensor:
        """Turn `allowed` positions (…, C) into a boolean mask (…, mask_size), unless it is one."""
        if allowed is None:
            return self.low.new_ones(self.mask_size, dtype=torch.bool)
        if allowed.dtype == torch.bool:
            return allowed
        flags = allowed.new_zeros(*allowed.shape[:-1], self.mask_size, dtype=torch.bool)
        return flags.scatter(-1, allowed, True)

    # Conversions.

    def values(self, actions: Tensor, dtype: torch.dtype | None = None) -> Any:
        """Return a batch of actions in the space's own structure, with shapes (n, *leaf.shape).

        Finite ones are long. Continuous ones get `dtype`, or else their space's.
        """
        return structured(self.space, self._blocks(actions, dtype))

    def from_values(self, values: Any, count: int | None = None) -> Tensor:
        """Invert `values`, for a batch that must have `count` rows if that is given."""
        count = batch_size(self.space, values, "actions", count)
        blocks = zip(parts(self.space, values), self.widths, strict=True)
        return torch.cat([block.reshape(count, width).double() for block, width in blocks], dim=1)

    def to_env(self, action: Tensor, state: State | None = None) -> Any:
        """Return an action in the form that `env.step` takes, within the state's constraints."""
        blocks = zip(self.leaves, self._blocks(self.project(action, state)[None]), strict=True)
        written = (
            int(block)
            if isinstance(leaf, spaces.Discrete)
            else on_host(block[0]).astype(leaf.dtype)
            for leaf, block in blocks
        )
        return structured(self.space, written)

    def from_env(self, action: Any, state: State) -> Tensor:
        """Invert `to_env`, for an action from a log."""
        batches = (torch.tensor(np.array([each])) for each in parts(self.space, action))
        converted = self.from_values(structured(self.space, batches))[0].to(self.low.device)
        if not self.allows(state._replace(allowed=None), converted):
            raise InputError(
                f"The action {short(action)} repeats an item or breaks a constraint. Leave out the "
                "episodes that do. Constraints that follow the state go in each step's info."
            )
        return converted

    def executed(self, action: Tensor) -> Tensor:
        """Round an action to its space's type, as the environment will receive it."""
        if self.listable:
            return action
        return torch.cat([block.double().flatten() for block in self._blocks(action[None])])

    @property
    def width(self) -> int:
        """The number of an action's `coordinates`."""
        return self.count or len(self.low)

    def coordinates(self, actions: Tensor) -> Tensor:
        """Return actions as inputs (n, width) to a regression, with each entry from −1 to 1."""
        radius = (self.high - self.low) / 2
        return (actions - (self.low + radius)) * radius.reciprocal().where(radius > 0, 0.0)

    def index(self, action: int) -> Tensor:
        """Return an index as a cached tensor, since making one takes most of a table's step."""
        tensors: dict[int, Tensor] = self.cached("indices", None, dict)
        if action not in tensors:
            tensors[action] = torch.tensor(action, device=self.low.device)
        return tensors[action]

    def _blocks(self, actions: Tensor, dtype: torch.dtype | None = None) -> Iterator[Tensor]:
        """Split a batch of actions into a block (n, *leaf.shape) for each leaf."""
        for leaf, block in zip(self.leaves, actions.split(self.widths, dim=1), strict=True):
            yield block.reshape(block.shape[0], *(leaf.shape or ())).to(dtype or torch_dtype(leaf))

    # Random and default actions.

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Draw `count` actions uniformly."""
        raise NotImplementedError

    def sample_allowed(self, allowed: Tensor | None, generator: torch.Generator) -> Tensor:
        """Draw one of a state's `allowed` actions uniformly, as it will be executed."""
        if allowed is None:
            return self.executed(self.sample(1, generator)[0])
        return allowed[int(torch.randint(len(allowed), (), generator=generator))]

    def sample_in(self, state: State, generator: torch.Generator) -> Tensor:
        """Draw one action that a state's mask and its constraints allow."""
        return self.sample_allowed(state.allowed, generator)

    def first(self, allowed: Tensor | None) -> Tensor:
        """Return the action to take where nothing is known."""
        return self.index(0) if allowed is None else allowed[0]

    def idle(self) -> Tensor | None:
        """Return the all-zero action, if it means doing nothing and is in the set."""
        if not all(isinstance(leaf, spaces.Box | spaces.MultiBinary) for leaf in self.leaves):
            return None
        if not (len(self.low) and ((self.low <= 0) & (self.high >= 0)).all()):
            return None
        zeros = (torch.zeros(1, *(leaf.shape or ())) for leaf in self.leaves)
        idle = self.from_values(structured(self.space, zeros))[0].to(self.low.device)
        return idle if self.allows(State(None), idle) else None
