"""A module whose learned state may grow, includes plain Python values, and has a revision."""

import functools
import json
from array import array
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

T = TypeVar("T")


def as_bytes(values: dict[str, Any]) -> Tensor:
    return torch.frombuffer(bytearray(json.dumps(values).encode()), dtype=torch.uint8)


def from_bytes(state: Tensor) -> dict[str, Any]:
    return json.loads(state.cpu().numpy().tobytes())


def zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float64)


class Cache(nn.Module):
    """A module that caches results, and drops them when it is moved or copied."""

    def __init__(self) -> None:
        super().__init__()
        self._cache: dict[Any, tuple[Any, Any]] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        # Module.__setattr__ is slow, and a counter that is set each episode needs none of it.
        if type(value) in (bool, int, float) and name in self.__dict__:
            self.__dict__[name] = value
            return
        super().__setattr__(name, value)
        # Finding a submodule through Module.__getattr__ takes twenty times as long as finding an
        # attribute, so ours are both. A user's nets are not, since torch's tools may swap them.
        if isinstance(value, Cache) or (value is None and name in self.__dict__):
            self.__dict__[name] = value

    def cached(self, name: Any, key: Any, compute: Callable[[], T]) -> T:
        """Return the result that is cached under a name, computing it if the key has changed."""
        cache = self._cache
        if name not in cache or cache[name][0] != key:
            cache.pop(name, None)  # Two may not fit in memory.
            cache[name] = (key, compute())
        return cache[name][1]

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        def moved(tensor: Tensor) -> Tensor:
            # The linear algebra needs float64, so `float()` and its kin change no type.
            result = fn(tensor)
            return result if result.dtype == tensor.dtype else tensor.to(result.device)

        self.__dict__["_cache"] = {}
        return super()._apply(moved, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": {}}


class Stateful(Cache):
    """Keeps buffers of any length, and the attributes named in `plain`, in `state_dict()`.

    The plain values travel as the bytes of a JSON object, so that every entry is a tensor.
    """

    #: The names of the attributes that are saved as JSON.
    plain: ClassVar[tuple[str, ...]] = ()
    #: The number of changes to the state so far, which is the cache key of what is derived from it.
    revision = 0

    def revise(self) -> None:
        self.revision += 1

    def register_zeros(self, **shapes: tuple[int, ...]) -> None:
        for name, shape in shapes.items():
            self.register_buffer(name, zeros(*shape))

    def get_extra_state(self) -> Tensor:
        return as_bytes({name: getattr(self, name) for name in self.plain})

    def set_extra_state(self, state: Tensor) -> None:
        for name, value in from_bytes(state).items():
            if name not in self.plain:
                raise RuntimeError(f"{type(self).__name__} has no plain attribute {name}.")
            setattr(self, name, value)
        self.__dict__.update(_cache={}, revision=self.revision + 1)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if not self.plain:
            state_dict.setdefault(f"{prefix}_extra_state", as_bytes({}))
        for name, buffer in self.named_buffers(recurse=False):
            if (stored := state_dict.get(prefix + name)) is not None:
                setattr(self, name, torch.empty_like(stored, device=buffer.device))
        super()._load_from_state_dict(state_dict, prefix, *rest)


def derived(compute: Callable[[Any], T]) -> T:
    """Make a method of a `Stateful` a property that is computed once for each revision."""

    @functools.wraps(compute)
    def get(self: Stateful) -> T:
        return self.cached(compute.__name__, self.revision, lambda: compute(self))

    return property(get)  # type: ignore[return-value]


class Arrays(Stateful):
    """Keeps the attributes named in `arrays` as Python arrays, and as tensors in `state_dict()`.

    Appending to a tensor copies it, and reading one entry of it costs fifty times as much.
    """

    #: The name of each array, with its type code.
    arrays: ClassVar[Mapping[str, str]] = {}

    def __init__(self) -> None:
        super().__init__()
        self.__dict__.update({name: array(code) for name, code in self.arrays.items()})

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        """Ignore a move, since the arrays and all that is derived from them stay on the CPU."""
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *rest)
        for name in self.arrays:
            destination[prefix + name] = torch.from_numpy(np.array(getattr(self, name)))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        missing: list[str] = rest[2]
        for name, code in self.arrays.items():
            if (stored := state_dict.pop(prefix + name, None)) is None:
                missing.append(prefix + name)
            else:
                self.__dict__[name] = array(code, stored.cpu().numpy().astype(code).tobytes())
        super()._load_from_state_dict(state_dict, prefix, *rest)


def view(values: array) -> np.ndarray:
    """Return a NumPy view of an array. The array cannot grow while it lives, so never keep one."""
    return np.frombuffer(values, values.typecode) if values else np.zeros(0, values.typecode)


def lru_lookup(
    cache: dict[Any, Tensor],
    size: int,
    keys: Iterable[Any],
    embed: Callable[[list[Any]], Iterable[Tensor]],
) -> dict[Any, Tensor]:
    """Look each key's row up in an LRU cache of some `size`, and `embed` the misses together."""
    distinct = dict.fromkeys(keys)
    found = {key: cache.pop(key) for key in distinct if key in cache}
    if new := [key for key in distinct if key not in found]:
        # A view would keep its whole batch alive.
        found |= {key: row.clone() for key, row in zip(new, embed(new), strict=True)}
    cache |= found
    for _ in range(len(cache) - size):
        del cache[next(iter(cache))]
    return found
