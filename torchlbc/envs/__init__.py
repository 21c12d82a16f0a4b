"""Gymnasium environments that know their exact optimal value, and the meter that uses it."""

from torchlbc.envs.catalog import Catalog
from torchlbc.envs.deep_sea import DeepSea
from torchlbc.envs.latent_states import LatentStates
from torchlbc.envs.linear_system import LinearSystem
from torchlbc.envs.lqr import LQR
from torchlbc.envs.optimum import RegretMeter

__all__ = ["LQR", "Catalog", "DeepSea", "LatentStates", "LinearSystem", "RegretMeter"]
