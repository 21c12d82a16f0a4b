"""Noticing that a checkpoint is opened with other pretrained parts than it was made with."""

from collections.abc import Callable

from torch import Tensor, nn

from torchlbc.errors import InputError

# Another processor changes a net's outputs by far less, and another net by far more.
_TOLERANCE = 1e-3


class Fingerprint(nn.Module):
    """Saves the few numbers that `measure` gives in place of a large part, and compares on load."""

    def __init__(self, part: str, measure: Callable[[], Tensor]) -> None:
        super().__init__()
        self.part, self.measure = part, measure
        self._numbers: Tensor | None = None

    def get_extra_state(self) -> Tensor:
        if self._numbers is None:
            self._numbers = self.measure().detach().double().cpu().flatten()
        return self._numbers

    def set_extra_state(self, state: Tensor) -> None:
        own = self.get_extra_state()
        if own.shape != state.shape or (own - state.cpu()).norm() > _TOLERANCE * own.norm():
            raise InputError(
                f"The {self.part} is not the one that the agent was trained with, and a checkpoint "
                "holds only its fingerprint. Give the same one, with the same projection, or "
                "train a new agent."
            )
