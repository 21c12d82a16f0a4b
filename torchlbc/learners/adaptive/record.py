"""The returns that plans have earned, and which plan they favour."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlbc.learners.planning.memory import empty
from torchlbc.stateful import Stateful

_RECENT = 20
_STEEPEST = 1.5


class Record(Stateful):
    """The start, return and plan of the latest episodes without noise, and of the best plan's."""

    starts: Tensor
    returns: Tensor
    plans: Tensor

    def __init__(self, entries: int) -> None:
        super().__init__()
        self.register_buffer("starts", empty(0, entries))
        self.register_buffer("returns", empty(0))
        self.register_buffer("plans", torch.zeros(0, dtype=torch.long))

    def count(self, plan: int) -> int:
        return int((self.plans == plan).sum())

    def add(self, plan: int, start: Tensor, earned: float, best: int) -> None:
        plans = torch.cat([self.plans, self.plans.new_tensor([plan])])
        later = (plans == best).flip(0).cumsum(0).flip(0)
        kept = (plans == best) & (later <= _RECENT)
        kept[-_RECENT:] = True
        self.starts = torch.cat([self.starts, start[None]])[kept]
        self.returns = torch.cat([self.returns, self.returns.new_tensor([earned])])[kept]
        self.plans = plans[kept]

    def favours(
        self, plan: int, other: int, doubt: float, value_of: Callable[[Tensor], Tensor]
    ) -> bool:
        """Whether a plan has done at least as well as another, or the other has never been played.

        Returns are corrected for lucky starts, as far as `value_of` the starts explains them. Each
        plan is also credited with one episode at the recent mean, so that one is not enough.
        `doubt` is the first plan's head start, in standard deviations of the recent returns.
        """
        if plan == other or not (self.count(plan) and self.count(other)):
            return bool(self.count(plan))
        values = value_of(self.starts)
        values = values - values[-_RECENT:].mean()
        recent = values[-_RECENT:]
        slope = (recent @ self.returns[-_RECENT:] / recent.square().sum()).nan_to_num(0.0, 0.0, 0.0)
        merits = self.returns - slope.clamp(0, _STEEPEST) * values
        merits = merits - merits[-_RECENT:].mean()
        ours, theirs = (merits[self.plans == each] for each in (plan, other))
        start = doubt * merits[-_RECENT:].std()
        return bool(ours.sum() / (len(ours) + 1) + start >= theirs.sum() / (len(theirs) + 1))
