"""Gymnasium spaces as tensors: action sets, observation rows and bounds."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from torchlbc.errors import InputError

# Environments write "no bound" as infinity or as the largest float32.
_NO_BOUND = 1e30
UNDECLARED_TEXT_LENGTH = 256
_MAX_ACTIONS = 10**8
_ARRAY_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def box_bounds(space: spaces.Box) -> tuple[Tensor, Tensor]:
    """Flat float64 (low, high), with every way of writing "no bound" turned into ±inf."""
    low = torch.tensor(space.low, dtype=torch.float64).flatten()
    high = torch.tensor(space.high, dtype=torch.float64).flatten()
    return low.where(low > -_NO_BOUND, -math.inf), high.where(high < _NO_BOUND, math.inf)


def torch_dtype(space: spaces.Space) -> torch.dtype:
    return torch.from_numpy(np.empty(0, space.dtype)).dtype


def is_continuous(space: spaces.Space) -> bool:
    """Whether any part of the space is a floating-point Box."""
    return any(
        isinstance(leaf, spaces.Box) and np.issubdtype(leaf.dtype, np.floating)
        for leaf in _leaves(space)
    )


def sample_space(space: spaces.Space, count: int, seed: int = 0) -> list[Any]:
    """Elements of a space, drawn without touching its own generator."""
    space = copy.deepcopy(space)
    for leaf in _leaves(space):
        if isinstance(leaf, spaces.Box):
            leaf.bounded_below &= leaf.low > -_NO_BOUND
            leaf.bounded_above &= leaf.high < _NO_BOUND
    space.seed(seed)
    return [space.sample() for _ in range(count)]


def gives_text(space: spaces.Space) -> bool:
    """Whether the elements are strings, as in Text and in MiniGrid's mission space."""
    try:
        return isinstance(sample_space(space, 1)[0], str)
    except NotImplementedError:
        return False


def _leaves(space: spaces.Space) -> Iterator[spaces.Space]:
    if isinstance(space, spaces.Dict):
        for part in space.spaces.values():
            yield from _leaves(part)
    elif isinstance(space, spaces.Tuple):
        for part in space.spaces:
            yield from _leaves(part)
    else:
        yield space


class ActionSet(nn.Module):
    """An action space as the agent sees it.

    Finite actions are indices 0..count-1, a long tensor (n,). Continuous ones are flat float64
    rows (n, m) between `low` and `high`, and then `count` is 0.
    """

    low: Tensor
    high: Tensor

    def __init__(self, space: spaces.Space) -> None:
        super().__init__()
        self.space = space
        self.finite = not (isinstance(space, spaces.Box) and is_continuous(space))
        if isinstance(space, spaces.Box):
            low, high = box_bounds(space)
        elif isinstance(space, spaces.MultiBinary):
            low, high = torch.zeros(space.shape), torch.ones(space.shape)
        elif isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
            sizes = space.n if isinstance(space, spaces.Discrete) else space.nvec
            low, high = torch.tensor(space.start), torch.tensor(space.start + sizes - 1)
        else:
            raise InputError(
                f"The action space {space} is not supported. Wrap the environment so that its "
                "actions are Discrete, MultiDiscrete, MultiBinary or a Box."
            )
        self.register_buffer("low", low.double().flatten(), persistent=False)
        self.register_buffer("high", high.double().flatten(), persistent=False)
        count = float((self.high - self.low + 1).prod()) if self.finite else 0
        if count > _MAX_ACTIONS:
            raise InputError(
                f"The action space {space} has {count:.3g} actions, and at most {_MAX_ACTIONS:.0e} "
                "can be listed. Use fewer, or a floating-point Box."
            )
        self.count = int(count)

    def values(self, actions: Tensor) -> Tensor:
        """A batch of the agent's actions as the environment writes them, (n, *space.shape)."""
        if isinstance(self.space, spaces.Discrete):
            return actions + int(self.space.start)
        if self.finite:
            sizes = (self.high - self.low + 1).long().tolist()
            actions = torch.stack(torch.unravel_index(actions, sizes), dim=1) + self.low.long()
        return actions.reshape(-1, *(self.space.shape or ()))

    def from_values(self, values: Tensor) -> Tensor:
        """The inverse of `values`."""
        flat = values.reshape(len(values), -1).double()
        if not self.finite:
            return flat
        sizes = self.high - self.low + 1
        strides = sizes.flip(0).cumprod(0).flip(0) / sizes
        return ((flat - self.low) @ strides).long()

    def executed(self, actions: Tensor) -> Tensor:
        """Actions as the environment will receive them, rounded to its floating-point type."""
        return actions if self.finite else actions.to(torch_dtype(self.space)).double()

    def to_env(self, action: Tensor) -> Any:
        """One action, in the form that `env.step` takes."""
        if isinstance(self.space, spaces.Discrete):
            return int(action) + int(self.space.start)
        return self.values(action[None])[0].cpu().numpy().astype(self.space.dtype)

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

    def allowed(self, mask: Any = None, candidates: Any = None) -> Tensor | None:
        """Sorted indices (C,) that a mask and a list of candidate actions leave; None for all."""
        if mask is None and candidates is None:
            return None
        if not isinstance(self.space, spaces.Discrete):
            raise InputError(
                f"Masks and candidate sets need Discrete actions, but the space is {self.space}. "
                "Flatten the actions to Discrete, or drop the mask."
            )
        if mask is not None:
            mask = np.asarray(mask)
            if mask.shape != (self.count,):
                raise InputError(
                    f"The action mask has shape {mask.shape}, expected ({self.count},): "
                    "one entry for each action."
                )
        if candidates is None:
            indices = np.flatnonzero(mask)
        else:
            indices = np.unique(np.asarray(candidates, dtype=np.int64)) - int(self.space.start)
            if len(indices) and (indices[0] < 0 or indices[-1] >= self.count):
                raise InputError(f"The candidate actions {candidates} are not all in {self.space}.")
            if mask is not None:
                indices = indices[mask[indices] != 0]
        if not len(indices):
            raise InputError(
                "The action mask allows no action. Allow at least one, or have the environment "
                "terminate the episode in this state."
            )
        return torch.as_tensor(indices, device=self.low.device)


class ObservationCodec:
    """Stores observations as float64 rows, and rebuilds the batches that a module is given.

    A batch is a tensor (n, *shape) for array spaces (long for Discrete ones), a list of strings
    for text, and a tuple or dict of batches for Tuple and Dict spaces.
    """

    def __init__(self, space: spaces.Space) -> None:
        self.space = space
        self.widths = [self._width(leaf) for leaf in _leaves(space)]

    @staticmethod
    def _width(leaf: spaces.Space) -> int:
        if isinstance(leaf, _ARRAY_SPACES):
            return math.prod(leaf.shape or ())
        if isinstance(leaf, spaces.Text):
            return leaf.max_length
        if gives_text(leaf):
            return UNDECLARED_TEXT_LENGTH
        raise InputError(
            f"Feature maps cannot take observations from {leaf}. Use features=tabular, or wrap "
            "the environment to give arrays, text, or a Tuple or Dict of them."
        )

    def flatten(self, observation: Any) -> Tensor:
        """A fresh row (k,), so an environment may go on to change its array in place."""
        parts = zip(self._parts(self.space, observation), self.widths, strict=True)
        row = np.concatenate([self._numbers(part, width) for part, width in parts])
        if not np.isfinite(row).all():
            raise InputError(f"The observation {observation} is not finite. Check the environment.")
        return torch.from_numpy(row)

    def batch(self, rows: Tensor, dtype: torch.dtype | None = None) -> Any:
        """The batch for rows (n, k). Floating-point parts get `dtype`, or else their space's."""
        return self._assemble(self.space, iter(rows.split(self.widths, dim=1)), dtype)

    def collate(self, observations: Sequence[Any], dtype: torch.dtype | None = None) -> Any:
        """The batch for observations as the environment gives them."""
        return self.batch(torch.stack([self.flatten(each) for each in observations]), dtype)

    def _parts(self, space: spaces.Space, observation: Any) -> Iterator[Any]:
        if isinstance(space, spaces.Dict):
            for name, part in space.spaces.items():
                yield from self._parts(part, observation[name])
        elif isinstance(space, spaces.Tuple):
            for part, value in zip(space.spaces, observation, strict=True):
                yield from self._parts(part, value)
        else:
            yield observation

    def _numbers(self, part: Any, width: int) -> np.ndarray:
        if isinstance(part, str):
            part = [ord(letter) for letter in part] + [-1] * (width - len(part))
        numbers = np.asarray(part, dtype=np.float64).ravel()
        if len(numbers) != width:
            raise InputError(
                f"An observation has {len(numbers)} entries where {self.space} has room for "
                f"{width}. Make the observation space describe what the environment returns."
            )
        return numbers

    def _assemble(
        self, space: spaces.Space, columns: Iterator[Tensor], dtype: torch.dtype | None
    ) -> Any:
        if isinstance(space, spaces.Dict):
            return {name: self._assemble(part, columns, dtype) for name, part in space.items()}
        if isinstance(space, spaces.Tuple):
            return tuple(self._assemble(part, columns, dtype) for part in space.spaces)
        block = next(columns)
        if not isinstance(space, _ARRAY_SPACES):
            return ["".join(chr(int(code)) for code in row if code >= 0) for row in block.tolist()]
        block = block.reshape(-1, *(space.shape or ()))
        if not isinstance(space, spaces.Box):
            return block.long()
        own = torch_dtype(space)
        return block.to(dtype if dtype and own.is_floating_point else own)
