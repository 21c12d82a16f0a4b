"""The next states of stored transitions."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlbc.features.base import State, States
from torchlbc.planning.memory import empty
from torchlbc.support.stateful import Stateful


class Successors(Stateful):
    """For each stored transition: its next state's code and allowed actions, or that it ended.

    `allowed` has no columns until a mask is met. Short rows repeat their first action.
    """

    codes: Tensor
    allowed: Tensor
    terminal: Tensor

    def __init__(self, action_count: int) -> None:
        super().__init__()
        self.action_count = action_count
        self.register_buffer("codes", empty(0, 0))
        self.register_buffer("allowed", torch.zeros(0, 0, dtype=torch.long))
        self.register_buffer("terminal", torch.zeros(0, dtype=torch.bool))

    def extend(self, states: Sequence[State | None], code_width: int) -> None:
        blank = State(self.codes.new_zeros(code_width), self.allowed.new_zeros(1))
        live = [state for state in states if state is not None]
        filled = [state or blank for state in states]
        codes = torch.stack([state.code for state in filled])
        self.codes = torch.cat([self.codes.reshape(-1, code_width), codes])
        ended = self.terminal.new_tensor([state is None for state in states])
        if self.allowed.shape[1] or any(state.allowed is not None for state in live):
            self._extend_allowed([state.allowed for state in filled])
        else:
            self.allowed = self.allowed.new_zeros(len(self.codes), 0)
        self.terminal = torch.cat([self.terminal, ended])

    def keep(self, indices: Tensor) -> None:
        self.codes, self.allowed = self.codes[indices], self.allowed[indices]
        self.terminal = self.terminal[indices]

    def distinct(self, merge: bool = True) -> tuple[States, Tensor]:
        """The live states, equal ones merged on request, and each transition's index or −1."""
        live = ~self.terminal
        codes, allowed = self.codes[live], self.allowed[live]
        numbers = torch.arange(len(codes), device=codes.device)
        if merge and len(codes):
            keys, numbers = torch.cat([codes, allowed], dim=1).unique(dim=0, return_inverse=True)
            codes, allowed = (
                keys[:, : codes.shape[1]].contiguous(),
                keys[:, codes.shape[1] :].long(),
            )
        index = torch.full_like(live, -1, dtype=torch.long).masked_scatter(live, numbers)
        return States(codes, allowed if allowed.shape[1] else None), index

    def _extend_allowed(self, lists: Sequence[Tensor | None]) -> None:
        unmasked_before = not self.allowed.shape[1] and not self.terminal.all()
        everything = self.allowed.new_zeros(1)
        if unmasked_before or any(each is None for each in lists):
            everything = torch.arange(self.action_count, device=self.allowed.device)
        old = self.allowed if self.allowed.shape[1] else everything.expand(len(self.allowed), -1)
        blocks = [old, *((everything if each is None else each)[None] for each in lists)]
        width = max(block.shape[1] for block in blocks)
        padding = [block[:, :1].expand(-1, width - block.shape[1]) for block in blocks]
        self.allowed = torch.cat(
            [torch.cat(two, dim=1) for two in zip(blocks, padding, strict=True)]
        )


def importances_of(counts: Tensor, leverages: Tensor, rewards: Tensor, ended: Tensor) -> Tensor:
    """(n,), by leverage, and by the share in rewards and endings, which may be rare."""
    importances, peak = (counts * leverages).clamp(max=1), float(rewards.abs().max()) or 1.0
    for rare in ((rewards / peak).square(), ended):
        shares = counts * rare
        importances += shares / (float(shares.sum()) or 1.0)
    return importances


def priority_sample(importances: Tensor, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """The sorted indices (count,) of the items to keep, and the factor for each one's weight.

    Each item's priority is its importance over a uniform draw, and the highest stay. With τ the
    best priority that does not, a factor of max(1, τ / importance) leaves every weighted sum
    unbiased. Items more important than τ always stay, with their weights as they are.
    """
    generator = torch.Generator().manual_seed(seed)
    uniform = 1 - torch.rand(len(importances), generator=generator, dtype=torch.float64)
    importances = importances.clamp(min=1e-12)
    priorities, order = (importances / uniform.to(importances)).sort(descending=True, stable=True)
    kept = order[:count].sort().values
    return kept, (priorities[count] / importances[kept]).clamp(min=1)
