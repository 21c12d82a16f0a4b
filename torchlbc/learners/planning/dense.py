"""What the two rooms that regress on dense features have in common."""

from collections.abc import Sequence

from torch import Tensor

from torchlbc.learners.planning.audit import Audit
from torchlbc.learners.planning.learner import ValueIteration
from torchlbc.learners.planning.memory import Memory
from torchlbc.learners.planning.oracles import Oracles
from torchlbc.learners.planning.strategy import Strategy
from torchlbc.learners.step_rewards import StepRewards
from torchlbc.settings import Recipe
from torchlbc.spaces import is_continuous


class DenseLearner(ValueIteration):
    def __init__(
        self, recipe: Recipe, oracles: Oracles, memories: Sequence[Memory], strategy: Strategy
    ) -> None:
        super().__init__(recipe, oracles, memories, strategy)
        self.whitening, self.timed = self.basis.whitening, StepRewards()

    def _watch(self, audit: Audit, codes: Tensor) -> None:
        shared, space = self.recipe.agent.share_layers, self.basis.features.observation_space
        if shared and self.rewards.varied and not (self.timed.noisy or is_continuous(space)):
            audit.check_rewards_ignore_the_step(self.timed, codes)
