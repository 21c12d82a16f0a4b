"""The lists of actions that stored next states offered."""

from typing import Any, Self

import torch
from torch import Tensor

from torchlbc.stateful import Stateful


class Lists(Stateful):
    """`entries` are tensors (C, m), end to end in `state_dict()`.

    As one buffer they would all be copied at every episode.
    """

    def __init__(self) -> None:
        super().__init__()
        self.entries: list[Tensor] = []

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        self.entries = list(map(fn, self.entries))
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *rest)
        destination[f"{prefix}lengths"] = torch.tensor(list(map(len, self.entries))).long()
        destination[f"{prefix}rows"] = torch.cat(self.entries or [torch.zeros(0, 0)])

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        lengths, rows = (state_dict.pop(prefix + name) for name in ("lengths", "rows"))
        self.entries = [each.clone() for each in rows.split(lengths.tolist())]
        super()._load_from_state_dict(state_dict, prefix, *rest)
