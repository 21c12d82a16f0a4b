"""Embeddings of text by a sentence-transformers model: of files, observations and commands."""

import functools
import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchlbc.errors import needing
from torchlbc.features.pretrained.disk_cache import DiskCache
from torchlbc.features.pretrained.fingerprint import FingerprintedEncoder
from torchlbc.features.pretrained.frozen import Frozen, columns_of
from torchlbc.features.pretrained.hub import SAFE_LOADING, loading_errors, locate_model
from torchlbc.files import read_lines
from torchlbc.support.machine import usable_device
from torchlbc.support.sentences import sentences_of
from torchlbc.support.stateful import lru_lookup
from torchlbc.support.tf32 import without_tf32

# A model's fingerprint is its embedding of this sentence. Unlike a digest of the weights, that
# depends on the tokeniser and the pooling too.
_FINGERPRINT_TEXT = "Is this the Same model, with 2 naïve settings unchanged?"
# A tokeniser adds at most this many tokens to a text, such as [CLS] and [SEP].
_MAX_SPECIAL_TOKENS = 4
# A log's texts go to the model this many at a time, which sorts them by length to save padding.
_TEXTS_PER_BATCH = 1024
# `PassageEncoder` caches the embeddings of at most this many sentences.
_MAX_CACHED_SENTENCES = 2**17
# `PassageEncoder` rounds embeddings to multiples of this. A net's last bits depend on its batch,
# but in float64 the rounding hides them, so a resumed run gets the same numbers from other batches.
_ROUNDING_STEP = 2.0**-12


class SentenceEncoder(Frozen):
    """A frozen sentence-transformers model, which maps a list of n strings to embeddings (n, p).

    Args:
        model: A name on the Hugging Face Hub, or a folder.
        projection: If given, a fixed random projection reduces the embeddings to this width.
    """

    def __init__(self, model: str | Path, projection: int | None = None) -> None:
        super().__init__(SentenceModel(model), projection)
        self.fingerprint.part = f"sentence model {model}"

    def set_batch_size(self, size: int) -> None:
        self.batch_size = size
        self._cache.pop("outputs", None)

    def _measure_fingerprint(self) -> Tensor:
        return self([_FINGERPRINT_TEXT])


@contextmanager
def embedding_in_batches(features: nn.Module) -> Iterator[None]:
    """Let any `SentenceEncoder` in a feature map take many texts at once, which is faster.

    The last bits then depend on the batch. So the cache starts and ends empty, and play gets the
    same numbers whether or not the agent has been saved and loaded since.
    """
    sizes = {x: x.batch_size for x in features.modules() if isinstance(x, SentenceEncoder)}
    try:
        for encoder in sizes:
            encoder.set_batch_size(_TEXTS_PER_BATCH)
        yield
    finally:
        for encoder, size in sizes.items():
            encoder.set_batch_size(size)


def embed_file(
    path: str | Path,
    model: str | Path,
    projection: int | None = None,
    *,
    device: str | torch.device = "cpu",
) -> np.ndarray:
    """Return sentence embeddings (A, m) in float32 for a text file with one item on each line.

    The model is loaded only if the disk cache lacks some of the items.

    Args:
        path: The text file.
        model: A sentence-transformers model: a name on the Hugging Face Hub, or a folder.
        projection: If given, return this many of the items' leading principal components.
        device: The torch device that the model runs on.
    """
    items = read_lines(path)
    target = usable_device(device)
    cache = DiskCache("text-2", locate_model(model, "sentence"), target)
    loaded = functools.cache(lambda: SentenceModel(model).to(target))
    return cache.embeddings(items, lambda texts: loaded()(texts).float().cpu().numpy(), projection)


class SentenceModel(nn.Module):
    """Loads a sentence-transformers model without running its code, and embeds texts with it."""

    def __init__(self, model: str | Path) -> None:
        super().__init__()
        model = locate_model(model, "sentence")
        with needing("text", "Embedding text"):
            from sentence_transformers import SentenceTransformer
        with loading_errors(model, "sentence"):
            self.net = SentenceTransformer(
                model,
                device="cpu",
                local_files_only=Path(model).is_dir(),
                trust_remote_code=False,
                model_kwargs=dict(SAFE_LOADING),
            )

    def forward(self, texts: list[str]) -> Tensor:
        """Return embeddings (n, p). A text that is too long gets the mean over its pieces."""
        pieces = list(map(self._pieces, texts))
        with without_tf32():
            rows = self.net.encode(
                [*itertools.chain(*pieces)], convert_to_tensor=True, show_progress_bar=False
            )
        # `encode` runs in inference mode, and autograd refuses its tensors unless they are cloned.
        return torch.stack([each.mean(dim=0) for each in rows.clone().split([*map(len, pieces)])])

    def _pieces(self, text: str) -> list[str]:
        """Halve a text, at a space if there is one, until the model would truncate no piece."""
        limit = getattr(self.net, "max_seq_length", None) or math.inf
        if len(text.encode(errors="replace")) + _MAX_SPECIAL_TOKENS <= limit:
            return [text]
        if len(text) < 2 or len(self.net.tokenizer(text, verbose=False)["input_ids"]) <= limit:
            return [text]
        middle = len(text) // 2
        cut = max(text.rfind(" ", middle // 2, middle), 0) or middle
        return [*self._pieces(text[:cut]), *self._pieces(text[cut:])]


class PassageEncoder(FingerprintedEncoder):
    """Embeds a text as the normalised mean of its sentences' embeddings.

    It maps n strings, or a tuple or dict of such lists, to (n, width). Texts may have any length,
    and each distinct sentence goes through the model once, in a batch with the other new ones.
    """

    def __init__(self, model: str, width: int | None) -> None:
        super().__init__(SentenceModel(model).double().eval(), f"sentence model {model}", width)

    def forward(self, batch: Any) -> Tensor:
        texts = [sentences_of("\n".join(parts)) for parts in zip(*columns_of(batch), strict=True)]
        cache: dict[str, Tensor] = self.cached("sentences", None, dict)
        known = lru_lookup(cache, _MAX_CACHED_SENTENCES, itertools.chain(*texts), self._embed)
        sums = torch.stack([sum(known[each] for each in text) for text in texts])  # type: ignore[misc]
        return nn.functional.normalize(sums.double()).to(self.device_marker.device)

    def _embed(self, sentences: list[str]) -> Tensor:
        rows = self._project(nn.functional.normalize(self.module(sentences).double()))
        # The cache is large, and a text's few rows are summed faster on the CPU.
        return ((rows / _ROUNDING_STEP).round() * _ROUNDING_STEP).float().cpu()

    def _measure_fingerprint(self) -> Tensor:
        return self([_FINGERPRINT_TEXT])
