"""A plan that carries its own features, and making one."""

import copy
import dataclasses

import torch
from torch import Tensor

from torchlbc.experience.reward_noise import RewardNoise
from torchlbc.experience.ridge import Ridge
from torchlbc.learners.kernel.afterstates import Afterstates, Steps
from torchlbc.learners.kernel.probes import Probes
from torchlbc.learners.kernel.replay import Replay
from torchlbc.oracles.argmax.enumerate import Enumerate
from torchlbc.oracles.heads import HedgedHead
from torchlbc.oracles.regression.base import Dataset, LeastSquares, Rows
from torchlbc.planning.algorithm import backward_pass
from torchlbc.planning.greedy import FrozenPlan
from torchlbc.planning.memory import Basis, Memory
from torchlbc.planning.oracles import Oracles
from torchlbc.planning.strategy import Layer, Strategy
from torchlbc.settings import Recipe
from torchlbc.spaces.actions import States


class KernelPlan(FrozenPlan):
    """It was made after `steps` steps. Number 0 has no data."""

    plain = ("number", "steps", "risk_averse", "sigma", "discount", "rank")

    def __init__(self, features: Afterstates, horizon: int) -> None:
        super().__init__(horizon, features.dim)
        self.features, self.number, self.steps, self.rank = features, 0, 0, 0
        self.sigma, self.discount, self.risk_averse = 0.0, 1.0, False

    def oracles(self, recipe: Recipe, around: Tensor | None = None) -> Oracles:
        argmax = Enumerate() if self.features.actions.listable else Probes(around)
        return Oracles(recipe, argmax.attach(self.features), LeastSquares())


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
        features.fit_model(steps, generator, constants)
        if logged:
            features.keep_to_logs(steps, replay.reward_size() or 1.0, generator, constants)
        rows, weights = replay.weighted_sample(features.actions, self.number)
        steps = Steps(*(each[rows] for each in steps))
        whitening = features.lay_out(steps, generator, constants)
        penalty = constants.ridge if recipe.agent.ridge is None else max(recipe.agent.ridge, 1e-9)
        live = rows[~steps.terminal]
        next_states, self.next_actions = (
            replay.next_states(live.tolist()),
            replay.next_actions[live],
        )
        self.sample = Sample(features, whitening, steps, next_states, weights, penalty)

    def plan(self, sigma: float, sparse: bool = False) -> KernelPlan:
        """With null-space noise of σ in the rewards' units, which is optimistic if `sparse`."""
        settings, horizon, constants = self.recipe.agent, self.recipe.horizon, self.constants
        layers = min(settings.lookahead or constants.lookahead, horizon)
        discount = constants.discount if layers < horizon else 1.0
        settings = dataclasses.replace(settings, discount=min(settings.discount, discount))
        plan = KernelPlan(self.features, horizon)
        oracles = plan.oracles(dataclasses.replace(self.recipe, agent=settings), self.next_actions)
        slip = constants.slip * (self.risk_averse and not sigma)
        strategy = _SteadyNoise(sigma, constants.optimism * sigma * sparse, slip)
        exact, data = RewardNoise(0.0, self.features), [self.sample] * layers
        plan.take(backward_pass(data, oracles, strategy, exact, 0.0, self.generator))
        plan.number, plan.risk_averse, plan.sigma = self.number, self.risk_averse, sigma
        plan.steps, plan.discount, plan.rank = self.steps, settings.discount, self.sample.rank
        return plan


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
