"""The trainable parameters of a user's controller, such as a PID's gains, as weights for `es`."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from torchlbc.policies.base import ControllerAlone, PolicyInputs
from torchlbc.policies.generation import Population

_LINEAR_SHARE = 0.25  # Below this share of its first size, a parameter moves on a linear scale.


def trainable(controller: Any) -> list[nn.Parameter]:
    if not isinstance(controller, nn.Module):
        return []
    return [each for each in controller.parameters() if each.requires_grad]


class Gains:
    """Maps weights to copies of a controller. Weights of 0 give its own parameters.

    A weight moves its parameter on an asinh scale, so a step is a share of the parameter in any
    units, and yet it can change sign. One that starts at 0 takes the others' median size.
    """

    def __init__(self, controller: nn.Module) -> None:
        self.controller = controller
        parameters = [each.detach().flatten().double().cpu() for each in trainable(controller)]
        self.first = torch.cat(parameters)
        sizes = self.first.abs()
        usual = sizes[sizes > 0].median() if sizes.any() else 1.0
        self.unit = _LINEAR_SHARE * sizes.where(sizes > 0, usual)

    def tuned(self, weights: Tensor) -> nn.Module:
        start = (self.first / self.unit).asinh()
        values = self.first + self.unit * ((start + weights.cpu()).sinh() - start.sinh())
        tuned = copy.deepcopy(self.controller)
        parameters = trainable(tuned)
        parts = values.split([each.numel() for each in parameters])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.data.copy_(part.view_as(parameter))
        return tuned


class TunedControllers(Population, ControllerAlone):
    """Each row of `weights` plays by its own copy of the controller."""

    def __init__(self, features: Any, gains: Gains, weights: Tensor) -> None:
        super().__init__(features)
        self.gains = gains
        self.weights = weights

    def readings(self, inputs: PolicyInputs) -> Tensor:
        return inputs.codes[:, :0]

    def controller_of(self, row: int) -> nn.Module | None:
        return self.gains.tuned(self.weights[row]) if self.weights[row].any() else None
