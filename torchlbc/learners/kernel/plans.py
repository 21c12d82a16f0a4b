"""A plan that carries its own features, and making one."""

import copy
import dataclasses
import math
from typing import Self

import torch
from torch import Tensor

from torchlbc.experience.reward_noise import RewardNoise
from torchlbc.experience.ridge import Ridge
from torchlbc.learners.kernel.afterstates import Afterstates, Steps
from torchlbc.learners.kernel.clock import fitted_clock
from torchlbc.learners.kernel.probes import Probes
from torchlbc.learners.kernel.regressor import spread_of
from torchlbc.learners.kernel.replay import Replay
from torchlbc.oracles.argmax.enumerate import Enumerate
from torchlbc.oracles.heads import HedgedHead, LinearHead
from torchlbc.oracles.regression.base import Dataset, LeastSquares, Rows
from torchlbc.planning.algorithm import backward_pass
from torchlbc.planning.greedy import FrozenPlan, Greedy
from torchlbc.planning.memory import Basis, Memory
from torchlbc.planning.oracles import Oracles
from torchlbc.planning.strategy import Layer, Strategy
from torchlbc.settings import Recipe
from torchlbc.spaces.actions import State, States

# Embeddings of time steps, which lie in [−1, 1], count as one in a backup if they are this close.
_SAME_CLOCK = 0.05


class KernelPlan(FrozenPlan):
    """It was made after `steps` steps. Number 0 has no data."""

    plain = ("number", "steps", "risk_averse", "sigma", "discount", "rank", "tests_steps")

    def __init__(self, features: Afterstates, horizon: int) -> None:
        super().__init__(horizon, features.dim)
        self.features, self.number, self.steps, self.rank = features, 0, 0, 0
        self.sigma, self.discount, self.risk_averse = 0.0, 1.0, False
        #: Whether the task depends on the time step, or has rewards that this may explain.
        self.tests_steps = False

    def oracles(self, recipe: Recipe, around: Tensor | None = None) -> Oracles:
        argmax = Enumerate() if self.features.actions.listable else Probes(around)
        return _Oracles(recipe, argmax.attach(self.features), LeastSquares())


class KernelGreedy(Greedy):
    """Follows a `KernelPlan`, whose features may take the time step."""

    features: Afterstates

    def choose(self, state: State, step: int) -> Tensor:
        return super().choose(state._replace(code=self.features.at_steps(state.code, step)), step)


class _Oracles(Oracles):
    """Keeps the next states' features of one sample only. Each step of a plan may have its own."""

    def next_values(self, data: Memory, following: LinearHead | None) -> Tensor:
        if data not in self._cache:
            self._cache.clear()
        return super().next_values(data, following)


class Sample(Memory):
    """One plan's regression, on (ψ, 1). Its weights (d, K) leave r̂'s at 0.

    `whitening` makes ψ orthonormal, so the ridge is in units of one visit. The null space is what
    the ridge governs and the data does not: I − P is softened to √(λ·(G + λI)⁻¹).
    """

    def __init__(
        self,
        features: Afterstates,
        whitening: Tensor,
        steps: Steps,
        next_states: States,
        weights: Tensor,
        penalty: float,
    ) -> None:
        super().__init__(Basis(features))
        self.steps, self.next_states = steps, next_states
        self.table = features.pair(steps.codes, steps.actions)
        self.whitening = torch.block_diag(whitening, whitening.new_tensor([[1.0], [0.0]]))
        rows = self.table @ self.whitening
        weighted = rows * weights[:, None]
        self.ridge = Ridge(weighted.T @ rows, penalty)
        self.solver = self.whitening @ self.ridge.inverse[0] @ weighted.T
        #: Weights (d, 1) worth 1 far from the data and 0 on it.
        self.unknown_part = self.whitening @ self.ridge.prior_part(self.whitening[-2, :, None])

    @property
    def rank(self) -> int:
        return self.ridge.rank(self.ridge.penalty)

    @property
    def rows(self) -> Tensor:
        return self.table

    def arriving_at(self, step: int) -> Self:
        """The same regression, with its next states at this time step. What an afterstate leads
        to does not depend on the step, so every layer can use the transitions of all steps."""
        features = self.basis.features
        assert isinstance(features, Afterstates)
        moved = copy.copy(self)
        codes = features.at_steps(self.next_states.codes, step)
        moved.next_states = self.next_states._replace(codes=codes)
        return moved

    def successors(self) -> tuple[States, Tensor]:
        live = ~self.steps.terminal
        return self.next_states, (live.cumsum(0) - 1).where(live, -1)

    def solve(self, targets: Tensor) -> Tensor:
        return self.solver @ targets

    def null_part(self, vector: Tensor) -> Tensor:
        return self.whitening @ self.ridge.spread(self.ridge.penalty**0.5 * vector[:-1])

    def reward_data(self, ridge: float | None) -> tuple[Dataset, Tensor]:
        def around_prediction(targets: Tensor) -> Tensor:
            weights = self.solver @ (targets - self.table[:, -1:])
            weights[-1] = 1
            return weights

        return Rows(self.table, around_prediction), self.steps.rewards[:, None]


class Round:
    """New features for the replay's data, on which plans can then be made.

    The model goes on from `last`'s length scales. The latest data has been `logged` by another
    policy, or played by the agent.
    """

    def __init__(
        self,
        recipe: Recipe,
        replay: Replay,
        last: KernelPlan,
        risk_averse: bool,
        generator: torch.Generator,
        logged: bool,
    ) -> None:
        self.recipe, self.risk_averse, self.generator = recipe, risk_averse, generator
        self.features = features = copy.deepcopy(last.features)
        self.constants = constants = replay.constants
        self.number, self.steps, steps = last.number + 1, replay.steps, replay.all_steps()
        rows, weights = replay.weighted_sample(features.actions, self.number)
        usable = replay.within(recipe.horizon)
        features.set_clock(self._clock(replay, rows[usable[rows]], last.steps))
        if not features.timed:
            usable = torch.ones_like(usable)
        steps = steps._replace(codes=features.at_steps(steps.codes, replay.clock.where(usable, 0)))
        fitted = Steps(*(each[usable] for each in steps))
        features.fit_model(fitted, generator, constants)
        if logged:
            features.keep_to_logs(fitted, replay.reward_size() or 1.0, generator, constants)
        rows, weights = rows[usable[rows]], weights[usable[rows]]
        steps = Steps(*(each[rows] for each in steps))
        whitening = features.lay_out(steps, generator, constants)
        penalty = constants.ridge if recipe.agent.ridge is None else max(recipe.agent.ridge, 1e-9)
        live = rows[~steps.terminal]
        next_states, self.next_actions = (
            replay.next_states(live.tolist()),
            replay.next_actions[live],
        )
        self.sample = Sample(features, whitening, steps, next_states, weights, penalty)

    def plan(self, sigma: float, far_sighted: bool, sparse: bool = False) -> KernelPlan:
        """With null-space noise of σ in the rewards' units, which is optimistic if `sparse`.

        A `far_sighted` plan covers the whole horizon, and so needs no discount of its own.
        """
        settings, horizon, constants = self.recipe.agent, self.recipe.horizon, self.constants
        layers = min(settings.lookahead or constants.lookahead, horizon)
        if self.features.timed or (far_sighted and not settings.lookahead):
            layers = horizon
        discount = constants.discount if layers < horizon else 1.0
        discount = min(settings.discount, discount)
        settings = dataclasses.replace(settings, discount=discount, lookahead=layers)
        plan = KernelPlan(self.features, horizon)
        oracles = plan.oracles(dataclasses.replace(self.recipe, agent=settings), self.next_actions)
        slip = constants.slip * (self.risk_averse and not sigma)
        strategy = _SteadyNoise(sigma, constants.optimism * sigma * sparse, slip)
        exact, data = RewardNoise(0.0, self.features), self._layers(layers)
        plan.take(backward_pass(data, oracles, strategy, exact, 0.0, self.generator))
        plan.number, plan.risk_averse, plan.sigma = self.number, self.risk_averse, sigma
        plan.steps, plan.discount, plan.rank = self.steps, settings.discount, self.sample.rank
        plan.tests_steps = self.features.timed or self._has_unexplained_rewards()
        return plan

    def _clock(self, replay: Replay, rows: Tensor, steps_before: int) -> Tensor:
        """The embedding (H, c) of the time steps that some of the replay's rows call for."""
        steps = Steps(*(each[rows] for each in replay.all_steps()))
        ended, rewards, clock = steps.terminal[:, None], steps.rewards[:, None], replay.clock[rows]
        inputs = torch.cat([steps.codes, self.features.actions.coordinates(steps.actions)], dim=1)
        outcomes = torch.cat([rewards, steps.following - steps.codes], dim=1)
        outputs = torch.cat([outcomes.where(~ended, math.nan), rewards.where(ended, math.nan)], 1)
        episodes = replay.numbers[rows] - clock
        horizon, constants = self.recipe.horizon, self.constants
        timed, found = self.features.timed, torch.zeros(horizon, 0, dtype=torch.float64)
        stages = [math.log(n + 1, constants.clock_test_growth) for n in (steps_before, self.steps)]
        if timed or int(stages[0]) < int(stages[1]):
            found = fitted_clock(
                inputs.cpu(), outputs.cpu(), clock.cpu(), episodes.cpu(), horizon, timed, constants
            )
        if constants.max_clocks and (deadline := replay.deadline()) < horizon:
            signs = torch.where(torch.arange(horizon) < deadline - 1, -1.0, 1.0)
            found = torch.cat([found, signs[:, None].to(found)], dim=1)
        return found

    def _has_unexplained_rewards(self) -> bool:
        live = ~self.sample.steps.terminal
        rewards, predicted = self.sample.steps.rewards[live], self.sample.table[live, -1]
        if not len(rewards) or not (spread := spread_of(rewards[:, None])):
            return False
        return bool((rewards - predicted).abs().max() > self.constants.unexplained_reward * spread)

    def _layers(self, count: int) -> list[Sample]:
        """The data of each layer. Steps in a row with nearly one embedding share their features."""
        clock = self.features.clock
        if not self.features.timed:
            return [self.sample] * count
        layers: list[Sample] = []
        shared = 0
        for step in range(1, count):
            if not layers or (clock[step] - clock[shared]).abs().max() > _SAME_CLOCK:
                sample, shared = self.sample.arriving_at(step), step
            layers.append(sample)
        return [*layers, layers[-1]]  # No value follows the last step.


class _SteadyNoise(Strategy[Sample]):
    """θ̄_h = θ̂_h + σ·(I − P)z, with one z for all layers, and an optimism `bonus` for the unknown.

    Smooth features leave only the data's very edge in the null space. Draws that differed from step
    to step would cancel on the way there. With a `slip`, the unknown is as bad as the worst target.
    """

    def __init__(self, sigma: float, bonus: float, slip: float) -> None:
        super().__init__()
        self.sigma, self.bonus, self.slip, self.margin = sigma, bonus, slip, 0.0
        self.noise: Tensor | None = None

    def perturb(self, fitted: Tensor, layer: Layer[Sample]) -> Tensor:
        sample = layer.memory
        if self.noise is None:
            self.noise = self.sigma * sample.null_part(layer.normal())
            added = self.noise + self.bonus * sample.unknown_part
            self.margin = float((sample.rows @ added).abs().max())
            self.lowest_reward = min(float(sample.steps.rewards.min()), 0.0)
        assert layer.targets is not None
        targets = sample.steps.rewards + layer.targets[:, 0]
        self.lowest, self.highest = map(float, targets.aminmax())
        usual = self.lowest if self.slip else float(layer.targets.mean())
        prior = self.highest + self.bonus if self.sigma else usual
        return fitted + prior * sample.unknown_part + self.noise

    def head(self, weights: Tensor, layer: Layer[Sample]) -> HedgedHead:
        limits = (self.lowest + self.lowest_reward - self.margin, self.highest + self.margin)
        return HedgedHead(weights, limits, self.slip)
