"""Features that are linear in an embedding e(a) of the action."""

from typing import Any

import torch
from gymnasium import spaces
from torch import Tensor, nn

from torchlbc.errors import InputError
from torchlbc.features.base import DenseFeatures, Scorer
from torchlbc.features.calling import (
    call_module,
    checked_output,
    device_of,
    input_dtype,
    precision_of,
)
from torchlbc.features.description import Rebuildable
from torchlbc.features.pretrained.frozen import Frozen
from torchlbc.spaces.actions import FiniteActions, OfferedActions, OfferedTexts
from torchlbc.spaces.structure import leaves, parts, sample_space
from torchlbc.support.machine import require_memory

# An action module embeds a finite action set in batches of this size.
_ACTIONS_PER_BATCH = 4096
# A module is tried on this many samples of its space, to find its width and its precision.
_TRIAL_INPUTS = 7


class Coordinates(Rebuildable):
    """The default ψ(s): a one-hot vector for a `Discrete` space, and else the entries and a 1.

    The parts of a `Tuple` or a `Dict` are concatenated.
    """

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
    """Combines state features ψ(s) with an action embedding e(a), linearly in e(a).

    ψ(s) has p entries and is the state's code, and e(a) has m. Any weights give
    Q(s, a) = slope(s)·e(a) + offset(s), so one matrix product scores all actions. `Product`
    describes the arguments.

    Where actions are offered at each step, `encode_actions` embeds them at once. The other methods
    then take those embeddings as the actions, and e(a) has a constant appended.
    """

    #: The embeddings (A, m) of a finite action set.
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
        samples = sample_space(observation_space, _TRIAL_INPUTS)
        rows = torch.stack(list(map(self.codec.flatten, samples))).to(self.device)
        output = self._state_features(self.codec.batch(rows, self.dtype), dim=None)
        self.state_dim = output.shape[1]
        #: Whether actions are offered at each step, and so are embedded by `encode_actions`.
        self.embeds_offers = isinstance(self.actions, OfferedActions)
        self.action_dim, precision = self._set_up_actions(actions)
        self.dim = self._joint_dim()
        self.precision = max(precision_of(output, self.states), precision)

    def _set_up_actions(self, given: Any) -> tuple[int, float]:
        """Prepare e(a) from the constructor's `actions`, and return its width and precision."""
        if isinstance(self.actions, FiniteActions):
            items = self._list_items(given)
            # A checkpoint has a given table among the arguments, but must store a module's outputs.
            self.register_buffer("items", items.double(), persistent=self.action_module is not None)
        elif given is None and isinstance(self.actions, OfferedTexts):
            raise InputError("Text actions need a module that embeds them. Use features=sentence.")
        elif given is None or self.action_module is not None:
            items = self._action_features(super().sample_actions(_TRIAL_INPUTS))
        else:
            raise InputError(
                f"A table of embeddings needs actions that can be listed, but the space is "
                f"{self.actions.space}. Give a module for the actions instead."
            )
        width = items.shape[1] + 1 if self.embeds_offers else items.shape[1]
        return width, precision_of(items, given)

    @property
    def numbers_per_pair(self) -> int:
        return 1

    def codes_of(self, flattened: Tensor) -> Tensor:
        return self.embed(self.codec.batch(flattened, self.dtype))

    def embed(self, observations: Any) -> Tensor:
        return self._state_features(observations, self.state_dim).double()

    def encode_actions(self, values: Any, count: int | None = None) -> Tensor:
        if not isinstance(self.actions, OfferedTexts):
            return self.embed_if_offered(super().encode_actions(values, count))
        assert self.action_module is not None
        output = call_module(self.action_module, list(values))
        return checked_output(output, len(values), None, lambda row: repr(values[row])).double()

    def sample_actions(self, count: int) -> Tensor:
        return self.embed_if_offered(super().sample_actions(count))

    def embed_if_offered(self, actions: Tensor) -> Tensor:
        """Embed actions if they are offered ones, so that `pair` can take them."""
        return self._action_features(actions).double() if self.embeds_offers else actions

    def embed_actions(self, actions: Tensor) -> Tensor:
        """Return e(a) (n, m), for actions as `pair` takes them."""
        if self.embeds_offers:
            return nn.functional.pad(actions, (0, 1), value=1.0)
        return self.items[actions] if actions.ndim == 1 else self._action_features(actions).double()

    def slopes(self, codes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return slope(s) (K, n, m) and offset(s) (K, n, 1) for K weight vectors (d, K).

        Slopes that all states share have n = 1, and offsets that are always zero are None.
        """
        raise NotImplementedError

    def scorer(self, codes: Tensor, actions: Tensor | slice, keep: bool) -> Scorer:
        def score(weights: Tensor) -> Tensor:
            slopes, offsets = self.slopes(codes, weights)
            if isinstance(actions, slice):
                outputs = _products(slopes.to(self.items.dtype), self.items[actions]).double()
            elif self.embeds_offers:
                on_items, on_constant = slopes.tensor_split([actions.shape[2]], dim=2)
                outputs = on_items.transpose(0, 1).expand(len(actions), -1, -1) @ actions.mT
                outputs = outputs.transpose(0, 1) + on_constant.sum(dim=2, keepdim=True)
            else:
                outputs = (self.items[actions].double() @ slopes.permute(1, 2, 0)).permute(2, 0, 1)
            return outputs if offsets is None else outputs + offsets

        return score

    def _joint_dim(self) -> int:
        """Return d, the width of φ."""
        raise NotImplementedError

    def _state_features(self, batch: Any, dim: int | None) -> Tensor:
        if isinstance(self.states, Coordinates):  # It needs none of the checks of a user's module.
            return self.states(batch)
        first = next(parts(self.observation_space, batch))
        count = first.shape[0] if isinstance(first, Tensor) else len(first)
        output = call_module(self.states, batch)
        return checked_output(output, count, dim, lambda row: f"observation {first[row]}")

    def _action_features(self, actions: Tensor) -> Tensor:
        if self.action_module is None:
            return actions
        values = self.actions.values(actions, input_dtype(self.action_module) or torch.float64)
        output = call_module(self.action_module, values)
        count = actions.shape[0]
        to_env = self.actions.to_env
        return checked_output(output, count, None, lambda row: f"action {to_env(actions[row])}")

    def _list_items(self, given: Any) -> Tensor:
        if self.action_module is None:
            return checked_items(given, self.actions.count, self.device)
        batches = torch.arange(self.actions.count, device=self.device).split(_ACTIONS_PER_BATCH)
        return torch.cat([self._action_features(batch) for batch in batches])


def checked_items(given: Any, count: int, device: torch.device) -> Tensor:
    """Return the given embeddings (count, m) after checking them, or else one-hot vectors."""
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
    """The Kronecker product φ(s, a) = ψ(s) ⊗ e(a), with which Q is bilinear: ψ(s)ᵀ W e(a).

    With p state features and action embeddings of width m, φ has p·m entries.

    Args:
        observation_space: The environment's observation space.
        action_space: The environment's action space.
        states: A module that maps n observations to ψ (n, p), such as `RBF` or `Frozen`. By
            default a `Discrete` observation is one-hot, and any other is its entries and a 1.
        actions: An array (A, m) with a row for each action, or a module that maps n actions to
            (n, m), such as `Parabolas`. By default finite actions are one-hot, and a continuous
            action is its own embedding.
    """

    def _joint_dim(self) -> int:
        return self.state_dim * self.action_dim

    def pair(self, codes: Tensor, actions: Tensor) -> Tensor:
        return (codes[:, :, None] * self.embed_actions(actions)[:, None, :]).flatten(1)

    def slopes(self, codes: Tensor, weights: Tensor) -> tuple[Tensor, None]:
        # BLAS is twice as fast with the thin factor on the left.
        slopes = weights.reshape(self.state_dim, -1).T.contiguous() @ codes.T
        return slopes.unflatten(0, (self.action_dim, -1)).permute(1, 2, 0).contiguous(), None


class Concatenation(ActionLinear):
    """The concatenation φ(s, a) = (ψ(s), e(a)), with p + m entries.

    It is Bellman complete where both the dynamics and the rewards are linear. Q has no term that
    joins state and action, so all states rank the actions alike. The arguments are as for
    `Product`.
    """

    complete = True

    def _joint_dim(self) -> int:
        return self.state_dim + self.action_dim

    def pair(self, codes: Tensor, actions: Tensor) -> Tensor:
        return torch.cat([codes, self.embed_actions(actions)], dim=1)

    def slopes(self, codes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        on_state, on_action = weights.split([self.state_dim, self.action_dim])
        return on_action.T[:, None, :], (codes @ on_state).T[:, :, None]


class Matching(ActionLinear):
    """φ(s, a) = (ψ(s), e(a), ψ(s) ⊙ e(a)), for offered actions embedded in ψ's own space.

    The elementwise product measures how well an action matches the state. That takes 3p + 1
    features, where the Kronecker product takes p².
    """

    def _joint_dim(self) -> int:
        return 2 * self.state_dim + self.action_dim

    def pair(self, codes: Tensor, actions: Tensor) -> Tensor:
        return torch.cat([codes, self.embed_actions(actions), codes * actions], dim=1)

    def slopes(self, codes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        on_state, on_action, on_both = weights.T.split(
            [self.state_dim, self.action_dim, self.state_dim], dim=1
        )
        slopes = on_action[:, None] + nn.functional.pad(on_both[:, None] * codes, (0, 1))
        return slopes, (on_state @ codes.T)[:, :, None]


def _products(slopes: Tensor, items: Tensor) -> Tensor:
    """Return the inner products (K, n, C) of slopes (K, n, m) with items (C, m)."""
    if slopes.shape[0] * slopes.shape[1] <= 4 and len(items) >= 1024:
        # With few slopes and many items, BLAS is a third faster with the items on the left.
        return (items @ slopes.flatten(0, 1).T).T.unflatten(0, slopes.shape[:2])
    return slopes @ items.T
