"""A Q that is linear in features which are learned with it."""

from typing import Any

import torch
from torch import Tensor, nn

from torchlbc.support.nets import Layers


class Growing(nn.Module):
    """A linear map (n, k) to (n, width), whose k may grow. A new input counts for nothing."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(0, width, dtype=torch.float32))

    def grow(self, inputs: int) -> None:
        added = inputs - len(self.weight)
        self.weight = nn.Parameter(nn.functional.pad(self.weight.detach(), (0, 0, 0, added)))

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs @ self.weight

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        self.grow(len(state_dict.get(f"{prefix}weight", self.weight)))
        super()._load_from_state_dict(state_dict, prefix, *rest)


class FittedQ(nn.Module):
    """Q(s, a) = ⟨ψ(s), w + e(a)⟩, where ψ is a net's last layer and e is linear in the action.

    The shared w gives an action that has little data the worth of its state. ψ may also take a
    context, such as the time left.
    """

    def __init__(self, width: int, generator: torch.Generator) -> None:
        super().__init__()
        self.of_states, self.of_actions = Growing(width), Growing(width + 1)
        self.of_contexts = Growing(width)
        self.bias = nn.Parameter(torch.randn(width, generator=generator, dtype=torch.float32))
        self.hidden = Layers([width, width], generator, normalised=True)
        self.shared = nn.Parameter(torch.zeros(width + 1, dtype=torch.float32))

    def states(self, inputs: Tensor, contexts: Tensor | None = None) -> Tensor:
        """ψ (..., width + 1) for inputs (..., k) and contexts (..., c), whose leading dimensions
        are broadcast. Its last entry is 1."""
        first = self.of_states(inputs) + self.bias
        if contexts is not None:
            first = first + self.of_contexts(contexts)
        units = nn.functional.silu(nn.functional.layer_norm(first, first.shape[-1:]))
        last = self.hidden(units.flatten(0, -2)).view_as(first)
        return nn.functional.pad(last, (0, 1), value=1.0)

    def actions(self, inputs: Tensor) -> Tensor:
        """w + e (C, width + 1) for inputs (C, m)."""
        return self.of_actions(inputs) + self.shared
