"""Learned features of an offered item, which see the whole list that it is in."""

from typing import NamedTuple

import torch
from gymnasium import spaces
from torch import Tensor, nn

from torchlbc.errors import InputError
from torchlbc.experience.scales import Scale, squash
from torchlbc.features.base import DenseFeatures
from torchlbc.features.embeddings.action_linear import Coordinates
from torchlbc.spaces.actions import State
from torchlbc.spaces.layout import sample_space
from torchlbc.support.nets import Layers

# A column that scatters less than this within a list, in its own units, is not magnified.
_LEAST_SCATTER = 0.1
# Adam moves every weight at one pace, and the net's many would drown the few direct ones in noise.
_DIRECT_GAIN, _NET_GAIN = 3.0, 0.2
_LOWEST = -1e9
# Units are fitted on an even sample of at most this many rows.
_MOST_UNIT_ROWS = 2**18


class Lists(NamedTuple):
    """States (n, k) and their items (n, C, m) in the nets' units, and which (n, C) are real."""

    states: Tensor
    items: Tensor
    offered: Tensor

    def at(self, rows: Tensor) -> "Lists":
        return Lists(*(column[rows] for column in self))

    def shares(self) -> Tensor:
        """The weights (n, C, 1) of a mean over each list."""
        return (self.offered / self.offered.sum(dim=1, keepdim=True)).float()[:, :, None]

    def described(self) -> Tensor:
        """Each item's numbers (n, C, 2m), and then how they stand among its list's."""
        shares = self.shares()
        gaps = self.items - (self.items * shares).sum(dim=1, keepdim=True)
        scatter = (gaps.square() * shares).sum(dim=1, keepdim=True)
        return torch.cat([self.items, gaps * (scatter + _LEAST_SCATTER**2).rsqrt()], dim=2)


class ListScorer(nn.Module):
    """Scores each item of a list, in any order and at any length.

    A net embeds each item's description, and a second sums the list up from the embeddings' mean
    and maximum. The score is `direct` weights on the description, plus weights that the summary
    chooses, on the embedding too.
    """

    def __init__(self, states: int, items: int, width: int, generator: torch.Generator) -> None:
        super().__init__()
        self.embedding = Layers([2 * items + states, width, width], generator, normalised=False)
        self.summary = Layers([2 * width + states + 1, width, width], generator, normalised=True)
        self.direct = nn.Parameter(torch.zeros(2 * items, dtype=torch.float32))
        self.gate = nn.Parameter(torch.zeros(width + 1, width + 2 * items, dtype=torch.float32))

    def forward(self, lists: Lists) -> tuple[Tensor, Tensor]:
        """The scores (n, C), which are lowest for padding, and each list's summary (n, width)."""
        states, items, offered = lists
        shares, described = lists.shares(), lists.described()
        inputs = torch.cat([described, states[:, None].expand(-1, items.shape[1], -1)], dim=2)
        embedded = self.embedding(inputs.flatten(0, 1)).unflatten(0, items.shape[:2])
        # Padding repeats an item, so it changes no maximum.
        pooled = [(embedded * shares).sum(dim=1), embedded.amax(dim=1)]
        length = offered.sum(dim=1, keepdim=True).float().log() - 2
        summary = self.summary(torch.cat([*pooled, states, length], dim=1))
        weights = torch.addmm(self.gate[0], summary, self.gate[1:]) * (
            _NET_GAIN * summary.shape[1] ** -0.5
        )
        scores = (torch.cat([embedded, described], dim=2) * weights[:, None]).sum(dim=2)
        scores = scores + _DIRECT_GAIN * (described @ self.direct)
        return scores.masked_fill(~offered, _LOWEST), summary


class ListFeatures(DenseFeatures):
    """The deployed `net` with its units. It has no features until it is built."""

    dim = 0

    def __init__(self, observation_space: spaces.Space, action_space: spaces.Space) -> None:
        super().__init__(observation_space, action_space)
        self.coordinates = Coordinates(observation_space)
        self.precision = torch.finfo(torch.float32).eps

    def build(self, width: int, generator: torch.Generator) -> None:
        code = self.encode(sample_space(self.observation_space, 1)[0])
        columns = sum(self.actions.widths)
        self.state_scale, self.item_scale = Scale(len(code)), Scale(columns)
        self.net, self.dim = ListScorer(len(code), columns, width, generator), 2 * columns + 1

    def fit_units(self, codes: Tensor, items: Tensor) -> None:
        """Units stay as they are unless an entry varies for the first time."""
        for scale, rows in ((self.state_scale, codes), (self.item_scale, items)):
            found = Scale(rows.shape[1])
            found.fit(rows[:: len(rows) // _MOST_UNIT_ROWS + 1])
            scale.centre = scale.centre.where(scale.spread > 0, found.centre)
            scale.spread = scale.spread.where(scale.spread > 0, found.spread)

    def lists(self, codes: Tensor, items: Tensor, offered: Tensor) -> Lists:
        return Lists(squash(self.state_scale(codes)), squash(self.item_scale(items)), offered)

    def list_of(self, state: State) -> Lists:
        assert state.allowed is not None
        items = state.allowed[None]
        offered = items.new_ones(items.shape[:2], dtype=torch.bool)
        return self.lists(state.code[None], items, offered)

    def codes_of(self, flattened: Tensor) -> Tensor:
        return self.coordinates(self.codec.batch(flattened, torch.float64))

    def pair(self, codes: Tensor, actions: Tensor) -> Tensor:
        raise InputError(
            "These features depend on an item's whole list, so one item alone has none. Use act, "
            "or features=action_embedding."
        )
