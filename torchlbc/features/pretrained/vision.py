"""Embeddings of pictures by an image model of the transformers library."""

import functools
import inspect
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from torchlbc.errors import InputError
from torchlbc.features.pretrained.disk_cache import DiskCache
from torchlbc.features.pretrained.hub import loading, located
from torchlbc.files.pictures import picture_paths, read_picture
from torchlbc.settings import IMAGE_MODEL, whole_number
from torchlbc.support.hashing import path_digest

_PICTURES_PER_BATCH = 32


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
        try:
            from transformers import AutoModel, ImageProcessingMixin
        except ImportError as error:
            raise InputError(
                f"Embedding pictures needs transformers ({error}). Install the vision extra: "
                'pip install ".[vision]".'
            ) from error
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

    @torch.no_grad()
    def forward(self, pictures: Iterable[np.ndarray]) -> Tensor:
        pixels = (torch.cat(list(map(self._square, pictures))) - self.shift) / self.spread
        try:
            hidden = self.net(pixel_values=pixels.float(), **self.options).last_hidden_state
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"The image model {self.model} failed on pictures of {self.size} by {self.size} "
                f"pixels ({error}). Leave out the size, or use another model."
            ) from error
        # A convolution gives (n, p, h, w), and a transformer (n, tokens, p).
        return hidden.mean(dim=(2, 3) if hidden.ndim == 4 else 1)

    def _square(self, picture: np.ndarray) -> Tensor:
        pixels = torch.from_numpy(picture).permute(2, 0, 1)[None].float()
        sides = (self.size, self.size)
        return nn.functional.interpolate(pixels, sides, mode="bicubic", antialias=True).clamp(
            0, 255
        )
