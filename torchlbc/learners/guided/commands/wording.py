"""The default guide for text actions."""

import functools
import math
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.guided.arrays import view
from torchlbc.learners.guided.atoms import leaves_of
from torchlbc.learners.guided.graph import Graph
from torchlbc.learners.guided.novelty import Novelty, Tries
from torchlbc.sentences import sentences_of, words_of

# Pairs of a command and a part are hashed into so many counters. A collision only spoils the order.
_COUNTERS = 2**22
_MOST_PARTS = 256


class Wording(Novelty):
    """A command scores 1/n², plus the mean of 1/n² over the observation's parts, where n − 1 counts
    its tries: anywhere, and then with that part in view. Each number is a part too."""

    @staticmethod
    def parts_of(text: str) -> list[str]:
        """Its sentences, since single words cannot tell "a key and a red box" from "a red key and
        a box". One sentence alone would only name the state, so then its words."""
        sentences = sentences_of(text)
        return sentences if len(sentences) > 1 else words_of(text)

    def describe(self, observation: Any, first: Any) -> np.ndarray:
        parts: set[str] = set()
        for place, leaf in enumerate(leaves_of(observation)):
            if isinstance(leaf, str):
                parts.update(self.parts_of(leaf))
            else:
                entries = np.ravel(leaf)[:: math.ceil(np.size(leaf) / _MOST_PARTS) or 1]
                parts.update(f"{place} {at} {each}" for at, each in enumerate(entries))
        return np.array([0, *sorted(map(_hash, parts))[:_MOST_PARTS]], dtype=np.int32)

    def scores(self, description: np.ndarray, commands: Sequence[str] = ()) -> np.ndarray:
        hashes = np.array(list(map(_hash, commands)))
        terms = (self._counts[hashes[:, None] ^ description] + 1.0) ** -2
        return terms[:, 0] + terms[:, 1:].sum(axis=1) / max(1, len(description) - 1)

    def prepare(self, graph: Graph, table: Tabular) -> None:
        if "counts" not in self._cache:
            self.cached("counts", None, lambda: np.zeros(_COUNTERS, dtype=np.int32))
            for pair in np.flatnonzero(view(graph.visits)).tolist():
                state, slot = divmod(pair, graph.actions)
                self.try_out(self.description(state), table.action_name(state, slot))

    def try_out(self, description: np.ndarray, action: str) -> None:
        self._counts[description ^ _hash(action)] += 1

    def settle(self, dropped: Tries, kept: Tries) -> None:
        for description, command in dropped:
            self._counts[description ^ _hash(command)] -= 1
        for description, command in kept:
            self.try_out(description, command)

    @property
    def _counts(self) -> np.ndarray:
        return self._cache["counts"][1]


@functools.lru_cache(maxsize=2**16)
def _hash(text: str) -> int:
    return (zlib.crc32(text.encode(errors="replace")) * 0x9E3779B1 >> 10) % _COUNTERS
