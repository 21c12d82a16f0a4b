"""One round of fitted value iteration: new features for the data, and a plan on them."""

import copy
import dataclasses
import math

import torch
from torch import Tensor

from torchlbc.experience.reward_noise import RewardNoise
from torchlbc.experience.scales import column_std
from torchlbc.learners.kernel.afterstates import Afterstates
from torchlbc.learners.kernel.probes import Probes
from torchlbc.learners.kernel.regression import Regression, SharedNoise
from torchlbc.learners.kernel.replay import Replay
from torchlbc.learners.kernel.time_embedding import fit_time_embedding
from torchlbc.oracles.argmax.base import ArgmaxOracle
from torchlbc.oracles.argmax.enumerate import Enumerate
from torchlbc.oracles.heads import LinearHead
from torchlbc.oracles.regression.base import LeastSquares
from torchlbc.planning.algorithm import backward_pass
from torchlbc.planning.greedy import FrozenPlan
from torchlbc.planning.memory import Memory
from torchlbc.planning.oracles import Oracles
from torchlbc.settings import Recipe

# Time steps share their next states' features if their embeddings, in [−1, 1], are this close.
_SAME_EMBEDDING = 0.05


class KernelPlan(FrozenPlan):
    """The weights of each time step's Q, together with the features that they are for."""

    plain = ("number", "steps", "risk_averse", "sigma", "discount", "rank", "tests_steps")

    def __init__(self, features: Afterstates, horizon: int) -> None:
        super().__init__(horizon, features.dim)
        self.features = features
        #: The round that it was made for. Plan 0 has had no data, and plays at random.
        self.number = 0
        #: How many steps had been played when it was made.
        self.steps = 0
        self.rank = 0
        self.sigma = 0.0
        self.discount = 1.0
        self.risk_averse = False
        #: Whether to explore more, since the task depends on the time step or its rewards may.
        self.tests_steps = False

    @property
    def weights_by_step(self) -> Tensor:
        """The weights (H, d). Steps before those that the plan covers follow its first layer."""
        earlier = self.weights[:1].expand(self.horizon - len(self.weights), -1)
        return torch.cat([earlier, self.weights])


class Planner:
    """Fits new features to the replay buffer, and then makes plans on them.

    The model starts from the length scales of the `last` plan. `offline` says that the latest data
    is from logs, so that the plans must keep near those.
    """

    def __init__(self, recipe: Recipe, replay: Replay, last: KernelPlan, offline: bool) -> None:
        self.recipe = recipe
        self.replay = replay
        self.generator = generator = replay.generator(recipe.seed, 1)
        self.number = last.number + 1
        self.features = features = copy.deepcopy(last.features)
        self.constants = constants = replay.constants
        rows, weights = replay.weighted_sample(features.actions, self.number)

        # A time-dependent model can use only the transitions whose time step it can embed.
        usable = replay.within(recipe.horizon)
        features.set_time_embedding(self._time_embedding(rows[usable[rows]], last.steps))
        if not features.time_dependent:
            usable = torch.ones_like(usable)
        codes = features.at_steps(replay.codes, replay.time_steps.where(usable, 0))
        data = replay.batch()._replace(codes=codes)
        features.fit_model(data.at(usable), generator, constants)
        if offline:
            reward = replay.typical_reward() or 1.0
            features.fit_behaviour(data.at(usable), reward, generator, constants)

        weights = weights[usable[rows]]
        rows = rows[usable[rows]]
        batch = data.at(rows)
        whitening = features.fit_centres(batch, generator, constants)
        ridge = constants.ridge if recipe.agent.ridge is None else max(recipe.agent.ridge, 1e-9)
        continuing = rows[~batch.terminal]
        next_states = replay.next_states(continuing.tolist())
        self.regression = Regression(features, whitening, batch, next_states, weights, ridge)
        self.argmax: ArgmaxOracle
        if features.actions.listable:
            self.argmax = Enumerate().attach(features)
        else:
            self.argmax = Probes(features, replay.next_actions[continuing])

    def plan(
        self, sigma: float, risk_averse: bool, whole_horizon: bool, optimistic: bool = False
    ) -> KernelPlan:
        """Run the backward pass, with null-space noise of size σ in the rewards' units.

        A plan for the `whole_horizon` needs no discount of its own. A noisy plan ignores
        `risk_averse`, and gets a bonus far from the data if it is `optimistic`.
        """
        settings, horizon, constants = self.recipe.agent, self.recipe.horizon, self.constants
        layers = min(settings.lookahead or constants.lookahead, horizon)
        if self.features.time_dependent or (whole_horizon and not settings.lookahead):
            layers = horizon
        discount = settings.discount
        if layers < horizon:
            discount = min(discount, constants.discount)
        settings = dataclasses.replace(settings, discount=discount, lookahead=layers)
        recipe = dataclasses.replace(self.recipe, agent=settings)
        oracles = _Oracles(recipe, self.argmax, LeastSquares())
        bonus = constants.optimism * sigma if optimistic else 0.0
        risk_epsilon = constants.risk_epsilon if risk_averse and not sigma else 0.0
        strategy = SharedNoise(sigma, bonus, risk_epsilon)
        no_reward_noise = RewardNoise(0.0, self.features)

        plan = KernelPlan(self.features, horizon)
        data = self._layers(layers)
        plan.take(backward_pass(data, oracles, strategy, no_reward_noise, 0.0, self.generator))
        plan.number = self.number
        plan.steps = self.replay.total_steps
        plan.rank = self.regression.rank
        plan.sigma = sigma
        plan.discount = discount
        plan.risk_averse = risk_averse
        plan.tests_steps = self.features.time_dependent or self._has_unexplained_rewards()
        return plan

    def _time_embedding(self, rows: Tensor, steps_before: int) -> Tensor:
        """Return the embedding (H, c) of the time steps that some of the buffer's rows call for.

        The test for a first one is costly, so it runs only when the data has grown enough.
        """
        replay, horizon, constants = self.replay, self.recipe.horizon, self.constants
        before = int(math.log(steps_before + 1, constants.time_test_growth))
        now = int(math.log(replay.total_steps + 1, constants.time_test_growth))
        embedding = torch.zeros(horizon, 0, dtype=torch.float64)
        if self.features.time_dependent or before < now:
            embedding = fit_time_embedding(self.features, replay, rows, horizon)
        if constants.max_time_features and (limit := replay.time_limit()) < horizon:
            time_is_up = torch.where(torch.arange(horizon) < limit - 1, -1.0, 1.0)
            embedding = torch.cat([embedding, time_is_up[:, None].to(embedding)], dim=1)
        return embedding

    def _has_unexplained_rewards(self) -> bool:
        """Return whether r̂ is far off on some step that did not terminate."""
        continues = ~self.regression.batch.terminal
        rewards = self.regression.batch.rewards[continues]
        if not len(rewards) or not (std := column_std(rewards[:, None])):
            return False
        errors = (rewards - self.regression.design[continues, -1]).abs()  # r̂ is the last feature.
        return bool(errors.max() > self.constants.unexplained_reward * std)

    def _layers(self, count: int) -> list[Regression]:
        """Return each layer's regression. Layers whose next steps are embedded alike share it."""
        if not self.features.time_dependent:
            return [self.regression] * count
        embedding = self.features.time_embedding
        layers: list[Regression] = []
        in_use = embedding[0]
        for next_step in range(1, count):
            if not layers or (embedding[next_step] - in_use).abs().max() > _SAME_EMBEDDING:
                regression = self.regression.with_next_step(next_step)
                in_use = embedding[next_step]
            layers.append(regression)
        return [*layers, layers[-1]]  # No value follows the last step.


class _Oracles(Oracles):
    """Caches the next states' features of one regression only, since each step may have its own."""

    def next_values(self, data: Memory, following: LinearHead | None) -> Tensor:
        if data not in self._cache:
            self._cache.clear()
        return super().next_values(data, following)
