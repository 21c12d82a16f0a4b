"""Algorithm 1 on dense features that are Bellman complete."""

from torchlbc.learners.lsvi.anchors import AnchorMemory
from torchlbc.learners.lsvi.learner import DenseLearner
from torchlbc.learners.lsvi.noise import TieredNoise, scheduled_noise
from torchlbc.planning.memory import Basis
from torchlbc.planning.oracles import Oracles
from torchlbc.settings import Recipe


class ExactLearner(DenseLearner):
    def __init__(self, recipe: Recipe, basis: Basis, oracles: Oracles) -> None:
        noisy, tiered = recipe.agent.reward_noise != 0, recipe.agent.noise == "tiered"
        memories = [AnchorMemory(basis, noisy) for _ in range(recipe.layers)]
        strategy = TieredNoise() if tiered else scheduled_noise(recipe, basis, recipe.horizon)
        super().__init__(recipe, oracles, memories, strategy)
