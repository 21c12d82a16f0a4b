"""Least-squares value iteration with null-space noise, on one block of the data at a time."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.experience.columns import Steps, notable_episodes, stack_steps
from torchlbc.experience.rollout import Episode, Policy
from torchlbc.features.base import FeatureMap
from torchlbc.features.embeddings.action_linear import Product
from torchlbc.features.embeddings.catalogue import add_items
from torchlbc.learners.base import Diagnostics, Learner
from torchlbc.learners.lsvi import options
from torchlbc.learners.lsvi.dual.memory import DualMemory
from torchlbc.learners.lsvi.dual.prior import Prior
from torchlbc.learners.lsvi.dual.solver import Block
from torchlbc.learners.lsvi.learner import LSVI
from torchlbc.learners.lsvi.policy import greedy_policy
from torchlbc.oracles.heads import LinearHead
from torchlbc.planning.basis import Basis
from torchlbc.planning.greedy import FrozenPlan, Greedy
from torchlbc.planning.oracles import Oracles
from torchlbc.policies.base import DeployedPolicy
from torchlbc.settings import Recipe
from torchlbc.spaces.actions import State
from torchlbc.support.machine import require_memory

#: Either side's embedding may have this many entries, since the prior keeps its covariance.
MAX_WIDTH = 8192
# Blocks stay well conditioned in float64 with any ridge of at least this.
_MIN_RIDGE = 1e-9
# While the data is small, a block is solved whenever it has grown by this fraction.
_UPDATE_GROWTH = 1 / 32
# New rows that are more than this fraction of all the data, as a log may be, start a refit.
_REFIT_FRACTION = 1 / 4


class Explorer(Policy):
    """Acts greedily on a Q-function for each step, which is computed only once it is needed."""

    def __init__(self, head_at: Callable[[int], LinearHead], oracles: Oracles) -> None:
        self.head_at = head_at
        self.oracles = oracles

    def __getitem__(self, step: int) -> LinearHead:
        """Stand in for a list of heads, of which `ArgmaxOracle.review` reads only a few."""
        return self.head_at(step)

    def choose(self, state: State, step: int) -> Tensor:
        return self.oracles.greedy(self.head_at(step), state)[0]


class DualLSVI(LSVI):
    """`lsvi` with `agent.memory=dual`, which keeps K regressions on the same rows.

    A *layer* is the Q of one time step, or of all steps if it is `stationary`. A *column* indexes
    the `matrices`. The deployed Q's layers come first. With noise and a horizon above 1, those of
    the Q that explores follow, whose backups see the noise. The last columns are the noise's draws.
    """

    plain = ("fitted_rows", "refit_rows", "refit_std", "reward_sums", "limits", "max_choices")
    features: Product
    #: The weights Θ (K, p, m) of each regression.
    matrices: Tensor

    def resolved(self, recipe: Recipe, features: FeatureMap) -> Recipe:
        as_replay = replace(recipe, agent=replace(recipe.agent, memory="replay"))
        argmax = super().resolved(as_replay, features).argmax
        return replace(recipe, agent=replace(recipe.agent, noise="flat"), argmax=argmax)

    def reads(self) -> set[str]:
        return super().reads() | {"agent.ridge"}

    def attach(self, recipe: Recipe, features: FeatureMap, state: dict[str, Any]) -> Self:
        assert isinstance(features, Product)
        if (width := max(features.state_dim, features.action_dim) - 1) > MAX_WIDTH:
            raise InputError(
                f"An observation or an action has {width:,} entries here, and an embedding may "
                f"have {MAX_WIDTH:,}. Embed it with features.encoder, or name other features."
            )
        return Learner.attach(self, recipe, features, state)

    def setup(self) -> None:
        features = self.features
        constants = self.constants
        settings = self.recipe.agent
        horizon = self.recipe.horizon
        self.oracles = options.oracles_for(self.recipe, Basis(features))
        self.layer_count = horizon if horizon <= constants.max_layers else 1
        #: Whether one Q stands for every step, and so is backed up from itself.
        self.stationary = self.layer_count < horizon
        self.discount = settings.discount
        if self.stationary and self.discount == 1:
            self.discount = 1 - 1 / max(1.0, constants.effective_horizon * horizon)
        self.draws = 0 if settings.sigma == 0 else constants.noise_draws
        #: How many of the `matrices` are Q-functions.
        self.q_count = self.layer_count * (2 if self.draws and horizon > 1 else 1)
        columns = self.q_count + self.draws
        remedy = "Reduce the embeddings with features.projection."
        require_memory(4 * columns * features.dim, f"An agent with d = {features.dim}", remedy)
        self.register_zeros(matrices=(columns, features.state_dim, features.action_dim))
        self.prior = Prior(features, constants, horizon)
        self.memory = DualMemory(features, columns, constants)
        # Before there is any data, the policy is nearest-neighbour search.
        ones = self.matrices.new_ones(self.q_count, len(self.prior.matches))
        self.prior.add_similarities(self.matrices[: self.q_count], ones)
        #: How many rows have been in a block.
        self.fitted_rows = 0
        #: How many rows there were at the last refit.
        self.refit_rows = 0
        #: The rewards' standard deviation at the last refit.
        self.refit_std = 0.0
        #: The first reward, and the sums of all rewards' differences from it and of their squares.
        self.reward_sums = [0.0, 0.0, 0.0]
        #: The lowest and the highest target so far, to which the values of next states are clipped.
        self.limits = [0.0, 0.0]
        #: The most actions that any state has allowed.
        self.max_choices = 1

    # Acting.

    def explorer(self, seed: int, episodes: int) -> Policy:  # type: ignore[override]
        def head_at(step: int) -> LinearHead:
            column = self.q_count - self.layer_count + (0 if self.stationary else step)
            # Each step has noise of its own, as in the paper. Otherwise an action that leaves the
            # state as it was would be repeated until the episode ends.
            return self._perturbed(column, np.random.default_rng([seed, step]))

        return Explorer(head_at, self.oracles)

    def _perturbed(self, column: int, generator: np.random.Generator) -> LinearHead:
        """Return one of the Q-functions plus a random combination of the draws."""
        weights = self.matrices.flatten(1)
        mixture = weights.new_tensor(generator.standard_normal(self.draws) * self._noise_scale)
        return LinearHead(torch.addmv(weights[column], weights[self.q_count :].T, mixture)[:, None])

    @property
    def _noise_scale(self) -> float:
        """The factor on each draw. Like the prior, the draws are in units of the targets' noise."""
        sigma = self.recipe.agent.sigma
        if sigma is None:
            # The maximum of A noisy values lies far above their mean, so the noise falls with A.
            scale = self.prior.noise_std / max(1.0, math.log(self.max_choices))
        else:
            scale = sigma * math.sqrt(self.prior.ridge)
        return scale / math.sqrt(max(1, self.draws))

    def greedy(self, episodes: int) -> Greedy:
        plan = FrozenPlan(self.recipe.horizon, 0)
        plan.weights = self.matrices[: self.layer_count].flatten(1).clone()
        argmax = self.oracles.argmax.for_deployment()
        return Greedy(plan, Oracles(self.recipe, argmax, self.oracles.regression))

    def deployed(self, episodes: int) -> DeployedPolicy:
        policy = greedy_policy(self.greedy(episodes), [], self.recipe.argmax.kind)
        return policy.declare(step=self.layer_count > 1)

    def add_items(self, embeddings: Any) -> range:
        return add_items(self.features, embeddings)

    def unknown_steps(self, episode: Episode) -> int:
        return 0

    @property
    def rank(self) -> int:
        """An upper bound on the rank, which is exact if the embeddings are in general position."""
        return min(len(self.memory), self.span_bound)

    @property
    def span_bound(self) -> int:
        return self.features.dim

    # Learning.

    def commit(self, episode: Episode, explorer: Policy | None) -> Diagnostics:
        if isinstance(explorer, Explorer):
            heads: Any = explorer
            self.oracles.argmax.review(list(filter(None, episode.states[:-1])), heads)
        self._store_episodes([episode])
        due = min(self.constants.new_rows_per_block, _UPDATE_GROWTH * self.fitted_rows)
        if explorer is not None and len(self.memory) - self.fitted_rows >= due:
            self._update()
        return Diagnostics()

    def commit_batch(self, episodes: Sequence[Episode]) -> Iterator[Diagnostics]:
        successors = self._store_episodes(episodes).successors if episodes else []
        lists = (state.allowed for state in successors if state and state.allowed is not None)
        if self.recipe.horizon > 1 and any(len(each) > self.memory.list_length for each in lists):
            # Those lists were cut by weights that had not seen this log, so fit it and cut again.
            self._update()
            self.memory.add_next_states(successors, self.matrices[0])
            self._refit(np.random.default_rng([self.recipe.seed, len(self.memory)]))
        return itertools.repeat(Diagnostics(), len(episodes))

    def finish_batch(self) -> None:
        if len(self.memory) > self.fitted_rows:
            self._update()

    def _store_episodes(self, episodes: Sequence[Episode]) -> Steps:
        every = self.features.actions.mask_size
        for episode in notable_episodes(episodes).values():
            for state in filter(None, episode.states[:-1]):
                choices = every if state.allowed is None else len(state.allowed)
                self.max_choices = max(self.max_choices, choices)
        steps = stack_steps(episodes, self.features)
        self.memory.add(steps)
        if self.recipe.horizon > 1:
            self.memory.add_next_states(steps.successors, self.matrices[0])
        return steps

    def _add_targets(self, rows: np.ndarray, generator: np.random.Generator) -> None:
        """Give the newest rows, which are whole episodes, their returns as their first targets."""
        memory = self.memory
        rewards = memory.rewards[rows].numpy()
        self._add_to_reward_sums(rewards)

        # Each layer's return is over as many steps as that layer has left.
        returns = np.repeat(rewards[:, None], self.layer_count, axis=1)
        continues = memory.continues[rows].numpy()
        for row in np.flatnonzero(continues)[::-1]:
            if self.stationary:
                returns[row] += self.discount * returns[row + 1]
            else:
                returns[row, :-1] += self.discount * returns[row + 1, 1:]
        self._widen_limits(returns)
        reward_noise = generator.standard_normal((len(rows), self.draws))
        targets = np.hstack([np.tile(returns, self.q_count // self.layer_count), reward_noise])
        memory.targets.append(torch.from_numpy(targets))
        memory.coefficients.append(torch.zeros(targets.shape))

        # The prior is estimated from one random row of each episode.
        ends = np.flatnonzero(continues == 0)
        sampled = ends - generator.integers(np.diff(ends, prepend=-1))
        sampled_returns = np.column_stack([rows[sampled], returns[sampled, 0]])
        memory.sampled_returns.append(torch.from_numpy(sampled_returns))

    def _add_to_reward_sums(self, rewards: np.ndarray) -> None:
        _, total, squares = self.reward_sums
        first = float(self.memory.rewards[np.arange(1)])
        differences = rewards - first
        self.reward_sums = [first, total + differences.sum(), squares + differences @ differences]

    def _widen_limits(self, targets: np.ndarray | Tensor) -> None:
        lowest, highest = self.limits
        self.limits = [min(lowest, float(targets.min())), max(highest, float(targets.max()))]

    @property
    def _reward_std(self) -> float:
        _, total, squares = self.reward_sums
        count = len(self.memory)
        return math.sqrt(max(0.0, squares / count - (total / count) ** 2))

    def _update(self) -> None:
        """Solve blocks with the new rows, or refit if the data has outgrown the prior."""
        constants = self.constants
        count = len(self.memory)
        new = np.arange(self.fitted_rows, count)
        generator = np.random.default_rng([self.recipe.seed, count])
        self._add_targets(new, generator)
        rows_have_doubled = 2 * self.refit_rows <= count <= constants.max_rows_for_refits
        spread_has_doubled = self._reward_std > 2 * self.refit_std
        many_are_new = len(new) > _REFIT_FRACTION * count
        if rows_have_doubled or spread_has_doubled or many_are_new:
            self._refit(generator)
        else:
            if count > constants.max_rows_for_refits:
                # Every row shares the similarities' weights, and their prior is wide. A run of like
                # states would drag them along, with no refit to undo it, so they are held fixed.
                self.prior.similarity_variances.zero_()
            for rows in np.array_split(new, max(1, len(new) // constants.new_rows_per_block)):
                older_count = int(rows[0])
                size = min(older_count, max(0, constants.block_size - len(rows)))
                replayed = generator.choice(older_count, size, replace=False)
                self._solve(np.concatenate([replayed, rows]), generator, back_up=True)
        self.fitted_rows = count

    def _refit(self, generator: np.random.Generator) -> None:
        """Estimate the prior, make new draws from it, and fit all rows from the start."""
        constants = self.constants
        memory = self.memory
        count = len(memory)
        self.refit_rows = count
        self.refit_std = self._reward_std
        means, state_root, item_root = self._estimate_prior(generator)
        q_functions, draws = self.matrices.tensor_split([self.q_count])
        self.prior.add_similarities(q_functions.zero_(), means.expand(self.q_count, -1))
        normal = draws.new_tensor(generator.standard_normal(draws.shape))
        draws[:] = state_root @ normal @ item_root.T  # The similarities get no draw of their own.
        every = np.arange(count)
        memory.coefficients[every] = torch.zeros(())

        blocks = math.ceil(count / constants.block_size)
        for sweep in range(constants.max_sweeps):
            batches = np.array_split(generator.permutation(count), blocks)
            # The first sweep restores the Q-functions from their stored targets.
            change = math.hypot(*(self._solve(rows, generator, sweep > 0) for rows in batches))
            if change <= constants.sweep_tolerance * memory.coefficients[every][:, 0].norm():
                break

    def _estimate_prior(self, generator: np.random.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """Fit the prior to observed returns, one from each of some episodes.

        An episode's rows share their luck, and backed-up targets share the fit's own errors. Either
        would pass for signal, and leave the ridge far too small.
        """
        memory = self.memory
        features = self.features
        size = self.constants.prior_sample_size
        states, catalogue = memory.pairs(generator.permutation(len(memory))[:size]).by_row()
        if not features.embeds_offers:
            catalogue = features.embed_actions(features.sample_actions(size))
        episodes = generator.permutation(len(memory.sampled_returns))[:size]
        rows, returns = memory.sampled_returns[episodes].T
        scale = max(float(returns.std(correction=0)), self.refit_std)
        ridge = self.recipe.agent.ridge
        return self.prior.estimate(
            (states, catalogue),
            memory.pairs(rows.long().numpy()).by_row(),
            returns.to(features.device),
            scale or abs(self.reward_sums[0]) or 1.0,
            None if ridge is None else max(ridge, _MIN_RIDGE),
        )

    def _solve(self, rows: np.ndarray, generator: np.random.Generator, back_up: bool) -> float:
        """Fit every column on one block, and return the norm of the first column's change in α.

        With `back_up`, the Q-functions get new Bellman targets first, from the last layer back.
        """
        memory = self.memory
        matrices = self.matrices
        block = Block(memory.pairs(rows), self.prior)
        targets = memory.targets[rows].to(matrices.device)
        coefficients = memory.coefficients[rows].to(matrices.device)
        before = coefficients[:, 0].clone()
        # A draw that is fitted to zeros is (I − P)ξ. Random targets add the reward noise σ_R²·Σ⁻¹.
        noiseless = self.recipe.agent.reward_noise == 0 or self.refit_std == 0

        def fit(columns: slice) -> None:
            fitted_to = targets.clone()
            if noiseless:
                fitted_to[:, self.q_count :] = 0
            alphas = coefficients[:, columns]  # This view updates `coefficients` in place.
            alphas += block.step(matrices[columns], alphas, fitted_to[:, columns])

        if back_up and self.recipe.horizon > 1:
            fit(slice(self.q_count, None))
            prepare = self.oracles.argmax.prepare
            successors = [(at, prepare(states)) for at, states in memory.successors(rows)]
            for column in reversed(range(self.q_count)):
                if self.stationary or (column + 1) % self.layer_count:  # Another layer follows.
                    for positions, prepared in successors:
                        backups = self._backups(rows[positions], prepared, column, generator)
                        targets[positions, column] = backups
                fit(slice(column, column + 1))
            self._widen_limits(targets[:, : self.layer_count])
            memory.targets[rows] = targets
        else:
            fit(slice(None))
        memory.coefficients[rows] = coefficients
        return float((coefficients[:, 0] - before).norm())

    def _backups(
        self, rows: np.ndarray, next_states: Any, column: int, generator: np.random.Generator
    ) -> Tensor:
        """Return some rows' Bellman targets (b,) for one Q-function, given prepared next states."""
        memory = self.memory
        device = self.matrices.device
        next_column = column if self.stationary else column + 1
        lowest, highest = self.limits
        if column < self.layer_count:
            head = LinearHead(self.matrices[next_column].reshape(-1, 1))
        else:
            # Noise in the backups carries the value of what is untried to the steps before it.
            head = self._perturbed(next_column, generator)
            highest += self._noise_scale * math.sqrt(self.draws / self.prior.ridge)
        values = self.oracles.argmax.backup(next_states, head)[:, 0]
        if self.stationary:
            # This is Q*(λ). The next row's dual coefficient is its residual, so the target takes in
            # what the fit misses later in the episode. An exact fit leaves the one-step backup.
            residuals = memory.coefficients[(rows + 1) % len(memory)][:, column]
            traces = self.constants.trace_decay * memory.continues[rows]
            values = values + (traces * residuals).to(device)
        return memory.rewards[rows].to(device) + self.discount * values.clamp(lowest, highest)
