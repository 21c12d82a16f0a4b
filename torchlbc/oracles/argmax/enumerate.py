"""The argmax over finite or offered actions, by scoring all of them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlbc.features.base import FeatureMap, Scorer
from torchlbc.oracles.argmax.base import ArgmaxOracle, Choice
from torchlbc.oracles.heads import EpsilonGreedyHead, LinearHead
from torchlbc.spaces.actions import States

# The features of a chunk hold at most this many numbers.
_MAX_CHUNK_NUMBERS = 2**24
# A chunk has at most this many pairs of a state and an action, unless that is under 64 actions.
_MAX_CHUNK_PAIRS = 2**18
# Features are kept from one head to the next if they hold at most this many numbers in all.
_MAX_KEPT_NUMBERS = 2**26
# The UCB bonus is computed from this many columns of its matrix at a time.
_BONUS_COLUMNS = 64


@dataclass
class _Chunk:
    """Some of the allowed actions of a batch of states, with a function that scores them."""

    actions: Tensor | slice
    score: Scorer
    #: The last bonus matrix and its bonuses, which layers that share their data can reuse.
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

    def best(self, head: LinearHead) -> tuple[Tensor, Tensor]:
        """Return the outputs (K, n) of each state's best action in the chunk, and those actions."""
        outputs, positions = head.select(self.outputs(head))
        if isinstance(self.actions, Tensor):
            return outputs, _actions_at(self.actions, positions)
        if self.actions.start:
            positions = positions + self.actions.start
        return outputs, positions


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
        fitting = min(_MAX_CHUNK_NUMBERS // per_action, max(_MAX_CHUNK_PAIRS // len(codes), 64))
        size = max(1, min(self.chunk_size, fitting))
        keep = per_action * width <= share * _MAX_KEPT_NUMBERS
        chunks = []
        for start in range(0, width, size):
            span = slice(start, min(start + size, width))
            actions = span if allowed is None else allowed[:, span]
            chunks.append(_Chunk(actions, self.features.scorer(codes, actions, keep)))
        return chunks

    def forward(self, prepared: list[_Chunk], head: LinearHead) -> Choice:
        if isinstance(head, EpsilonGreedyHead) and head.epsilon:
            return _epsilon_greedy(prepared, head)
        if len(prepared) == 1:
            best, best_actions = prepared[0].best(head)
            return Choice(best_actions, head.values(best))
        outputs, actions = zip(*(chunk.best(head) for chunk in prepared), strict=True)
        best, positions = head.select(torch.stack(outputs, dim=2))
        return Choice(_actions_at(torch.stack(actions, dim=1), positions), head.values(best))


def _epsilon_greedy(chunks: list[_Chunk], head: EpsilonGreedyHead) -> Choice:
    """Choose for a head that averages over actions, and so needs each list whole and unpadded."""
    outputs = torch.cat([chunk.outputs(head) for chunk in chunks], dim=2)
    if not (parts := [chunk.actions for chunk in chunks if isinstance(chunk.actions, Tensor)]):
        best, positions = head.select(outputs)
        return Choice(positions, head.values(best))
    lists = torch.cat(parts, dim=1)
    listed = lists != lists[:, :1]  # A short list is padded with its first action.
    listed[:, 0] = True
    means = outputs.where(listed, 0.0).sum(dim=2, keepdim=True) / listed.sum(dim=1, keepdim=True)
    # Padding that equals the list's mean changes neither that mean nor the maximum.
    best, positions = head.select(outputs.where(listed, means))
    return Choice(_actions_at(lists, positions), head.values(best))


def _actions_at(actions: Tensor, positions: Tensor) -> Tensor:
    """Return actions[i, positions[i]] for each state i."""
    if actions.ndim == 2:
        return actions.gather(1, positions[:, None])[:, 0]
    return actions[torch.arange(len(actions), device=actions.device), positions]
