"""Any torch module as a frozen encoder."""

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
from torchlbc.features.calling import device_of, input_dtype
from torchlbc.features.pretrained.fingerprint import FingerprintedEncoder
from torchlbc.settings import whole_number
from torchlbc.spaces.pictures import BoxWithLayout, PictureLayout, layout_of_bytes, picture_layout
from torchlbc.spaces.structure import leaves, parts, structured
from torchlbc.support.hashing import digest
from torchlbc.support.stateful import lru_lookup
from torchlbc.support.tf32 import without_tf32


class Frozen(FingerprintedEncoder):
    """Uses a torch module as a frozen encoder, with a cache of its outputs.

    It maps a batch to the module's flattened outputs (n, p), in their own floating-point type. A
    batch is a tensor, a list of strings, or a tuple or dict of batches. The module is called in
    eval mode and left as it was, and a checkpoint holds its fingerprint instead of its weights.

    Args:
        module: The net.
        projection: If given, a fixed random projection reduces the outputs to this many.
        batch_size: How many new inputs go through the module at once. A net's last bits depend on
            its batch, so raise it only for inputs that always come in the same order, or without a
            cache.
        cache_size: How many distinct inputs the least-recently-used cache holds.
        images: Which inputs are pictures. Pictures of integers reach the module as floats
            (n, C, H, W) in [0, 1]. By default a feature map's observation space tells them from
            game boards, which keep their values and axes. True takes every uint8 array of a
            picture's shape for a picture, and False takes none.
    """

    def __init__(
        self,
        module: nn.Module,
        projection: int | None = None,
        *,
        batch_size: int = 1,
        cache_size: int = 2**14,
        images: bool | None = None,
    ) -> None:
        if not isinstance(module, nn.Module):
            raise InputError(
                f"The encoder is {module!r}, expected an instance of torch.nn.Module that maps a "
                "batch to (n, p)."
            )
        if projection is not None:
            projection = whole_number("projection", projection, 1)
        super().__init__(module, "frozen net", projection)
        self.batch_size = whole_number("batch_size", batch_size, 1)
        self.cache_size = whole_number("cache_size", cache_size, 0)
        self.images = images
        self._space: spaces.Space | None = None
        self._layouts: list[PictureLayout | None] = []

    def for_observations(self, space: spaces.Space) -> Self:
        """Return a copy, with the same net, that knows from the space which inputs are pictures."""
        twin = copy.copy(self)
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
            return self._embed_rows(batch, list(range(count)))
        keys = [_digest(each[row] for each in columns) for row in range(count)]
        rows = {key: row for row, key in enumerate(keys)}
        cache: dict[bytes, Tensor] = self.cached("outputs", None, dict)

        def embed(new: list[bytes]) -> Tensor:
            return self._embed_rows(batch, [rows[key] for key in new])

        found = lru_lookup(cache, self.cache_size, keys, embed)
        return torch.stack([found[key] for key in keys])

    @torch.no_grad()
    def _embed_rows(self, batch: Any, rows: list[int]) -> Tensor:
        size = self.batch_size
        groups = (rows[start : start + size] for start in range(0, len(rows), size))
        return torch.cat([self._embed(_take(batch, group)) for group in groups])

    def _embed(self, batch: Any) -> Tensor:
        count = len(columns_of(batch)[0])
        batch = self._prepared(batch)
        try:
            with _temporarily_frozen(self.module), without_tf32():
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
        return self._project(output if output.is_floating_point() else output.double())

    def _prepared(self, batch: Any) -> Any:
        """Convert a batch to the module's device and dtype, and its pictures to (n, C, H, W)."""
        if self._space is None:
            return _map(lambda part: self._converted(part, self._byte_layout(part)), batch)
        converted = map(self._converted, parts(self._space, batch), self._layouts)
        return structured(self._space, converted)

    def _byte_layout(self, part: Any) -> PictureLayout | None:
        """Return the layout of a batch of bytes, if it has the shape of pictures."""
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
        if self._byte_layout(part) is not None:  # It is a game board, and no layer takes bytes.
            return part.to(dtype or torch.float32)
        return part.to(dtype) if dtype and part.is_floating_point() else part

    def _measure_fingerprint(self) -> Tensor:
        """Return the bytes of a digest of the weights."""
        weights = [each for each in self.module.state_dict().values() if isinstance(each, Tensor)]
        return torch.tensor(list(_digest([str(self.projection), *weights])))


def _layout_for_nets(leaf: spaces.Space) -> PictureLayout | None:
    """Return the layout of a part of an observation, if a net is to get it as a picture.

    Floats are left as they are, since a net was trained on a range and an order of its own.
    """
    if not isinstance(leaf, spaces.Box) or np.issubdtype(leaf.dtype, np.floating):
        return None
    full_bytes = leaf.dtype == np.uint8 and leaf.high.max(initial=0) == 255
    if full_bytes and not isinstance(leaf, BoxWithLayout):
        return layout_of_bytes(leaf.shape)
    layout = picture_layout(leaf)
    return layout if layout is not None and layout.bounded else None


@contextmanager
def _temporarily_frozen(module: nn.Module) -> Iterator[None]:
    """Put the module in eval mode and freeze its parameters, and restore both afterwards."""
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
    """Return the tensors and the lists of strings that a batch is made of."""
    columns = tree_leaves(batch, lambda each: isinstance(each, list))
    if odd := [each for each in columns if not isinstance(each, Tensor | list)]:
        raise InputError(
            f"The batch holds a {type(odd[0]).__name__}, expected a tensor, a list of strings, or "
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
    """Hash some tensors, with their dtypes and shapes, and some strings."""
    pieces = ((_description(p), p) if isinstance(p, Tensor) else (ascii(p),) for p in values)
    return digest(*itertools.chain(*pieces))
