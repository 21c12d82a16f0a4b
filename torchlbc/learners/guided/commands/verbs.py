"""Which kinds of command tend to change something."""

import functools
import math
from collections import ChainMap
from collections.abc import MutableMapping
from typing import Self

from torchlbc.learners.base import Episode
from torchlbc.sentences import words_of
from torchlbc.stateful import Stateful

_EMPHASIS = 4


class Verbs(Stateful):
    """For a command's first word: its uses, and those of them that changed the view or the list.

    About half of a game's commands only look at things, and every state offers them anew.
    """

    plain = ("counts",)

    def __init__(self) -> None:
        super().__init__()
        self.counts: MutableMapping[str, list[int]] = {}

    def overlay(self) -> Self:
        """A view for an episode in flight, whose own counts leave these alone."""
        own = type(self)()
        own.counts = ChainMap({}, self.counts)
        return own

    def note(self, episode: Episode, step: int) -> None:
        here, there = episode.states[step : step + 2]
        # A lock may not show in a description, and only change what is offered.
        moved = not (here and there and (here.code, here.offer) == (there.code, there.offer))
        uses, moves = self.counts.get(verb := _verb(episode.env_actions[step]), (0, 0))
        self.counts[verb] = [uses + 1, moves + moved]

    def bonus(self, command: str) -> float:
        """What is added to the log of a command's novelty: 0, or less for an idle verb."""
        uses, moves = self.counts.get(_verb(command), (0, 0))
        return _EMPHASIS * math.log((moves + 1) / (uses + 1))


@functools.lru_cache(maxsize=2**16)
def _verb(command: str) -> str:
    return next(iter(words_of(command)), "")
