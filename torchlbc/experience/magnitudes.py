"""Refusing a number that is so large that one regression cannot hold it beside the others."""

from collections.abc import Sequence

from torchlbc.errors import InputError

# Beside a number this many times as large, another is lost in the rounding of float64.
_WIDEST_GAP = 1e15


def largest_size(values: Sequence[float], name: str, largest_so_far: float = 0.0) -> float:
    """The largest magnitude among an episode's values and those before it.

    An episode is refused if a value leaps far beyond every smaller one, as a stand-in for infinity
    does. Numbers that are all large pass, and so do those that grow step by step, as in an unstable
    system. The gap is measured from 1 at least, since rewards may well fade to almost nothing.

    Args:
        values: One for each step.
        name: What such a value is called in the refusal.
        largest_so_far: What this function returned for the episode before.
    """
    ascending = sorted((abs(value), step) for step, value in enumerate(values) if value)
    largest = largest_so_far
    if ascending and not largest:
        largest = min(ascending[0][0], _WIDEST_GAP)
    for size, step in ascending:
        if size > _WIDEST_GAP * max(largest, 1.0):
            raise InputError(
                f"The {name} at step {step} has reached {values[step]:.3g}, which is too large: "
                f"beside it the other {name}s would be lost in rounding. Use a number on their "
                "scale, or end an episode once the system has run away. This episode was not "
                "learned from, and training can go on."
            )
        largest = max(largest, size)
    return largest
