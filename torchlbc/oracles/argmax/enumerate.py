"""The argmax over finite or offered actions, by scoring all of them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlbc.features.base import FeatureMap, Scorer
from torchlbc.oracles.argmax.base import ArgmaxOracle, Choice
from torchlbc.oracles.heads import HedgedHead, LinearHead
from torchlbc.spaces.actions import States

_NUMBERS_PER_CHUNK = 2**24
_PAIRS_PER_CHUNK = 2**18
_HELD_NUMBERS = 2**26
_BONUS_COLUMNS = 64


@dataclass
class _Chunk:
    actions: Tensor | slice
    score: Scorer
    # Layers that share their data share their bonus, so it is computed once a plan.
    bonus: tuple[Tensor, Tensor] | None = None

    def outputs(self, head: LinearHead) -> Tensor:
        outputs = self.score(head.weights)
        if head.bonus is None:
            return outputs
        if self.bonus is None or self.bonus[0] is not head.bonus:
            parts = head.bonus.split(_BONUS_COLUMNS, dim=1)
            squares = torch.stack([self.score(part).square().sum(dim=0) for part in parts])
            self.bonus = (head.bonus, squares.sum(dim=0).sqrt())
        return outputs + self.bonus[1]

    def actions_at(self, positions: Tensor) -> Tensor:
        if isinstance(self.actions, slice):
            return positions + self.actions.start if self.actions.start else positions
        return _each_own(self.actions, positions)


class Enumerate(ArgmaxOracle):
    """Scores the allowed actions a chunk at a time, so memory does not grow with their number."""

    def __init__(self, chunk_size: int = 16384) -> None:
        super().__init__()
        self.chunk_size = chunk_size

    def obstacle(self, features: FeatureMap) -> str | None:
        return None if features.actions.listable else "these actions cannot be listed"

    def prepare(self, states: States, share: float = 1.0) -> list[_Chunk]:
        codes, allowed = states
        width = self.features.actions.count if allowed is None else allowed.shape[1]
        per_action = len(codes) * self.features.numbers_per_pair
        fitting = min(_NUMBERS_PER_CHUNK // per_action, max(_PAIRS_PER_CHUNK // len(codes), 64))
        size = max(1, min(self.chunk_size, fitting))
        keep = per_action * width <= share * _HELD_NUMBERS
        chunks = []
        for start in range(0, width, size):
            span = slice(start, min(start + size, width))
            actions = span if allowed is None else allowed[:, span]
            chunks.append(_Chunk(actions, self.features.scorer(codes, actions, keep)))
        return chunks

    def forward(self, prepared: list[_Chunk], head: LinearHead) -> Choice:
        if isinstance(head, HedgedHead) and head.slip:
            return _hedged(prepared, head)
        winners = [head.select(chunk.outputs(head)) for chunk in prepared]
        actions = [chunk.actions_at(won[1]) for chunk, won in zip(prepared, winners, strict=True)]
        if len(prepared) == 1:
            return Choice(actions[0], head.values(winners[0][0]))
        best, positions = head.select(torch.stack([won[0] for won in winners], dim=2))
        return Choice(_each_own(torch.stack(actions, dim=1), positions), head.values(best))


def _hedged(chunks: list[_Chunk], head: HedgedHead) -> Choice:
    """This head takes a mean, so it must see each list whole, and with no repeats to sway it."""
    outputs = torch.cat([chunk.outputs(head) for chunk in chunks], dim=2)
    if not (parts := [chunk.actions for chunk in chunks if isinstance(chunk.actions, Tensor)]):
        best, positions = head.select(outputs)
        return Choice(positions, head.values(best))
    lists = torch.cat(parts, dim=1)
    own = lists != lists[:, :1]  # A short list is padded with its first action.
    own[:, 0] = True
    means = (outputs * own).sum(dim=2, keepdim=True) / own.sum(dim=1, keepdim=True)
    # Padding that equals the list's mean changes neither that mean nor the maximum.
    best, positions = head.select(outputs.where(own, means))
    return Choice(_each_own(lists, positions), head.values(best))


def _each_own(actions: Tensor, positions: Tensor) -> Tensor:
    """actions[i, positions[i]] for each state i."""
    if actions.ndim == 2:
        return actions.gather(1, positions[:, None])[:, 0]
    return actions[torch.arange(len(actions), device=actions.device), positions]
