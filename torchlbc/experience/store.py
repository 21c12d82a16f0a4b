"""Stored transitions, and priority sampling, which thins them out without bias."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from torchlbc.spaces.actions import ActionSet, State, States, under_constraints
from torchlbc.support.hashing import hash64
from torchlbc.support.stateful import Stateful, zeros

_TERMINAL = 0  # The key of a terminal state.


class TransitionStore(Stateful):
    """Keeps a row for each transition: its next state, and the `columns` that its owner names.

    The next state's code is in `next_codes`, with zeros if it is `terminal`. Its allowed actions
    are in `lists` and `constraints`, which are Python lists, since appending to a buffer copies it.
    """

    if TYPE_CHECKING:

        def __getattr__(self, column: str) -> Tensor: ...

    def __init__(self, actions: ActionSet, *columns: str) -> None:
        super().__init__()
        self.mask_size = actions.mask_size
        self.columns = ("next_codes", *columns, "terminal")
        self.register_zeros(**dict.fromkeys(self.columns[:-1], (0,)))
        self.register_buffer("terminal", zeros(0).bool())
        self.lists: list[Tensor | None] = []
        self.constraints: list[Tensor | None] = []
        #: A hash of each next state with its list and its constraints.
        self.keys: list[int] = []
        #: The new rows that wait for the end of `appending_log`, or None outside it.
        self.pending: list[dict[str, Tensor]] | None = None

    @classmethod
    def joined(cls, actions: ActionSet, stores: Sequence["TransitionStore"]) -> Self:
        """Return a store that holds the next states of some stores, end to end."""
        whole = cls(actions)
        whole.next_codes = torch.cat([each.next_codes for each in stores])
        whole.terminal = torch.cat([each.terminal for each in stores])
        whole.lists = [listed for each in stores for listed in each.lists]
        whole.constraints = [rows for each in stores for rows in each.constraints]
        whole.keys = [key for each in stores for key in each.keys]
        return whole

    @property
    def size(self) -> int:
        return len(self.lists)

    def append(self, successors: Sequence[State | None], width: int, **columns: Tensor) -> None:
        """Add rows. `successors` are None where terminal, and their codes are `width` long."""
        codes = [each.code for each in successors if each]
        example = codes[0] if codes else columns.get("codes", self.next_codes)
        columns["terminal"] = self.terminal.new_tensor([each is None for each in successors])
        columns["next_codes"] = example.new_zeros(len(successors), width)
        if codes:
            columns["next_codes"][~columns["terminal"]] = torch.stack(codes)
        if self.pending is None:
            self._extend([columns], self.size)
        else:
            self.pending.append(columns)
        self.lists += [each and each.allowed for each in successors]
        self.constraints += [each and each.constraints for each in successors]
        self.keys += map(state_key, successors)

    @contextmanager
    def appending_log(self) -> Iterator[None]:
        """Join all that is appended in this context at its end, since each join copies the columns.

        Until then the columns lack the new rows.
        """
        old_size = self.size
        self.pending = []
        try:
            yield
            if self.pending:
                self._extend(self.pending, old_size)
        finally:
            self.pending = None

    def _extend(self, blocks: list[dict[str, Tensor]], old_size: int) -> None:
        for name in self.columns:
            old = [getattr(self, name)] if old_size else []
            setattr(self, name, torch.cat([*old, *(block[name] for block in blocks)]))

    def keep(self, rows: Tensor) -> None:
        """Drop all transitions but those with these indices."""
        for name in self.columns:
            setattr(self, name, getattr(self, name)[rows])
        kept = rows.tolist()
        self.lists = [self.lists[at] for at in kept]
        self.keys = [self.keys[at] for at in kept]
        self.constraints = [self.constraints[at] for at in kept]

    def replace_lists(self, lists: list[Tensor | None]) -> None:
        """Give every next state a new list of allowed actions, and the key that goes with it."""
        # This is `state_key`, which is several times faster on NumPy's rows than on a tensor's.
        codes = self.next_codes.double().cpu().numpy()
        states = zip(codes, lists, self.constraints, self.terminal.tolist(), strict=True)
        self.keys = [_TERMINAL if ended else _hashed(*state) for *state, ended in states]
        self.lists = lists

    def next_states(self, rows: list[int]) -> States:
        """Return the next states of some rows, none of which may be terminal."""
        codes = self.next_codes[rows]
        lists = [self.lists[at] for at in rows]
        constraints = [self.constraints[at] for at in rows]
        if all(each is None for each in lists):
            return under_constraints(States(codes), constraints)
        if any(each is None for each in lists):
            every = torch.arange(self.mask_size, device=codes.device)
            lists = [every if each is None else each for each in lists]
        allowed = _padded([each for each in lists if each is not None])
        return under_constraints(States(codes, allowed), constraints)

    def distinct_next_states(self) -> tuple[States, Tensor]:
        """Return each next state once, and each row's index (n,) among them, or −1 if terminal."""
        firsts: dict[int, int] = {}
        for row, key in enumerate(self.keys):
            firsts.setdefault(key, row)
        firsts.pop(_TERMINAL, None)
        numbers = {key: number for number, key in enumerate(firsts)}
        index = self.terminal.new_tensor([numbers.get(k, -1) for k in self.keys], dtype=torch.long)
        return self.next_states(list(firsts.values())), index

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self.lists = [
            None if each is None else each.to(self.terminal.device) for each in self.lists
        ]
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *rest)
        lengths = [0 if each is None else len(each) for each in self.lists]
        listed = [each for each in self.lists if each is not None]
        destination[f"{prefix}list_lengths"] = torch.tensor(lengths, dtype=torch.long)
        destination[f"{prefix}list_entries"] = torch.cat(listed or [zeros(0)])
        if own := [each for each in self.constraints if each is not None]:
            counts = [-1 if each is None else len(each) for each in self.constraints]
            destination[f"{prefix}constraint_counts"] = torch.tensor(counts)
            destination[f"{prefix}constraint_rows"] = torch.cat(own)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        lengths = state_dict.pop(f"{prefix}list_lengths")
        entries = state_dict.pop(f"{prefix}list_entries")
        counts = state_dict.pop(f"{prefix}constraint_counts", torch.full_like(lengths, -1))
        rows = state_dict.pop(f"{prefix}constraint_rows", zeros(0)).cpu()
        own = iter(rows.split(counts[counts >= 0].tolist()))
        self.constraints = [next(own).clone() if each >= 0 else None for each in counts.tolist()]
        super()._load_from_state_dict(state_dict, prefix, *rest)
        lists = iter(entries.to(self.terminal.device).split(lengths[lengths > 0].tolist()))
        self.replace_lists([next(lists).clone() if each else None for each in lengths.tolist()])


def state_key(state: State | None) -> int:
    """Hash a state together with its allowed actions and its constraints."""
    if state is None:
        return _TERMINAL
    return _hashed(state.code.double(), state.allowed, state.constraints)


def _hashed(code: Any, allowed: Tensor | None, constraints: Tensor | None) -> int:
    own = () if constraints is None else ("constraints", constraints.numpy())
    return hash64(code, b"" if allowed is None else allowed, *own)


def _padded(lists: list[Tensor]) -> Tensor:
    """Stack lists (C, ...) into (n, longest, ...). A short one is padded with its first action."""
    longest = max(each.shape[0] for each in lists)
    rests = (each[:1].expand(longest - each.shape[0], *each.shape[1:]) for each in lists)
    pieces = [piece for both in zip(lists, rests, strict=True) for piece in both]
    return torch.cat(pieces).unflatten(0, (len(lists), longest))


def priority_sample(importances: Tensor, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """Return the sorted indices (count,) of the items to keep, and a factor for each one's weight.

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
