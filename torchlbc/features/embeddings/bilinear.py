"""The Kronecker product of two whole embeddings, which is too wide for any d × d matrix."""

from typing import Any

import torch
from gymnasium import spaces
from torch import Tensor, nn

from torchlbc.features.base import FeatureMap
from torchlbc.features.calling import precision_of
from torchlbc.features.embeddings.action_linear import Coordinates, Product
from torchlbc.features.embeddings.additive import Additive
from torchlbc.spaces.actions import FiniteActions, Slates
from torchlbc.spaces.structure import without_mask


class Bilinear(Product):
    """φ(s, a) = (ψ(s), 1) ⊗ (e(a), 1), for embeddings of hundreds of entries on each side.

    The arguments are as for `Product`. The constants give each state and each item a value of its
    own. A float32 catalogue stays in float32, which halves its memory and the time to score it.
    """

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        states: nn.Module | None = None,
        actions: Any = None,
    ) -> None:
        if states is None:
            states = Coordinates(without_mask(observation_space))
        super().__init__(observation_space, action_space, states, actions)

    def embed_actions(self, actions: Tensor) -> Tensor:
        return super().embed_actions(actions).double()

    def slopes(self, codes: Tensor, weights: Tensor) -> tuple[Tensor, None]:
        # `Product` transposes the weights first, which at this size takes longer than the product.
        slopes = codes @ weights.reshape(self.state_dim, -1)
        return slopes.unflatten(1, (self.action_dim, -1)).permute(2, 0, 1), None

    def _state_features(self, batch: Any, dim: int | None) -> Tensor:
        states = self.states
        if isinstance(states, Coordinates) and not isinstance(states.space, spaces.Discrete):
            return states(batch)  # These end with a constant already.
        return _with_constant(super()._state_features(batch, dim and dim - 1))

    def _set_up_actions(self, given: Any) -> tuple[int, float]:
        if not isinstance(self.actions, FiniteActions):
            return super()._set_up_actions(given)
        items = self._list_items(given)
        if items.dtype != torch.float32:
            items = items.double()
        persistent = self.action_module is not None
        self.register_buffer("items", _with_constant(items), persistent=persistent)
        return self.items.shape[1], precision_of(items, given)


def is_whole_product(features: FeatureMap) -> bool:
    """Tell whether φ is a product of two vectors that end with constants, over listed items."""
    if isinstance(features, Additive) and isinstance(features.actions, Slates):
        return not (features.blocks or isinstance(features.observation_space, spaces.Discrete))
    return isinstance(features, Bilinear) and features.actions.listable


def _with_constant(rows: Tensor) -> Tensor:
    return nn.functional.pad(rows, (0, 1), value=1.0)
