"""The errors and warnings that users see. Each message names a cause and a remedy."""

import textwrap
from typing import Any


class InputError(ValueError):
    """A setting, file, space, feature map or environment cannot be used as given."""


class NoActionError(InputError):
    """A mask or a list of candidates leaves no action."""


class DivergenceError(ArithmeticError):
    """The weights left the range that float64 can carry, or a solver could not finish."""


class AssumptionWarning(UserWarning):
    """The data contradicts determinism, completeness or another assumption of the agent."""


class OptionWarning(UserWarning):
    """An option was given that the chosen learner, features or oracle do not read."""


class RunError(RuntimeError):
    """A command-line run stopped on an error, after saving what it had done."""


def short(value: Any) -> str:
    """A value as a message quotes it."""
    return textwrap.shorten(str(value), 80, placeholder="…")
