"""A replay buffer with ridge regression, for inexact features and for the baselines."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchlbc.experience.ridge import Ridge
from torchlbc.experience.step_rewards import REWARD_PRECISION
from torchlbc.experience.store import TransitionStore, priority_sample, state_key
from torchlbc.learners.lsvi.config import LSVIConstants
from torchlbc.learners.lsvi.pair_ridge import NormalEquations, PairRidge, Pairs
from torchlbc.oracles.regression.base import Dataset
from torchlbc.planning.basis import Basis
from torchlbc.planning.memory import Comparison, Memory, Transitions, by_index
from torchlbc.settings import AgentSettings
from torchlbc.spaces.actions import States
from torchlbc.spaces.structure import is_continuous
from torchlbc.support.hashing import digest
from torchlbc.support.stateful import derived

# The ridge is at least this, so that the Gram matrix can always be inverted.
_MIN_RIDGE = 1e-12
# The ridge of the regression that fits the constant function 1.
_CONSTANT_FIT_RIDGE = 1e-4
# The states on which that constant is fitted are subsampled to about this many numbers.
_MAX_PROBED_NUMBERS = 2**28
# A code with this many entries or more is looked up by its digest.
_MAX_KEY_ENTRIES = 1024
_SUMS = ("gram", "moments")


class ReplayMemory(Memory):
    """Stores up to `capacity` distinct transitions, each with its count and its mean reward.

    Inexact features have full numerical rank at once, so the null space is taken to be the Gram
    matrix's eigenvectors below `threshold`. A full buffer is subsampled by priority sampling, and a
    transition's count then includes those that it stands for.

    A log is kept whole until the next played episode. From the first subsampling on, the rewards
    and the null space come from running sums over all the data, so that no reward is forgotten.
    """

    plain: ClassVar[tuple[str, ...]] = ("thinnings",)
    exact = False
    needs_logged_rows = False
    #: The blocks of Σ x xᵀ over all the data, or None until the buffer has been subsampled.
    gram: Tensor | None
    #: Σ x·r (d, 1) over the same data, or None.
    moments: Tensor | None
    #: The factors (d, 1) by which features are scaled before the ridge and the threshold apply.
    scales: Tensor | None = None

    def __init__(
        self, basis: Basis, settings: AgentSettings, constants: LSVIConstants, *columns: str
    ) -> None:
        super().__init__(basis)
        self.constants = constants
        self.capacity = settings.capacity
        self.threshold = settings.null_threshold or 0.0
        self.ridge = max(settings.ridge or 0.0, _MIN_RIDGE)
        self.rewards_repeat = not is_continuous(basis.features.observation_space)
        #: How many times the buffer has been subsampled.
        self.thinnings = 0
        names = ("codes", "actions", "rewards", "counts", *columns)
        self.store = TransitionStore(basis.features.actions, *names)
        for name in _SUMS:
            self.register_buffer(name, None)

    @property
    def rank(self) -> int:
        return self._coverage.rank(self.threshold)

    @property
    def rows(self) -> Tensor:
        if not self.store.size:
            return self.counts.view(0, self.dim)
        return self.basis.rows(self.store.codes, self.store.actions)

    @property
    def counts(self) -> Tensor:  # type: ignore[override]
        return self.store.counts

    @derived
    def repeats(self) -> Tensor:
        """Each pair's count less one, and a 1 for each pair beyond the rank, which others imply."""
        if not (self.rewards_repeat and self.store.size):
            return self.counts[:0]
        pairs = torch.column_stack([self.store.codes, self.store.actions])
        counts = pairs.unique(dim=0, return_inverse=True)[1].bincount(self.counts)
        return torch.cat([counts - 1, counts.new_ones(max(0, len(counts) - self.rank))])

    @derived
    def untried_weights(self) -> Tensor:
        """Weights (d, 1) that give about 1 for untried actions in known states, and 0 for data."""
        if not self.store.size:
            return self.counts.new_zeros(self.dim, 1)
        codes, actions = self._probed_pairs()
        ones = self.counts.new_ones(len(codes))
        pairs = Pairs(self.basis, codes, actions, ones)
        regression = PairRidge(pairs, _CONSTANT_FIT_RIDGE, self.scales)
        constant = regression.fit(ones[:, None])
        prior = constant if self.scales is None else constant / self.scales
        return self._coverage.prior_part(prior)

    def successors(self) -> tuple[States, Tensor]:
        return self.store.distinct_next_states()

    def solve(self, targets: Tensor) -> Tensor:
        return self._regression.fit(targets)

    def null_part(self, vector: Tensor) -> Tensor:
        return self._coverage.null_part(vector, self.threshold)

    def reward_data(self, ridge: float | None) -> tuple[Dataset, Tensor]:
        if self.moments is None:
            return self, self.store.rewards[:, None]
        return NormalEquations(self._coverage, self.dim), self.moments

    def inverse_sqrt(self, vectors: Tensor, ridge: float | None = None) -> Tensor:
        return self._coverage.with_penalty(ridge).inverse_sqrt(vectors)

    def out_of_span(self, rows: Tensor, fraction: float = 0.5) -> Tensor:
        """Return which rows have over this fraction of their squared norm in the null space."""
        squares = self._coverage.coordinates(rows.T).square()
        is_null = (self._coverage.values[:, 0] < self.threshold).T.flatten()
        return is_null.double() @ squares > fraction * squares.sum(dim=0)

    def add(self, transitions: Transitions) -> Comparison:
        """Merge transitions into the buffer, and subsample it if a played episode overfills it."""
        store = self.store
        comparison = Comparison()
        if not transitions.logged:
            earlier_fit = self._regression  # Its leverages decide what `_thin` keeps, below.
            comparison = self._compare_to_span(transitions.rows)
            comparison.dropped_logs = store.size > self.capacity
        if self.gram is not None and self.moments is not None:
            ones = torch.ones_like(transitions.rewards)
            new = Pairs(self.basis, transitions.codes, transitions.actions, ones)
            self.gram = self.gram + new.gram
            self.moments = self.moments + new.moments(transitions.rewards[:, None])
        own_indices, first_indices = self._find_or_append(transitions)
        means = store.rewards[first_indices]
        counts = store.counts[first_indices]
        errors = transitions.rewards - means
        scales = (1 + 1 / counts.clamp(min=1)).sqrt()
        comparison.record_reward_errors(errors, counts > 0, REWARD_PRECISION * means.abs(), scales)
        self._average_in(own_indices, transitions.rewards)
        if store.size > self.capacity and not transitions.logged:
            if self.gram is None:
                pairs = Pairs(self.basis, store.codes, store.actions, store.counts)
                self.gram = pairs.gram
                self.moments = pairs.moments(store.rewards[:, None])
            self._thin(earlier_fit.leverages(store.codes, store.actions), self.capacity)
        return comparison

    @derived
    def _regression(self) -> PairRidge:
        store = self.store
        pairs = Pairs(self.basis, store.codes, store.actions, store.counts)
        return PairRidge(pairs, self.ridge, self.scales)

    @property
    def _coverage(self) -> Ridge:
        """The Gram matrix that decides which directions the data covers."""
        if (gram := self.gram) is None:
            return self._regression
        return self.cached("coverage", self.revision, lambda: Ridge(gram, self.ridge))

    def _probed_pairs(self) -> tuple[Tensor, Tensor]:
        """Return the codes and the actions of a few pairs in each stored state."""
        features = self.basis.features
        per_state = self.constants.probed_actions
        codes = torch.cat([self.store.codes, self.successors()[0].codes])
        codes = codes[:: max(1, len(codes) // (2 * self.capacity))]  # Only a log has more.
        codes = codes[:: per_state * codes.numel() // _MAX_PROBED_NUMBERS + 1]
        if 0 < features.actions.count <= per_state:
            actions = torch.arange(features.actions.count, device=codes.device).repeat(len(codes))
        else:
            actions = features.sample_actions(per_state * len(codes))
        return codes.repeat_interleave(len(actions) // len(codes), dim=0), actions

    def _compare_to_span(self, rows: Tensor) -> Comparison:
        outside = self.out_of_span(rows, self.constants.out_of_span_fraction)
        return Comparison(bool(outside.any()), by_index(rows.new_ones(len(rows)), ~outside))

    def _find_or_append(self, transitions: Transitions, **columns: Tensor) -> Tensor:
        """Return (2, n): each transition's row in the store, and the first row of its pair, which
        may have led to another next state. New rows are appended with a count of 0."""
        store = self.store
        codes = transitions.codes
        rows, first_rows = self.cached("rows", self.thinnings, self._row_lookups)
        pairs = _pair_keys(codes, transitions.actions)
        keys = zip(pairs, map(state_key, transitions.successors), strict=True)
        duplicates = store.size - len(rows)  # Truncated lists may make two stored rows alike.
        own = [rows.setdefault(key, duplicates + len(rows)) for key in keys]
        found = np.array([own, list(map(first_rows.setdefault, pairs, own))])
        distinct, first_indices = np.unique(found[0], return_index=True)
        if len(new := first_indices[distinct >= store.size]):
            columns |= {"codes": codes, "actions": transitions.actions}
            columns |= {"rewards": transitions.rewards, "counts": self.counts.new_zeros(len(codes))}
            successors = [transitions.successors[index] for index in new.tolist()]
            store.append(successors, codes.shape[1], **{k: v[new] for k, v in columns.items()})
        return torch.from_numpy(found).to(codes.device)

    def _row_lookups(self) -> tuple[dict[tuple[bytes, int], int], dict[bytes, int]]:
        """Return the store's rows by their pair and next state, and the first row of each pair."""
        store = self.store
        pairs = _pair_keys(store.codes, store.actions) if store.size else []
        rows = {key: row for row, key in enumerate(zip(pairs, store.keys, strict=True))}
        return rows, {pair: row for row, pair in reversed(list(enumerate(pairs)))}

    def _average_in(self, rows: Tensor, rewards: Tensor) -> None:
        """Update the counts and the mean rewards of some rows, which may repeat."""
        errors = rewards - self.store.rewards[rows]
        self.counts.index_add_(0, rows, errors.new_ones(len(errors)))
        self.store.rewards.index_add_(0, rows, errors / self.counts[rows])
        self.revise()

    def _thin(self, leverages: Tensor, count: int) -> None:
        """Keep `count` rows, favouring high leverage, large rewards and terminal transitions."""
        store = self.store
        importances = (store.counts * leverages).clamp(max=1)
        squared_rewards = (store.rewards / (float(store.rewards.abs().max()) or 1.0)).square()
        for rare in (squared_rewards, store.terminal):
            weighted = store.counts * rare
            importances += weighted / (float(weighted.sum()) or 1.0)
        kept, factors = priority_sample(importances, count, self.thinnings)
        store.keep(kept)
        store.counts *= factors
        self.thinnings += 1
        self.revise()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name in _SUMS:  # A state has the sums only once they are in use.
            setattr(self, name, self.counts.new_zeros(0) if prefix + name in state_dict else None)
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _pair_keys(codes: Tensor, actions: Tensor) -> list[bytes]:
    """Return each state-action pair's bytes, in which a long code is replaced by its digest."""
    states = codes.cpu().numpy()
    if codes.shape[1] >= _MAX_KEY_ENTRIES:
        states = np.array([np.frombuffer(digest(code.astype(float))) for code in states])
    pairs = np.ascontiguousarray(np.column_stack([states, actions.cpu().numpy()]), float)
    return pairs.view(f"V{pairs[0].nbytes}")[:, 0].tolist()
