"""The memory for one-hot features, in which every matrix is diagonal."""

import torch
from torch import Tensor

from torchlbc.experience.step_rewards import REWARD_PRECISION, StepRewards
from torchlbc.features.base import State, States
from torchlbc.features.tables.tabular import Tabular
from torchlbc.oracles.regression.base import Dataset
from torchlbc.planning.memory import Basis, Comparison, Memory, Transitions, empty
from torchlbc.support.stateful import derived

_FILLS = {
    "visits": 0,
    "first_reward": 0,
    "excess": 0,
    "successor": -1,
    "first_step": 0,
    "steady": 0,
}


class TabularMemory(Memory):
    """For each pair (d,): its visits, its rewards and the state that it last led to.

    Rewards are kept as the first one and the summed `excess` over it, so that the mean of equal
    rewards is exact. Only the baselines use a `ridge`, which shrinks the fit towards zero.

    With a `horizon`, rewards may depend on the step. A pair whose reward differs from that of its
    `first_step` goes into `timed`, and one whose reward is the same at another step is `steady`.
    """

    visits: Tensor
    first_reward: Tensor
    excess: Tensor
    successor: Tensor
    first_step: Tensor
    steady: Tensor

    def __init__(self, features: Tabular, ridge: float = 0.0, horizon: int = 0) -> None:
        super().__init__(Basis(features))
        self._features = (features,)  # As a submodule it would be saved twice.
        self.ridge, self.horizon, self.timed = ridge, horizon, StepRewards()
        for name in ("visits", "first_reward", "excess"):
            self.register_buffer(name, empty(0))
        for name in ("successor", "first_step"):
            self.register_buffer(name, torch.zeros(0, dtype=torch.long))
        self.register_buffer("steady", torch.zeros(0, dtype=torch.bool))

    @derived
    def untried_pairs(self) -> Tensor:
        """The indices of the pairs that have no data."""
        return (self.visits == 0).nonzero()[:, 0]

    def untried_at(self, step: int) -> Tensor:
        """Those, and the pairs whose reward at this step is only guessed."""
        if not self.timed.seen:
            return self.untried_pairs
        pairs, _, guessed = self._schedule
        return torch.cat([self.untried_pairs, pairs[guessed[step]]])

    @derived
    def _schedule(self) -> tuple[Tensor, Tensor, Tensor]:
        """Pairs (n,), how far their rewards lie from their means (H, n), and which are guesses."""
        pairs = self.successor.new_tensor(list(self.timed.seen))
        rewards, guessed = (
            torch.from_numpy(each).to(pairs.device) for each in self.timed.by_step(self.horizon)
        )
        shifts = rewards - self.reward_data(None)[1][pairs, 0]
        # Where some rewards depend on the step, one that was met at a single step may do so too.
        suspect = (self.first_reward != 0) & ~self.steady & self.timed.convincing
        others = suspect.index_fill(0, pairs, False).nonzero()[:, 0]
        elsewhere = torch.arange(self.horizon).to(pairs)[:, None] != self.first_step[others]
        shifts = torch.nn.functional.pad(shifts, (0, len(others)))
        return torch.cat([pairs, others]), shifts, torch.cat([guessed, elsewhere], dim=1)

    def at_step(self, rewards: Tensor, step: int) -> Tensor:
        if not self.timed.seen:
            return rewards
        pairs, shifts, _ = self._schedule
        return rewards.index_add(0, pairs, shifts[step, :, None])

    @property
    def rank(self) -> int:
        return int(self.visits.count_nonzero())

    @property
    def saturated(self) -> bool:
        def compute() -> bool:
            guessing = self.timed.seen and self._schedule[2].any()
            return not (guessing or self.table.allowed.flatten()[self.untried_pairs].any())

        return self.cached("saturated", (self.revision, self.table.revision), compute)

    @property
    def table(self) -> Tabular:
        return self._features[0]

    @property
    def repeats(self) -> Tensor:
        return self.visits[self.visits > 0] - 1

    def has_tried(self, state: State) -> bool:
        if not self.table.knows(state.code, len(self.visits)):
            return False
        return bool(
            self.visits.view(-1, self.table.actions.count)[self.table.number(state.code)].any()
        )

    def make_room(self) -> None:
        if missing := self.dim - len(self.visits):
            for name, fill in _FILLS.items():
                grown = torch.nn.functional.pad(getattr(self, name), (0, missing), value=fill)
                setattr(self, name, grown)
            self.revise()

    def successors(self) -> tuple[States, Tensor]:
        return self.table.every_state(), self.successor

    def solve(self, targets: Tensor) -> Tensor:
        if not self.ridge:
            return targets
        return targets * (self.visits / (self.visits + self.ridge))[:, None]

    def predict(self, rows: Tensor, weights: Tensor) -> Tensor:
        return weights[rows]

    def null_part(self, vector: Tensor) -> Tensor:
        # Whitening multiplies one-hot features by √d, and a table keeps its weights unwhitened.
        return vector.where(self.visits[:, None] == 0, 0.0) * self.table.full_dim**0.5

    def unexplored(self, vector: Tensor, step: int) -> Tensor:
        untried = self.untried_at(step)
        part = torch.zeros_like(vector).index_copy(0, untried, vector[untried])
        return part * self.table.full_dim**0.5

    def reward_data(self, ridge: float | None) -> tuple[Dataset, Tensor]:
        return self, (self.first_reward + self.excess / self.visits.clamp(min=1))[:, None]

    def spread(self, vectors: Tensor, ridge: float | None = None) -> Tensor:
        prior = max(self.ridge, 1e-12) if ridge is None else ridge / self.table.full_dim
        return vectors * (self.visits + prior).rsqrt()[:, None]

    def add(self, transitions: Transitions) -> Comparison:
        pairs, rewards = transitions.rows, transitions.rewards
        numbers = [-1 if s is None else self.table.number(s.code) for s in transitions.successors]
        comparison = Comparison()
        met: dict[int, tuple[float, int]] = {}
        stored = zip(
            self.visits[pairs].tolist(),
            self.first_reward[pairs].tolist(),
            self.successor[pairs].tolist(),
            strict=True,
        )
        steps = zip(pairs.tolist(), rewards.tolist(), numbers, stored, strict=True)
        for index, (pair, reward, number, (visits, *known)) in enumerate(steps):
            first, successor = met.get(pair) or (known if visits else (reward, number))
            met[pair] = (first, number)
            comparison.out_of_span |= not visits
            if number != successor:
                comparison.diverted.append(index)
                comparison.testable += [index] if visits else []
            if abs(reward - first) > REWARD_PRECISION * abs(first):
                comparison.reward_errors[index] = (reward - first) / 2**0.5
        if self.horizon and not self.timed.noisy:
            self._note_steps(transitions, comparison.out_of_span, bool(comparison.reward_errors))
        self.visits.index_add_(0, pairs, torch.ones_like(rewards))
        if comparison.out_of_span or comparison.diverted:
            firsts, successors = zip(*met.values(), strict=True)
            self.first_reward[list(met)] = rewards.new_tensor(firsts)
            self.successor[list(met)] = pairs.new_tensor(successors)
        if comparison.reward_errors:
            noisy = list(comparison.reward_errors)
            self.excess.index_add_(0, pairs[noisy], (rewards - self.first_reward[pairs])[noisy])
        # A mean that noise has moved goes on moving with every further visit.
        drifting = bool(self.ridge or comparison.reward_errors or any(self.excess[pairs].tolist()))
        if comparison.out_of_span or comparison.diverted or drifting or self.timed.seen:
            self.revise()
        if self.timed.seen:
            comparison.reward_errors = {}
        return comparison

    def _note_steps(self, transitions: Transitions, new: bool, erring: bool) -> None:
        """`new` says that some pair is, and `erring` that some reward is not its pair's first."""
        pairs, timed = transitions.rows, self.timed
        first_steps = self.first_step[pairs].tolist()
        if not (new or erring or timed.seen) and first_steps == list(transitions.steps):
            return
        stored = (self.visits[pairs].tolist(), first_steps, self.first_reward[pairs].tolist())
        firsts = {
            pair: (step, reward)
            for pair, visits, step, reward in zip(pairs.tolist(), *stored, strict=True)
            if visits
        }
        steady = []
        for pair, step, reward in zip(
            pairs.tolist(), transitions.steps, transitions.rewards.tolist(), strict=True
        ):
            first_step, first = firsts.setdefault(pair, (step, reward))
            if pair in timed.seen:
                timed.add(pair, step, reward)
            elif abs(reward - first) > REWARD_PRECISION * abs(first):
                timed.add(pair, first_step, first)
                timed.add(pair, step, reward)
            elif step != first_step:
                steady.append(pair)
        if new:
            self.first_step[list(firsts)] = pairs.new_tensor([step for step, _ in firsts.values()])
        if steady:
            self.steady[steady] = True
