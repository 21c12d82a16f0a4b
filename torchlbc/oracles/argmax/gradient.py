"""The argmax over a Box, by gradient ascent from several starts."""

import math

import torch
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.features.base import FeatureMap
from torchlbc.oracles.argmax.base import ArgmaxOracle, Choice
from torchlbc.oracles.ascent import ascend
from torchlbc.oracles.heads import LinearHead

_NUMBERS_PER_BATCH = 2**23


class GradientAscent(ArgmaxOracle):
    """Scores fixed, evenly spread starts, and lets the best few of each state climb together."""

    starts: Tensor

    def __init__(
        self, features: FeatureMap, starts: int = 64, refined: int = 4, steps: int = 50
    ) -> None:
        super().__init__(features)
        low, high = features.actions.low, features.actions.high
        engine = torch.quasirandom.SobolEngine(len(low), scramble=True, seed=0)
        unit = engine.draw(starts, dtype=torch.float64).to(low)
        bounded = (high - low).isfinite()
        points = torch.where(bounded, low + unit * (high - low), torch.special.ndtri(unit))
        self.register_buffer("starts", points.clamp(low, high), persistent=False)
        self.refined, self.steps = min(refined, starts), steps

    @staticmethod
    def obstacle(features: FeatureMap) -> str | None:
        return "finite actions have no gradient" if features.actions.finite else None

    def forward(self, prepared: Tensor, head: LinearHead) -> Choice:
        return self._maximise(prepared, head, self.features.actions.low, self.features.actions.high)

    def backup(self, prepared: Tensor, head: LinearHead) -> Tensor:
        if not self.features.unbounded_backups:
            return super().backup(prepared, head)
        endless = torch.full_like(self.starts[0], math.inf)
        return self._maximise(prepared, head, -endless, endless).values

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
        starts = self.starts[scores.topk(self.refined, dim=1).indices.flatten()]
        climbers = codes.repeat_interleave(self.refined, dim=0)
        points, values = ascend(
            lambda at: self._q(climbers, at, head), starts, low, high, self.steps
        )
        best, positions = values.view(count, -1).max(dim=1)
        return points.unflatten(0, (count, -1))[torch.arange(count).to(positions), positions], best

    def _q(self, codes: Tensor, actions: Tensor, head: LinearHead) -> Tensor:
        features = self.features.pair(codes, actions)
        if actions.requires_grad and torch.is_grad_enabled() and not features.requires_grad:
            raise InputError(
                "The feature map is not differentiable in the action, which oracle/argmax=gradient "
                "needs. Compute it with torch operations alone, or make the actions Discrete."
            )
        values = head(features)[:, 0]
        return values if head.bonus is None else values + (features @ head.bonus).norm(dim=1)
