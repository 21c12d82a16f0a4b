"""A user's own module as a feature map."""

from collections.abc import Callable
from typing import Any

import torch
from gymnasium import spaces
from torch import Tensor, nn

from torchlbc.errors import InputError
from torchlbc.features.base import (
    DenseFeatures,
    called,
    checked_output,
    device_of,
    input_dtype,
    precision_of,
)
from torchlbc.spaces.layout import sample_space
from torchlbc.support.recording import recording

_PROBES = 7
_PICTURE_SIZE = 1024  # A code this long is kept in the smallest exact type.
_NUMBERS_PER_CALL = 2**24  # The most input numbers in one call of the module.


class ModuleFeatures(DenseFeatures):
    """Wraps `module(observations, actions) -> (n, d)`, and checks everything that it returns."""

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        module: Callable[[Any, Tensor], Tensor],
        device: torch.device | None = None,
    ) -> None:
        super().__init__(observation_space, action_space)
        if not callable(module) or isinstance(module, type):
            raise InputError(
                f"features is {module!r}, expected a torch module (an instance) that maps a batch "
                "of observations and a batch of actions to (n, d)."
            )
        self.module = module.eval() if isinstance(module, nn.Module) else module
        self.dtype = input_dtype(module)
        self.to(device or device_of(module))
        self.dim = 0
        codes = self.stack([self.encode(each) for each in sample_space(observation_space, _PROBES)])
        output = self._call(codes, self.sample_actions(_PROBES))
        self.dim = output.shape[1]
        self.precision = precision_of(output.detach(), module)

    def forward(self, observations: Any, actions: Tensor) -> Tensor:
        return self.module(observations, actions)

    def encode(self, observation: Any) -> Tensor:
        """A replay keeps codes, so a picture's has the smallest type that holds its numbers."""
        code = super().encode(observation)
        types = (torch.uint8, torch.float32) if len(code) >= _PICTURE_SIZE else ()
        return next((each for each in map(code.to, types) if (each == code).all()), code)

    def pair(self, codes: Tensor, actions: Tensor) -> Tensor:
        size = max(1, _NUMBERS_PER_CALL // max(1, codes.shape[1]))
        if recording() or len(codes) <= size:
            return self._call(codes, actions).double()
        return torch.cat([*map(self.pair, codes.split(size), actions.split(size))])

    def _call(self, codes: Tensor, actions: Tensor) -> Tensor:
        values = self.actions.values(actions, self.dtype)
        with torch.set_grad_enabled(actions.requires_grad or codes.requires_grad):
            output = called(self.module, self.codec.batch(codes, self.dtype), values)

        def inputs(row: int) -> str:
            observation = self.codec.batch(codes[row : row + 1].detach())
            return f"observation {observation} and action {self.actions.to_env(actions[row])}"

        return checked_output(output, codes.shape[0], self.dim or None, inputs)
