"""A Deep Sets network that scores each offered item among the rest of its list."""

from typing import NamedTuple

import torch
from gymnasium import spaces
from torch import Tensor, nn

from torchlbc.errors import InputError
from torchlbc.experience.scales import Scale, symlog
from torchlbc.features.base import FLOAT32_EPS, DenseFeatures
from torchlbc.features.embeddings.action_linear import Coordinates
from torchlbc.spaces.structure import sample_space
from torchlbc.support.nets import Layers

# Standardising within a list does not magnify a normalised column that varies less than this.
_MIN_LIST_STD = 0.1
# Scales the linear scores up, since Adam moves a score faster the more weights it has.
_LINEAR_GAIN = 3.0
# Scales the network's scores down, since its many weights would drown the linear ones in noise.
_NETWORK_GAIN = 0.2
_PADDING_SCORE = -1e9
# The normalisation is fitted on an evenly spaced subsample of at most this many rows.
_SUBSAMPLE = 2**18


class Lists(NamedTuple):
    """Normalised states (n, k), their items (n, C, m), and a mask (n, C) that hides padding."""

    states: Tensor
    items: Tensor
    offered: Tensor

    def at(self, rows: Tensor) -> "Lists":
        return Lists(*(column[rows] for column in self))

    def mean_weights(self) -> Tensor:
        """Return the weights (n, C, 1) of a mean over each list."""
        return (self.offered / self.offered.sum(dim=1, keepdim=True)).float()[:, :, None]

    def item_features(self) -> Tensor:
        """Return (n, C, 2m): each item's numbers, and the same standardised within its list."""
        weights = self.mean_weights()
        centred = self.items - (self.items * weights).sum(dim=1, keepdim=True)
        variance = (centred.square() * weights).sum(dim=1, keepdim=True)
        return torch.cat([self.items, centred * (variance + _MIN_LIST_STD**2).rsqrt()], dim=2)


class ListScorer(nn.Module):
    """Scores each item of a list, in any order and at any length (Deep Sets).

    One MLP embeds each item, and another summarises the list from the embeddings' mean and maximum.
    An item's score is `linear` in its features, plus a term in its features and its embedding whose
    weights come from the summary through `gate`, a linear hypernetwork whose first row is its bias.
    """

    def __init__(self, state_dim: int, item_dim: int, width: int, rng: torch.Generator) -> None:
        super().__init__()
        self.embedding = Layers([2 * item_dim + state_dim, width, width], rng, normalised=False)
        self.summary = Layers([2 * width + state_dim + 1, width, width], rng, normalised=True)
        self.linear = nn.Parameter(torch.zeros(2 * item_dim, dtype=torch.float32))
        self.gate = nn.Parameter(torch.zeros(width + 1, width + 2 * item_dim, dtype=torch.float32))

    def forward(self, lists: Lists) -> tuple[Tensor, Tensor]:
        """Return the scores (n, C), which are lowest for padding, and the summaries (n, width)."""
        states, items, offered = lists
        features = lists.item_features()
        inputs = torch.cat([features, states[:, None].expand(-1, items.shape[1], -1)], dim=2)
        embedded = self.embedding(inputs.flatten(0, 1)).unflatten(0, items.shape[:2])
        # Padding repeats an item, so it changes no maximum.
        pooled = [(embedded * lists.mean_weights()).sum(dim=1), embedded.amax(dim=1)]
        log_length = offered.sum(dim=1, keepdim=True).float().log() - 2  # Roughly centred on 0.
        summary = self.summary(torch.cat([*pooled, states, log_length], dim=1))
        weights = torch.addmm(self.gate[0], summary, self.gate[1:])
        weights = weights * (_NETWORK_GAIN * summary.shape[1] ** -0.5)
        scores = (torch.cat([embedded, features], dim=2) * weights[:, None]).sum(dim=2)
        scores = scores + _LINEAR_GAIN * (features @ self.linear)
        return scores.masked_fill(~offered, _PADDING_SCORE), summary


class ListFeatures(DenseFeatures):
    """Holds the deployed `net`, and the normalisation of states and items."""

    dim = 0  # It has no features until it is built.
    precision = FLOAT32_EPS

    def __init__(self, observation_space: spaces.Space, action_space: spaces.Space) -> None:
        super().__init__(observation_space, action_space)
        self.coordinates = Coordinates(observation_space)

    def build(self, width: int, generator: torch.Generator) -> None:
        state_dim = len(self.encode(sample_space(self.observation_space, 1)[0]))
        item_dim = sum(self.actions.widths)
        self.state_scale = Scale(state_dim)
        self.item_scale = Scale(item_dim)
        self.net = ListScorer(state_dim, item_dim, width, generator)
        self.dim = 2 * item_dim + 1

    def fit_scales(self, codes: Tensor, items: Tensor) -> None:
        """Fit the normalisation of entries that vary for the first time. The others keep theirs."""
        for scale, rows in ((self.state_scale, codes), (self.item_scale, items)):
            fitted = Scale(rows.shape[1])
            fitted.fit(rows[:: len(rows) // _SUBSAMPLE + 1])
            scale.centre = scale.centre.where(scale.spread > 0, fitted.centre)
            scale.spread = scale.spread.where(scale.spread > 0, fitted.spread)

    def lists(self, codes: Tensor, items: Tensor, offered: Tensor) -> Lists:
        return Lists(symlog(self.state_scale(codes)), symlog(self.item_scale(items)), offered)

    def codes_of(self, flattened: Tensor) -> Tensor:
        return self.coordinates(self.codec.batch(flattened, torch.float64))

    def pair(self, codes: Tensor, actions: Tensor) -> Tensor:
        raise InputError(
            "These features depend on an item's whole list, so one item alone has none. Use act, "
            "or features=action_embedding."
        )
