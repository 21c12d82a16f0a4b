"""Putting an agent together from a recipe."""

import math
import warnings

from torchlbc.agents.agent import Agent
from torchlbc.agents.baselines import EpsilonGreedy, OptimisticLSVI, RandomisedLSVI, RMax
from torchlbc.agents.feature_space import linear_oracle, plain_scale, whiten
from torchlbc.agents.inexact import Clipped, InexactNoise
from torchlbc.agents.null_space import ScheduledNoise, TieredNoise, TieredTableNoise
from torchlbc.agents.planner import Planner
from torchlbc.agents.resolution import ARGMAX_ORACLES, require_room, resolved
from torchlbc.agents.rewards import RewardNoise
from torchlbc.agents.strategy import Strategy
from torchlbc.agents.theorem import TheoremSchedule, theorem_schedule
from torchlbc.errors import AssumptionWarning, InputError
from torchlbc.features.base import FeatureMap
from torchlbc.features.quadratic import Quadratic
from torchlbc.features.smooth import is_smooth
from torchlbc.features.tabular import Tabular
from torchlbc.features.whitening import Basis, Whitening
from torchlbc.memory.anchors import AnchorMemory
from torchlbc.memory.base import Memory
from torchlbc.memory.replay import ReplayMemory
from torchlbc.memory.table import TableMemory
from torchlbc.oracles.linear import TransformedOracle
from torchlbc.oracles.regression.base import RegressionOracle
from torchlbc.oracles.regression.constrained import ConstrainedRegression
from torchlbc.oracles.regression.least_squares import LeastSquares
from torchlbc.oracles.regression.random_walk import RandomWalkRegression
from torchlbc.settings import Recipe

# In LQR every draw of reward noise moves the input and costs regret, while the large inputs of the
# first episodes have already measured the cost well.
_QUADRATIC_NOISE_SHARE = 0.25
# Past the first, rounding in dense features buries a reward of 1; past the second, sums overflow.
_LOG10_PRECISE, _LOG10_FINITE = 13, 300
_REPLAY_SIGMA = 10.0


def assemble(recipe: Recipe, features: FeatureMap, whitening: Whitening | None = None) -> Agent:
    """A new agent. A stored `whitening` saves computing the design again."""
    recipe = resolved(recipe, features)
    require_room(recipe, features)
    settings = recipe.agent
    if whitening is None and not isinstance(features, Tabular):
        exact = settings.memory == "exact"
        whitening = whiten(features, settings.design_tolerance) if exact else plain_scale(features)
    basis = Basis(features, whitening)
    given = settings.reward_noise
    if settings.kind != "null_space":
        given = 0.0
    elif given == "theorem":
        given = _schedule(recipe, basis).reward_sigma
    doubtful = features.actions.finite and not features.complete
    share = _QUADRATIC_NOISE_SHARE if isinstance(features, Quadratic) else 1.0
    rewards = RewardNoise(None if given == "auto" else given, doubtful, share)
    layers = 1 if settings.share_layers else recipe.horizon
    memories = [_memory(recipe, basis) for _ in range(layers)]
    strategy = _strategy(recipe, basis)
    if settings.kind != "null_space" and settings.clip and is_smooth(features):
        strategy = Clipped(strategy, 0.0 if settings.kind == "epsilon_greedy" else _REPLAY_SIGMA)
    return Agent(recipe, basis, memories, _planner(recipe, basis), strategy, rewards)


def _memory(recipe: Recipe, basis: Basis) -> Memory:
    settings = recipe.agent
    assert settings.ridge is not None and settings.null_threshold is not None
    if isinstance(basis.features, Tabular):
        ridge = 0.0 if settings.kind in ("null_space", "rmax") else settings.ridge
        certain = settings.kind == "null_space" and settings.reward_noise in ("auto", 0)
        return TableMemory(basis, ridge, recipe.horizon if certain and settings.share_layers else 0)
    if settings.memory == "exact":
        return AnchorMemory(basis, noisy_rewards=settings.reward_noise != 0)
    return ReplayMemory(basis, settings.capacity, settings.ridge, settings.null_threshold)


def _planner(recipe: Recipe, basis: Basis) -> Planner:
    options, features = recipe.argmax, basis.features
    arguments = {
        "enumerate": (options.chunk_size,),
        "gradient": (options.starts, options.refined, options.steps),
    }
    argmax = ARGMAX_ORACLES[options.kind](features, *arguments.get(options.kind, ()))
    if recipe.regression.kind == "least_squares":
        lookahead, discount = recipe.agent.lookahead, recipe.agent.discount
        return Planner(argmax, LeastSquares(), lookahead=lookahead, discount=discount)
    assert basis.whitening is not None
    linear = TransformedOracle(linear_oracle(features), basis.whitening.matrix)
    regression: RegressionOracle
    if recipe.regression.kind == "constrained":
        regression = ConstrainedRegression(linear)
    else:
        regression = RandomWalkRegression(linear, recipe.regression.tolerance)
    return Planner(
        argmax, regression, linear, recipe.agent.reward_bound, discount=recipe.agent.discount
    )


def _strategy(recipe: Recipe, basis: Basis) -> Strategy:
    settings, horizon = recipe.agent, recipe.horizon
    match settings.kind, settings.noise:
        case "rlsvi", _:
            return RandomisedLSVI(settings.sigma, settings.clip)
        case "lsvi_ucb", _:
            return OptimisticLSVI(settings.bonus, settings.clip)
        case "epsilon_greedy", _:
            return EpsilonGreedy(settings.epsilon)
        case "rmax", _:
            return RMax(settings.known_after)
        case _, "tiered":
            return TieredTableNoise() if isinstance(basis.features, Tabular) else TieredNoise()
        case _, "theorem":
            schedule = _schedule(recipe, basis)
            _check_scale("The theorem's σ_1", schedule.log10_sigmas[0], basis)
            sigmas = [10**each for each in schedule.log10_sigmas]
            return ScheduledNoise(sigmas, False, [10**each for each in schedule.log10_bounds])
    growth = 1.0
    if settings.noise == "geometric":
        growth = settings.growth or min(10.0, 1e4 ** (1 / horizon))
        _check_scale("σ_1 / σ_H of geometric noise", (horizon - 1) * math.log10(growth), basis)
    last = settings.sigma
    if last is None:
        last = horizon if settings.memory == "exact" else _REPLAY_SIGMA
    sigmas = [last * growth ** (horizon - 1 - step) for step in range(horizon)]
    if settings.memory == "replay":
        return InexactNoise(sigmas, settings.sigma is None, settings.clip)
    return ScheduledNoise(sigmas, relative=settings.sigma is None)


def _schedule(recipe: Recipe, basis: Basis) -> TheoremSchedule:
    features, settings = basis.features, recipe.agent
    if isinstance(features, Tabular) and features.observation_space.shape == ():
        dim = support = features.full_dim
    elif basis.whitening is not None and basis.whitening.support:
        dim, support = basis.whitening.reachable, basis.whitening.support
    else:
        raise InputError(
            "The theorem's parameters need d and a D-optimal design, so Discrete observations or "
            "dense features with agent.memory=exact. Use those, or agent=null_space."
        )
    return theorem_schedule(
        dim=dim,
        horizon=recipe.horizon,
        support=support,
        episodes=settings.planned_episodes,
        loss_gap=settings.loss_gap,
        violation=settings.violation,
        bellman_error=settings.bellman_error,
        gamma=settings.gamma,
    )


def _check_scale(what: str, log10_size: float, basis: Basis) -> None:
    figure = f"{what} is {10 ** (log10_size % 1):.1f}e{math.floor(log10_size)}"
    remedy = "Use agent.noise=tiered, the exact limit of large noise, which float64 can carry."
    if log10_size > _LOG10_FINITE:
        raise InputError(f"{figure}, which overflows float64. {remedy}")
    # A table copies its values and adds no noise to known ones, so it loses nothing to rounding.
    if log10_size > _LOG10_PRECISE and not isinstance(basis.features, Tabular):
        message = f"{figure}, so its rounding error in float64 buries the rewards. {remedy}"
        warnings.warn(message, AssumptionWarning, stacklevel=5)
