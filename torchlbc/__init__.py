"""Null-space randomised value iteration for deterministic environments."""

import importlib
from typing import TYPE_CHECKING, Any

from torchlbc.errors import AssumptionWarning, DivergenceError, InputError, OptionWarning

if TYPE_CHECKING:
    from torchlbc.agents.agent import Agent
    from torchlbc.api import evaluate_policy, fit, make_agent
    from torchlbc.building.loading import load
    from torchlbc.checks.problem import check_problem
    from torchlbc.deploying.module import PolicyModule
    from torchlbc.spaces.slate import Slate
    from torchlbc.training.evaluation import Evaluation
    from torchlbc.training.history import History
    from torchlbc.training.loop import Outcome

__version__ = "0.4.0.dev0"
__all__ = [
    "Agent",
    "AssumptionWarning",
    "DivergenceError",
    "Evaluation",
    "History",
    "InputError",
    "OptionWarning",
    "Outcome",
    "PolicyModule",
    "Slate",
    "check_problem",
    "evaluate_policy",
    "fit",
    "load",
    "make_agent",
]

# Imported on first use, so that the commands can answer --help without loading torch.
_HOMES = {
    "Agent": "agents.agent",
    "Evaluation": "training.evaluation",
    "History": "training.history",
    "Outcome": "training.loop",
    "PolicyModule": "deploying.module",
    "Slate": "spaces.slate",
    "check_problem": "checks.problem",
    "evaluate_policy": "api",
    "fit": "api",
    "load": "building.loading",
    "make_agent": "api",
}
_SUBPACKAGES = ("envs", "features", "files", "learners", "oracles")


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"torchlbc.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'torchlbc' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchlbc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES, *(name for name in globals() if name.endswith("__"))])
