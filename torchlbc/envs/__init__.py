"""Gymnasium environments, most of which know their optimal value, and the meter that uses it."""

from torchlbc.envs.atari import Atari
from torchlbc.envs.catalog import Catalog
from torchlbc.envs.deep_sea import DeepSea
from torchlbc.envs.latent_states import LatentStates
from torchlbc.envs.linear_system import LinearSystem
from torchlbc.envs.lqr import LQR
from torchlbc.envs.minigrid import MiniGrid
from torchlbc.envs.optimum import RegretMeter

__all__ = [
    "LQR",
    "Atari",
    "Catalog",
    "DeepSea",
    "LatentStates",
    "LinearSystem",
    "MiniGrid",
    "RegretMeter",
]
