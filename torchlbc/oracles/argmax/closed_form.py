"""The argmax of a concave quadratic, in closed form."""

import torch
from torch import Tensor

from torchlbc.features.base import FeatureMap
from torchlbc.features.embeddings.action_linear import Product
from torchlbc.features.quadratic import Quadratic
from torchlbc.features.smooth.parabolas import Parabolas
from torchlbc.oracles.argmax.base import ArgmaxOracle, Choice
from torchlbc.oracles.heads import LinearHead

_MOST_SWEEPS = 200
_SETTLED = 1e-12


class ClosedForm(ArgmaxOracle):
    """u = −M_uu⁻¹·M_ux·(x, 1), for weights that `Quadratic.restrict` has made concave."""

    features: Quadratic

    @staticmethod
    def obstacle(features: FeatureMap) -> str | None:
        return None if isinstance(features, Quadratic) else "it needs features=quadratic"

    def forward(self, prepared: Tensor, head: LinearHead) -> Choice:
        free = self._free_maximiser(prepared, head)
        actions = free.clamp(self.features.actions.low, self.features.actions.high)
        if actions.shape[1] > 1 and not torch.equal(actions, free):
            actions = self._within_bounds(free, actions, head)
        return Choice(actions, self._values(prepared, actions, head))

    def backup(self, prepared: Tensor, head: LinearHead) -> Tensor:
        return self._values(prepared, self._free_maximiser(prepared, head), head)

    def _values(self, codes: Tensor, actions: Tensor, head: LinearHead) -> Tensor:
        return head.values(head(self.features.pair(codes, actions)).T)

    def _free_maximiser(self, codes: Tensor, head: LinearHead) -> Tensor:
        feedback = self.features.feedback(head.weights)
        return -(codes @ feedback[:, :-1].T + feedback[:, -1])

    def _within_bounds(self, free: Tensor, actions: Tensor, head: LinearHead) -> Tensor:
        """Coordinate ascent: when one input is clipped, the best values of the others move."""
        split, box = self.features.split, self.features.actions
        curvature = self.features.matrix(head.weights)[split:, split:]
        coupling = curvature / curvature.diag()[:, None]
        for _ in range(_MOST_SWEEPS):
            before = actions.clone()
            for index, row in enumerate(coupling):
                best = actions[:, index] - (actions - free) @ row
                actions[:, index] = best.clamp(box.low[index], box.high[index])
            if (actions - before).abs().max() <= _SETTLED * actions.abs().max():
                break
        return actions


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
