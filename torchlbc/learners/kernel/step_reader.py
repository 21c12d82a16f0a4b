"""Reading the time step from an observation that holds a clock, such as the hour of the day."""

import torch
from torch import Tensor, nn


class StepReader(nn.Module):
    """Gives each state the one of some `steps` (T,) whose `readings` (T, j) are nearest to the
    state's own `entries` (j,)."""

    entries: Tensor
    readings: Tensor
    steps: Tensor

    def __init__(self, entries: Tensor, readings: Tensor, steps: Tensor) -> None:
        super().__init__()
        self.register_buffer("entries", entries)
        self.register_buffer("readings", readings)
        self.register_buffer("steps", steps)

    def forward(self, codes: Tensor) -> Tensor:
        """The steps (n,) of some states (n, k)."""
        distances = (codes[:, None, self.entries] - self.readings).abs().sum(dim=2)
        return self.steps[distances.argmin(dim=1)]


def fitted_step_reader(codes: Tensor, actions: Tensor, steps: Tensor) -> StepReader | None:
    """A reader for transitions with these states (n, k), actions and time steps (n,), if the
    entries that are the same at a step of every episode tell all steps apart."""
    if not len(steps):
        return None
    met, places = steps.unique(return_inverse=True)
    rows = torch.arange(len(steps), device=steps.device)
    examples = torch.zeros_like(met).scatter_reduce(0, places, rows, "amax")
    # Where episodes have acted alike, a state that follows the actions would pass for a clock.
    differing = (actions != actions[examples][places]).view(len(steps), -1).any(dim=1)
    if 2 * len(steps[differing].unique()) < len(met):
        return None
    entries = (codes == codes[examples][places]).all(dim=0).nonzero()[:, 0]
    readings = codes[examples][:, entries]
    if not len(entries) or len(readings.unique(dim=0)) < len(met):
        return None
    return StepReader(entries, readings, met)
