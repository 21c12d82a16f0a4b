"""Null-space randomised value iteration for deterministic environments."""

import importlib
from typing import TYPE_CHECKING, Any

from torchlbc.errors import AssumptionWarning, DivergenceError, InputError

if TYPE_CHECKING:
    from torchlbc.agents.agent import Agent
    from torchlbc.api import History, fit, make_agent
    from torchlbc.building.loading import load
    from torchlbc.checks.problem import check_problem

__all__ = [
    "Agent",
    "AssumptionWarning",
    "DivergenceError",
    "History",
    "InputError",
    "check_problem",
    "fit",
    "load",
    "make_agent",
]

# Imported on first use, so that the commands can answer --help without loading torch.
_HOMES = {
    "Agent": "agents.agent",
    "History": "api",
    "check_problem": "checks.problem",
    "fit": "api",
    "load": "building.loading",
    "make_agent": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchlbc' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchlbc.{_HOMES[name]}"), name)
