"""A module whose learned state may grow, and includes plain Python values."""

import json
from typing import Any, ClassVar

import torch
from torch import Tensor, nn


def as_bytes(values: dict[str, Any]) -> Tensor:
    return torch.frombuffer(bytearray(json.dumps(values).encode()), dtype=torch.uint8)


class Stateful(nn.Module):
    """Keeps buffers of any length, and the attributes named in `plain`, in `state_dict()`.

    The plain values travel as the bytes of a JSON object, so that every entry is a tensor.
    """

    plain: ClassVar[tuple[str, ...]] = ()

    def forget_derived(self) -> None:
        """Drop whatever was computed from the state, which has been replaced or moved."""

    def get_extra_state(self) -> Tensor:
        return as_bytes({name: getattr(self, name) for name in self.plain})

    def set_extra_state(self, state: Tensor) -> None:
        for name, value in json.loads(state.cpu().numpy().tobytes()).items():
            if name in self.plain:
                setattr(self, name, value)
        self.forget_derived()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name, buffer in self.named_buffers(recurse=False):
            if prefix + name in state_dict:
                setattr(self, name, buffer.new_empty(state_dict[prefix + name].shape))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _apply(self, fn: Any, recurse: bool = True) -> "Stateful":
        super()._apply(fn, recurse)
        self.forget_derived()
        return self
