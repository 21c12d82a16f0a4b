"""Checks on the environments' constructor arguments and actions."""

import math
import operator
from numbers import Real
from typing import Any

import numpy as np

from torchlbc.errors import InputError
from torchlbc.settings import whole_number
from torchlbc.support.machine import require_memory


def non_negative(name: str, value: Any, maximum: float = math.inf) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (is_number and 0 <= value <= maximum):
        allowed = "of at least 0" if maximum == math.inf else f"from 0 to {maximum:g}"
        raise InputError(f"{name} is {value!r}. Set it to a finite number {allowed}.")
    return float(value)


def instance_generator(instance: Any) -> np.random.Generator:
    """The generator of a task's structure."""
    # The spawn key keeps this stream apart from that of `reset(seed=instance)`.
    entropy = whole_number("instance", instance, least=0)
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(1,)))


def check_size(numbers: int, settings: str) -> None:
    require_memory(numbers, "This environment", f"Lower {settings}.")


def action_index(action: Any, count: int) -> int:
    try:
        index = operator.index(action)
    except TypeError:
        index = -1
    if not 0 <= index < count:
        raise InputError(f"The action is {action!r}. Send a whole number from 0 to {count - 1}.")
    return index


def action_vector(action: Any, dim: int, bound: float) -> np.ndarray:
    """The action (m,) as it is executed: clipped to ±bound."""
    vector = np.asarray(action, dtype=np.float64)
    if vector.shape != (dim,) or not np.isfinite(vector).all():
        raise InputError(f"The action is {action!r}. Send finite numbers of shape ({dim},).")
    return vector.clip(-bound, bound)
