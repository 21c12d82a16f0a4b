"""The result of planning."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from torchlbc.agents.strategy import Strategy, log10_norm
from torchlbc.heads.linear import LinearHead
from torchlbc.memory.base import Memory
from torchlbc.oracles.argmax.base import Choice


class Maxima(NamedTuple):
    """The best actions that a backup found, and where a state's code stands among them."""

    choice: Choice
    locate: Callable[[Any], int | None]


@dataclass(frozen=True)
class Plan:
    """For each step: Q̄, and θ̂ and θ̄ (d, K) in the coordinates of `memory`."""

    heads: list[LinearHead]
    fitted: list[Tensor]
    perturbed: list[Tensor]
    #: By head, where acting can reuse them.
    maxima: dict[LinearHead, Maxima]
    memory: Memory
    strategy: Strategy
    reward_sigma: float
    discount: float
    _norms: dict[int, tuple[float, float]] = field(default_factory=dict)

    def log10_norms(self, step: int) -> tuple[float, float]:
        """log10 of ‖θ̂_h‖ and ‖θ̄_h‖ as weights on φ. Each tier counts at σ = 1."""
        if step not in self._norms:
            fitted, perturbed = (
                log10_norm(self.strategy.written_out(weights[step], self.memory))
                for weights in (self.fitted, self.perturbed)
            )
            self._norms[step] = (fitted, perturbed)
        return self._norms[step]

    def tier_norms(self) -> dict[int, float]:
        return self.strategy.tier_norms(self.perturbed, self.fitted, self.memory)


def discounted(values: Tensor, discount: float) -> Tensor:
    """Values (..., K) a step earlier. Only the last column holds rewards; the others only rank."""
    if discount == 1:
        return values
    values = values.clone()
    values[..., -1] *= discount
    return values
