"""Learned state that grows an entry at a time."""

from array import array
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import torch

from torchlbc.stateful import Stateful


class Arrays(Stateful):
    """Keeps the attributes named in `arrays` as Python arrays, and as tensors in `state_dict()`.

    Appending to a tensor copies it, and reading one entry of it costs fifty times as much.
    """

    #: The type code of each.
    arrays: ClassVar[Mapping[str, str]] = {}

    def __init__(self) -> None:
        super().__init__()
        self.__dict__.update({name: array(code) for name, code in self.arrays.items()})

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        """The arrays stay on the CPU, and so does all that is derived from them."""
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *rest)
        for name in self.arrays:
            destination[prefix + name] = torch.from_numpy(np.array(getattr(self, name)))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        missing: list[str] = rest[2]
        for name, code in self.arrays.items():
            if (stored := state_dict.pop(prefix + name, None)) is None:
                missing.append(prefix + name)
            else:
                self.__dict__[name] = array(code, stored.cpu().numpy().astype(code).tobytes())
        super()._load_from_state_dict(state_dict, prefix, *rest)


def view(values: array) -> np.ndarray:
    """The same memory for NumPy. The array cannot grow while the view lives, so never keep one."""
    return np.frombuffer(values, values.typecode) if values else np.zeros(0, values.typecode)
