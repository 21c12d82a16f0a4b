"""Any torch module as a fixed embedding."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map

from torchlbc.errors import InputError
from torchlbc.features.base import device_of, input_dtype
from torchlbc.features.embeddings.projection import random_projection
from torchlbc.settings import whole_number
from torchlbc.spaces.layout import leaves, parts, structured
from torchlbc.spaces.pictures import BoxWithLayout, PictureLayout, layout_of_bytes, picture_layout
from torchlbc.support.hashing import digest
from torchlbc.support.stateful import recalled
from torchlbc.support.tf32 import without_tf32


class Frozen(nn.Module):
    """Maps a batch to `module`'s flattened outputs (n, p), in their own floating-point type.

    A batch is a tensor, a list of strings, or a tuple or dict of batches. The module is called in
    eval mode and left as it was, and a checkpoint holds its fingerprint instead of its weights.

    `projection` is the p of a fixed random projection. The last `cache_size` distinct inputs are
    remembered, and new ones go through the module `batch_size` at a time. A net's last bits depend
    on its batch, so raise that only for inputs that always come in the same order, or without a
    cache.

    Pictures of whole numbers reach the module as floats (n, C, H, W) in [0, 1]. In a feature map,
    the observation space tells them from boards, which keep their values and axes. `images=True`
    takes every uint8 array of a picture's shape for one, and `images=False` takes none.
    """

    module: nn.Module

    def __init__(
        self,
        module: nn.Module,
        projection: int | None = None,
        *,
        batch_size: int = 1,
        cache_size: int = 2**14,
        images: bool | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise InputError(
                f"The encoder is {module!r}, expected an instance of torch.nn.Module that maps a "
                "batch to (n, p)."
            )
        # As a submodule it would follow train(), and be written into every checkpoint.
        self.__dict__["module"] = module
        self.projection = None if projection is None else whole_number("projection", projection, 1)
        self.batch_size = whole_number("batch_size", batch_size, 1)
        self.cache_size = whole_number("cache_size", cache_size, 0)
        self.images = images
        self._space: spaces.Space | None = None
        self._layouts: list[PictureLayout | None] = []
        self.fingerprint = Fingerprint("frozen net", self._identity)
        # Tells the feature map around it where the net lies.
        self.register_buffer(
            "place", torch.zeros(0, dtype=torch.bool, device=device_of(module)), False
        )
        self._matrix: Tensor | None = None
        self._cache: dict[bytes, Tensor] = {}

    def for_observations(self, space: spaces.Space) -> Self:
        """Gives a copy, with the same net, that knows which parts of its batches are pictures."""
        twin = copy.copy(self)
        twin._cache = {}
        if isinstance(self.module, Frozen):
            twin.__dict__["module"] = self.module.for_observations(space)
        if self.images is None:
            twin._space = space
            twin._layouts = list(map(_layout_for_nets, leaves(space)))
        return twin

    def forward(self, batch: Any) -> Tensor:
        columns = columns_of(batch)
        count = len(columns[0])
        if not count or any(getattr(each, "requires_grad", False) for each in columns):
            return self._embed(batch)
        if not self.cache_size:
            return torch.cat(self._embed_rows(batch, list(range(count))))
        keys = [_digest(each[row] for each in columns) for row in range(count)]
        rows = {key: row for row, key in enumerate(keys)}
        found = recalled(
            self._cache,
            self.cache_size,
            keys,
            lambda new: torch.cat(self._embed_rows(batch, [rows[key] for key in new])),
        )
        return torch.stack([found[key] for key in keys])

    def _embed_rows(self, batch: Any, rows: list[int]) -> list[Tensor]:
        size = self.batch_size
        with torch.no_grad():
            return [
                self._embed(_take(batch, rows[start : start + size]))
                for start in range(0, len(rows), size)
            ]

    def _embed(self, batch: Any) -> Tensor:
        count = len(columns_of(batch)[0])
        batch = self._prepared(batch)
        try:
            with _held_still(self.module), without_tf32():
                output = self.module(batch)
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"The encoder failed on a batch of {_map(_description, batch)} "
                f"({type(error).__name__}: {error}). Give a net that takes such a batch, or put "
                "a layer before it that converts one."
            ) from error
        if not isinstance(output, Tensor) or output.shape[:1] != (count,):
            got = _description(output) if isinstance(output, Tensor) else type(output).__name__
            raise InputError(
                f"The encoder returned {got} for {count} inputs, expected a tensor ({count}, p). "
                "Wrap it in a module that returns one row for each input."
            )
        output = output.unsqueeze(-1).flatten(1)
        return self._projected(output if output.is_floating_point() else output.double())

    def _prepared(self, batch: Any) -> Any:
        """Gives the batch as the module takes it: on its device, and in its type."""
        if self._space is None:
            return _map(lambda part: self._converted(part, self._byte_layout(part)), batch)
        converted = map(self._converted, parts(self._space, batch), self._layouts)
        return structured(self._space, converted)

    def _byte_layout(self, part: Any) -> PictureLayout | None:
        if self.images is False or getattr(part, "dtype", None) != torch.uint8:
            return None
        return layout_of_bytes(part.shape[1:])

    def _converted(self, part: Any, layout: PictureLayout | None) -> Any:
        if not isinstance(part, Tensor):
            return part
        part = part.to(device_of(self.module, part))
        dtype = input_dtype(self.module)
        if layout is not None:
            return layout.frames(part, dtype or torch.float32).flatten(1, 2)
        if self._byte_layout(part) is not None:  # This is a board, and no layer takes bytes.
            return part.to(dtype or torch.float32)
        return part.to(dtype) if dtype and part.is_floating_point() else part

    def _projected(self, output: Tensor) -> Tensor:
        if self.projection is None or self.projection >= output.shape[1]:
            return output
        if self._matrix is None:
            self._matrix = random_projection(output.shape[1], self.projection).to(output.device)
        # Back to the net's type, which tells rank decisions how precise the numbers are.
        return (output.double() @ self._matrix).to(output.dtype)

    def _identity(self) -> Tensor:
        """Numbers that differ between nets: here the bytes of a digest of the weights."""
        weights = [each for each in self.module.state_dict().values() if isinstance(each, Tensor)]
        return torch.tensor(list(_digest([str(self.projection), *weights])))

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        self.module._apply(fn, recurse)
        self._matrix, self._cache = None, {}
        return super()._apply(fn, recurse)


def _layout_for_nets(leaf: spaces.Space) -> PictureLayout | None:
    """The layout of a part of an observation, if a net is to get that part as a picture.

    Floats are left as they are, since a net was trained on a range and an order of its own.
    """
    if not isinstance(leaf, spaces.Box) or np.issubdtype(leaf.dtype, np.floating):
        return None
    if (
        leaf.dtype == np.uint8
        and leaf.high.max(initial=0) == 255
        and not isinstance(leaf, BoxWithLayout)
    ):
        return layout_of_bytes(leaf.shape)
    layout = picture_layout(leaf)
    return layout if layout is not None and layout.bounded else None


@contextmanager
def _held_still(module: nn.Module) -> Iterator[None]:
    """In eval mode and without gradients of its own, for the block alone."""
    flags: list[Any] = [(each, "training") for each in module.modules() if each.training]
    if torch.is_grad_enabled():
        flags += [(each, "requires_grad") for each in module.parameters() if each.requires_grad]
    try:
        for owner, name in flags:
            setattr(owner, name, False)
        yield
    finally:
        for owner, name in flags:
            setattr(owner, name, True)


def columns_of(batch: Any) -> list[Any]:
    """The tensors and the lists of strings that a batch is made of."""
    columns = tree_leaves(batch, lambda each: isinstance(each, list))
    for odd in (each for each in columns if not isinstance(each, Tensor | list)):
        raise InputError(
            f"The batch holds a {type(odd).__name__}, expected a tensor, a list of strings, or "
            "a tuple or dict of those."
        )
    return columns


def _map(function: Callable[[Any], Any], batch: Any) -> Any:
    return tree_map(function, batch, is_leaf=lambda each: isinstance(each, list))


def _take(batch: Any, rows: list[int]) -> Any:
    return _map(
        lambda leaf: leaf[rows] if isinstance(leaf, Tensor) else [leaf[row] for row in rows], batch
    )


def _description(leaf: Any) -> str:
    return f"{leaf.dtype} {tuple(leaf.shape)}" if isinstance(leaf, Tensor) else f"{len(leaf)} texts"


def _digest(values: Iterable[Any]) -> bytes:
    pieces = ((_description(p), p) if isinstance(p, Tensor) else (ascii(p),) for p in values)
    return digest(*itertools.chain(*pieces))


# Another processor changes a net's outputs by far less, and another net by far more.
_TOLERANCE = 1e-3


class Fingerprint(nn.Module):
    """Saves the few numbers that `measure` gives in place of a large part, and compares on load."""

    def __init__(self, part: str, measure: Callable[[], Tensor]) -> None:
        super().__init__()
        self.part, self.measure = part, measure
        self._numbers: Tensor | None = None

    def get_extra_state(self) -> Tensor:
        if self._numbers is None:
            self._numbers = self.measure().detach().double().cpu().flatten()
        return self._numbers

    def set_extra_state(self, state: Tensor) -> None:
        own = self.get_extra_state()
        if own.shape != state.shape or (own - state.cpu()).norm() > _TOLERANCE * own.norm():
            raise InputError(
                f"The {self.part} is not the one that the agent was trained with, and a checkpoint "
                "holds only its fingerprint. Give the same one, with the same projection, or "
                "train a new agent."
            )
        # Its last bits may differ here, and a loaded agent's state should equal the stored one.
        self._numbers = state.cpu()
