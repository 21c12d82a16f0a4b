"""Small nets and their optimiser, with nothing drawn from a global seed."""

import itertools
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from torchlbc.support.stateful import Stateful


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
                inputs = nn.functional.layer_norm(inputs, inputs.shape[1:])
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


def follow(slow: nn.Module, fast: nn.Module, share: float) -> None:
    with torch.no_grad():
        for own, other in zip(slow.parameters(), fast.parameters(), strict=True):
            own.lerp_(other, share)


class Moments(Stateful):
    """AdamW's state as buffers, so that a checkpoint has it."""

    first: Tensor
    second: Tensor
    steps: Tensor

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        super().__init__()
        sizes = [each.numel() for each in parameters if each.requires_grad]
        for name, size in (("first", sum(sizes)), ("second", sum(sizes)), ("steps", len(sizes))):
            self.register_buffer(name, torch.zeros(size, dtype=torch.float32))

    def optimiser(
        self, parameters: Iterable[Tensor], rate: float, momentum: float, decay: float
    ) -> torch.optim.Optimizer:
        """One that goes on from these moments, and updates them in place."""
        trained = [each for each in parameters if each.requires_grad]
        adam = torch.optim.AdamW(trained, rate, (momentum, 0.99), weight_decay=decay, fused=True)
        sizes = [each.numel() for each in trained]
        moments = zip(self.first.split(sizes), self.second.split(sizes), self.steps, strict=True)
        for each, (first, second, step) in zip(trained, moments, strict=True):
            adam.state[each] = {"exp_avg": first.view_as(each), "exp_avg_sq": second.view_as(each)}
            adam.state[each]["step"] = step
        return adam


def descend(optimiser: torch.optim.Optimizer, loss: Tensor, longest: float | None = None) -> float:
    """One step. Given the `longest` that the gradient may be, it returns the gradient's norm."""
    parameters, norm = optimiser.param_groups[0]["params"], 0.0
    loss.backward(inputs=parameters)
    if longest is not None:
        norm = float(nn.utils.clip_grad_norm_(parameters, longest, foreach=True))
    if norm < float("inf"):  # A rollout may overflow, and must not spoil the weights.
        optimiser.step()
    optimiser.zero_grad()
    return norm
