"""Bringing an earlier release's `state_dict()` up to date."""

import json
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchlbc.support.stateful import as_bytes

_MOVED = ("memories.", "rewards.", "whitening.", "planner.")


def migrate(whole: dict[str, Any], prefix: str, fresh: Callable[[], dict[str, Tensor]]) -> None:
    """Change the entries under `prefix` in place. `fresh` gives the state of today's agent."""
    if f"{prefix}rewards._extra_state" not in whole:
        return
    stored = {
        key.removeprefix(prefix): whole.pop(key) for key in list(whole) if key.startswith(prefix)
    }
    state = {
        ("learner." * key.startswith(_MOVED) + key).replace(".planner.", ".oracles."): value
        for key, value in stored.items()
    }

    def plain(module: str) -> dict[str, Any]:
        key = f"{module}_extra_state"
        return json.loads(state[key].cpu().numpy().tobytes()) if key in state else {}

    def update(module: str, **values: Any) -> None:
        state[f"{module}_extra_state"] = as_bytes(plain(module) | values)

    def named(ending: str) -> dict[str, Tensor]:
        own = (key for key in state if key.startswith("learner.") and key.endswith(ending))
        return {key.removesuffix(ending): state[key] for key in own}

    ends = any(terminal.any() for terminal in named(".terminal").values())
    masked = any(each.shape[1] for each in named(".next_states.allowed").values())
    for memory, visits in named("visits").items():
        ends |= bool((state[f"{memory}successor"][visits > 0] < 0).any())
        masked = not state["features.allowed"].all()
        # Version 1 kept no reward's step, so any that differs from the first is noise.
        update(f"{memory}timed.", noisy=True, entries=[])
        state[f"{memory}first_step"] = torch.zeros_like(visits, dtype=torch.long)
        state[f"{memory}steady"] = torch.zeros_like(visits, dtype=torch.bool)
        update("features.", loose=True)
    if whitening := plain("learner.whitening."):
        update("learner.whitening.", rounding=whitening["dust"])
    update("", masked=masked)
    update("learner.", ends=ends)
    for key in fresh().keys() & {"learner.timed._extra_state", "learner.extent._extra_state"}:
        state[key] = as_bytes({})
    whole.update({prefix + key: value for key, value in state.items()})
