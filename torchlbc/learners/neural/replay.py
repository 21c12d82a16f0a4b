"""The transitions that the nets learn from."""

from contextlib import suppress

import torch

from torchlbc.errors import InputError
from torchlbc.experience.replay import LARGEST, RecentReplay
from torchlbc.experience.rollout import Episode
from torchlbc.features.base import DenseFeatures


class Replay(RecentReplay):
    """It also keeps each transition's step, and its `arrival` even if that is terminal."""

    def __init__(self, features: DenseFeatures, capacity: int) -> None:
        super().__init__(features.actions, capacity, "clock", "arrivals")
        self.__dict__["features"] = features

    def add(self, episode: Episode, generator: torch.Generator) -> None:
        codes = [state.code for state in episode.states if state]
        if episode.states[-1] is None:
            codes.append(codes[-1])
            with suppress(InputError):  # A terminal observation need not mean anything.
                last = self.__dict__["features"].encode(episode.observations[-1])
                codes[-1] = last if last.abs().max() < LARGEST else codes[-1]
        clock = torch.arange(len(episode.rewards), device=codes[0].device)
        self.add_steps(episode, generator, clock=clock, arrivals=torch.stack(codes[1:]))
