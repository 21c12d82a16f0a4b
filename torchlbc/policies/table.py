"""The policy of every learner on a table, which looks its action up by time step and state."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from torchlbc.features.tables.tabular import Tabular
from torchlbc.policies.base import ExportRequest, Layered, PolicyInputs, masked_argmax, masks_of
from torchlbc.policies.signatures import StateIndex
from torchlbc.spaces.actions import ActionSet, State


class LookupPolicy(Layered):
    """Looks actions up in an array. The first entry of a state's code is the state's number.

    Args:
        layers: The actions (S + 1, …) for an unknown step, and then for each step from 0. The last
            row is for a state that has never been met.
        ranked: Whether each row holds the ranks of all A actions instead, so that it can answer
            any mask. Without ranks, a forbidden action gives way to the first that is allowed.
        index: Finds an observation's number, if the policy is to be exported.
        values: Q (S + 1, A) for an unknown step and for each step, if it is to rank the actions.
    """

    reads_whole_observations = True
    entries: Tensor
    values: Tensor

    def __init__(
        self,
        layers: Iterable,
        ranked: bool = False,
        index: StateIndex | None = None,
        values: np.ndarray | None = None,
    ) -> None:
        super().__init__()
        self.ranked = ranked
        self.index = index
        distinct = self.distinct(list(shared_layers(layers)))
        self.register_buffer("entries", torch.from_numpy(np.stack(distinct)))
        self.register_buffer("values", None if values is None else torch.from_numpy(values))

    def encode(self, observations: Tensor) -> Tensor:
        assert self.index is not None
        return self.index(observations)[:, None]

    def forward(self, inputs: PolicyInputs) -> Tensor:
        found = self.entries[self.layers(inputs), inputs.codes[:, 0].long()]
        if self.ranked:
            return masked_argmax(found.float(), inputs.masks)
        if inputs.masks is None:
            return found if found.is_floating_point() else found.long()
        preferred = nn.functional.one_hot(found.long(), inputs.masks.shape[1])
        return masked_argmax(preferred.float(), inputs.masks)

    def action_values(self, inputs: PolicyInputs) -> Tensor:
        layers = inputs.steps_or_zero if inputs.steps is None else (inputs.steps + 1).clamp(min=0)
        layers = layers.masked_fill(layers >= self.values.shape[0], 0)
        return self.values[layers, inputs.codes[:, 0].long()]

    def knows_masks(self, inputs: PolicyInputs) -> Tensor:
        return inputs.codes[:, 0] < self.entries.shape[1] - 1


class TablePolicy(LookupPolicy):
    """Follows a plan for the S states that a table has met. In any other state, it takes the first
    action that is allowed.

    The plan is made for each state's latest mask. Ranking all actions takes A times the memory, so
    that is put off until a narrower mask comes, or an exported file is to take masks.

    Args:
        table: The agent's features.
        horizon: The number of steps that the plan has.
        best_actions: Returns each state's action (S,) at a step, or −1 if the plan has none. The
            step is −1 if nobody counts the steps.
        scores: Returns arrays (S, A) that rank the other actions at a step. Each array breaks the
            ties of those before it.
        q_table: Returns Q (S, A) at a step, with −∞ for the actions that were never tried.
    """

    usual_masks: Tensor

    def __init__(
        self,
        table: Tabular,
        horizon: int,
        best_actions: Callable[[int], np.ndarray],
        scores: Callable[[int], Sequence[np.ndarray]],
        q_table: Callable[[int], np.ndarray],
    ) -> None:
        allowed = table.allowed.cpu()
        first_allowed = allowed.numpy().argmax(axis=1)

        def layer(step: int) -> np.ndarray:
            best = best_actions(step)
            actions = np.append(np.where(best < 0, first_allowed, best), 0)
            return actions.astype(smallest_type(table.width))

        super().__init__(map(layer, range(-1, horizon)))
        self.features = table
        self.scores = scores
        self.q_table = q_table
        self.state_count = len(allowed)
        self.register_buffer("usual_masks", nn.functional.pad(allowed, (0, 0, 0, 1)))

    @cached_property
    def action_layers(self) -> list[np.ndarray]:
        """The actions (S + 1,) for an unknown step, and then for each step from 0."""
        distinct = list(self.entries.cpu().numpy())
        return [distinct[layer] for layer in self.layer_of[:-1].tolist()]

    def number(self, code: Hashable) -> int:
        """Return a state's number, or S if the table had not met it when the plan was made."""
        table = self.features
        return min(table.number(code), self.state_count) if table.knows(code) else self.state_count

    def act(
        self, actions: ActionSet, states: Sequence[State], steps: list[int], memories: list[dict]
    ) -> Sequence[Tensor]:
        if len(states) == 1:
            # One entry is read in a tenth of the time that `forward` takes.
            state = states[0]
            action = int(self.action_layers[steps[0] + 1][self.number(state.code)])
            if state.allowed is None or action in state.allowed.tolist():
                return [actions.index(action)]
        return super().act(actions, states, steps, memories)

    def inputs_of(self, actions: ActionSet, states: Sequence[State]) -> PolicyInputs:
        numbers = [[self.number(state.code)] for state in states]
        codes = torch.tensor(numbers, device=self.entries.device)
        return PolicyInputs(codes, masks=masks_of(actions, states))

    def forward(self, inputs: PolicyInputs) -> Tensor:
        masks = inputs.masks
        if masks is not None and (self.usual_masks[inputs.codes[:, 0].long()] & ~masks).any():
            return self._by_rank(inputs)
        return super().forward(inputs)

    def action_values(self, inputs: PolicyInputs) -> Tensor:
        assert inputs.steps is not None
        pairs = zip(inputs.steps.tolist(), inputs.codes[:, 0].tolist(), strict=True)
        rows = np.stack([self._values_at(step)[number] for step, number in pairs])
        return torch.from_numpy(rows).to(inputs.codes.device)

    def _values_at(self, step: int) -> np.ndarray:
        return np.pad(self.q_table(step), [(0, 1), (0, 0)], constant_values=-np.inf)

    def for_export(self, request: ExportRequest) -> LookupPolicy:
        table = self.features
        index = StateIndex(table.observation_space, request.signatures(), table.resolution)
        layers = self.action_layers if request.step else self.action_layers[:1]
        values = None
        if request.values:
            values = np.stack([self._values_at(step) for step in range(-1, len(layers) - 1)])
        entries = self._ranks(layers) if request.mask else layers
        return LookupPolicy(entries, request.mask, index, values)

    @cached_property
    def _by_rank(self) -> LookupPolicy:
        return LookupPolicy(self._ranks(self.action_layers), ranked=True).to(self.entries.device)

    def _ranks(self, action_layers: list[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the ranks (S + 1, A) for each layer, with the plan's own action on top."""
        every_action = np.arange(self.usual_masks.shape[1])
        for step, actions in enumerate(action_layers, start=-1):
            scores = (np.pad(each, [(0, 1), (0, 0)]) for each in self.scores(step))
            yield ranks_of([every_action == actions[:, None], *scores])


def ranks_of(scores: list[np.ndarray]) -> np.ndarray:
    """Rank each state's actions (S, A) lexicographically by some scores (S, A). The best action has
    the highest rank, and the earlier one wins a tie."""
    earliness = np.broadcast_to(-np.arange(scores[0].shape[1]), scores[0].shape)
    ranks = np.lexsort([earliness, *scores[::-1]], axis=1).argsort(axis=1)
    return ranks.astype(smallest_type(ranks.shape[1]))


def smallest_type(count: int) -> type:
    """Return the smallest type for the indices of `count` actions that ONNX can look up."""
    return np.uint8 if count <= 256 else np.int32


def shared_layers(layers: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield the layers, with one array for equal ones in a row."""
    last = None
    for layer in layers:
        if last is None or not np.array_equal(layer, last):
            last = layer
        yield last
