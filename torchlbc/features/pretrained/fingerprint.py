"""Keeping a pretrained net out of checkpoints, while making sure that the same one comes back."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchlbc.errors import InputError
from torchlbc.features.calling import device_of
from torchlbc.features.embeddings.projection import random_projection
from torchlbc.support.stateful import Cache

# Other hardware changes a net's outputs by far less than this fraction, and another net by more.
_TOLERANCE = 1e-3


class Fingerprint(nn.Module):
    """Saves the few numbers that `measure()` gives for a large `part`, and checks them on load."""

    def __init__(self, part: str, measure: Callable[[], Tensor]) -> None:
        super().__init__()
        self.part = part
        self.measure = measure
        self._numbers: Tensor | None = None

    def get_extra_state(self) -> Tensor:
        if self._numbers is None:
            self._numbers = self.measure().detach().double().cpu().flatten()
        return self._numbers

    def set_extra_state(self, state: Tensor) -> None:
        own = self.get_extra_state()
        if own.shape != state.shape or (own - state.cpu()).norm() > _TOLERANCE * own.norm():
            raise InputError(
                f"The {self.part} is not the one that the agent was trained with, and a checkpoint "
                "holds only its fingerprint. Give the same one, with the same projection, or "
                "train a new agent."
            )
        # The last bits may differ here, and a loaded agent's state should equal the stored one.
        self._numbers = state.cpu()


class FingerprintedEncoder(Cache):
    """Wraps a net that moves between devices with it, but whose state is only a fingerprint."""

    module: nn.Module
    #: An empty tensor on the net's device, from which the enclosing feature map learns that device.
    device_marker: Tensor

    def __init__(self, module: nn.Module, name: str, projection: int | None) -> None:
        super().__init__()
        # As a submodule it would follow train(), and be written into every checkpoint.
        self.__dict__["module"] = module
        self.projection = projection
        self.fingerprint = Fingerprint(name, self._measure_fingerprint)
        marker = torch.zeros(0, dtype=torch.bool, device=device_of(module))
        self.register_buffer("device_marker", marker, persistent=False)

    def _measure_fingerprint(self) -> Tensor:
        """Return a few numbers that differ between nets."""
        raise NotImplementedError

    def _project(self, rows: Tensor) -> Tensor:
        """Reduce rows (n, p) to at most `projection` columns by a fixed random projection."""
        width = rows.shape[1]
        dim = self.projection
        if dim is None or dim >= width:
            return rows
        matrix = self.cached("matrix", None, lambda: random_projection(width, dim).to(rows.device))
        # The dtype stays, because the feature map reads the numbers' precision from it.
        return (rows.double() @ matrix).to(rows.dtype)

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        self.module._apply(fn, recurse)
        return super()._apply(fn, recurse)
