"""How little the tried pairs have in common with an untried one."""

from array import array
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from torchlbc.features.base import FeatureMap
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.guided.arrays import Arrays
from torchlbc.learners.guided.graph import Graph

#: Descriptions of states, each with the `Tabular.action_name` of what was tried there.
Tries = Sequence[tuple[np.ndarray, Any]]


class Novelty(Arrays):
    """Keeps a description of each state: numbers, of any length, laid end to end in `entries`.

    This class itself finds all pairs alike, as they are if observations are only numbered.
    """

    arrays: ClassVar = {"entries": "i", "ends": "q"}
    entries: array
    ends: array
    guide: FeatureMap | None = None

    def describe(self, observation: Any, first: Any) -> np.ndarray:
        """`first` is the episode's first observation."""
        return _NOTHING

    def keep(self, description: np.ndarray, first: Any) -> None:
        """The description of the next state."""
        self.entries.frombytes(description.tobytes())
        self.ends.append(len(self.entries))

    def description(self, state: int) -> np.ndarray:
        entries = self.entries[self.ends[state - 1] if state else 0 : self.ends[state]]
        return np.frombuffer(entries, entries.typecode) if entries else _NOTHING

    def scores(self, description: np.ndarray, commands: Sequence[str] = ()) -> np.ndarray | None:
        """The novelty of all actions (A,), or of some `commands`; None if it is all the same."""
        return None

    def prepare(self, graph: Graph, table: Tabular) -> None:
        """Derive what is needed from the committed pairs, unless that has been done."""

    def try_out(self, description: np.ndarray, action: Any) -> None:
        """Count a pair that an episode in flight has tried."""

    def settle(self, dropped: Tries, kept: Tries) -> None:
        """Take back an episode's tries in flight, and count those that it commits for good."""


_NOTHING = np.zeros(0, dtype=np.int32)
