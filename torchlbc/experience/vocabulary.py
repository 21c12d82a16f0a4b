"""Discrete observations and actions as sets of atoms, numbered for a net's input."""

import functools
import itertools
from array import array
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchlbc.features.tables.keys import leaves_of, numbers_in
from torchlbc.support.hashing import MIX, hash64
from torchlbc.support.sentences import words_of
from torchlbc.support.stateful import Arrays, derived, view


def atoms_of(observation: Any) -> np.ndarray:
    """A hash (n,) of each entry's place with its value, and of each word with its text's place.

    They are the same for a list as for an array, and for any type of number. They feed the
    stand-in. Novelty has other atoms, `counts.Atoms`, which merge a cell's channels.
    """
    leaves = list(leaves_of(observation))
    texts = [each for each in leaves if isinstance(each, str)]
    # Adding zero turns −0.0 into 0.0.
    bits = (numbers_in(leaves).astype(np.float32) + 0).view(np.uint32)
    hashes = bits.astype(np.uint64) * MIX[0] ^ _places(len(bits))
    return np.concatenate([hashes.view(np.int64), *itertools.starmap(_words, enumerate(texts))])


@functools.lru_cache(maxsize=2**14)
def _words(part: int, text: str) -> np.ndarray:
    return np.array([hash64(f"{part} {word}") for word in words_of(text)], dtype=np.int64)


@functools.lru_cache(maxsize=256)
def _places(count: int) -> np.ndarray:
    places = np.arange(1, count + 1, dtype=np.uint64) * MIX[1]
    return (places ^ places >> 29) * MIX[0]


class Vocabulary(Arrays):
    """Numbers the first `capacity` atoms that it meets, and ignores any others."""

    arrays: ClassVar = {"atoms": "q"}
    atoms: array

    def __init__(self, capacity: int) -> None:
        super().__init__()
        self.capacity = capacity

    @property
    def size(self) -> int:
        return len(self.atoms)

    def add(self, atoms: np.ndarray) -> None:
        if new := np.unique(atoms[self.numbers(atoms) < 0])[: self.capacity - self.size].tolist():
            self.atoms.extend(new)
            self.revise()

    def numbers(self, atoms: np.ndarray) -> np.ndarray:
        """Of each atom (n,), or −1 if it has none."""
        if not self.atoms:
            return np.full(len(atoms), -1)
        ordered, order = self._sorted
        at = ordered[:-1].searchsorted(atoms)
        return np.where(ordered[at] == atoms, order[at], -1)

    def entries(self, width: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The place and the value (count,) that each of the first atoms stands for, in observations
        of `width` numbers and no text."""
        hashes = view(self.atoms)[:count].view(np.uint64)
        bits = (hashes[:, None] ^ _places(width)) * np.uint64(pow(int(MIX[0]), -1, 2**64))
        return bits.argmin(axis=1), bits.min(axis=1).astype(np.uint32).view(np.float32)

    @derived
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        order = view(self.atoms).argsort()
        return view(self.atoms)[order], order


def padded(sets: Sequence[np.ndarray]) -> np.ndarray:
    """n sets of numbers as one array (n, longest), filled up with −1."""
    lengths = np.array(list(map(len, sets)))
    rows = np.full((len(sets), lengths.max()), -1, dtype=np.int32)
    rows[np.arange(lengths.max()) < lengths[:, None]] = np.concatenate(sets)
    return rows


def indicators(numbers: np.ndarray, size: int) -> Tensor:
    """Multi-hot rows (n, size) of numbers (n, ·), without padding (−1) and any from `size` on."""
    rows = np.zeros((len(numbers), size + 1), dtype=np.float32)
    rows[np.arange(len(numbers))[:, None], np.minimum(numbers, size)] = 1
    return torch.from_numpy(rows[:, :size])
