"""Embeddings on disk, keyed by the model and by a text, which for a picture is its digest."""

import json
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from filelock import FileLock

from torchlbc.features.embeddings.projection import principal_components
from torchlbc.features.pretrained.hub import version_of
from torchlbc.settings import whole_number
from torchlbc.support.atomic import replacing
from torchlbc.support.hashing import digest, hash32
from torchlbc.support.machine import cache_folder
from torchlbc.support.progress import progress_bar

_TYPICAL_GROUP, _LARGEST_GROUP = 256, 1024
_CHECKSUM_BYTES = 32


def groups(texts: list[str]) -> Iterator[list[str]]:
    """Runs of texts that are embedded and stored together.

    An embedding's last bits depend on its batch, so entries for single texts would make results
    depend on what the cache held. A text decides whether it ends a run, so that an edit to the
    list leaves the other runs as they were.
    """
    group: list[str] = []
    for text in texts:
        group.append(text)
        if hash32(text) % _TYPICAL_GROUP == 0 or len(group) == _LARGEST_GROUP:
            yield group
            group = []
    if group:
        yield group


class DiskCache:
    """One model's entries. Each is a checksum followed by little-endian float32 rows."""

    def __init__(self, kind: str, model: str, device: torch.device) -> None:
        if device.type != "cpu":  # Its last bits differ from a CPU's.
            kind = f"{kind}-{device.type}"
        self.folder = cache_folder() / kind / version_of(model)
        self._writable = True

    def embedded(
        self, items: list[str], embed: Callable[[list[str]], np.ndarray], projection: int | None
    ) -> np.ndarray:
        """The rows (A, m) of some items, or their leading principal components."""
        if projection is not None:
            projection = whole_number("projection", projection, 1)
        numbers, parts = {text: number for number, text in enumerate(dict.fromkeys(items))}, []
        # The delay keeps a cached run silent.
        with progress_bar(len(numbers), "item", desc="Embedding", delay=1, leave=False) as bar:
            for group in groups(list(numbers)):
                parts.append(self.fetch(group, embed))
                bar.update(len(group))
        embeddings = np.concatenate(parts)[[numbers[text] for text in items]]
        return principal_components(torch.from_numpy(embeddings), projection).numpy()

    def fetch(self, texts: list[str], embed: Callable[[list[str]], np.ndarray]) -> np.ndarray:
        """Embeddings (n, m) of the texts, from their entry, or else from `embed` and stored."""
        path = self.folder / digest(json.dumps(texts)).hex()
        rows = _read(path, len(texts))
        if rows is None and self._writable:
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                # The jobs of a sweep start together; all but one wait here, and then read.
                with FileLock(self.folder / "lock"):
                    if (rows := _read(path, len(texts))) is None:
                        rows = embed(texts)
                        _write(path, rows)
            except OSError as error:
                self._writable = False
                warnings.warn(
                    f"Embeddings cannot be cached ({error}), so every run will compute them. "
                    "Set XDG_CACHE_HOME to a writable folder.",
                    stacklevel=2,
                )
        return embed(texts) if rows is None else rows


def _read(path: Path, count: int) -> np.ndarray | None:
    try:
        data = path.read_bytes()
    except OSError:
        return None
    checksum, numbers = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
    if checksum != digest(path.name, numbers):
        return None
    return np.frombuffer(numbers, "<f4").reshape(count, -1)


def _write(path: Path, rows: np.ndarray) -> None:
    numbers = rows.astype("<f4").tobytes()
    with replacing(path) as file:
        file.write(digest(path.name, numbers) + numbers)
