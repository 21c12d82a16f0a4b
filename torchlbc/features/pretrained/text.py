"""Embeddings of text by a sentence-transformers model: of files, observations and commands."""

import functools
import itertools
import math
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchlbc.errors import needing
from torchlbc.features.embeddings.projection import random_projection
from torchlbc.features.pretrained.disk_cache import DiskCache
from torchlbc.features.pretrained.frozen import Fingerprint, Frozen, columns_of
from torchlbc.features.pretrained.hub import WEIGHTS_ALONE, loading, located
from torchlbc.files import read_lines
from torchlbc.support.machine import usable_device
from torchlbc.support.sentences import sentences_of
from torchlbc.support.stateful import Cache, recalled
from torchlbc.support.tf32 import without_tf32

PROBE = "Is this the Same model, with 2 naïve settings unchanged?"

_SPECIAL_TOKENS = 4


class SentenceEncoder(Frozen):
    """Maps a list of n strings to (n, p). `model` is a hub name or a folder."""

    def __init__(self, model: str | Path, projection: int | None = None) -> None:
        super().__init__(SentenceModel(str(model)), projection)
        self.fingerprint.part = f"sentence model {model}"

    def _identity(self) -> Tensor:
        # Unlike the weights, an embedding shows the tokeniser and the pooling too.
        return self([PROBE])


def embed_file(
    path: str | Path,
    model: str | Path,
    projection: int | None = None,
    *,
    device: str | torch.device = "cpu",
) -> np.ndarray:
    """e(a) (A, m) in float32 for a text file with one item on each line.

    With `projection`, they are the items' leading principal components. The model is loaded, on
    the `device`, only if the disk cache lacks some of the items.
    """
    items = read_lines(path)
    target = usable_device(device)
    cache = DiskCache("text-2", located(str(model), "sentence"), target)
    loaded = functools.cache(lambda: SentenceModel(str(model)).to(target))
    return cache.embedded(items, lambda texts: loaded()(texts).float().cpu().numpy(), projection)


class SentenceModel(nn.Module):
    def __init__(self, model: str) -> None:
        super().__init__()
        model = located(model, "sentence")
        with needing("text", "Embedding text"):
            from sentence_transformers import SentenceTransformer
        with loading(model, "sentence"):
            self.net = SentenceTransformer(
                model,
                device="cpu",
                local_files_only=Path(model).is_dir(),
                trust_remote_code=False,
                model_kwargs=dict(WEIGHTS_ALONE),
            )

    def forward(self, texts: list[str]) -> Tensor:
        """A text that is too long for the model is the mean of its pieces."""
        pieces = list(map(self._pieces, texts))
        with without_tf32():
            rows = self.net.encode(
                [*itertools.chain(*pieces)], convert_to_tensor=True, show_progress_bar=False
            )
        # It computes in inference mode, whose tensors cannot meet an action's gradient.
        return torch.stack([each.mean(dim=0) for each in rows.clone().split([*map(len, pieces)])])

    def _pieces(self, text: str) -> list[str]:
        """Halves, cut at a space if there is one, until the model would drop nothing."""
        limit = getattr(self.net, "max_seq_length", None) or math.inf
        if len(text.encode(errors="replace")) + _SPECIAL_TOKENS <= limit:
            return [text]
        if len(text) < 2 or len(self.net.tokenizer(text, verbose=False)["input_ids"]) <= limit:
            return [text]
        middle = len(text) // 2
        cut = max(text.rfind(" ", middle // 2, middle), 0) or middle
        return [*self._pieces(text[:cut]), *self._pieces(text[cut:])]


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
        texts = [sentences_of("\n".join(parts)) for parts in zip(*columns_of(batch), strict=True)]
        cache: dict[str, Tensor] = self.cached("sentences", None, dict)
        known = recalled(cache, _MOST_REMEMBERED, itertools.chain(*texts), self._embedded)
        sums = torch.stack([sum(known[each] for each in text) for text in texts])  # type: ignore[misc]
        return nn.functional.normalize(sums.double()).to(self.place.device)

    def _embedded(self, sentences: list[str]) -> Tensor:
        rows = nn.functional.normalize(self.net(sentences).double())
        if (full := rows.shape[1]) > self.width:
            axes = self.cached("axes", None, lambda: random_projection(full, self.width))
            rows = rows @ axes.to(rows.device)
        # The cache is large, and a text's few rows are summed faster on the CPU.
        return ((rows / _GRID).round() * _GRID).float().cpu()

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self.net.to(self.place.device)
        return self

    def _identity(self) -> Tensor:
        return self([PROBE])
