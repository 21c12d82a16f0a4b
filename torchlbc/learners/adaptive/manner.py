"""The choices of a plan that no one setting gets right on every task."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Manner:
    #: Whether distances between states are stretched by the data and by an earlier value function.
    stretched: bool = False
    #: Whether values allow for slips, and take the unknown for as bad as the worst target.
    careful: bool = False
    #: Whether to discount more, so that errors of the fit compound over fewer backups.
    hasty: bool = False
    #: Whether the bumps are twice as wide.
    broad: bool = False

    def variation(self, number: int, can_fail: bool) -> "Manner":
        """Each choice reversed in turn, with turns that change none. Care needs a way to fail."""
        turns = ["careful", None, "stretched", None, "hasty", "careful", "broad", None]
        turns = [each for each in turns if can_fail or each != "careful"]
        name = turns[number % len(turns)]
        return replace(self, **{name: not getattr(self, name)}) if name else self
