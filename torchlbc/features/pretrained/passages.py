"""A sentence model for texts that arrive during a run, such as a game's rooms and commands."""

import itertools
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from torchlbc.features.embeddings.projection import random_projection
from torchlbc.features.pretrained.fingerprint import Fingerprint
from torchlbc.features.pretrained.recent import recalled
from torchlbc.features.pretrained.text import PROBE, SentenceModel
from torchlbc.support.sentences import sentences_of
from torchlbc.support.stateful import Cache

_MOST_REMEMBERED = 2**17
# A net's last bits depend on its batch. In float64 they lie so far below this grid that rounding
# to it hides them, and so a resumed run, whose batches differ, still gets the same numbers.
_GRID = 2.0**-12


class Passages(Cache):
    """Maps n strings, or a tuple or dict of such lists, to (n, width) at unit length.

    A text is the mean of its sentences, so no length is too long, and each distinct sentence goes
    through the model once, in a batch with the other new ones.
    """

    net: nn.Module
    place: Tensor

    def __init__(self, model: str, width: int) -> None:
        super().__init__()
        # As a submodule it would be written into every checkpoint.
        self.__dict__["net"] = SentenceModel(model).double().eval()
        self.width = width
        self.fingerprint = Fingerprint(f"sentence model {model}", self._identity)
        self.register_buffer("place", torch.zeros(0, dtype=torch.float64), persistent=False)

    def forward(self, batch: Any) -> Tensor:
        columns = tree_leaves(batch, lambda each: isinstance(each, list))
        texts = [sentences_of("\n".join(parts)) for parts in zip(*columns, strict=True)]
        cache: dict[str, Tensor] = self.cached("sentences", None, dict)
        known = recalled(cache, _MOST_REMEMBERED, itertools.chain(*texts), self._embedded)
        sums = torch.stack([sum(known[each] for each in text) for text in texts])  # type: ignore[misc]
        return nn.functional.normalize(sums.double()).to(self.place.device)

    def _embedded(self, sentences: list[str]) -> Tensor:
        rows = nn.functional.normalize(self.net(sentences).double())
        if (full := rows.shape[1]) > self.width:
            rows = rows @ self.cached("axes", None, lambda: random_projection(full, self.width))
        return ((rows / _GRID).round() * _GRID).float()

    def _identity(self) -> Tensor:
        return self([PROBE])
