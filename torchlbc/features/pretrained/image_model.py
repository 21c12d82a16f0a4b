"""Loading an image model of the transformers library, and checking that it can be relied on."""

import inspect
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from torchlbc.errors import InputError, needing
from torchlbc.features.pretrained.hub import SAFE_LOADING, loading_errors, locate_model
from torchlbc.support.tf32 import without_tf32

# The processor's colour map is fitted on the first four of these colours, and checked on all.
_COLOURS = ((0, 0, 0), (255, 0, 0), (0, 255, 0), (0, 0, 255), (255, 255, 255), (30, 120, 200))
# A swatch, which is a square picture of one colour, has a side of this many pixels.
_SWATCH_SIDE = 64
# Two results count as the same if their relative difference is at most this.
_TOLERANCE = 1e-4


class ImageModel(nn.Module):
    """Maps n pictures (H, W, 3) in uint8 to the mean of the model's last hidden states, (n, p).

    A picture is stretched to a square, since the usual crop might cut off what matters. Its colours
    get the affine map that the model's own processor applies. The processor is measured once
    instead of being called, so that frames keep their precision and stay on their device.
    """

    #: (channels, 3), the change in each of the net's channels for a unit of red, green and blue.
    mixing: Tensor
    #: (channels,), the net's input for black.
    black: Tensor

    def __init__(self, model: str | Path, size: int | None) -> None:
        super().__init__()
        model = locate_model(model, "image")
        with needing("vision", "Embedding pictures"):
            from transformers import AutoModel

            # Some versions offer it at the top only where torchvision is installed.
            from transformers.models.auto.image_processing_auto import AutoImageProcessor
        self.model = model
        # Loading initialises at random any weights that the file lacks, so keep the global RNG.
        with loading_errors(model, "image"), torch.random.fork_rng([]):
            processor = AutoImageProcessor.from_pretrained(
                model, backend="pil", trust_remote_code=False
            )
            swatches = torch.stack([_processed_swatch(processor, colour) for colour in _COLOURS])
            net, report = AutoModel.from_pretrained(
                model, trust_remote_code=False, output_loading_info=True, **SAFE_LOADING
            )
        # NaN in those weights reaches the outputs if they matter, as an unused pooler's do not.
        for name, weight in net.float().named_parameters():
            if name in report["missing_keys"]:
                weight.data.fill_(math.nan)
        self.net = getattr(net, "vision_model", net).eval()
        self.size = size or self._own_size(processor.to_dict())
        self._measure_colours(swatches)
        self._parameter_names = set(inspect.signature(self.net.forward).parameters)
        if self.net.config.model_type == "vit_mae":
            self.net.config.mask_ratio = 0.0
        self._require_repeatable()

    def forward(self, pictures: Iterable[np.ndarray]) -> Tensor:
        planes = (torch.from_numpy(each).permute(2, 0, 1)[None] for each in pictures)
        squares = torch.cat([self.resize(each.to(self.black)) for each in planes])
        hidden = self.outputs(squares).last_hidden_state
        if hidden.ndim == 3:
            return hidden.mT.mean(dim=2)
        # The picture is square, so two equal axes before another are its rows and columns.
        if hidden.shape[1] == hidden.shape[2] != hidden.shape[3]:
            hidden = hidden.movedim(3, 1)
        return hidden.flatten(2).mean(dim=2)

    def resize(self, pixels: Tensor) -> Tensor:
        """Resize pictures (n, 3, H, W), with values from 0 to 255, to the model's square."""
        sides = (self.size, self.size)
        resized = nn.functional.interpolate(pixels, sides, mode="bicubic", antialias=True)
        return resized.clamp(0, 255)

    @torch.no_grad()
    def outputs(self, squares: Tensor, **options: Any) -> Any:
        """Run the net on pictures (n, 3, size, size) from 0 to 255."""
        if "interpolate_pos_encoding" in self._parameter_names:
            options["interpolate_pos_encoding"] = True
        if self.net.config.model_type == "vit_mae":
            # ViT-MAE shuffles its patches by sorting this noise, so a ramp keeps their order.
            patches = (self.size // self.net.config.patch_size) ** 2
            options["noise"] = torch.arange(patches).to(squares).expand(len(squares), -1)
        try:
            with without_tf32():
                pixels = torch.einsum("ck,nkhw->nchw", self.mixing, squares)
                return self.net(pixel_values=pixels + self.black[:, None, None], **options)
        except Exception as error:  # Each architecture has errors of its own.
            raise InputError(
                f"The image model {self.model} failed on pictures of {self.size} by {self.size} "
                f"pixels ({type(error).__name__}: {error}). Leave out the size, or use another "
                "model."
            ) from error

    def refusal(self, cause: str) -> InputError:
        return InputError(
            f"The image model {self.model} cannot be used, since {cause}. Use another model, or "
            "wrap this one in a module of your own and give that as features.encoder."
        )

    def _own_size(self, steps: dict[str, Any]) -> int:
        """Return the shorter side of the pictures that the processor makes."""
        own = steps.get("crop_size" if steps.get("do_center_crop") else "size")
        sides = list(filter(None, own.values() if isinstance(own, dict) else [own]))
        if not sides:
            raise InputError(f"The image model {self.model} states no size. Set features.size.")
        return min(sides)

    def _measure_colours(self, swatches: Tensor) -> None:
        """Fit the affine colour map to the processor's outputs for each of `_COLOURS`."""
        if swatches.ndim != 4:
            raise self.refusal("its processor gives something other than one picture")
        centres = swatches[:, :, swatches.shape[2] // 2, swatches.shape[3] // 2].double()
        black = centres[0]
        mixing = (centres[1:4] - black).T / 255
        predicted = centres.new_tensor(_COLOURS) @ mixing.T + black
        if not mixing.any() or not _same(predicted, centres):
            raise self.refusal("its processor does more to colours than scale and reorder them")
        self.register_buffer("mixing", mixing.float(), persistent=False)
        self.register_buffer("black", black.float(), persistent=False)

    def _require_repeatable(self) -> None:
        """Raise unless the model gives the same finite embedding of a picture twice."""
        picture = np.random.default_rng(0).integers(256, size=(16, 16, 3), dtype=np.uint8)
        with torch.random.fork_rng([]):
            try:
                first = self([picture])
            except (AttributeError, IndexError):
                raise self.refusal("it gives no hidden states for a picture") from None
            second = self([picture])
        if not first.isfinite().all():
            raise self.refusal("its file lacks some of its weights, or its outputs are not finite")
        if not _same(first, second):
            raise self.refusal("it embeds one picture differently each time")


def _processed_swatch(processor: Any, colour: tuple[int, int, int]) -> Tensor:
    swatch = Image.new("RGB", (_SWATCH_SIDE, _SWATCH_SIDE), colour)
    same_size = {"do_resize": False, "do_center_crop": False, "do_pad": False}
    return processor(swatch, return_tensors="pt", **same_size)["pixel_values"][0]


def _same(first: Tensor, second: Tensor) -> bool:
    return bool((first - second).norm() <= _TOLERANCE * second.norm())
