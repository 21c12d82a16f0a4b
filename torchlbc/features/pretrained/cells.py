"""An image model's early features in each cell of a grid over the picture."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchlbc.errors import InputError
from torchlbc.features.pretrained.image_model import ImageModel

# The grid has at most this many cells a side.
_CELLS = 4
# Tokens are places if a spot changes its own at least this many times as much as the others, in the
# mean square. Tokens in a wrong order give about 1.
_LEAST_CONTRAST = 1.5


class _Reading(NamedTuple):
    """Where in a model's outputs there is a feature for each place in the picture."""

    #: The name of the output that lists the layers.
    output: str
    #: The layer's axis of features.
    axis: int
    #: The places are this many rows of this many.
    side: int
    #: How many tokens, such as the class token and registers, come before the places.
    start: int = 0

    def places(self, outputs: Any) -> Tensor:
        """The normalised features of each place, (n, p, side, side)."""
        tokens = _early(outputs[self.output]).movedim(self.axis, -1).flatten(1, -2)
        places = tokens[:, self.start : self.start + self.side**2]
        places = nn.functional.layer_norm(places, places.shape[-1:])
        return places.mT.unflatten(2, (self.side, self.side))


class Cells(nn.Module):
    """Maps pictures (n, 1 or 3, H, W) in [0, 1] to the features of all cells, (n, p·cells).

    A convolution's outputs have rows and columns. A transformer's tokens come in an order that no
    config states, so spots are painted on a picture to see which tokens they change.
    """

    def __init__(self, model: ImageModel) -> None:
        super().__init__()
        self.model = model
        self.reading = self._find_reading()

    def forward(self, pictures: Tensor) -> Tensor:
        squares = self.model.squared(255 * pictures.expand(-1, 3, -1, -1))
        places = self.reading.places(self._outputs(squares))
        return nn.functional.adaptive_avg_pool2d(places, min(self.reading.side, _CELLS)).flatten(1)

    def _outputs(self, squares: Tensor) -> Any:
        return self.model.outputs(squares, output_hidden_states=True)

    def _find_reading(self) -> _Reading:
        size = self.model.size
        grey = torch.full((1, 3, size, size), 255 / 2)
        blank = self._outputs(grey)
        # Hierarchical transformers also give their tokens as rows and columns.
        output = (
            "reshaped_hidden_states" if blank.get("reshaped_hidden_states") else "hidden_states"
        )
        shape = _early(blank[output]).shape if blank.get(output) else ()
        covered = size
        if len(shape) == 4 and shape[2] == shape[3]:
            readings = [_Reading(output, 1, shape[2])]
        elif len(shape) == 4 and shape[1] == shape[2]:
            readings = [_Reading(output, 3, shape[2])]
        elif len(shape) == 3:
            side = math.isqrt(shape[1])
            patch = getattr(self.model.net.config, "patch_size", None)
            if isinstance(patch, int) and size // patch <= side:
                # Other tokens may be so many as to look like more rows.
                side = size // patch
                covered = side * patch
            readings = [_Reading(output, 2, side, start) for start in range(shape[1] - side**2 + 1)]
        else:
            raise self.model.refusal("it does not give the features of its early layers")
        if readings[0].side < 2:
            raise InputError(
                f"At {size} pixels the image model {self.model.model} has one place for the whole "
                "picture, so it cannot say where things are. Raise features.size."
            )
        if len(shape) == 4 and len(set(shape[1:])) > 1:
            return readings[0]
        if len(shape) == 4:  # Its three axes are equally long, so either end may be the features.
            readings.append(_Reading(output, 3, shape[2]))
        return self._most_local(readings, grey, blank, covered)

    def _most_local(
        self, readings: list[_Reading], grey: Tensor, blank: Any, covered: int
    ) -> _Reading:
        """The reading in which spots change their own places most, against the other places.

        Args:
            readings: They all have the same side.
            grey: A plain picture.
            blank: The model's outputs for it.
            covered: The side in pixels of the part of the picture that the places cover.
        """
        side = readings[0].side
        width = max(1, side // _CELLS)
        spots = torch.zeros(3, 1, side, side)
        spots[0, :, :width, :width] = 1
        spots[1, :, :width, -width:] = 1
        spots[2, :, -width:, -width:] = 1
        painted = grey.repeat(len(spots), 1, 1, 1)
        painted[..., :covered, :covered] *= 1 + nn.functional.interpolate(spots, covered)
        outputs = self._outputs(painted)

        def contrasts(reading: _Reading) -> Tensor:
            changes = reading.places(outputs) - reading.places(blank)
            effects = changes.square().sum(dim=1, keepdim=True)
            own = (effects * spots).sum(dim=(1, 2, 3)) / width**2
            others = (effects * (1 - spots)).sum(dim=(1, 2, 3)) / (side**2 - width**2)
            return own / others.clamp(min=1e-12)

        best = max(readings, key=lambda each: float(contrasts(each).log().sum()))
        if not (contrasts(best) >= _LEAST_CONTRAST).all():
            raise self.model.refusal("its early layers do not show where in a picture things are")
        return best


def _early(layers: tuple[Tensor, ...]) -> Tensor:
    return layers[len(layers) // 4]
