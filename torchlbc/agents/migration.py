"""Bringing the state in an earlier release's checkpoint up to date."""

import json
from typing import Any

import torch
from torch import Tensor

from torchlbc.stateful import as_bytes


def from_version_1(stored: dict[str, Tensor]) -> dict[str, Tensor]:
    """Version 1 did not keep the steps of rewards, the data's extent, or what kinds it had met."""
    state = dict(stored)

    def update(module: str, **values: Any) -> None:
        key = f"{module}_extra_state"
        old = json.loads(state[key].numpy().tobytes()) if key in state else {}
        state[key] = as_bytes(old | values)

    def named(ending: str) -> dict[str, Tensor]:
        return {key.removesuffix(ending): stored[key] for key in stored if key.endswith(ending)}

    ends = any(terminal.any() for terminal in named(".terminal").values())
    masked = any(each.shape[1] for each in named(".next_states.allowed").values())
    for memory, visits in named("visits").items():
        ends |= bool((stored[f"{memory}successor"][visits > 0] < 0).any())
        masked = not stored["features.allowed"].all()
        # No reward is known to belong to a step, so any that differs from the first is noise.
        update(f"{memory}timed.", noisy=True)
        state[f"{memory}first_step"] = torch.zeros_like(visits, dtype=torch.long)
        state[f"{memory}steady"] = torch.zeros_like(visits, dtype=torch.bool)
        update("features.", loose=True)
    update("", masked=masked, ends=ends)
    update("watch.")
    update("extent.")
    return state
