"""What every argmax oracle offers."""

from typing import Any, NamedTuple

from torch import Tensor, nn

from torchlbc.features.base import FeatureMap, States
from torchlbc.oracles.heads import LinearHead


class Choice(NamedTuple):
    """The best action of each of n states, and its value (n, K)."""

    actions: Tensor
    values: Tensor


class ArgmaxOracle(nn.Module):
    """Finds argmax_a Q(s, a) for a batch of states. It is the agent's only way to actions."""

    features: FeatureMap

    def __init__(self, features: FeatureMap) -> None:
        super().__init__()
        # The agent owns the features; as a submodule here too they would be saved twice.
        self.__dict__["features"] = features

    @staticmethod
    def obstacle(features: FeatureMap) -> str | None:
        """Why the oracle cannot work with these features, or None if it can."""
        raise NotImplementedError

    def prepare(self, states: States, share: float = 1.0) -> Any:
        """Do the work that all heads have in common, in `share` of the memory set aside for it."""
        return states.codes

    def forward(self, prepared: Any, head: LinearHead) -> Choice:
        raise NotImplementedError

    def backup(self, prepared: Any, head: LinearHead) -> Tensor:
        """V(s) (n, K) as a backup uses it: see `FeatureMap.unbounded_backups`."""
        return self(prepared, head).values
