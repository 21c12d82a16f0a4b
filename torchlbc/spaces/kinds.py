"""Which kind of action set a space is."""

from gymnasium import spaces

from torchlbc.errors import InputError
from torchlbc.spaces.actions import (
    MOST_LISTED,
    ActionSet,
    ContinuousActions,
    FiniteActions,
)
from torchlbc.spaces.combinations import Entries, Factored, is_factored
from torchlbc.spaces.constraints import ConstrainedEntries
from torchlbc.spaces.layout import (
    is_continuous,
    leaves,
)
from torchlbc.spaces.offers import Offered, OfferedActions, OfferedTexts
from torchlbc.spaces.slates import Slate, Slates


def action_set(space: spaces.Space) -> ActionSet:
    """The one place that knows every kind of action set."""
    inner = space.space if isinstance(space, Offered) else space
    if isinstance(inner, spaces.Text):
        return OfferedTexts(inner)
    if isinstance(space, Offered):
        return OfferedActions(inner)
    if isinstance(space, Factored) and space.constraints is not None:
        return ConstrainedEntries(space.space, space.constraints)
    if isinstance(space, Slate):
        return Slates(space)
    if any(isinstance(leaf, Slate) for leaf in leaves(space)):
        raise InputError(f"The actions {space} have a Slate as a part. Make it the whole action.")
    if isinstance(space, Factored) or is_factored(space, MOST_LISTED):
        return Entries(space.space if isinstance(space, Factored) else space)
    return ContinuousActions(space) if is_continuous(space) else FiniteActions(space)
