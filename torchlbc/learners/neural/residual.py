"""Residual policy learning inside a trust region.

With a controller, the actor chooses a bounded correction to the controller's nominal action. That
nominal action is part of the model's state, since it shows what a controller with state remembers.
Discrete choices have no correction, so there the trust region bounds how often exploration departs
from the nominal ones.
"""

import torch
from torch import Tensor

from torchlbc.experience.rollout import Episode
from torchlbc.experience.scales import column_std, reciprocal
from torchlbc.learners.neural.config import NeuralConstants
from torchlbc.spaces.actions import ActionSet
from torchlbc.support.stateful import Stateful

# An entry that the controller never varies counts as having this deviation, with bounds of ±1.
_CONSTANT_ENTRY_STD = 0.1
_USED_QUANTILE = 0.9  # The correction that an episode used is this quantile of its sizes.


def amounts_of(actions: ActionSet, rows: Tensor) -> Tensor:
    """Return the continuous entries (n, M) of some actions, with their bounds mapped to ±1."""
    return actions.coordinates(rows)[:, actions.mask_size :]


class Residual(Stateful):
    """Maps between actions and corrections, which are in units of each entry's `radius` (M,)."""

    radius: Tensor

    def __init__(self, actions: ActionSet) -> None:
        super().__init__()
        self.choices = actions.mask_size
        self.width = actions.width - actions.mask_size
        self.register_zeros(radius=(self.width,))

    def corrections(self, coordinates: Tensor, nominal: Tensor) -> Tensor:
        """Replace the amounts among actions' `coordinates` by their corrections to `nominal`."""
        choices, amounts = coordinates.tensor_split([self.choices], dim=1)
        return torch.cat([choices, (amounts - nominal) * reciprocal(self.radius)], dim=1)

    def corrected(self, corrections: Tensor, nominal: Tensor) -> Tensor:
        """Invert `corrections`, and saturate the amounts at their bounds."""
        choices, amounts = corrections.tensor_split([self.choices], dim=1)
        return torch.cat([choices, nominal.addcmul(amounts, self.radius).clamp(-1, 1)], dim=1)

    def saturated(self, corrections: Tensor, nominal: Tensor) -> Tensor:
        """Return the part of some corrections that takes effect within the action's bounds.

        The gradient is straight-through. Otherwise an actor that had once gone past a bound would
        get none, and would stay there.
        """
        effective = self.corrections(self.corrected(corrections, nominal), nominal).float()
        return corrections + (effective - corrections).detach()


class TrustRegion(Stateful):
    """How far the agent may go from the controller. It widens only where that has paid.

    Attributes:
        radius: The bound (M,) on each amount's correction, with the action's bounds at ±1.
        departure: The probability that an exploring step makes its own discrete choices.
        opened_at: After how many steps of the controller alone it opened, or 0 until then.
    """

    plain = ("departure", "opened_at")
    actions: ActionSet
    radius: Tensor
    min_radius: Tensor

    def __init__(self, actions: ActionSet, constants: NeuralConstants) -> None:
        super().__init__()
        self.__dict__["actions"] = actions  # The features own them.
        self.constants = constants
        self.departure = 0.0
        self.opened_at = 0
        width = actions.width - actions.mask_size
        self.register_zeros(radius=(width,), min_radius=(width,))

    def open(self, episode: Episode, steps: int) -> None:
        """Size the region by how much the controller varies each entry in an episode."""
        if len(self.radius):
            std = column_std(amounts_of(self.actions, episode.nominals()))
            self.radius = self.constants.first_radius * std.where(std > 0, _CONSTANT_ENTRY_STD)
            self.min_radius = self.radius / 2
        self.departure = self.constants.first_departure
        self.opened_at = steps

    def widen(self, episode: Episode) -> None:
        """Make room for a multiple of the corrections in an episode in which they paid."""
        taken = self.actions.coordinates(torch.stack(episode.actions))
        nominal = self.actions.coordinates(episode.nominals())
        departures, corrections = (taken - nominal).tensor_split([self.actions.mask_size], dim=1)
        growth = self.constants.radius_growth
        if len(self.radius):
            used = corrections.abs().quantile(_USED_QUANTILE, dim=0)
            self.radius = self.radius.maximum(growth * used).clamp(max=2)
            self.min_radius = self.min_radius.maximum(used)
        departed = float(departures.any(dim=1).double().mean())
        self.departure = min(max(self.departure, growth * departed), 1.0)

    def narrow(self) -> None:
        """Halve the region after an unsafe episode, but keep room for the corrections that paid."""
        self.radius = self.min_radius.maximum(self.radius / 2)
        self.departure = max(self.departure, self.constants.first_departure) / 2
