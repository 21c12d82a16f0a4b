"""Embeddings of pictures by an image model of the transformers library."""

import functools
import inspect
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchlbc.errors import InputError, needing
from torchlbc.features.base import device_of
from torchlbc.features.pretrained.disk_cache import DiskCache
from torchlbc.features.pretrained.frozen import Frozen
from torchlbc.features.pretrained.hub import loading, located
from torchlbc.files.pictures import picture_paths, read_picture
from torchlbc.settings import IMAGE_MODEL, whole_number
from torchlbc.support.hashing import path_digest

_PICTURES_PER_BATCH = 32
# An observation's embedding has a grid of this many cells a side. It is wide, so few are cached.
_CELLS, _CACHED_FRAMES = 4, 1024


def embed_pictures(
    folder: str | Path,
    model: str | Path = IMAGE_MODEL,
    projection: int | None = None,
    size: int | None = None,
) -> np.ndarray:
    """e(a) (A, m) in float32 for a folder with a picture of each item, in the order of their names.

    The model is loaded only if the disk cache lacks some of the pictures.

    Args:
        folder: Its own folders count too.
        model: A hub name or a folder.
        projection: How many of the items' leading principal components to give instead.
        size: The side in pixels of the square that the model sees. With none it is the model's own.
    """
    size = None if size is None else whole_number("size", size, 1)
    paths, name = picture_paths(folder), located(str(model), "image")
    keys = [path_digest(path) or str(path) for path in paths]
    files = dict(zip(keys, paths, strict=True))
    loaded = functools.cache(lambda: ImageModel(name, size))

    def embed(group: list[str]) -> np.ndarray:
        batches = range(0, len(group), _PICTURES_PER_BATCH)
        parts = (group[at : at + _PICTURES_PER_BATCH] for at in batches)
        rows = [loaded()(read_picture(files[key]) for key in part) for part in parts]
        return torch.cat(rows).numpy()

    return DiskCache(f"pictures-1-{size or 0}", name).embedded(keys, embed, projection)


class ImageModel(nn.Module):
    """Maps n pictures (H, W, 3) in uint8 to the mean of the model's last hidden states, (n, p).

    A picture is stretched to a square, since the usual crop might cut off what matters.
    """

    def __init__(self, model: str, size: int | None) -> None:
        super().__init__()
        with needing("vision", "Embedding pictures"):
            from transformers import AutoModel, ImageProcessingMixin
        # Loading draws the weights of any layer that the file lacks.
        with loading(model, "image"), torch.random.fork_rng([]):
            # Only its numbers are read, as the processor itself may need torchvision.
            steps = ImageProcessingMixin.get_image_processor_dict(model)[0]
            net = AutoModel.from_pretrained(model).float().eval()
            own = steps.get("crop_size") or steps["size"]
            self.size = size or (own if isinstance(own, int) else min(filter(None, own.values())))
            scale = steps.get("rescale_factor", 1 / 255) if steps.get("do_rescale", True) else 1.0
            mean, spread = 0.0, 1.0
            if steps.get("do_normalize", True):
                mean, spread = steps["image_mean"], steps["image_std"]
        self.model, self.net = model, getattr(net, "vision_model", net)
        self.shift, self.spread = (torch.tensor(x).view(-1, 1, 1) / scale for x in (mean, spread))
        resizes = "interpolate_pos_encoding" in inspect.signature(self.net.forward).parameters
        self.options = {"interpolate_pos_encoding": True} if resizes else {}

    def forward(self, pictures: Iterable[np.ndarray]) -> Tensor:
        planes = (torch.from_numpy(each).permute(2, 0, 1)[None].float() for each in pictures)
        squares = torch.cat(list(map(self.squared, planes)))
        return _by_place(self.outputs(squares).last_hidden_state).mean(dim=2)

    @torch.no_grad()
    def outputs(self, squares: Tensor, **options: bool) -> Any:
        pixels = (squares - self.shift.to(squares)) / self.spread.to(squares)
        try:
            return self.net(pixel_values=pixels, **self.options, **options)
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"The image model {self.model} failed on pictures of {self.size} by {self.size} "
                f"pixels ({error}). Leave out the size, or use another model."
            ) from error

    def squared(self, pixels: Tensor) -> Tensor:
        """Pictures (n, 3, H, W) from 0 to 255, at the model's size."""
        sides = (self.size, self.size)
        resized = nn.functional.interpolate(pixels, sides, mode="bicubic", antialias=True)
        return resized.clamp(0, 255)


class ImageEncoder(Frozen):
    """Maps pictures (n, C, H, W) in [0, 1] to a model's early features in each cell of a grid.

    The last layer's mean would say what is there. Control needs to know where, and small movements
    show best a quarter of the way up the model.
    """

    def __init__(self, model: str | Path, size: int | None = None) -> None:
        cells = _Cells(ImageModel(located(str(model), "image"), size))
        super().__init__(cells, cache_size=_CACHED_FRAMES)
        self.fingerprint.part = f"image model {model}"

    def _identity(self) -> Tensor:
        # Unlike the weights, an embedding shows the size and the normalisation too.
        return self(torch.arange(768.0).sin().abs().view(1, 3, 16, 16).to(device_of(self)))


class _Cells(nn.Module):
    def __init__(self, model: ImageModel) -> None:
        super().__init__()
        self.model = model

    def forward(self, pictures: Tensor) -> Tensor:
        squares = self.model.squared(255 * pictures.expand(-1, 3, -1, -1))
        layers = self.model.outputs(squares, output_hidden_states=True).hidden_states
        hidden = _by_place(layers[len(layers) // 4])
        if (side := math.isqrt(hidden.shape[2])) < 2:
            raise InputError(
                f"At {self.model.size} pixels the image model {self.model.model} has one place for "
                "the whole picture, so it cannot say where things are. Raise features.size."
            )
        hidden = nn.functional.layer_norm(hidden.mT, hidden.shape[1:2]).mT
        grid = hidden[:, :, -side * side :].unflatten(2, (side, side))
        return nn.functional.adaptive_avg_pool2d(grid, min(side, _CELLS)).flatten(1)


def _by_place(hidden: Tensor) -> Tensor:
    """(n, p, places) from a convolution's (n, p, h, w) or a transformer's (n, tokens, p).

    The last of the places form a square grid.
    """
    return hidden.flatten(2) if hidden.ndim == 4 else hidden.mT
