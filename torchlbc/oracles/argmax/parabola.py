"""The argmax over a Box for a Q that is a sum of parabolas, in closed form."""

from torch import Tensor

from torchlbc.features.base import FeatureMap
from torchlbc.features.embeddings.action_linear import Product
from torchlbc.features.smooth.parabolas import Parabolas
from torchlbc.heads.linear import LinearHead
from torchlbc.oracles.argmax.base import ArgmaxOracle, Choice


class ParabolaPeak(ArgmaxOracle):
    """Each entry of the action goes to its parabola's peak, or else to the better bound."""

    features: Product

    @staticmethod
    def obstacle(features: FeatureMap) -> str | None:
        if isinstance(features, Product) and isinstance(features.action_module, Parabolas):
            return None
        return "it needs smooth features, such as features=rbf, and continuous actions"

    def forward(self, prepared: Tensor, head: LinearHead) -> Choice:
        basis, box = self.features.action_module, self.features.actions
        assert isinstance(basis, Parabolas)
        actions, best = basis.maximise(self.features.slopes(prepared, head.weights)[0][0])
        return Choice(actions.clamp(box.low, box.high), head.values(best[None]))
