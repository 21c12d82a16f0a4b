"""What the two replays have in common."""

import torch
from torch import Tensor

from torchlbc.experience.step_rewards import REWARD_PRECISION
from torchlbc.experience.store import Successors, importances_of, priority_sample
from torchlbc.features.base import States
from torchlbc.learners.lsvi.gram import Gram
from torchlbc.oracles.regression.base import Dataset
from torchlbc.planning.memory import Basis, Comparison, Memory, Transitions, empty
from torchlbc.spaces.layout import is_continuous
from torchlbc.support.stateful import derived

# A transition has left the span if this share of its squared length lies in the null space.
OUTSIDE_SHARE = 0.01
_SMALLEST_RIDGE = 1e-12


class StoredTransitions(Memory):
    """Up to `capacity` distinct transitions, each with its count and its mean reward."""

    exact = False
    codes: Tensor
    actions: Tensor
    rewards: Tensor
    counts: Tensor

    def __init__(self, basis: Basis, capacity: int, ridge: float, threshold: float) -> None:
        super().__init__(basis)
        self.capacity, self.ridge, self.threshold = capacity, max(ridge, _SMALLEST_RIDGE), threshold
        self.thinnings = 0

    @property
    def saturated(self) -> bool:
        return self.rank == self.dim

    @property
    def rows(self) -> Tensor:
        if not len(self.counts):
            return self.counts.new_zeros(0, self.dim)
        return self.basis.rows(self.codes, self.actions)

    def _average_in(self, positions: Tensor, rewards: Tensor) -> None:
        errors = rewards - self.rewards[positions]
        self.counts.index_add_(0, positions, errors.new_ones(len(errors)))
        self.rewards.index_add_(0, positions, errors / self.counts[positions])


_PROBED_ACTIONS = 8


class ReplayMemory(StoredTransitions):
    """Up to `capacity` distinct transitions with their counts, fitted with a ridge.

    The null space is the eigenvectors of the Gram matrix below `threshold`. Past the capacity, a
    transition's count includes those that it stands for.
    """

    plain = ("thinnings",)

    def __init__(self, basis: Basis, capacity: int, ridge: float, threshold: float) -> None:
        super().__init__(basis, capacity, ridge, threshold)
        actions = basis.features.actions
        self.next_states = Successors(actions.count)
        self.continuous = is_continuous(basis.features.observation_space)
        for name in ("codes", "rewards", "counts"):
            self.register_buffer(name, empty(0))
        self.register_buffer("actions", actions.sample(0, torch.Generator()))

    @property
    def rank(self) -> int:
        return self._gram.rank

    @property
    def repeats(self) -> Tensor:
        return self.counts[:0] if self.continuous else self.counts - 1

    @derived
    def ignorance(self) -> Tensor:
        """Weights (d, 1) worth about 1 for untried actions in known states, and 0 for the data.

        Adding b times this to a fit moves the centre of its ridge from zero to the constant b.
        """
        box, codes = self.basis.features.actions, self.codes
        if not len(codes):
            return self.counts.new_zeros(self.dim, 1)
        codes = torch.cat([codes, self.successors()[0].codes])
        if box.finite and box.count <= _PROBED_ACTIONS:
            actions = torch.arange(box.count, device=codes.device).repeat(len(codes))
        else:
            actions = box.sample(_PROBED_ACTIONS * len(codes), torch.Generator().manual_seed(0))
        codes = codes.repeat_interleave(len(actions) // len(codes), dim=0)
        ones = codes.new_ones(len(codes), 1)
        constant = Gram(self.basis, codes, actions, ones[:, 0], 1e-4, self.threshold).fit(ones)
        return self.ridge * self._gram.divide(constant)

    def successors(self) -> tuple[States, Tensor]:
        # Where transitions repeat, next states do too, and merging them pays.
        repetitive = not self.continuous or (not self.thinnings and bool((self.counts > 1).any()))
        return self.next_states.distinct(merge=repetitive)

    def solve(self, targets: Tensor) -> Tensor:
        return self._gram.fit(targets)

    def null_part(self, vector: Tensor) -> Tensor:
        return self._gram.null_part(vector)

    def reward_data(self, ridge: float | None) -> tuple[Dataset, Tensor]:
        return self, self.rewards[:, None]

    def spread(self, vectors: Tensor, ridge: float | None = None) -> Tensor:
        return self._gram.spread(vectors, ridge or self.ridge)

    def add(self, transitions: Transitions) -> Comparison:
        rows, before = transitions.rows, self._gram
        novelty = before.null_part(rows.T).square().sum(dim=0)
        outside = novelty > OUTSIDE_SHARE * rows.square().sum(dim=1)
        comparison = Comparison(bool(outside.any()), (~outside).nonzero()[:, 0].tolist())
        at = self._place(transitions)
        errors = transitions.rewards - self.rewards[at]
        real = errors.abs() > REWARD_PRECISION * self.rewards[at].abs()
        scaled = errors / (1 + 1 / self.counts[at].clamp(min=1)).sqrt()
        comparison.reward_errors = dict(
            zip(real.nonzero()[:, 0].tolist(), scaled[real].tolist(), strict=True)
        )
        self._average_in(at, transitions.rewards)
        self.revise()
        if len(self.counts) > self.capacity:
            self._thin(before)
        return comparison

    @derived
    def _gram(self) -> Gram:
        return Gram(self.basis, self.codes, self.actions, self.counts, self.ridge, self.threshold)

    def _positions(self) -> dict[int, int]:
        if not len(self.counts):
            return {}
        keys = _keys(self.codes, self.actions, self.next_states.codes, self.next_states.terminal)
        return {key: position for position, key in enumerate(keys)}

    def _place(self, transitions: Transitions) -> Tensor:
        """Each transition's position (n,). New ones are appended with a count of 0."""
        codes, successors = transitions.codes, transitions.successors
        blank = torch.zeros_like(codes[0])
        ahead = torch.stack([blank if state is None else state.code for state in successors])
        ended = torch.tensor([state is None for state in successors], device=codes.device)
        positions, fresh, places = self.cached("positions", self.thinnings, self._positions), [], []
        for index, key in enumerate(_keys(codes, transitions.actions, ahead, ended)):
            if key not in positions:
                positions[key] = len(positions)
                fresh.append(index)
            places.append(positions[key])
        if fresh:
            self.codes = torch.cat([self.codes.reshape(-1, len(blank)), codes[fresh]])
            self.actions = torch.cat([self.actions, transitions.actions[fresh]])
            self.rewards = torch.cat([self.rewards, transitions.rewards[fresh]])
            self.counts = torch.cat([self.counts, self.counts.new_zeros(len(fresh))])
            self.next_states.extend([successors[index] for index in fresh], len(blank))
        return torch.tensor(places, device=codes.device)

    def _thin(self, gram: Gram) -> None:
        leverages, ended = gram.leverages(self.codes, self.actions), self.next_states.terminal
        importances = importances_of(self.counts, leverages, self.rewards, ended)
        kept, factors = priority_sample(importances, self.capacity, self.thinnings)
        for name in ("codes", "actions", "rewards", "counts"):
            setattr(self, name, getattr(self, name)[kept])
        self.counts *= factors
        self.next_states.keep(kept)
        self.thinnings += 1
        self.revise()


def _keys(*parts: Tensor) -> list[int]:
    """A hash of each row of the parts laid side by side."""
    rows = torch.cat([part.reshape(len(part), -1).double() for part in parts], dim=1)
    return [hash(row.tobytes()) for row in rows.cpu().numpy()]
