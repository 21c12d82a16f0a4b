"""Novelty, by which untried pairs are ranked: an elliptical bonus, or counts of features."""

import functools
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
from torchlbc.features.tables.keys import leaves_of
from torchlbc.features.tables.tabular import Tabular
from torchlbc.support.hashing import MIX, hash32
from torchlbc.support.stateful import Arrays, derived, view

#: Some pairs, each as its state's description and its `Tabular.action_name`.
Pairs = Sequence[tuple[np.ndarray, Any]]
_EMPTY = np.zeros(0, dtype=np.int32)
# A guide with more features than this is projected at random to this many.
_MAX_DIMENSIONS = 256
# The elliptical bonus's λ, in units of one visit.
_RIDGE = 0.01
#: Features are hashed to this many bits. A collision can only spoil the order of exploration.
HASH_BITS = 22
#: A state's description has at most this many features.
MAX_FEATURES = 256
# In a state with at most this many features, their conjunctions of two are counted instead.
_MAX_FOR_CONJUNCTIONS = 12
# The place values by which up to four channels of a cell make one number.
_CHANNELS = 257.0 ** np.arange(4)


class Novelty(Arrays):
    """Scores how unlike the tried pairs a pair is, from a *description* of its state.

    A description is an array of any length. Those of the graph's states lie end to end in
    `entries`, and `ends` says where each stops. This base class scores all pairs alike. It is used
    for `Discrete` observations, which have no features to compare.
    """

    arrays: ClassVar = {"entries": "i", "ends": "q"}
    entries: array
    ends: array

    def describe(self, observation: Any, first: Any) -> np.ndarray:
        """Return the description of an observation, in an episode that began with `first`."""
        return _EMPTY

    def append(self, description: np.ndarray, first: Any) -> None:
        """Store the description of the graph's next state."""
        self.entries.frombytes(description.tobytes())
        self.ends.append(len(self.entries))

    def description(self, state: int) -> np.ndarray:
        entries = self.entries[self.ends[state - 1] if state else 0 : self.ends[state]]
        return np.frombuffer(entries, entries.typecode) if entries else _EMPTY

    def scores(self, description: np.ndarray, commands: Sequence[str] = ()) -> np.ndarray | None:
        """Return the novelty of all actions (A,) or of some `commands`, or None if all tie."""
        return None

    def prepare(self, graph: Graph, table: Tabular) -> None:
        """Derive what `scores` needs from the committed pairs, unless that has been done."""

    def add_pending(self, description: np.ndarray, action: Any) -> None:
        """Count a new pair of an episode in flight, so that its next choice can go by it."""

    def commit(self, pending: Pairs, committed: Pairs) -> None:
        """Take back an episode's `pending` pairs, and count those that the graph has gained."""


class EllipticalBonus(Novelty):
    """Scores a pair by xᵀ(λI + Σ x xᵀ)⁻¹x, as LinUCB does, with the sum over the tried pairs.

    x is the unit-length φ(s, a) of the *guide*, a user's feature map. A description is its code.
    """

    arrays: ClassVar = {"entries": "d", "ends": "q", "gram": "d"}
    gram: array
    _guide: FeatureMap | str

    def __init__(self, guide: FeatureMap | str) -> None:
        super().__init__()
        # The guide only sets an order, so it is no submodule, and its weights are not saved.
        self.__dict__["_guide"] = guide

    @property
    def guide(self) -> FeatureMap:
        if isinstance(self._guide, str):  # Only its name was loaded.
            raise InputError(
                "This agent explores by a guide of yours, and a checkpoint holds no code. To train "
                "on, pass it in: torchlbc.load(path, guide=module), or guide='sentence'."
            )
        return self._guide

    def describe(self, observation: Any, first: Any) -> np.ndarray:
        return self.guide.encode(observation).cpu().double().numpy()

    def prepare(self, graph: Graph, table: Tabular) -> None:
        if len(self.gram) not in (0, self._dim**2):
            raise InputError(
                f"The guide gives {self.guide.dim} features, which is not what the agent was "
                "trained with. Pass the same guide."
            )

    def scores(self, description: np.ndarray, commands: Sequence[str] = ()) -> np.ndarray:
        actions = commands or range(self.guide.actions.count)
        rows = self._features([(description, action) for action in actions])
        return (rows @ self._inverse * rows).sum(axis=1).clip(min=1e-12)

    def add_pending(self, description: np.ndarray, action: Any) -> None:
        """Update the cached inverse in place, by the Sherman-Morrison formula."""
        (row,) = self._features([(description, action)])
        column = self._inverse @ row
        self._inverse[:] -= np.outer(column, column / (1 + column @ row))

    def commit(self, pending: Pairs, committed: Pairs) -> None:
        if committed:
            rows = self._features(committed)
            self.gram.extend([0.0] * (self._dim**2 - len(self.gram)))
            view(self.gram)[:] += (rows.T @ rows).ravel()
        if pending or committed:
            self.revise()

    @property
    def _dim(self) -> int:
        return min(self.guide.dim, _MAX_DIMENSIONS)

    @derived
    def _inverse(self) -> np.ndarray:
        gram = np.array(self.gram or np.zeros(self._dim**2)).reshape(self._dim, self._dim)
        return Ridge(torch.from_numpy(gram), _RIDGE).inverse[0].numpy()

    def _features(self, pairs: Pairs) -> np.ndarray:
        """Return x (n, d) of some pairs."""
        guide = self.guide
        descriptions, names = zip(*pairs, strict=True)
        codes = torch.tensor(np.array(descriptions), device=guide.device)
        actions = guide.encode_actions(names) if isinstance(names[0], str) else torch.tensor(names)
        rows = guide.pair(codes, actions.to(guide.device)).cpu()
        if guide.dim > _MAX_DIMENSIONS:
            projection = functools.partial(random_projection, guide.dim, _MAX_DIMENSIONS)
            rows = rows @ self.cached("projection", None, projection)
        return torch.nn.functional.normalize(rows, eps=1e-300).numpy()


class HashedCounts(Novelty):
    """Counts the tried pairs in an array that hashes index. A description is a list of hashes.

    The counts follow from the graph, so they are not stored.
    """

    size = 2**HASH_BITS

    def prepare(self, graph: Graph, table: Tabular) -> None:
        if "counts" not in self._cache:
            self.cached("counts", None, lambda: np.zeros(self.size, dtype=np.int32))
            for pair in np.flatnonzero(view(graph.visits)).tolist():
                state, action = divmod(pair, graph.actions)
                self.count(self.description(state), table.action_name(state, action), 1)

    def add_pending(self, description: np.ndarray, action: Any) -> None:
        self.count(description, action, 1)

    def commit(self, pending: Pairs, committed: Pairs) -> None:
        # As a rule an episode commits just the pairs that it has counted already.
        if _comparable(pending) != _comparable(committed):
            for pair in pending:
                self.count(*pair, -1)
            for pair in committed:
                self.count(*pair, 1)

    @property
    def counts(self) -> np.ndarray:
        return self._cache["counts"][1]

    def count(self, description: np.ndarray, action: Any, change: int) -> None:
        """Add `change` to all the counts of a pair."""
        raise NotImplementedError


class FeatureCounts(HashedCounts):
    """Scores a pair by Σ 1/(n + 1)² over its state's binary features, where n counts the tried
    pairs that have this action and that feature. This is a soft form of width-based novelty.

    A feature says that an entry has some value, or that a text has some word. Those of the first
    observation ever, which `reference` and `words` hold, are left out, and every state has the
    feature 0. In a state with few features the sum is over their conjunctions of two. Each is then
    weighted by the frequency of its more frequent feature, as a new mix of old features says more.

    The count of action a with feature f is at index f + a, and that of all actions at f + A.
    """

    arrays: ClassVar = {"entries": "i", "ends": "q", "reference": "d", "words": "q"}
    reference: array
    words: array

    def __init__(self, actions: int) -> None:
        super().__init__()
        self.actions = actions
        self.size = 2**HASH_BITS + actions

    def describe(self, observation: Any, first: Any) -> np.ndarray:
        numbers, words = _numbers_and_words(observation)
        if self.ends:  # The root is stored, and with it the reference.
            reference = view(self.reference)
            usual_words = self.words.tolist()
        else:
            reference, usual_words = _numbers_and_words(first)
        if len(numbers) == len(reference):
            positions = (numbers != reference).nonzero()[0]
        else:
            positions = np.arange(len(numbers))
        hashes = numbers[positions].view(np.uint64)
        hashes = (hashes ^ hashes >> 32) + (positions.astype(np.uint64) + 1) * MIX[0]
        others = np.array([0, *sorted(set(words).difference(usual_words))], dtype=np.uint64)
        hashes = np.concatenate([others, hashes]) * MIX[1]
        features = ((hashes ^ hashes >> 29) * MIX[0] >> 64 - HASH_BITS).astype(np.int32)
        return features if len(features) <= MAX_FEATURES else np.sort(features)[:MAX_FEATURES]

    def append(self, description: np.ndarray, first: Any) -> None:
        if not self.ends:
            numbers, words = _numbers_and_words(first)
            self.reference.frombytes(numbers.tobytes())
            self.words.extend(sorted(set(words)))
        super().append(description, first)

    def scores(self, description: np.ndarray, commands: Sequence[str] = ()) -> np.ndarray:
        counts = self.counts
        # Row f of this view has the counts from index f on, one for each action.
        shape = (2**HASH_BITS, self.actions)
        by_action = np.ndarray(shape, counts.dtype, counts, strides=counts.strides * 2)
        visits = by_action[_counted(description)] + 1.0
        if len(description) > _MAX_FOR_CONJUNCTIONS:
            return (1 / (visits * visits)).sum(axis=0)
        totals = counts[self.actions :]
        weights = totals[description[_conjunctions(len(description))]].max(axis=0) + 1
        return weights @ (1 / (visits * visits)) / (totals[0] + 1)

    def count(self, description: np.ndarray, action: int, change: int) -> None:
        self.counts[action:][_counted(description)] += change
        self.counts[self.actions :][description] += change


def _comparable(pairs: Pairs) -> list[tuple[bytes, Any]]:
    return [(description.tobytes(), action) for description, action in pairs]


@functools.cache
def _conjunctions(count: int) -> np.ndarray:
    """Return all ways (2, n) to choose two of `count` features. A lone one is chosen twice."""
    return np.array(np.triu_indices(count, int(count > 1)))


def _counted(features: np.ndarray) -> np.ndarray:
    """Return the hashes by which a state's actions are counted: features, or their conjunctions."""
    if len(features) > _MAX_FOR_CONJUNCTIONS:
        return features
    # The hashes are random already, and the conjunction with feature 0 is the feature itself.
    both = features[_conjunctions(len(features))]
    return both[0] ^ both[1]


def _numbers_and_words(observation: Any) -> tuple[np.ndarray, list[int]]:
    """Return all of an observation's numbers as one vector, and a hash of each of its words."""
    numbers = []
    words = []
    for leaf in leaves_of(observation):
        if isinstance(leaf, str):
            words += _word_hashes(leaf)
        elif np.ndim(leaf) >= 3 and leaf.shape[-1] <= len(_CHANNELS):
            # The channels of a picture's or a grid's cell make one entry.
            numbers.append(leaf.reshape(-1, leaf.shape[-1]) @ _CHANNELS[: leaf.shape[-1]])
        else:
            numbers.append(leaf)
    return np.concatenate([*numbers, []], axis=None, dtype=np.float64), words


@functools.lru_cache(maxsize=1024)
def _word_hashes(text: str) -> list[int]:
    return [hash32(word) for word in text.lower().split()]
