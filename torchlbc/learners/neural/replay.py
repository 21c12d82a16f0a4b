"""The transitions that the nets learn from."""

import dataclasses
from contextlib import suppress

import torch
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.experience.replay import LARGEST, RecentReplay
from torchlbc.experience.rollout import Episode
from torchlbc.learners.neural.features import Learned

# A usual shortfall is the median over this many latest starts, or this quantile of all the rows'.
_RECENT_STARTS, _VERY_BEST = 9, 0.02


class Replay(RecentReplay):
    """It also keeps each transition's step, its arrival even if that is terminal, the return of
    its episode, and whether that was a trial. An actor's choices have their masks before and after.
    """

    def __init__(self, features: Learned, capacity: int) -> None:
        box = features.actions
        masks = ["masks"] * (box.mask_size > 0 and not box.listable)
        super().__init__(box, capacity, "clock", "arrivals", "returns", "trials", *masks)
        self.__dict__["features"] = features

    def add(self, episode: Episode, trial: bool, generator: torch.Generator) -> None:
        features = self.__dict__["features"]
        codes = [state.code for state in episode.states if state]
        if episode.states[-1] is None:
            codes.append(codes[-1])
            with suppress(InputError):  # A terminal observation need not mean anything.
                last = features.encode(episode.observations[-1])
                codes[-1] = last if last.abs().max() < LARGEST else codes[-1]
        joined = features.in_sequence(torch.stack(codes))
        states = [s and s._replace(code=c) for s, c in zip(episode.states, joined, strict=True)]
        clock = torch.arange(len(episode.rewards), device=joined.device)
        columns = {"clock": clock, "arrivals": joined[1:]}
        columns["returns"] = self.rewards.new_full(clock.shape, sum(episode.rewards))
        columns["trials"] = torch.full_like(clock, trial).bool()
        if "masks" in self.columns:
            flags = torch.stack([features.actions.flags(s and s.allowed) for s in episode.states])
            columns["masks"] = torch.stack([flags[:-1], flags[1:]], dim=1)
        self.add_steps(dataclasses.replace(episode, states=states), generator, **columns)

    @property
    def episodes(self) -> Tensor:
        """A number (n,) that the rows of one episode share."""
        return self.numbers - self.clock

    def in_reach(self, runaway: float) -> Tensor:
        """The rows that have not run away: their reward falls short of the best by at most
        `runaway` times as much as at a recent first step, or as in the very best rows."""
        shortfalls = self.rewards.max() - self.rewards
        firsts, nonzero = shortfalls[self.clock == 0][-_RECENT_STARTS:], shortfalls[shortfalls > 0]
        usual = [
            float(each.quantile(q))
            for each, q in ((firsts, 0.5), (nonzero, _VERY_BEST))
            if len(each)
        ]
        return (shortfalls <= runaway * max(usual, default=0.0)).nonzero()[:, 0].cpu()
