"""Novelty from counts: how often an action has been tried with each part of an observation."""

import functools
import math
from array import array
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from torchlbc.experience.graph import Graph
from torchlbc.experience.novelty import Novelty, Tries
from torchlbc.features.tables.keys import leaves_of
from torchlbc.features.tables.tabular import Tabular
from torchlbc.support.hashing import MIX, hash32
from torchlbc.support.sentences import sentences_of, words_of
from torchlbc.support.stateful import view

# Tries are hashed into 2^this counters. A collision can only spoil the order.
_BITS = 22
_MOST_ATOMS = 256
# A state with at most this many atoms counts them in pairs.
_MOST_PAIRED = 12
_CHANNELS = 257.0 ** np.arange(4)


class Counts(Novelty):
    """Counters that follow from the graph's tried pairs, and so are not stored."""

    #: The counters beyond the hashed ones.
    spare = 0

    def prepare(self, graph: Graph, table: Tabular) -> None:
        if "counts" not in self._cache:
            self.cached("counts", None, lambda: np.zeros(2**_BITS + self.spare, dtype=np.int32))
            for pair in np.flatnonzero(view(graph.visits)).tolist():
                state, action = divmod(pair, graph.actions)
                self._count(self.description(state), table.action_name(state, action), 1)

    def try_out(self, description: np.ndarray, action: Any) -> None:
        self._count(description, action, 1)

    def commit(self, dropped: Tries, kept: Tries) -> None:
        # As a rule an episode commits just what it tried.
        if len(dropped) != len(kept) or any(
            a != b or x.tobytes() != y.tobytes()
            for (x, a), (y, b) in zip(dropped, kept, strict=True)
        ):
            for tries, change in ((dropped, -1), (kept, 1)):
                for description, action in tries:
                    self._count(description, action, change)

    @property
    def _counts(self) -> np.ndarray:
        return self._cache["counts"][1]

    def _count(self, description: np.ndarray, action: Any, change: int) -> None:
        raise NotImplementedError


class Atoms(Counts):
    """An observation's atoms are its (entry, value) pairs and its words.

    A pair scores Σ 1/n² over its state's atoms, where n − 1 counts that action's tries with the
    atom. Atoms that the first observation has too are left out, and every state has the atom 0.

    If a state has few atoms, the sum is over the pairs of them instead. Each counts by the share of
    all tries that had its commoner atom, since a gap among common atoms is the less expected.
    """

    arrays: ClassVar = {"entries": "i", "ends": "q", "reference": "d", "words": "q"}
    reference: array
    words: array

    def __init__(self, actions: int) -> None:
        super().__init__()
        self.actions = self.spare = actions

    def describe(self, observation: Any, first: Any) -> np.ndarray:
        numbers, words = _parts(observation)
        reference, usual = (view(self.reference), self.words) if self.ends else _parts(first)
        if len(numbers) == len(reference):
            at = (numbers != reference).nonzero()[0]
        else:
            at = np.arange(len(numbers))
        hashes = numbers[at].view(np.uint64)
        hashes = (hashes ^ hashes >> 32) + (at.astype(np.uint64) + 1) * MIX[0]
        rest = np.array([0, *sorted(set(words).difference(usual))], dtype=np.uint64)
        hashes = np.concatenate([rest, hashes]) * MIX[1]
        atoms = ((hashes ^ hashes >> 29) * MIX[0] >> 64 - _BITS).astype(np.int32)
        return atoms if len(atoms) <= _MOST_ATOMS else np.sort(atoms)[:_MOST_ATOMS]

    def keep(self, description: np.ndarray, first: Any) -> None:
        if not self.ends:
            numbers, words = _parts(first)
            self.reference.frombytes(numbers.tobytes())
            self.words.extend(sorted(set(words)))
        super().keep(description, first)

    def scores(self, description: np.ndarray, commands: Sequence[str] = ()) -> np.ndarray:
        counts, tries = self._counts, self._counts[self.actions :]
        # Row i has the counts from i on, one for each action.
        rows = np.ndarray(
            (2**_BITS, self.actions), counts.dtype, counts, strides=counts.strides * 2
        )
        visits = rows[_counters(description)] + 1.0
        if len(description) > _MOST_PAIRED:
            return (1 / (visits * visits)).sum(axis=0)
        commoner = tries[description[_pairings(len(description))]].max(axis=0) + 1
        return commoner @ (1 / (visits * visits)) / (tries[0] + 1)

    def _count(self, atoms: np.ndarray, action: int, change: int) -> None:
        # At a counter + a, the tries of action a with it; at an atom + A, all the tries with that.
        self._counts[action:][_counters(atoms)] += change
        self._counts[self.actions :][atoms] += change


@functools.cache
def _pairings(count: int) -> np.ndarray:
    """The positions (2, n) of all pairs. A lone atom pairs with itself."""
    return np.array(np.triu_indices(count, int(count > 1)))


def _counters(atoms: np.ndarray) -> np.ndarray:
    """Where the counts of a state's pairs of atoms begin. Too many pair only with 0."""
    if len(atoms) > _MOST_PAIRED:
        return atoms
    both = atoms[_pairings(len(atoms))]
    # The atoms are random already, and pairing one with 0 leaves it as it is.
    return both[0] ^ both[1]


def _parts(observation: Any) -> tuple[np.ndarray, list[int]]:
    """All the numbers side by side, and a hash of each word."""
    numbers, words = [], []
    for leaf in leaves_of(observation):
        if isinstance(leaf, str):
            words += _words(leaf)
        elif np.ndim(leaf) >= 3 and leaf.shape[-1] <= len(_CHANNELS):
            # The channels of a picture's or a grid's cell make one entry.
            numbers.append(leaf.reshape(-1, leaf.shape[-1]) @ _CHANNELS[: leaf.shape[-1]])
        else:
            numbers.append(leaf)
    return np.concatenate([*numbers, []], axis=None, dtype=np.float64), words


@functools.lru_cache(maxsize=1024)
def _words(text: str) -> list[int]:
    return [hash32(word) for word in text.lower().split()]


class Wording(Counts):
    """A command scores 1/n², plus the mean of 1/n² over the observation's parts, where n − 1 counts
    its tries: anywhere, and then with that part in view. Each number is a part too.

    With `sentences`, those are a text's parts, since single words cannot tell "a key and a red box"
    from "a red key and a box". One sentence alone would only name the state, so it gives its words.
    """

    def __init__(self, sentences: bool = True) -> None:
        super().__init__()
        self.sentences = sentences

    def describe(self, observation: Any, first: Any) -> np.ndarray:
        parts: set[str] = set()
        for place, leaf in enumerate(leaves_of(observation)):
            if isinstance(leaf, str):
                whole = sentences_of(leaf) if self.sentences else []
                parts.update(whole if len(whole) > 1 else words_of(leaf))
            else:
                entries = np.ravel(leaf)[:: math.ceil(np.size(leaf) / _MOST_ATOMS) or 1]
                parts.update(f"{place} {at} {each}" for at, each in enumerate(entries))
        return np.array([0, *sorted(map(_hash, parts))[:_MOST_ATOMS]], dtype=np.int32)

    def scores(self, description: np.ndarray, commands: Sequence[str] = ()) -> np.ndarray:
        hashes = np.array(list(map(_hash, commands)))
        terms = (self._counts[hashes[:, None] ^ description] + 1.0) ** -2
        return terms[:, 0] + terms[:, 1:].sum(axis=1) / max(1, len(description) - 1)

    def _count(self, description: np.ndarray, action: str, change: int) -> None:
        self._counts[description ^ _hash(action)] += change


@functools.lru_cache(maxsize=2**16)
def _hash(text: str) -> int:
    return (hash32(text) * 0x9E3779B1 >> 10) % 2**_BITS
