"""Small MLPs, their optimiser and Polyak averaging. Nothing here draws from a global seed."""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.optim.adamw import adamw

from torchlbc.support.stateful import Stateful, derived


class Layers(nn.Module):
    """The hidden layers of an MLP: each is linear, then LayerNorm if `normalised`, then SiLU.

    The batches are so small that module calls matter: with `nn.Sequential` of the same layers, a
    training step of `neural` takes 8% longer on Pendulum and 12% longer on CartPole.
    """

    def __init__(self, sizes: list[int], generator: torch.Generator, normalised: bool) -> None:
        super().__init__()
        self.normalised = normalised
        for index, (inputs, outputs) in enumerate(itertools.pairwise(sizes)):
            noise = torch.randn(inputs + 1, outputs, generator=generator, dtype=torch.float32)
            self.register_parameter(f"weight{index}", nn.Parameter(noise[1:] * inputs**-0.5))
            self.register_parameter(f"bias{index}", nn.Parameter(noise[0] * 0.1))

    def forward(self, inputs: Tensor) -> Tensor:
        parameters: list[Tensor] = list(self._parameters.values())  # type: ignore[arg-type]
        for weight, bias in zip(parameters[::2], parameters[1::2], strict=True):
            inputs = torch.addmm(bias, inputs, weight)
            if self.normalised:
                inputs = torch.layer_norm(inputs, inputs.shape[1:])
            inputs = nn.functional.silu(inputs)
        return inputs


class Net(nn.Module):
    """A `trunk` whose last layer has `width` units, and a linear `head` that starts at zero."""

    def __init__(self, trunk: nn.Module, width: int, outputs: int) -> None:
        super().__init__()
        self.trunk = trunk
        self.weight = nn.Parameter(torch.zeros(width, outputs, dtype=torch.float32))
        self.bias = nn.Parameter(torch.zeros(outputs, dtype=torch.float32))

    def forward(self, inputs: Tensor) -> Tensor:
        return self.head(self.trunk(inputs))

    def head(self, hidden: Tensor) -> Tensor:
        return torch.addmm(self.bias, hidden, self.weight)


def mlp(sizes: list[int], generator: torch.Generator, normalised: bool = False) -> Net:
    """Return an MLP with these sizes of its input, its hidden layers and its output."""
    return Net(Layers(sizes[:-1], generator, normalised), *sizes[-2:])


def polyak_averager(target: nn.Module, online: nn.Module, tau: float) -> Callable[[], None]:
    """Return a function that moves a target network's weights a fraction τ towards `online`'s."""
    both = zip(target.parameters(), online.parameters(), strict=True)
    pairs = [(own.detach(), other.detach()) for own, other in both]

    def update_target() -> None:
        for own, other in pairs:
            own.lerp_(other, tau)

    return update_target


def decay(update: int, updates: int) -> float:
    """Return a learning rate's factor, which falls to nearly 0 over the second half of a round."""
    return min(1.0, 0.05 + 2 * (1 - update / updates))


def gradient_norm(gradients: Sequence[Tensor]) -> float:
    return float(torch.cat([each.flatten() for each in gradients]).norm())


class AdamW(Stateful):
    """Applies torch's fused AdamW update to a net, and keeps the moments in `state_dict()`.

    With the class `torch.optim.AdamW`, a process spends 1.4 seconds on importing torch's compiler.
    """

    net: nn.Module
    first: Tensor
    second: Tensor
    steps: Tensor

    def __init__(self, net: nn.Module, betas: tuple[float, float], weight_decay: float) -> None:
        super().__init__()
        self.__dict__["net"] = net  # As a submodule, it would be saved twice.
        self.betas = betas
        self.weight_decay = weight_decay
        weights = [each for each in net.parameters() if each.requires_grad]
        size = sum(each.numel() for each in weights)
        self.register_buffer("first", weights[0].new_zeros(size))
        self.register_buffer("second", weights[0].new_zeros(size))
        self.register_buffer("steps", weights[0].new_zeros(len(weights), dtype=torch.float32))

    def step(self, loss: Tensor, lr: float, others: Sequence[Tensor] = ()) -> Sequence[Tensor]:
        """Take one gradient step on a loss. Return its gradients with respect to the `others`."""
        weights = self._by_parameter[0]
        gradients = torch.autograd.grad(loss, [*weights, *others], materialize_grads=True)
        self.apply_gradients(gradients[: len(weights)], lr)
        return gradients[len(weights) :]

    @torch.no_grad()
    def apply_gradients(self, gradients: Sequence[Tensor], lr: float) -> None:
        """Update the weights, unless the gradients have overflowed, as a rollout's may."""
        if not math.isfinite(gradient_norm(gradients)):
            return
        weights, first, second, steps = self._by_parameter
        adamw(
            weights,
            [each.contiguous() for each in gradients],
            exp_avgs=first,
            exp_avg_sqs=second,
            max_exp_avg_sqs=[],
            state_steps=steps,
            lr=lr,
            beta1=self.betas[0],
            beta2=self.betas[1],
            eps=1e-8,
            weight_decay=self.weight_decay,
            fused=True,
            amsgrad=False,
            maximize=False,
        )

    @derived
    def _by_parameter(self) -> tuple[list[Tensor], ...]:
        """The trained parameters, and each one's view of the two moments and the step count."""
        weights: list[Tensor] = [each for each in self.net.parameters() if each.requires_grad]
        sizes = [each.numel() for each in weights]
        first = list(map(Tensor.view_as, self.first.split(sizes), weights))
        second = list(map(Tensor.view_as, self.second.split(sizes), weights))
        return weights, first, second, list(self.steps)
