"""A replay buffer that stores each next state with the list of actions that it offered."""

import math

import torch
from torch import Tensor

from torchlbc.experience.ridge import Ridge
from torchlbc.experience.step_rewards import FLOAT32_REWARDS
from torchlbc.learners.lsvi.config import LSVIConstants
from torchlbc.learners.lsvi.replay import ReplayMemory
from torchlbc.oracles.regression.base import Dataset, Rows
from torchlbc.planning.basis import Basis
from torchlbc.planning.memory import Comparison, Transitions
from torchlbc.settings import Recipe
from torchlbc.spaces.actions import State, States
from torchlbc.support.stateful import derived

# The deployed plan's penalty on untried actions is fitted on at most this many stored lists.
_MAX_PROBED_LISTS = 512
# Each backup reads every stored list, so a plan with more backups than this keeps shorter lists.
_BACKUPS_IN_BUDGET = 32
# An eigenvalue below this fraction of the largest belongs to a direction that no row has.
_EMPTY_EIGENVALUE = 1e-12


class OfferMemory(ReplayMemory):
    """Keeps its running sums from the first transition on, and scales the features by them.

    Lists stay whole while they fit in `budget` numbers. Past that, the longest are truncated to
    their best entries. The agent's `memory_count` memories share `list_budget`.
    """

    plain = (*ReplayMemory.plain, "longest", "count")
    needs_logged_rows = True
    #: Σ φφᵀ (d, d) over all `count` transitions.
    gram: Tensor
    #: Σ φ·r (d, 1) over all of them.
    moments: Tensor
    #: In how many of them each feature (d,) was not zero.
    active: Tensor
    #: Some weights (d, K) of a recent plan, which with the reward fit decide a list's best entries.
    ranking: Tensor

    def __init__(
        self, basis: Basis, recipe: Recipe, constants: LSVIConstants, memory_count: int
    ) -> None:
        # The store's extra column, `guessed`, marks a next state that came without a list.
        super().__init__(basis, recipe.agent, constants, "guessed")
        backups = min(recipe.horizon, recipe.agent.lookahead or recipe.horizon)
        divisor = max(memory_count, math.ceil(backups / _BACKUPS_IN_BUDGET))
        self.budget = constants.list_budget // divisor
        #: The length to which lists are truncated. It is 0 before any data, and then only falls.
        self.longest = 0
        self.count = 0
        self.rewards_repeat = True  # A predicted reward counts as a repeat, even in a new state.
        dim = self.dim
        self.register_zeros(gram=(dim, dim), moments=(dim, 1), active=(dim,), ranking=(dim, 0))

    @derived
    def scales(self) -> Tensor:
        """The factors (d, 1) that equalise features' non-zero sizes, so a typical ‖φ‖ is 1."""
        sizes = (self.gram.diag() / self.active).sqrt()
        seen = sizes > 0
        sizes = sizes.where(seen, sizes[seen].median() if seen.any() else 1.0)
        active_features = float(self.active.sum() / self.count) if seen.any() else len(sizes)
        return 1 / (sizes[:, None] * active_features**0.5)

    def successors(self) -> tuple[States, Tensor]:
        """Return the next states, with a list that was really offered for a guess where known."""
        states, index = super().successors()
        if not self.store.guessed.any():
            return states, index
        codes = [each.tobytes() for each in self.store.next_codes.cpu().numpy()]
        rows = list(zip(codes, index.tolist(), self.store.guessed.tolist(), strict=True))
        offered = {code: state for code, state, guessed in rows if state >= 0 and not guessed}
        replaced = [offered.get(code, state) if guessed else state for code, state, guessed in rows]
        return states, index.new_tensor(replaced)

    def reward_data(self, ridge: float | None) -> tuple[Dataset, Tensor]:
        """Return the normal equations of all the data, in place of its rows."""
        regression = self._coverage.with_penalty(ridge)
        rows = self.gram + (regression.penalty / self.scales[:, 0].square()).diag()
        return Rows(rows, regression.solve), self.moments

    def add(self, transitions: Transitions) -> Comparison:
        rows = transitions.rows
        rewards = transitions.rewards
        comparison = self._compare_to_span(rows)
        comparison.dropped_logs = self.store.size > self.capacity and not transitions.logged
        self._compare_rewards(rows, rewards, comparison)
        self.gram += rows.T @ rows
        self.moments += rows.T @ rewards[:, None]
        self.active += (rows != 0).sum(dim=0)
        self.count += len(rows)
        self.revise()

        self._fit_lists_to_budget(self.store.size + len(rows), transitions.actions.shape[1])
        successors = transitions.successors
        guessed = rewards.new_tensor([bool(state and state.offer is None) for state in successors])
        truncated = [
            None if state is None else State(state.code, self._truncated(state.code, state.allowed))
            for state in successors
        ]
        stored = transitions._replace(successors=truncated)
        self._average_in(self._find_or_append(stored, guessed=guessed)[0], rewards)
        if self.store.size > self.capacity and not transitions.logged:
            leverages = (self.rows @ self._coverage.inverse[0] * self.rows).sum(dim=1)
            self._thin(leverages, math.ceil(self.constants.thinning_fraction * self.capacity))
        return comparison

    @property
    def _coverage(self) -> Ridge:
        return self.cached("ridge", self.count, lambda: Ridge(self.gram, self.ridge, self.scales))

    def _probed_pairs(self) -> tuple[Tensor, Tensor]:
        store = self.store
        codes = [store.codes]
        actions = [store.actions]
        for row in range(0, store.size, store.size // _MAX_PROBED_LISTS + 1):
            if (offered := store.lists[row]) is not None:
                actions.append(offered[:: len(offered) // self.constants.probed_actions + 1])
                codes.append(store.next_codes[row].expand(len(actions[-1]), -1))
        return torch.cat(codes), torch.cat(actions)

    def _compare_rewards(self, rows: Tensor, rewards: Tensor, comparison: Comparison) -> None:
        """Record the rewards' errors. Offers seldom repeat, so only predictions reveal noise."""
        eigenvalues = self._coverage.values[0, 0]
        directions = self._coverage.directions[0]
        # This fit has no ridge, whose bias would look like noise.
        covered = eigenvalues > _EMPTY_EIGENVALUE * eigenvalues.max()
        inverse_sqrt = directions * eigenvalues.rsqrt().where(covered, 0.0)
        fit = inverse_sqrt @ (inverse_sqrt.T @ self.moments)[:, 0]
        errors = rewards - rows @ fit
        squares = (rows @ directions).square()
        in_span = squares @ (~covered).double() <= _EMPTY_EIGENVALUE * squares.sum(dim=1)
        tolerances = FLOAT32_REWARDS * (rows.abs() @ fit.abs())
        scales = (1 + (rows @ inverse_sqrt).square().sum(dim=1)).sqrt()
        comparison.record_reward_errors(errors, in_span, tolerances, scales)

    def _fit_lists_to_budget(self, count: int, width: int) -> None:
        """Lower `longest` until `count` lists of items of this width fit in the budget."""
        store = self.store
        before = self.longest
        affordable = self.budget / min(count, self.capacity) / width
        longest = max(self.constants.min_list_length, 2 ** math.floor(math.log2(affordable)))
        self.longest = min(longest, before or longest)
        if self.longest < before:
            store.replace_lists(list(map(self._truncated, store.next_codes, store.lists)))
            self._cache.pop("rows", None)

    def _truncated(self, code: Tensor, offered: Tensor | None) -> Tensor | None:
        """Keep the entries with the best z-score under any of the ranking weights."""
        if offered is None or len(offered) <= self.longest:
            return offered
        weights = torch.cat([self._coverage.solve(self.moments), self.ranking], dim=1)
        scores = self.basis.features.scorer(code[None], offered[None], True)(weights)[:, 0]
        std, mean = torch.std_mean(scores, dim=1, keepdim=True)
        z_scores = ((scores - mean) / std).nan_to_num(-math.inf).amax(dim=0)
        return offered[z_scores.topk(self.longest).indices]
