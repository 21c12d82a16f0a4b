"""A Q-head whose values allow for slips."""

from torch import Tensor

from torchlbc.heads.linear import LinearHead


class HedgedHead(LinearHead):
    """V(s) is that of taking the best action, or with the chance `slip` any other.

    Where all that matters is not to fail, the true V is flat up to a cliff, and a greedy policy
    drifts to the edge on the fit's ripples. This V falls all the way from the safest states.
    """

    slip: float

    def __init__(self, weights: Tensor, limits: tuple[float, float], slip: float) -> None:
        super().__init__(weights, limits)
        self.__dict__["slip"] = slip

    def select(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        best, positions = super().select(outputs)
        return best.lerp(outputs.mean(dim=2), self.slip) if self.slip else best, positions
