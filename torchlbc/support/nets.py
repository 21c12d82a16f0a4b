"""Small nets and their optimiser, with nothing drawn from a global seed."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.adamw import adamw

from torchlbc.support.stateful import Stateful

#: Takes one step down a loss, at a learning rate.
Descent = Callable[[Tensor, float], None]


class Layers(nn.Module):
    """From inputs (n, k) through hidden layers of SiLU units to the last of those, (n, width)."""

    def __init__(self, sizes: list[int], generator: torch.Generator, normalised: bool) -> None:
        super().__init__()
        self.normalised = normalised
        for at, (inputs, outputs) in enumerate(itertools.pairwise(sizes)):
            drawn = torch.randn(inputs + 1, outputs, generator=generator, dtype=torch.float32)
            self.register_parameter(f"weight{at}", nn.Parameter(drawn[1:] * inputs**-0.5))
            self.register_parameter(f"bias{at}", nn.Parameter(drawn[0] * 0.1))

    def forward(self, inputs: Tensor) -> Tensor:
        # With batches this small, a module for each layer would cost as much as its arithmetic.
        tensors: list[Tensor] = list(self._parameters.values())  # type: ignore[arg-type]
        for weight, bias in zip(tensors[::2], tensors[1::2], strict=True):
            inputs = torch.addmm(bias, inputs, weight)
            if self.normalised:
                inputs = torch.layer_norm(inputs, inputs.shape[1:])
            inputs = nn.functional.silu(inputs)
        return inputs


class Net(nn.Module):
    """A `trunk` to a last layer of `width` units, and outputs linear in those, at first 0."""

    def __init__(self, trunk: nn.Module, width: int, outputs: int) -> None:
        super().__init__()
        self.trunk = trunk
        self.weight = nn.Parameter(torch.zeros(width, outputs, dtype=torch.float32))
        self.bias = nn.Parameter(torch.zeros(outputs, dtype=torch.float32))

    def forward(self, inputs: Tensor) -> Tensor:
        return self.outputs(self.trunk(inputs))

    def outputs(self, last: Tensor) -> Tensor:
        return torch.addmm(self.bias, last, self.weight)


def mlp(sizes: list[int], generator: torch.Generator, normalised: bool = False) -> Net:
    return Net(Layers(sizes[:-1], generator, normalised), *sizes[-2:])


def follower(slow: nn.Module, fast: nn.Module, share: float) -> Callable[[], None]:
    """A function that moves a slow copy's weights this share of the way to the other's."""
    both = zip(slow.parameters(), fast.parameters(), strict=True)
    pairs = [(own.detach(), other.detach()) for own, other in both]

    def follow() -> None:
        for own, other in pairs:
            own.lerp_(other, share)

    return follow


class Adam(Stateful):
    """AdamW for one net, with its moments as buffers, so that a checkpoint has them."""

    first: Tensor
    second: Tensor
    steps: Tensor

    def __init__(self, net: nn.Module, momentum: float, decay: float) -> None:
        super().__init__()
        self.momentum, self.decay, sizes = momentum, decay, [each.numel() for each in _trained(net)]
        for name, size in (("first", sum(sizes)), ("second", sum(sizes)), ("steps", len(sizes))):
            self.register_buffer(name, torch.zeros(size, dtype=torch.float32))

    def descent(self, net: nn.Module) -> Descent:
        """A function that takes one step, and updates the net and these moments in place."""
        weights = _trained(net)
        firsts, seconds = (
            list(map(Tensor.view_as, moments.split([each.numel() for each in weights]), weights))
            for moments in (self.first, self.second)
        )
        counts = list(self.steps)
        fixed: dict[str, Any] = {"beta1": self.momentum, "beta2": 0.99, "eps": 1e-8}
        fixed |= {"weight_decay": self.decay, "fused": True, "amsgrad": False, "maximize": False}

        def descend(loss: Tensor, rate: float) -> None:
            found = torch.autograd.grad(loss, weights, materialize_grads=True)
            gradients = [each.contiguous() for each in found]
            # A rollout may overflow, and must not spoil the weights.
            if torch.cat([each.view(-1) for each in gradients]).norm().isfinite():
                with torch.no_grad():
                    adamw(weights, gradients, firsts, seconds, [], counts, lr=rate, **fixed)

        return descend


def _trained(net: nn.Module) -> list[Tensor]:
    return [each for each in net.parameters() if each.requires_grad]
