"""The argmax over a large catalogue, by approximate maximum inner product search."""

import importlib.util
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchlbc.errors import InputError, needing
from torchlbc.features.base import FeatureMap
from torchlbc.features.embeddings.action_linear import ActionLinear
from torchlbc.oracles.argmax.base import ArgmaxOracle, Choice
from torchlbc.oracles.argmax.enumerate import Enumerate
from torchlbc.oracles.heads import LinearHead, ShortestHead, Tiers
from torchlbc.spaces.actions import State, States
from torchlbc.support.stateful import Stateful

# A search returns this many items, which are then scored exactly.
_SEARCH_RESULTS = 32
# A head's tiers are merged into one query on a sample of this many items.
_MERGE_SAMPLE_SIZE = 2048
# The k-means clustering is fitted on this many items for each cluster.
_KMEANS_ITEMS_PER_CLUSTER = 64
# The k-means clustering runs for this many iterations.
_KMEANS_ITERATIONS = 8
# Items are added to the index this many at a time.
_ADD_BATCH_SIZE = 2**16
# A check scores every item, so the next one waits until the episodes have grown by this fraction.
_CHECK_GROWTH = 0.25
# A check covers at most this many steps of an episode.
_MAX_CHECKED_STEPS = 8
# Every episode is checked until this many choices have tested the current number of probes.
_MIN_CHECKED_CHOICES = 32
# A deployed backup checks this many of its states against every item.
_CHECKED_STATES = 64


class Index(ArgmaxOracle, Stateful):
    """Searches a Faiss inverted file (IVF) of √A clusters, and rescores the results in float64.

    It searches `probes` clusters at first. Now and then it checks an episode's choices against
    every item, and doubles the probes if under the fraction `recall` were the best. The
    deployed policy does not rely on those checks, which logs never make: see `DeployedIndex`.
    """

    plain = ("probes", "episodes", "next_check", "checked", "missed")
    features: ActionLinear

    def __init__(self, probes: int = 16, recall: float = 0.9) -> None:
        super().__init__()
        self.probes = probes
        self.recall = recall
        self.episodes = 0
        self.next_check = 0
        #: The number of choices that were checked since the probes last changed.
        self.checked = 0
        #: How many of those were not the best.
        self.missed = 0

    def obstacle(self, features: FeatureMap) -> str | None:
        fits = isinstance(features, ActionLinear) and features.actions.count
        return None if fits else "it needs a catalogue of embeddings"

    def attach(self, features: FeatureMap) -> Self:
        _faiss()
        self.exact = Enumerate().attach(features)
        return super().attach(features)

    def for_deployment(self) -> ArgmaxOracle:
        return DeployedIndex(self).attach(self.features)

    def forward(self, prepared: States, head: LinearHead) -> Choice:
        return self.search(prepared, head, self.probes)

    def search(self, prepared: States, head: LinearHead, probes: int) -> Choice:
        """Return each state's best item among those in its `probes` most promising clusters."""
        codes, allowed = prepared
        searched = probes * math.sqrt(len(self.features.items))
        choices = len(self.features.items) if allowed is None else allowed.shape[1]
        # A deployed plan keeps to the tried actions, which do not form a cluster.
        if choices <= searched or isinstance(head, ShortestHead):
            return self.exact_search(prepared, head)
        slopes = self.features.slopes(codes, head.weights)[0].expand(-1, len(codes), -1)
        queries = slopes[0]
        if len(tiers := head.tiers) > 1:
            queries = torch.stack([self._merge_tiers(each, tiers) for each in slopes.unbind(1)])
        found = self._candidates(queries, allowed, probes)
        if (found[:, 0] < 0).any():  # Those clusters had nothing that is allowed.
            return self.exact_search(prepared, head)
        found = found.where(found >= 0, found[:, :1]).sort(dim=1).values
        return self.exact_search(States(codes, found.to(codes.device)), head)

    def review(self, states: Sequence[State], heads: Sequence[LinearHead]) -> None:
        self.episodes += 1
        if self.episodes < self.next_check and self.checked >= _MIN_CHECKED_CHOICES:
            return
        self.next_check = math.ceil(self.episodes * (1 + _CHECK_GROWTH))
        for step in range(0, len(states), math.ceil(len(states) / _MAX_CHECKED_STEPS)):
            state = states[step]
            head = heads[step]
            one = States(state.code[None], None if state.allowed is None else state.allowed[None])
            self.checked += 1
            best = self.exact_search(one, head).actions
            self.missed += self.count_misses(one, head, self.probes, best)
        if self.missed > 1 + (1 - self.recall) * self.checked:
            self.probes *= 2
            self.checked = 0
            self.missed = 0
            self.next_check = 0
            self.revise()

    def count_misses(self, states: States, head: LinearHead, probes: int, best: Tensor) -> int:
        """Count the states in which a search finds a worse item than their `best` (n,)."""
        found = self.search(states, head, probes).actions
        # Of two that tie, the head takes the first.
        pairs = States(states.codes, torch.stack([found, best], dim=1))
        return int((self.exact_search(pairs, head).actions != found).sum())

    def exact_search(self, states: States, head: LinearHead) -> Choice:
        """Return each state's best item, by scoring all that it allows."""
        return self.exact(self.exact.prepare(states), head)

    def _merge_tiers(self, slopes: Tensor, tiers: Tiers) -> Tensor:
        """Return one query (m,) that ranks a sample of items as slopes (K, m) do tier by tier."""
        items = self.features.items
        direction = torch.zeros_like(slopes[0])
        gap = 1.0
        leaders = items[torch.randint(len(items), (_MERGE_SAMPLE_SIZE,), generator=_generator())]
        for column, tolerance in tiers:
            scores = leaders @ slopes[column]
            leading = scores >= scores.max() - tolerance
            if not leading.all():
                weight = gap / float(4 * (scores.max() - scores.min()))
                direction += weight * slopes[column]
                gap = weight * float(scores.max() - scores[~leading].max())
                leaders = leaders[leading]
        return direction

    def _candidates(self, queries: Tensor, allowed: Tensor | None, probes: int) -> Tensor:
        """Return the items (n, ·) that Faiss finds for queries (n, m), padded with −1."""
        faiss = _faiss()
        index, deviations = self.cached("built", len(self.features.items), self._build)
        rows = torch.nn.functional.normalize(queries.cpu() * deviations, eps=1e-300).float().numpy()
        if allowed is None:
            index.nprobe = probes
            return torch.from_numpy(index.search(rows, _SEARCH_RESULTS)[1])
        found = []
        for row, own in zip(rows, allowed.cpu().numpy(), strict=True):
            flags = np.zeros(index.ntotal, dtype=bool)
            flags[own] = True
            selector = faiss.IDSelectorBitmap(np.packbits(flags, bitorder="little"))
            # As many allowed items are scored as there would be items without a mask.
            widened = math.ceil(probes * index.ntotal / flags.sum())
            options = faiss.SearchParametersIVF(sel=selector, nprobe=widened)
            found.append(index.search(row[None], _SEARCH_RESULTS, params=options)[1])
        return torch.from_numpy(np.concatenate(found))

    def _build(self) -> tuple[Any, Tensor]:
        """Build the index, and return it with the standard deviations (m,) that scale its items.

        Both follow from the items alone, so no checkpoint holds them.
        """
        faiss = _faiss()
        items = self.features.items
        count, width = items.shape
        clusters = math.isqrt(count)
        order = torch.randperm(count, generator=_generator())
        some = items[order[: _KMEANS_ITEMS_PER_CLUSTER * clusters]]
        deviations, mean = torch.std_mean(some.cpu(), dim=0, correction=0)
        deviations = deviations.where(deviations > 1e-9 * mean.abs(), 1.0)

        def standardise(rows: Tensor) -> np.ndarray:
            return ((rows.cpu() - mean) / deviations).float().numpy()

        centres = faiss.IndexFlatL2(width)
        index = faiss.IndexIVFFlat(centres, width, clusters, faiss.METRIC_INNER_PRODUCT)
        index.cp.niter = _KMEANS_ITERATIONS
        index.cp.min_points_per_centroid = 1
        index.cp.spherical = False
        index.train(standardise(some))
        for batch in items.split(_ADD_BATCH_SIZE):
            index.add(standardise(batch))
        # An item joins the nearest centre, and a search reads those whose items score best.
        centres.metric_type = faiss.METRIC_INNER_PRODUCT
        return index, deviations


class DeployedIndex(ArgmaxOracle):
    """An index as the deployed policy uses it. Each action that it takes is the exact argmax.

    Only a backup over many states searches the clusters, and it first doubles the probes until
    a sample of those very states meets the recall. That changes no state of the index.
    """

    def __init__(self, index: Index) -> None:
        super().__init__()
        self.index = index

    def forward(self, prepared: States, head: LinearHead) -> Choice:
        return self.index.exact_search(prepared, head)

    def backup(self, prepared: States, head: LinearHead) -> Tensor:
        index = self.index
        codes, allowed = prepared
        if len(codes) <= _CHECKED_STATES:
            return self(prepared, head).values
        some = torch.randperm(len(codes), generator=_generator())[:_CHECKED_STATES]
        sample = States(codes[some], None if allowed is None else allowed[some])
        best = self(sample, head).actions
        probes = index.probes
        # Half of the misses that the recall allows are a margin for the sample's own error.
        max_misses = (1 - index.recall) * len(some) / 2
        # This ends at the latest when the probes cover every cluster, and the search is exact.
        while index.count_misses(sample, head, probes, best) > max_misses:
            probes *= 2
        return index.search(prepared, head, probes).values


def _generator() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def _faiss() -> Any:
    """Import Faiss, unless that alone could crash the process."""
    spec = importlib.util.find_spec("faiss") if sys.platform == "darwin" else None
    if spec and spec.origin and any(Path(spec.origin).parent.glob(".dylibs/libomp*")):
        raise InputError(
            "oracle/argmax=index cannot use this Faiss. Its macOS wheel brings an OpenMP runtime "
            "of its own, which can crash the process beside torch's. Use oracle/argmax=enumerate, "
            "or install both faiss-cpu and pytorch from conda-forge, where they share one."
        )
    with needing("index", "oracle/argmax=index"):
        import faiss
    return faiss
