"""Algorithm 1 and the baselines on a table."""

from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.lsvi import table_strategies as strategies
from torchlbc.learners.lsvi.baselines import RandomisedLSVI
from torchlbc.learners.lsvi.learner import ValueIteration
from torchlbc.learners.lsvi.noise import scheduled_noise
from torchlbc.learners.lsvi.table import TabularMemory
from torchlbc.planning.memory import Basis
from torchlbc.planning.oracles import Oracles
from torchlbc.planning.strategy import Strategy
from torchlbc.settings import Recipe


class TabularLearner(ValueIteration):
    def __init__(self, recipe: Recipe, features: Tabular, oracles: Oracles) -> None:
        settings = recipe.agent
        ridge = 0.0 if settings.kind in ("null_space", "rmax") else settings.ridge or 0.0
        certain = settings.kind == "null_space" and settings.reward_noise in ("auto", 0)
        timed = recipe.horizon if certain and settings.share_layers else 0
        memories = [TabularMemory(features, ridge, timed) for _ in range(recipe.layers)]
        super().__init__(recipe, oracles, memories, _strategy(recipe, memories[0].basis))


def _strategy(recipe: Recipe, basis: Basis) -> Strategy:
    settings = recipe.agent
    match settings.kind, settings.noise:
        case "rlsvi", _:
            return RandomisedLSVI(settings.sigma, settings.clip)
        case "lsvi_ucb", _:
            return strategies.TabularUCB(settings.bonus, settings.clip)
        case "epsilon_greedy", _:
            return strategies.TabularEpsilonGreedy(settings.epsilon)
        case "rmax", _:
            return strategies.RMax(settings.known_after)
        case _, "tiered":
            return strategies.TieredTabularNoise()
    return scheduled_noise(recipe, basis, recipe.horizon)
