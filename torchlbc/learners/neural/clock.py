"""What the actor and the critic see of the time step."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlbc.learners.neural.model import centred_time


class Clock(NamedTuple):
    """An episode ends at the `horizon`, so a state's value depends on the time that is left.

    Attributes:
        horizon: The length of a whole episode.
        discount: The discount γ.
        time_dependent: Whether the rewards or the dynamics depend on the time step too.
        in_observation: Whether the observation tells the time step, which then needs no input.
    """

    horizon: int
    discount: float
    time_dependent: bool
    in_observation: bool

    @property
    def is_free(self) -> bool:
        """Whether any state could occur at any time step, with the same consequences."""
        return not (self.time_dependent or self.in_observation)

    def times(self, steps: Tensor) -> Tensor:
        """Return the networks' input (…, 1) for some time steps.

        If only the end matters, it is about 0 while the discount hides that end, and then rises.
        """
        if self.time_dependent:
            return centred_time(steps, self.horizon)
        if self.in_observation:
            return torch.zeros_like(steps[..., None], dtype=torch.float32)
        elapsed = steps[..., None].clamp(max=self.horizon).float()
        return 4 * elapsed / self.horizon * self.discount ** (self.horizon - elapsed)

    def entries(self, states: Tensor, steps: Tensor) -> Tensor:
        """Return which entries (k,) of normalised states (n, k) are a function of their steps."""
        by_step = states.new_zeros(self.horizon, states.shape[1])
        by_step.scatter_reduce_(
            0, steps[:, None].expand_as(states), states, "amax", include_self=False
        )
        return ((by_step[steps] - states).amax(dim=0) < 1e-3) & self.in_observation

    def inputs(self, observed: Tensor, steps: Tensor) -> Tensor:
        """Return the inputs (n, k + 1) of the actor or of V, given the states' symlog (n, k)."""
        return torch.cat([observed, self.times(steps)], dim=1)
