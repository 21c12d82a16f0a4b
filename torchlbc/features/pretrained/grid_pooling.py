"""An image model's early feature map, average-pooled to a small grid."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchlbc.errors import InputError
from torchlbc.features.pretrained.image_model import ImageModel

# The pooled grid has at most this many cells a side.
_MAX_GRID_SIDE = 4
# A token layout is accepted if a painted spot changes its own tokens at least this many times as
# much as the others, in mean square. A wrong layout gives about 1.
_MIN_CONTRAST = 1.5


class _TokenLayout(NamedTuple):
    """Says how a model's hidden states are arranged over the picture."""

    #: The name of the model's output that lists the layers.
    output: str
    #: The axis of a layer's channels.
    channel_axis: int
    #: The patches form a square with this many on a side.
    side: int
    #: This many other tokens, such as the class token and registers, come before the patches.
    start: int = 0

    def feature_map(self, outputs: Any) -> Tensor:
        """Return the early layer's normalised features, (n, channels, side, side)."""
        tokens = _early_layer(outputs[self.output]).movedim(self.channel_axis, -1).flatten(1, -2)
        patches = tokens[:, self.start : self.start + self.side**2]
        patches = nn.functional.layer_norm(patches, patches.shape[-1:])
        return patches.mT.unflatten(2, (self.side, self.side))


class GridPooling(nn.Module):
    """Maps pictures (n, 1 or 3, H, W) in [0, 1] to pooled features (n, channels·cells).

    A convolution's outputs have rows and columns. A transformer's tokens come in an order that no
    config states, so spots are painted on a picture to see which tokens they change.
    """

    def __init__(self, model: ImageModel) -> None:
        super().__init__()
        self.model = model
        self.layout = self._find_layout()

    def forward(self, pictures: Tensor) -> Tensor:
        squares = self.model.resize(255 * pictures.expand(-1, 3, -1, -1))
        features = self.layout.feature_map(self._outputs(squares))
        side = min(self.layout.side, _MAX_GRID_SIDE)
        return nn.functional.adaptive_avg_pool2d(features, side).flatten(1)

    def _outputs(self, squares: Tensor) -> Any:
        return self.model.outputs(squares, output_hidden_states=True)

    def _find_layout(self) -> _TokenLayout:
        """List the layouts that fit the early layer's shape, and choose among them."""
        size = self.model.size
        grey = torch.full((1, 3, size, size), 255 / 2)
        blank = self._outputs(grey)
        # Hierarchical transformers also give their tokens as rows and columns.
        is_hierarchical = bool(blank.get("reshaped_hidden_states"))
        output = "reshaped_hidden_states" if is_hierarchical else "hidden_states"
        covered = size
        match _early_layer(blank[output]).shape if blank.get(output) else ():
            case (_, first, side, last) if side in (first, last):
                # The channels come first or last. If all three axes are equal, either may hold.
                axes = [axis for axis, other in ((1, last), (3, first)) if other == side]
                layouts = [_TokenLayout(output, axis, side) for axis in axes]
            case (_, tokens, _):
                side = math.isqrt(tokens)
                patch = getattr(self.model.net.config, "patch_size", None)
                if isinstance(patch, int) and size // patch <= side:
                    # The other tokens may be so many as to look like more rows of patches.
                    side = size // patch
                    covered = side * patch
                starts = range(tokens - side**2 + 1)
                layouts = [_TokenLayout(output, 2, side, start) for start in starts]
            case _:
                raise self.model.refusal("it does not give the features of its early layers")
        if side < 2:
            raise InputError(
                f"At {size} pixels the image model {self.model.model} has one patch for the whole "
                "picture, so it cannot say where things are. Raise features.size."
            )
        if len(layouts) == 1 and layouts[0].channel_axis != 2:
            return layouts[0]  # Explicit rows and columns need no test.
        return self._most_local(layouts, grey, blank, covered)

    def _most_local(
        self, layouts: list[_TokenLayout], grey: Tensor, blank: Any, covered: int
    ) -> _TokenLayout:
        """Return the layout in which painted spots change their own patches most.

        Args:
            layouts: The candidates, which all have the same side.
            grey: A picture of one colour.
            blank: The model's outputs for that picture.
            covered: The side in pixels of the part of the picture that the patches cover.
        """
        side = layouts[0].side
        width = max(1, side // _MAX_GRID_SIDE)
        spots = torch.zeros(3, 1, side, side)
        spots[0, :, :width, :width] = 1
        spots[1, :, :width, -width:] = 1
        spots[2, :, -width:, -width:] = 1
        painted = grey.repeat(len(spots), 1, 1, 1)
        painted[..., :covered, :covered] *= 1 + nn.functional.interpolate(spots, covered)
        outputs = self._outputs(painted)

        def contrasts(layout: _TokenLayout) -> Tensor:
            changes = layout.feature_map(outputs) - layout.feature_map(blank)
            effects = changes.square().sum(dim=1, keepdim=True)
            own = (effects * spots).sum(dim=(1, 2, 3)) / width**2
            others = (effects * (1 - spots)).sum(dim=(1, 2, 3)) / (side**2 - width**2)
            return own / others.clamp(min=1e-12)

        best = max(layouts, key=lambda each: float(contrasts(each).log().sum()))
        if not (contrasts(best) >= _MIN_CONTRAST).all():
            raise self.model.refusal("its early layers do not show where in a picture things are")
        return best


def _early_layer(layers: tuple[Tensor, ...]) -> Tensor:
    """Return the hidden states a quarter of the way up the model."""
    return layers[len(layers) // 4]
