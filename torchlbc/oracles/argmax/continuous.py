"""The argmax over a Box: in closed form where Q allows, and else by gradient ascent."""

import math
from functools import partial
from typing import Self

import torch
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.features.base import FeatureMap
from torchlbc.features.embeddings.action_linear import Product
from torchlbc.features.quadratic import Quadratic
from torchlbc.features.smooth.parabolas import Parabolas
from torchlbc.oracles.argmax.base import ArgmaxOracle, Choice
from torchlbc.oracles.ascent import ascend_from_best
from torchlbc.oracles.box_qp import nearest_in_box
from torchlbc.oracles.heads import LinearHead
from torchlbc.spaces.actions import States


class ClosedForm(ArgmaxOracle):
    """u = −M_uu⁻¹·M_ux·(x, 1), for weights that `Quadratic.restrict` has made concave."""

    features: Quadratic

    def obstacle(self, features: FeatureMap) -> str | None:
        usable = isinstance(features, Quadratic) and features.actions.continuous
        return None if usable else "it needs features=quadratic and a whole Box of actions"

    def forward(self, prepared: States, head: LinearHead) -> Choice:
        free = self._free_maximiser(prepared.codes, head)
        box, split = self.features.actions, self.features.split
        actions = free.clamp(box.low, box.high)
        # When one input is clipped, the best values of the others move.
        if actions.shape[1] > 1 and not torch.equal(actions, free):
            inverse = torch.linalg.inv(-self.features.matrix(head.weights)[split:, split:])
            actions = nearest_in_box(free, inverse.expand(len(free), -1, -1), box.low, box.high)
        return Choice(actions, self._values(prepared.codes, actions, head))

    def backup(self, prepared: States, head: LinearHead) -> Tensor:
        return self._values(prepared.codes, self._free_maximiser(prepared.codes, head), head)

    def _values(self, codes: Tensor, actions: Tensor, head: LinearHead) -> Tensor:
        return head.values(head(self.features.pair(codes, actions)).T)

    def _free_maximiser(self, codes: Tensor, head: LinearHead) -> Tensor:
        feedback = self.features.feedback(head.weights)
        return -(codes @ feedback[:, :-1].T + feedback[:, -1])


class ParabolaPeak(ArgmaxOracle):
    """Each entry of the action goes to its parabola's peak, or else to the better bound."""

    features: Product

    def obstacle(self, features: FeatureMap) -> str | None:
        basis = features.action_module if isinstance(features, Product) else None
        if isinstance(basis, Parabolas) and features.actions.continuous:
            return None
        return "it needs smooth features, such as features=rbf, and continuous actions"

    def forward(self, prepared: States, head: LinearHead) -> Choice:
        basis, box = self.features.action_module, self.features.actions
        assert isinstance(basis, Parabolas)
        actions, best = basis.maximise(self.features.slopes(prepared.codes, head.weights)[0][0])
        return Choice(actions.clamp(box.low, box.high), head.values(best[None]))


_NUMBERS_PER_BATCH = 2**23


class GradientAscent(ArgmaxOracle):
    """Scores fixed, evenly spread starts, and lets the best few of each state climb together."""

    starts: Tensor

    def __init__(self, starts: int = 64, refined: int = 4, steps: int = 50) -> None:
        super().__init__()
        self.count, self.refined, self.steps = starts, min(refined, starts), steps

    def attach(self, features: FeatureMap) -> Self:
        low, high = features.actions.low, features.actions.high
        engine = torch.quasirandom.SobolEngine(len(low), scramble=True, seed=0)
        unit = engine.draw(self.count, dtype=torch.float64).to(low)
        bounded = (high - low).isfinite()
        points = torch.where(bounded, low + unit * (high - low), torch.special.ndtri(unit))
        self.register_buffer("starts", points.clamp(low, high), persistent=False)
        return super().attach(features)

    def obstacle(self, features: FeatureMap) -> str | None:
        return None if features.actions.continuous else "these actions have no gradient"

    def forward(self, prepared: States, head: LinearHead) -> Choice:
        box = self.features.actions
        return self._maximise(prepared.codes, head, box.low, box.high)

    def backup(self, prepared: States, head: LinearHead) -> Tensor:
        if not self.features.unbounded_backups:
            return super().backup(prepared, head)
        endless = torch.full_like(self.starts[0], math.inf)
        return self._maximise(prepared.codes, head, -endless, endless).values

    def _maximise(self, codes: Tensor, head: LinearHead, low: Tensor, high: Tensor) -> Choice:
        size = max(1, _NUMBERS_PER_BATCH // (len(self.starts) * self.features.dim))
        found = [self._climb(batch, head, low, high) for batch in codes.split(size)]
        actions, best = (torch.cat(parts) for parts in zip(*found, strict=True))
        return Choice(actions, head.values(best[None]))

    def _climb(
        self, codes: Tensor, head: LinearHead, low: Tensor, high: Tensor
    ) -> tuple[Tensor, Tensor]:
        count = len(codes)
        every = codes.repeat_interleave(len(self.starts), dim=0)
        scores = self._q(every, self.starts.repeat(count, 1), head).view(count, -1)
        climbers = codes.repeat_interleave(self.refined, dim=0)
        objective = partial(self._q, climbers, head=head)
        return ascend_from_best(objective, scores, self.starts, self.refined, low, high, self.steps)

    def _q(self, codes: Tensor, actions: Tensor, head: LinearHead) -> Tensor:
        features = self.features.pair(codes, actions)
        if actions.requires_grad and torch.is_grad_enabled() and not features.requires_grad:
            raise InputError(
                "The feature map is not differentiable in the action, which oracle/argmax=gradient "
                "needs. Compute it with torch operations alone, or make the actions Discrete."
            )
        values = head(features)[:, 0]
        return values if head.bonus is None else values + (features @ head.bonus).norm(dim=1)
