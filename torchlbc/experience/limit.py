"""A user's limit on the plant's state. A step whose margin is above 0 is a violation."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from torchlbc.envs.conventions import snapshot
from torchlbc.errors import InputError, short
from torchlbc.spaces.structure import on_host


@dataclass(frozen=True)
class Limit:
    """Reads a step's margin from a `key` of its info, or by a `function` of what it led to.

    It has neither if the user's function was not passed again on loading.
    """

    key: str | None = None
    function: Callable[[Any], Any] | None = None

    @classmethod
    def of(cls, given: Any) -> Self | None:
        """Read the argument `limit` of `make_agent`."""
        if given is None:
            return None
        if isinstance(given, str):
            return cls(key=str(given))
        if isinstance(given, type) or not callable(given):
            raise InputError(
                f"limit is {short(repr(given))}, expected a key of the environment's info, or a "
                "function of the observation that is above 0 beyond the limit."
            )
        return cls(function=given)

    @property
    def is_known(self) -> bool:
        return self.key is not None or self.function is not None

    def margin(self, observation: Any, info: Mapping[str, Any]) -> float:
        """Return the margin of a step with these results. Of several margins, the worst counts."""
        if self.function is not None:
            value = self.function(snapshot(observation))
        elif self.key is None:
            raise InputError(
                "This agent's limit is a function of yours, and a checkpoint holds no code. To "
                "train on, pass it in: torchlbc.load(path, limit=function)."
            )
        elif self.key in info:
            value = info[self.key]
        else:
            raise InputError(
                f"limit is {self.key!r}, but a step's info has no such key, only "
                f"{short(repr(list(info)))}. Give it at every step, with False or a number of at "
                "most 0 where the limit holds."
            )
        values = np.asarray(on_host(value))
        margin = float(values.max()) if values.size and values.dtype.kind in "biuf" else math.nan
        if not math.isfinite(margin):
            raise InputError(
                f"The limit gave {short(repr(value))} for the observation {short(observation)}, "
                "expected True, False or a finite number. The episode was not learned from."
            )
        return margin
