"""Features that are linear in an embedding e(a) of the action."""

from typing import Any

import torch
from gymnasium import spaces
from torch import Tensor, nn

from torchlbc.errors import InputError
from torchlbc.features.base import (
    DenseFeatures,
    Rebuildable,
    Scorer,
    called,
    checked_output,
    device_of,
    input_dtype,
    precision_of,
)
from torchlbc.features.pretrained.frozen import Frozen
from torchlbc.spaces.actions import FiniteActions
from torchlbc.spaces.layout import leaves, parts, sample_space
from torchlbc.spaces.offers import OfferedActions, OfferedTexts
from torchlbc.support.machine import require_memory

_ACTIONS_PER_BATCH = 4096
_FEW_SLOPES, _MANY_ITEMS = 4, 1024


class Coordinates(Rebuildable):
    """The plainest ψ(s): one-hot for a Discrete space, else the entries and a constant. The
    parts of a Tuple or Dict lie side by side."""

    def __init__(self, space: spaces.Space) -> None:
        super().__init__()
        if any(leaf.shape is None for leaf in leaves(space)):
            raise InputError(
                f"Observations from {space} have no plain coordinates. For text use "
                "features=sentence, and otherwise give a module that embeds them."
            )
        self.space = space

    def forward(self, batch: Any) -> Tensor:
        blocks = [
            nn.functional.one_hot(part - int(leaf.start), int(leaf.n)).double()
            if isinstance(leaf, spaces.Discrete)
            else part.unsqueeze(-1).flatten(1).double()
            for leaf, part in zip(leaves(self.space), parts(self.space, batch), strict=True)
        ]
        if isinstance(self.space, spaces.Discrete):
            return blocks[0]
        return nn.functional.pad(torch.cat(blocks, dim=1), (0, 1), value=1.0)


class ActionLinear(DenseFeatures):
    """A map built from ψ(s) (p numbers, also the state's code) and e(a) (m numbers).

    `states` is a module for a batch of observations. `actions` is a table (A, m), or a module for
    a batch of actions, or None for one-hot vectors if they are finite and the action itself if not.
    Then Q(s, ·) = slope(s)·e(·) + offset(s), and all actions are scored by one matrix product.

    An offered action is embedded once, when it is offered, and its e(a) gains a constant.
    """

    items: Tensor

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        states: nn.Module | None = None,
        actions: Any = None,
    ) -> None:
        super().__init__(observation_space, action_space)
        if isinstance(states, Frozen):
            states = states.for_observations(observation_space)
        self.states = (Coordinates(observation_space) if states is None else states).eval()
        self.action_module = actions.eval() if isinstance(actions, nn.Module) else None
        self.to(device_of(states, actions))
        self.dtype = input_dtype(self.states)
        self.state_dim = 0
        rows = torch.stack(
            [self.codec.flatten(each) for each in sample_space(observation_space, 7)]
        )
        probe = self._state_features(self.codec.batch(rows.to(self.device), self.dtype))
        self.state_dim = probe.shape[1]
        #: Whether actions are embedded as they are offered, and so lack the constant of e(a).
        self.embeds_offers = isinstance(self.actions, OfferedActions)
        self.action_dim, precision = self._take_actions(actions)
        self.dim = self._joint_dim()
        self.precision = max(precision_of(probe, self.states), precision)

    def _take_actions(self, given: Any) -> tuple[int, float]:
        """Set e(a) up, and give its length and its precision."""
        if isinstance(self.actions, FiniteActions):
            items = self._list_items(given)
            # A table is among the arguments, but a module's outputs follow weights that may load.
            listed = self.action_module is not None
            self.register_buffer("items", items.double(), persistent=listed)
        elif given is None and isinstance(self.actions, OfferedTexts):
            raise InputError("Text actions need a module that embeds them. Use features=sentence.")
        elif given is None or self.action_module is not None:
            items = self._action_features(super().sample_actions(7))
        else:
            raise InputError(
                f"A table of embeddings needs actions that can be listed, but the space is "
                f"{self.actions.space}. Give a module for the actions instead."
            )
        return items.shape[1] + self.embeds_offers, precision_of(items, given)

    @property
    def numbers_per_pair(self) -> int:
        return 1

    def codes_of(self, flattened: Tensor) -> Tensor:
        return self.embed(self.codec.batch(flattened, self.dtype))

    def embed(self, observations: Any) -> Tensor:
        return self._state_features(observations).double()

    def encode_actions(self, values: Any, count: int | None = None) -> Tensor:
        if not isinstance(self.actions, OfferedTexts):
            return self.as_paired(super().encode_actions(values, count))
        assert self.action_module is not None
        with torch.no_grad():
            output = called(self.action_module, list(values))
        return checked_output(output, len(values), None, lambda row: repr(values[row])).double()

    def sample_actions(self, count: int) -> Tensor:
        return self.as_paired(super().sample_actions(count))

    def as_paired(self, actions: Tensor) -> Tensor:
        return self._action_features(actions).double() if self.embeds_offers else actions

    def embed_actions(self, actions: Tensor) -> Tensor:
        """e(a), (n, m)."""
        if self.embeds_offers:
            return nn.functional.pad(actions, (0, 1), value=1.0)
        return self.items[actions] if actions.ndim == 1 else self._action_features(actions).double()

    def slopes(self, codes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor | None]:
        """slope(s) (K, n, m), with n = 1 if it is the same everywhere, and offset(s) (K, n, 1)."""
        raise NotImplementedError

    def scorer(self, codes: Tensor, actions: Tensor | slice, keep: bool) -> Scorer:
        def score(weights: Tensor) -> Tensor:
            slopes, offsets = self.slopes(codes, weights)
            if isinstance(actions, slice):
                outputs = _products(slopes, self.items[actions])
            elif self.embeds_offers:
                of_items, rest = slopes.tensor_split([actions.shape[2]], dim=2)
                outputs = of_items.transpose(0, 1).expand(len(actions), -1, -1) @ actions.mT
                outputs = outputs.transpose(0, 1) + rest.sum(dim=2, keepdim=True)
            else:
                outputs = (self.items[actions] @ slopes.permute(1, 2, 0)).permute(2, 0, 1)
            return outputs if offsets is None else outputs + offsets

        return score

    def _joint_dim(self) -> int:
        raise NotImplementedError

    def _state_features(self, batch: Any) -> Tensor:
        first = next(parts(self.observation_space, batch))
        with torch.set_grad_enabled(getattr(first, "requires_grad", False)):
            output = called(self.states, batch)
        return checked_output(
            output,
            first.shape[0] if isinstance(first, Tensor) else len(first),
            self.state_dim or None,
            lambda row: f"observation {first[row]}",
        )

    def _action_features(self, actions: Tensor) -> Tensor:
        if self.action_module is None:
            return actions
        values = self.actions.values(actions, input_dtype(self.action_module) or torch.float64)
        with torch.set_grad_enabled(actions.requires_grad):
            output = called(self.action_module, values)
        return checked_output(
            output,
            actions.shape[0],
            None,
            lambda row: f"action {self.actions.to_env(actions[row])}",
        )

    def _list_items(self, given: Any) -> Tensor:
        if self.action_module is None:
            return checked_items(given, self.actions.count, self.device)
        batches = torch.arange(self.actions.count, device=self.device).split(_ACTIONS_PER_BATCH)
        return torch.cat([self._action_features(batch) for batch in batches])


def checked_items(given: Any, count: int, device: torch.device) -> Tensor:
    """A table (count, m) of embeddings, or one-hot vectors if none is given."""
    if given is None:
        remedy = "Describe the actions with features=action_embedding features.file=..."
        require_memory(count**2, f"One-hot vectors for {count} actions", remedy)
        return torch.eye(count, dtype=torch.float64, device=device)
    items = torch.as_tensor(given).detach().to(device)
    if items.ndim != 2 or len(items) != count or not items.shape[1]:
        raise InputError(
            f"The action embeddings have shape {tuple(items.shape)}, expected ({count}, m): "
            "one row for each action, in the order of the action space."
        )
    remedy = "Use fewer items, or project the embeddings to fewer dimensions."
    require_memory(2 * items.numel(), f"Embeddings of shape {tuple(items.shape)}", remedy)
    if not (finite := items.sum(dim=1, dtype=torch.float64).isfinite()).all():
        row = int((~finite).nonzero()[0])
        raise InputError(f"The embedding of action {row} holds NaN or inf. Mend or remove it.")
    return items


class Product(ActionLinear):
    """φ(s, a) = ψ(s) ⊗ e(a): each state feature has its own taste in actions."""

    def _joint_dim(self) -> int:
        return self.state_dim * self.action_dim

    def pair(self, codes: Tensor, actions: Tensor) -> Tensor:
        return (codes[:, :, None] * self.embed_actions(actions)[:, None, :]).flatten(1)

    def slopes(self, codes: Tensor, weights: Tensor) -> tuple[Tensor, None]:
        # BLAS is twice as fast with the thin factor on the left.
        slopes = weights.reshape(self.state_dim, -1).T.contiguous() @ codes.T
        return slopes.unflatten(0, (self.action_dim, -1)).permute(1, 2, 0).contiguous(), None


class Concatenation(ActionLinear):
    """φ(s, a) = (ψ(s), e(a)), which is complete for linear dynamics with linear rewards."""

    complete = True

    def _joint_dim(self) -> int:
        return self.state_dim + self.action_dim

    def pair(self, codes: Tensor, actions: Tensor) -> Tensor:
        return torch.cat([codes, self.embed_actions(actions)], dim=1)

    def slopes(self, codes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        of_state, of_action = weights.split([self.state_dim, self.action_dim])
        return of_action.T[:, None, :], (codes @ of_state).T[:, :, None]


class Matching(ActionLinear):
    """φ(s, a) = (ψ(s), e(a), ψ(s) ⊙ e(a)), for offered actions embedded in ψ's own space.

    It weighs how well an action matches the state with 3p + 1 features, where a product needs p².
    """

    def _joint_dim(self) -> int:
        return 2 * self.state_dim + self.action_dim

    def pair(self, codes: Tensor, actions: Tensor) -> Tensor:
        return torch.cat([codes, self.embed_actions(actions), codes * actions], dim=1)

    def slopes(self, codes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        of_state, of_action, of_both = weights.T.split(
            [self.state_dim, self.action_dim, self.state_dim], dim=1
        )
        slopes = of_action[:, None] + nn.functional.pad(of_both[:, None] * codes, (0, 1))
        return slopes, (of_state @ codes.T)[:, :, None]


def _products(slopes: Tensor, items: Tensor) -> Tensor:
    """slopes (K, n, m) times items (C, m), as (K, n, C)."""
    if slopes.shape[0] * slopes.shape[1] <= _FEW_SLOPES and len(items) >= _MANY_ITEMS:
        # For this shape BLAS is a third faster with the catalogue on the left.
        return (items @ slopes.flatten(0, 1).T).T.unflatten(0, slopes.shape[:2])
    return slopes @ items.T
