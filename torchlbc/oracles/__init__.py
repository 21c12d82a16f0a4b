"""The oracles that the paper assumes, and what an oracle of your own is made of."""

from torchlbc.oracles.argmax.base import ArgmaxOracle, Choice
from torchlbc.oracles.heads import LinearHead
from torchlbc.oracles.regression.base import Dataset, RegressionOracle
from torchlbc.spaces.actions import States

__all__ = ["ArgmaxOracle", "Choice", "Dataset", "LinearHead", "RegressionOracle", "States"]
