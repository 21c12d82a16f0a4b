"""The lists of actions that stored next states offered."""

import hashlib
import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchlbc.experience.store import importances_of, priority_sample
from torchlbc.features.base import State, States
from torchlbc.learners.lsvi.replay import OUTSIDE_SHARE, StoredTransitions
from torchlbc.oracles.regression.base import Dataset
from torchlbc.planning.memory import Basis, Comparison, Transitions, empty
from torchlbc.spaces.offers import padded
from torchlbc.support.stateful import Stateful, derived


class Lists(Stateful):
    """`entries` are tensors (C, m), end to end in `state_dict()`.

    As one buffer they would all be copied at every episode.
    """

    def __init__(self) -> None:
        super().__init__()
        self.entries: list[Tensor] = []

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        self.entries = list(map(fn, self.entries))
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *rest)
        destination[f"{prefix}lengths"] = torch.tensor(list(map(len, self.entries))).long()
        destination[f"{prefix}rows"] = torch.cat(self.entries or [torch.zeros(0, 0)])

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        lengths, rows = (state_dict.pop(prefix + name) for name in ("lengths", "rows"))
        self.entries = [each.clone() for each in rows.split(lengths.tolist())]
        super()._load_from_state_dict(state_dict, prefix, *rest)


class Spectrum(NamedTuple):
    """A Gram matrix of x = φ·`scales` (d, 1), by its eigenvalues (d, 1) and vectors (d, d)."""

    scales: Tensor
    values: Tensor
    vectors: Tensor

    @classmethod
    def of(cls, gram: Tensor, scales: Tensor) -> "Spectrum":
        values, vectors = torch.linalg.eigh(gram * scales * scales.T)
        return cls(scales, values.clamp(min=0)[:, None], vectors)

    def root(self, ridge: float) -> Tensor:
        """R (d, d) with R·Rᵀ the inverse of the ridged matrix, for weights on φ."""
        return self.scales * self.vectors * (self.values.T + ridge).rsqrt()


class NormalEquations(NamedTuple):
    """The regression of Σ φ·r on the ridged Gram matrix, whose inverse is `root`·`root`ᵀ."""

    root: Tensor

    @property
    def rows(self) -> Tensor:
        return torch.linalg.inv(self.root @ self.root.T)

    def solve(self, targets: Tensor) -> Tensor:
        return self.root @ (self.root.T @ targets)


class Sums(Stateful):
    """Σ φφᵀ, Σ φ·r, and how often each feature was not zero."""

    plain = ("count",)
    gram: Tensor
    moments: Tensor
    active: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.count = 0
        for name, shape in {"gram": (dim, dim), "moments": (dim, 1), "active": (dim,)}.items():
            self.register_buffer(name, empty(*shape))

    def add(self, rows: Tensor, rewards: Tensor) -> None:
        self.gram += rows.T @ rows
        self.moments += rows.T @ rewards[:, None]
        self.active += (rows != 0).sum(dim=0)
        self.count += len(rows)
        self.revise()

    @derived
    def spectrum(self) -> Spectrum:
        """Each feature is scaled by its size where it is not zero, and a typical x has length 1.

        No bounds describe what will be offered, so only the data can give the ridge its units.
        """
        sizes = (self.gram.diag() / self.active).sqrt()
        known = sizes > 0
        sizes = sizes.where(known, sizes[known].median() if known.any() else 1.0)
        length = float(self.active.sum() / self.count) if known.any() else len(sizes)
        return Spectrum.of(self.gram, 1 / (sizes[:, None] * length**0.5))


_SHORTEST_CUT = 64
# Thinning leaves room, so that it is not needed again at the next episode.
_THINNED_SHARE = 0.9
_PROBED_STATES, _PROBED_ACTIONS = 512, 8
_LISTED, _ENDED, _GUESSED = range(3)
# Environments often compute their rewards in float32, and below this share a direction is empty.
_PRECISION, _EMPTY = 1e-6, 1e-12
_COLUMNS = ("codes", "actions", "rewards", "counts", "ahead", "endings", "digests")


class OfferMemory(StoredTransitions):
    """Rewards and the null space come from the sums of all the data. Values are regressed on up to
    `capacity` distinct transitions, each with the list that its next state offered.

    A list may be a random draw, so its maximum is a noisy target and anchors would not do. Lists
    stay whole while they fit in `budget` numbers. Past that the longest are cut to the entries that
    the reward fit and `ranking` (d, K), a recent plan, put first.
    """

    plain = ("thinnings", "longest")
    #: The next state's code, and whether it had a list, was terminal, or has only a guessed list.
    ahead: Tensor
    endings: Tensor
    #: Of the next state with its list, and of the whole transition, (n, 2).
    digests: Tensor
    ranking: Tensor

    def __init__(self, basis: Basis, capacity: int, ridge: float, threshold: float, budget: int):
        super().__init__(basis, capacity, ridge, threshold)
        self.sums, self.lists, self.budget = Sums(self.dim), Lists(), budget
        self.longest = 0
        for name in _COLUMNS:
            self.register_buffer(name, empty(0).long() if name in _COLUMNS[-2:] else empty(0))
        self.register_buffer("ranking", empty(self.dim, 0))

    @property
    def rank(self) -> int:
        return int((self.sums.spectrum.values >= self.threshold).sum())

    @derived
    def repeats(self) -> Tensor:
        """Of each distinct pair. Each pair beyond the rank is one retest of the others."""
        if not len(self.counts):
            return self.counts
        index = torch.cat([self.codes, self.actions], dim=1).unique(dim=0, return_inverse=True)[1]
        counts = index.bincount(self.counts)
        return torch.cat([counts - 1, counts.new_ones(max(0, len(counts) - self.rank))])

    @derived
    def ignorance(self) -> Tensor:
        """Weights (d, 1) worth about 1 for untried actions on known lists, and 0 for the data."""
        rows, spectrum = [self.rows], self.sums.spectrum
        stride = len(self.counts) // _PROBED_STATES + 1
        for code, listed in zip(self.ahead[::stride], self.lists.entries[::stride], strict=True):
            if len(some := listed[:: len(listed) // _PROBED_ACTIONS + 1]):
                rows.append(self.basis.rows(code.expand(len(some), -1), some))
        probed = torch.cat(rows)
        root = Spectrum.of(probed.T @ probed, spectrum.scales).root(1e-4)
        constant = NormalEquations(root).solve(probed.sum(dim=0)[:, None])
        return self.ridge * self.reward_data(None)[0].solve(constant / spectrum.scales.square())

    def successors(self) -> tuple[States, Tensor]:
        index = torch.full_like(self.endings, -1)
        if not len(live := (self.endings != _ENDED).nonzero()[:, 0]):
            return States(self.ahead[:0]), index
        distinct, index[live] = self.digests[live, 0].unique(return_inverse=True)
        firsts = torch.zeros_like(distinct).scatter_reduce(
            0, index[live], live, "amin", include_self=False
        )
        lists = padded([self.lists.entries[each] for each in firsts.tolist()])
        return States(self.ahead[firsts], lists), index

    def solve(self, targets: Tensor) -> Tensor:
        return self._solver @ targets

    def null_part(self, vector: Tensor) -> Tensor:
        scales, values, vectors = self.sums.spectrum
        return scales * (vectors @ ((values < self.threshold) * (vectors.T @ vector)))

    def reward_data(self, ridge: float | None) -> tuple[Dataset, Tensor]:
        return NormalEquations(self.sums.spectrum.root(ridge or self.ridge)), self.sums.moments

    def spread(self, vectors: Tensor, ridge: float | None = None) -> Tensor:
        return self.sums.spectrum.root(ridge or self.ridge) @ vectors

    def add(self, transitions: Transitions) -> Comparison:
        comparison = self._compare(transitions.rows, transitions.rewards)
        self.sums.add(transitions.rows, transitions.rewards)
        self._store(transitions)
        self.revise()
        if len(self.counts) > self.capacity:
            self._thin()
        return comparison

    @derived
    def _solver(self) -> Tensor:
        """(d, n), from targets to weights."""
        rows = self.rows
        weighted = rows.T * self.counts
        root = Spectrum.of(weighted @ rows, self.sums.spectrum.scales).root(self.ridge)
        return NormalEquations(root).solve(weighted)

    def _compare(self, rows: Tensor, rewards: Tensor) -> Comparison:
        """Offers seldom repeat, so noise shows as the error of a prediction."""
        scales, values, vectors = self.sums.spectrum
        squares = ((rows * scales.T) @ vectors).square()
        outside = squares @ (values[:, 0] < self.threshold).double() > OUTSIDE_SHARE * squares.sum(
            1
        )
        # Without a ridge, whose bias would look like noise.
        filled = values > _EMPTY * values.max()
        root = scales * vectors * values.rsqrt().where(filled, 0.0).T
        fit = NormalEquations(root).solve(self.sums.moments)
        errors = rewards - (rows @ fit)[:, 0]
        known = squares @ (~filled[:, 0]).double() <= _EMPTY * squares.sum(dim=1)
        real = known & (errors.abs() > _PRECISION * (rows.abs() @ fit.abs())[:, 0])
        errors = errors / (1 + (rows @ root).square().sum(dim=1)).sqrt()
        by_index = dict(zip(real.nonzero()[:, 0].tolist(), errors[real].tolist(), strict=True))
        inside = (~outside).nonzero()[:, 0].tolist()
        return Comparison(bool(outside.any()), inside, reward_errors=by_index)

    def _reward_fit(self) -> Tensor:
        data, targets = self.reward_data(None)
        return data.solve(targets)

    def _store(self, transitions: Transitions) -> None:
        codes, actions, count = transitions.codes, transitions.actions, len(transitions.codes)
        states = [state or State(torch.zeros_like(codes[0])) for state in transitions.successors]
        endings = [
            _ENDED if state is None else _GUESSED if state.offer is None else _LISTED
            for state in transitions.successors
        ]
        ahead = torch.stack([state.code for state in states])
        lists = [actions[:0] if state.allowed is None else state.allowed for state in states]
        longest = self._longest_for(len(self.counts) + count, actions.shape[1])
        if longest < self.longest:
            self.lists.entries = self._cut(self.ahead, self.lists.entries, longest)
        self.longest, lists = longest, self._cut(ahead, lists, longest)
        known = self.digests.reshape(-1, 2)[:, 1].tolist()
        positions, fresh, places, digests = {d: at for at, d in enumerate(known)}, [], [], []
        for index in range(count):
            there = _digest(endings[index], ahead[index], lists[index])
            if (whole := _digest(there, codes[index], actions[index])) not in positions:
                positions[whole] = len(positions)
                fresh.append(index)
            places.append(positions[whole])
            digests.append((there, whole))
        zeros, longs = codes.new_zeros(count), self.endings.new_tensor
        new = (codes, actions, zeros, zeros, ahead, longs(endings), longs(digests))
        for name, column in zip(_COLUMNS, new, strict=True):
            setattr(self, name, torch.cat([getattr(self, name), column[fresh]]))
        self.lists.entries += [lists[index] for index in fresh]
        self._average_in(longs(places), transitions.rewards)
        self._replace_guesses()

    def _replace_guesses(self) -> None:
        """By a list that the same state has really offered."""
        guessed, listed = ((self.endings == each).nonzero()[:, 0] for each in (_GUESSED, _LISTED))
        if not (len(guessed) and len(listed)):
            return
        codes = self.ahead.cpu().numpy()
        sources = {codes[each].tobytes(): each for each in listed.tolist()}
        for row in guessed.tolist():
            if (source := sources.get(codes[row].tobytes())) is not None:
                self.lists.entries[row] = self.lists.entries[source]
                self.endings[row], self.digests[row, 0] = _LISTED, self.digests[source, 0]

    def _longest_for(self, lists: int, width: int) -> int:
        """A power of two that never rises, so the stored lists are seldom cut again."""
        share = self.budget / (min(lists, self.capacity) * width)
        longest = max(_SHORTEST_CUT, 2 ** math.floor(math.log2(share)))
        return min(longest, self.longest or longest)

    def _cut(self, codes: Tensor, lists: list[Tensor], longest: int) -> list[Tensor]:
        if all(len(each) <= longest for each in lists):
            return lists
        weights, result = torch.cat([self._reward_fit(), self.ranking], dim=1), []
        for code, listed in zip(codes, lists, strict=True):
            if len(listed) > longest:
                scores = self.basis.features.scorer(code[None], listed[None], True)(weights)[:, 0]
                spread, mean = torch.std_mean(scores, dim=1, keepdim=True)
                standings = ((scores - mean) / spread).nan_to_num(-math.inf).amax(dim=0)
                listed = listed[standings.topk(longest).indices]
            result.append(listed)
        return result

    def _thin(self) -> None:
        leverages = (self.rows @ self.sums.spectrum.root(self.ridge)).square().sum(dim=1)
        importances = importances_of(self.counts, leverages, self.rewards, self.endings == _ENDED)
        count = math.ceil(_THINNED_SHARE * self.capacity)
        kept, factors = priority_sample(importances, count, self.thinnings)
        for name in _COLUMNS:
            setattr(self, name, getattr(self, name)[kept])
        self.counts *= factors
        self.lists.entries = [self.lists.entries[each] for each in kept.tolist()]
        self.thinnings += 1
        self.revise()


def _digest(number: int, *parts: Tensor) -> int:
    digest = hashlib.sha256(str(number).encode())
    for part in parts:
        digest.update(part.cpu().numpy().tobytes())
    return int.from_bytes(digest.digest()[:8], signed=True)
