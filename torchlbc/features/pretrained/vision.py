"""Embeddings of pictures by an image model of the transformers library."""

import functools
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from torchlbc.features.calling import device_of
from torchlbc.features.pretrained.disk_cache import DiskCache
from torchlbc.features.pretrained.frozen import Frozen
from torchlbc.features.pretrained.grid_pooling import GridPooling
from torchlbc.features.pretrained.hub import locate_model
from torchlbc.features.pretrained.image_model import ImageModel
from torchlbc.files.pictures import picture_paths, read_picture, shared_ranges
from torchlbc.settings import IMAGE_MODEL, whole_number
from torchlbc.support.hashing import path_digest
from torchlbc.support.machine import usable_device

_PICTURES_PER_BATCH = 32
# `ImageEncoder` caches only this many embeddings, since each is wide.
_CACHED_FRAMES = 1024


def embed_pictures(
    folder: str | Path,
    model: str | Path = IMAGE_MODEL,
    projection: int | None = None,
    size: int | None = None,
    *,
    device: str | torch.device = "cpu",
) -> np.ndarray:
    """Return image embeddings (A, m) in float32 for a folder with a picture of each item.

    An embedding is the mean of the model's last hidden states. The rows follow the files' names.
    The model is loaded only if the disk cache lacks some of the pictures.

    Args:
        folder: The folder of pictures, whose subfolders are read too.
        model: A transformers image model: a name on the Hugging Face Hub, or a folder.
        projection: If given, return this many of the items' leading principal components.
        size: The side in pixels of the square that the model sees, by default the model's own.
        device: The torch device that the model runs on.
    """
    size = None if size is None else whole_number("size", size, 1)
    paths = picture_paths(folder)
    name = locate_model(model, "image")
    target = usable_device(device)
    ranges = shared_ranges(paths)
    keys = [f"{path_digest(path)}{ranges.get(path, '')}" for path in paths]
    files = dict(zip(keys, paths, strict=True))
    loaded = functools.cache(lambda: ImageModel(name, size).to(target))

    def embed(chunk: list[str]) -> np.ndarray:
        rows = []
        for start in range(0, len(chunk), _PICTURES_PER_BATCH):
            batch = [files[key] for key in chunk[start : start + _PICTURES_PER_BATCH]]
            rows.append(loaded()(read_picture(path, ranges.get(path)) for path in batch))
        return torch.cat(rows).cpu().numpy()

    return DiskCache(f"pictures-2-{size or 0}", name, target).embeddings(keys, embed, projection)


class PictureEncoder(Frozen):
    """Maps pictures (n, C, H, W) in [0, 1] to the embeddings that `embed_pictures` gives them."""

    def __init__(self, model: str | Path, projection: int | None, size: int | None) -> None:
        super().__init__(_FromPlanes(ImageModel(model, size)), projection)
        self.fingerprint.part = f"image model {model}"

    def _measure_fingerprint(self) -> Tensor:
        return self.module(_test_picture(self))


class _FromPlanes(nn.Module):
    """Gives an `ImageModel` pictures (n, 1 or 3, H, W) in [0, 1] in the layout that it takes."""

    def __init__(self, model: ImageModel) -> None:
        super().__init__()
        self.model = model

    def forward(self, pictures: Tensor) -> Tensor:
        return self.model((255 * pictures.expand(-1, 3, -1, -1)).movedim(1, 3).cpu().numpy())


class ImageEncoder(Frozen):
    """Maps pictures (n, C, H, W) in [0, 1] to an image model's early features, pooled on a grid.

    The last layer's mean would say what is there. Control needs to know where, and small movements
    show best a quarter of the way up the model.
    """

    def __init__(self, model: str | Path, size: int | None = None) -> None:
        super().__init__(GridPooling(ImageModel(model, size)), cache_size=_CACHED_FRAMES)
        self.fingerprint.part = f"image model {model}"

    def _measure_fingerprint(self) -> Tensor:
        return self(_test_picture(self))


def _test_picture(encoder: nn.Module) -> Tensor:
    """Return the picture whose embedding is a model's fingerprint.

    Unlike the weights, an embedding depends on the size and the normalisation too.
    """
    return torch.arange(768.0).sin().abs().view(1, 3, 16, 16).to(device_of(encoder))
