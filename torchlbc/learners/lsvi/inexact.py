"""Algorithm 1 and the baselines on a replay."""

from torch import Tensor

from torchlbc.features.smooth.maps import is_smooth
from torchlbc.learners.lsvi.baselines import EpsilonGreedy, OptimisticLSVI, RandomisedLSVI
from torchlbc.learners.lsvi.clipping import Clipped, InexactNoise, PessimisticPlan
from torchlbc.learners.lsvi.extent import Extent
from torchlbc.learners.lsvi.learner import DenseLearner
from torchlbc.learners.lsvi.noise import scheduled_noise
from torchlbc.learners.lsvi.replay import ReplayMemory
from torchlbc.planning.audit import Audit
from torchlbc.planning.memory import Basis, Memory
from torchlbc.planning.oracles import Oracles
from torchlbc.planning.strategy import Strategy
from torchlbc.settings import Recipe

# σ, in units of the largest reward.
_SIGMA = 10.0


class InexactLearner(DenseLearner):
    def __init__(self, recipe: Recipe, basis: Basis, oracles: Oracles) -> None:
        settings = recipe.agent
        options = (settings.capacity, settings.ridge or 0.0, settings.null_threshold or 0.0)
        memories = [self._memory(recipe, basis, *options) for _ in range(recipe.layers)]
        super().__init__(recipe, oracles, memories, _strategy(recipe, basis))
        self.extent = Extent()

    @staticmethod
    def _memory(recipe: Recipe, basis: Basis, capacity: int, ridge: float, null: float) -> Memory:
        return ReplayMemory(basis, capacity, ridge, null)

    def _deployed_strategy(self) -> Strategy:
        return PessimisticPlan(self.recipe.agent.clip, self.recipe.agent.kind == "null_space")

    def _watch(self, audit: Audit, codes: Tensor) -> None:
        super()._watch(audit, codes)
        if misfit := self.extent.add(self.basis.features, audit.episode.observations):
            audit.complaints["bounds"] = misfit


def _strategy(recipe: Recipe, basis: Basis) -> Strategy:
    settings = recipe.agent
    if settings.kind == "null_space":
        noise = scheduled_noise(recipe, basis, _SIGMA)
        return InexactNoise(noise.sigmas, noise.relative, settings.clip)
    baseline = {
        "rlsvi": RandomisedLSVI(settings.sigma, settings.clip),
        "lsvi_ucb": OptimisticLSVI(settings.bonus, settings.clip),
        "epsilon_greedy": EpsilonGreedy(settings.epsilon),
    }[settings.kind]
    if settings.clip and is_smooth(basis.features):
        return Clipped(baseline, 0.0 if settings.kind == "epsilon_greedy" else _SIGMA)
    return baseline
