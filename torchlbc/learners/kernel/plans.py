"""The choices of a plan that no one setting gets right on every task."""

import copy
import dataclasses
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlbc.experience.reward_noise import RewardNoise
from torchlbc.experience.store import priority_sample
from torchlbc.learners.kernel.afterstates import Afterstates, Steps
from torchlbc.learners.kernel.probes import Probes
from torchlbc.learners.kernel.sample import Sample
from torchlbc.learners.kernel.store import Store
from torchlbc.oracles.argmax.base import ArgmaxOracle
from torchlbc.oracles.argmax.enumerate import Enumerate
from torchlbc.oracles.heads import HedgedHead
from torchlbc.oracles.regression.base import LeastSquares
from torchlbc.planning.algorithm import backward_pass
from torchlbc.planning.memory import empty
from torchlbc.planning.oracles import Oracles
from torchlbc.planning.strategy import Layer, Strategy
from torchlbc.settings import Recipe
from torchlbc.support.stateful import Stateful


@dataclass(frozen=True)
class Manner:
    #: Whether distances between states are stretched by the data and by an earlier value function.
    stretched: bool = False
    #: Whether values allow for slips, and take the unknown for as bad as the worst target.
    careful: bool = False
    #: Whether to discount more, so that errors of the fit compound over fewer backups.
    hasty: bool = False
    #: Whether the bumps are twice as wide.
    broad: bool = False

    def variation(self, number: int, can_fail: bool) -> "Manner":
        """Each choice reversed in turn, with turns that change none. Care needs a way to fail."""
        turns = ["careful", None, "stretched", None, "hasty", "careful", "broad", None]
        turns = [each for each in turns if can_fail or each != "careful"]
        name = turns[number % len(turns)]
        return replace(self, **{name: not getattr(self, name)}) if name else self


# A plan regresses on at most so many steps, and scores at most so many pairs in a backup.
_MOST_ROWS, _MOST_PAIRS = 2500, 40_000
_SLOPED_STATES = 400
_RIDGE, _LOOKAHEAD, _WIDTH, _SLIP = 0.01, 150, 2.0, 0.5
# The noise's mean while searching, in units of σ. Without one, half the data's edge would repel.
_HOPE = 100.0
# Discounts of a plan that looks ahead less far than the horizon, and of a hasty one.
_PATIENT, _HASTY = 0.99, 0.975


class FrozenPlan(Stateful):
    """Q_h = ⟨weights[h], φ⟩ (K, d) for the last K steps. Earlier steps follow the first of them.

    `norms` (K, 2) are log10 ‖θ̂_h‖ and log10 ‖θ̄_h‖. It was made after so many `steps`; plan
    number 0 has no data.
    """

    plain = ("number", "steps", "choices", "sigma", "discount", "rank")
    weights: Tensor
    norms: Tensor

    def __init__(self, features: Afterstates) -> None:
        super().__init__()
        self.features = features
        self.number = self.steps = self.rank = 0
        self.choices, self.sigma, self.discount = dataclasses.asdict(Manner()), 0.0, 1.0
        self.register_buffer("weights", empty(1, features.dim).to(features.device))
        self.register_buffer("norms", self.weights.new_full((1, 2), -torch.inf))

    @property
    def manner(self) -> Manner:
        return Manner(**self.choices)

    def layer(self, steps_left: int) -> int:
        return max(0, len(self.weights) - steps_left)

    def argmax(self, around: Tensor | None = None) -> ArgmaxOracle:
        features = self.features
        return Enumerate(features) if features.actions.finite else Probes(features, around)


class Planning:
    """New features for the store's data, on which plans can then be made.

    The predictions go on from `last`'s length scales, and `shape` lends its value function.
    """

    def __init__(
        self,
        recipe: Recipe,
        store: Store,
        last: FrozenPlan,
        shape: FrozenPlan | None,
        manner: Manner,
        generator: torch.Generator,
    ) -> None:
        self.recipe, self.manner, self.generator = recipe, manner, generator
        self.features = features = copy.deepcopy(last.features)
        self.number, self.steps, steps = last.number + 1, store.steps, store.all_steps()
        features.predict_from(steps, generator)
        rows, weights = _rows(store, features, self.number)
        steps, allowed = Steps(*(each[rows] for each in steps)), store.next_states.allowed[rows]
        states = steps.codes[:: len(rows) // _SLOPED_STATES + 1]
        slopes = None
        if manner.stretched and shape is not None:
            slopes = shape.features.slopes(states, shape.weights[0])
        whitening = features.lay_out(steps, _WIDTH * (1 + manner.broad), slopes, generator)
        ridge = _RIDGE if recipe.agent.ridge is None else max(recipe.agent.ridge, 1e-9)
        masks = allowed if allowed.shape[1] else None
        self.sample = Sample(features, whitening, steps, masks, weights, ridge)
        self.replies = store.replies[rows][~steps.terminal]

    def plan(self, sigma: float, searching: bool = False) -> FrozenPlan:
        """With null-space noise of σ, in the rewards' units."""
        settings, horizon, sample = self.recipe.agent, self.recipe.horizon, self.sample
        layers, plan = min(settings.lookahead or _LOOKAHEAD, horizon), FrozenPlan(self.features)
        discount = _HASTY if self.manner.hasty else _PATIENT if layers < horizon else 1.0
        settings = dataclasses.replace(settings, discount=min(settings.discount, discount))
        recipe = dataclasses.replace(self.recipe, agent=settings)
        oracles = Oracles(recipe, plan.argmax(self.replies), LeastSquares())
        strategy = _SteadyNoise(sigma, _HOPE * sigma * searching, self.manner.careful and not sigma)
        exact = RewardNoise(0.0, self.features)
        made = backward_pass([sample] * layers, oracles, strategy, exact, 0.0, self.generator)
        plan.weights = torch.stack([head.weights[:, 0] for head in made.heads])
        both = [torch.cat(each, dim=1).norm(dim=0) for each in (made.fitted, made.perturbed)]
        plan.norms = torch.stack(both, dim=1).log10()
        plan.number, plan.choices, plan.sigma = self.number, dataclasses.asdict(self.manner), sigma
        plan.steps, plan.discount, plan.rank = self.steps, settings.discount, sample.rank
        return plan


class _SteadyNoise(Strategy[Sample]):
    """θ̄_h = θ̂_h + σ·(I − P)z, with one z for all layers, whose mean favours the unknown.

    Smooth features leave only the data's very edge in the null space. Draws that differed from step
    to step would cancel on the way there.
    """

    def __init__(self, sigma: float, hope: float, careful: bool) -> None:
        super().__init__()
        self.sigma, self.hope, self.careful, self.room = sigma, hope, careful, 0.0
        self.noise: Tensor | None = None

    def perturb(self, fitted: Tensor, layer: Layer[Sample]) -> Tensor:
        sample = layer.memory
        if self.noise is None:
            self.noise = self.sigma * sample.null_part(layer.normal())
            hope = self.hope * sample.ignorance
            self.room = float((sample.rows @ (self.noise + hope)).abs().max())
            self.lowest_reward = min(float(sample.steps.rewards.min()), 0.0)
        assert layer.targets is not None
        targets = sample.steps.rewards + layer.targets[:, 0]
        self.lowest, self.highest = map(float, targets.aminmax())
        usual = self.lowest if self.careful else float(layer.targets.mean())
        centre = self.highest + self.hope if self.sigma else usual
        return fitted + centre * sample.ignorance + self.noise

    def head(self, weights: Tensor, layer: Layer[Sample]) -> HedgedHead:
        limits = (self.lowest + self.lowest_reward - self.room, self.highest + self.room)
        return HedgedHead(weights, limits, _SLIP * self.careful)


def _rows(store: Store, features: Afterstates, seed: int) -> tuple[Tensor, Tensor]:
    """The indices of the steps to regress on, and their weights."""
    weights, actions = store.weights(), features.actions
    most = min(_MOST_ROWS, _MOST_PAIRS // (actions.count or 1 + 2 * len(actions.low)))
    if len(weights) <= most:
        return torch.arange(len(weights), device=weights.device), weights
    rows, factors = priority_sample(store.rarity * weights, most, seed)
    weights = weights[rows] * factors
    return rows, weights / weights.mean()
