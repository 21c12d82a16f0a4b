"""What a user's function can be called with."""

import inspect
from typing import Any


def accepts(function: Any, count: int) -> bool:
    """Whether it takes this many positional arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True
