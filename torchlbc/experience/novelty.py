"""How little the tried pairs have in common with an untried one."""

from array import array
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch

from torchlbc.errors import InputError
from torchlbc.experience.graph import Graph
from torchlbc.experience.ridge import Ridge
from torchlbc.features.base import FeatureMap
from torchlbc.features.embeddings.projection import random_projection
from torchlbc.features.tables.tabular import Tabular
from torchlbc.support.stateful import Arrays, view

#: Descriptions of states, each with the `Tabular.action_name` of what was tried there.
Tries = Sequence[tuple[np.ndarray, Any]]


class Novelty(Arrays):
    """Keeps a description of each state: numbers, of any length, laid end to end in `entries`.

    This class itself finds all pairs alike, as they are if observations are only numbered.
    """

    arrays: ClassVar = {"entries": "i", "ends": "q"}
    entries: array
    ends: array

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

    def commit(self, dropped: Tries, kept: Tries) -> None:
        """Take back an episode's tries in flight, and count those that it commits for good."""


_NOTHING = np.zeros(0, dtype=np.int32)


_MOST_DIMENSIONS = 256
# In units of one visit.
_RIDGE = 0.01


class Leverage(Novelty):
    """A pair scores its leverage xᵀ(λI + Σ x xᵀ)⁻¹x among the tried pairs, where x is the guide's
    φ at unit length, randomly projected if it is wide. A state's description is its code.
    """

    arrays: ClassVar = {"entries": "d", "ends": "q", "gram": "d"}
    gram: array

    guide: FeatureMap | str

    def __init__(self, guide: FeatureMap | str) -> None:
        super().__init__()
        # It only sets an order, so a checkpoint needs none of its weights.
        self.__dict__["guide"] = guide

    @property
    def features(self) -> FeatureMap:
        if isinstance(self.guide, str):  # Only its name was loaded.
            raise InputError(
                "This agent explores by a guide of yours, and a checkpoint holds no code. To train "
                "on, pass it in: torchlbc.load(path, guide=module), or guide='sentence'."
            )
        return self.guide

    def describe(self, observation: Any, first: Any) -> np.ndarray:
        return self.features.encode(observation).cpu().double().numpy()

    def prepare(self, graph: Graph, table: Tabular) -> None:
        dim = min(self.features.dim, _MOST_DIMENSIONS)
        if self.gram and len(self.gram) != dim**2:
            raise InputError(
                f"The guide gives {self.features.dim} features, which is not what the agent was "
                "trained with. Pass the same guide."
            )

    def scores(self, description: np.ndarray, commands: Sequence[str] = ()) -> np.ndarray:
        actions = commands or range(self.features.actions.count)
        rows = self._rows(np.tile(description, (len(actions), 1)), actions)
        return (rows @ self._inverse * rows).sum(axis=1).clip(min=1e-12)

    def try_out(self, description: np.ndarray, action: Any) -> None:
        inverse, (row,) = self._inverse, self._rows(description[None], [action])
        column = inverse @ row
        inverse -= np.outer(column, column / (1 + column @ row))

    def commit(self, dropped: Tries, kept: Tries) -> None:
        if kept:
            rows = self._rows(np.array([each for each, _ in kept]), [each for _, each in kept])
            self.gram.extend([0.0] * (rows.shape[1] ** 2 - len(self.gram)))
            view(self.gram)[:] += (rows.T @ rows).ravel()
        if kept or dropped:
            self.revise()

    @property
    def _inverse(self) -> np.ndarray:
        def invert() -> np.ndarray:
            dim = min(self.features.dim, _MOST_DIMENSIONS)
            gram = torch.from_numpy(np.array(self.gram or np.zeros(dim**2))).view(dim, dim)
            return Ridge(gram, _RIDGE).inverse[0].numpy()

        return self.cached("inverse", self.revision, invert)

    def _rows(self, codes: np.ndarray, actions: Sequence[Any]) -> np.ndarray:
        features = self.features
        encoded = (features.encode_actions if isinstance(actions[0], str) else torch.tensor)(
            actions
        )
        encoded = encoded.to(features.device)
        rows = features.pair(torch.tensor(codes, device=features.device), encoded).cpu()
        if features.dim > _MOST_DIMENSIONS:
            rows = rows @ self.cached(
                "projection", None, lambda: random_projection(features.dim, _MOST_DIMENSIONS)
            )
        return torch.nn.functional.normalize(rows, eps=1e-300).numpy()
