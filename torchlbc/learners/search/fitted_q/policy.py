"""Acting on the Q-network: in batches to deploy, and state by state in training and for text."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchlbc.experience.rollout import Policy
from torchlbc.learners.search.fitted_q.features import multi_hot
from torchlbc.learners.search.fitted_q.learner import FittedQ
from torchlbc.learners.search.fitted_q.targets import admissible_values
from torchlbc.policies.base import DeployedPolicy, ExportRequest, PolicyInputs, masks_of
from torchlbc.policies.signatures import key_order, rounding_of
from torchlbc.policies.table import TablePolicy
from torchlbc.spaces.actions import ActionSet, State
from torchlbc.support.hashing import hash64

# Values are kept above this, so that a repeat or an explorer's noise can still scale them.
_MIN_VALUE = 1e-9
Array = TypeVar("Array", np.ndarray, Tensor)


def after_repeats(q: Array, repeats: Array, loop_values: Array, factor: float) -> Array:
    """Lower each action's values towards those of the best loop, by a factor for each repeat.

    In a deterministic task, a policy that repeats an action in one observation would otherwise go
    round in that circle for ever.
    """
    q = q.clip(min=_MIN_VALUE)
    return q.clip(max=loop_values + (q - loop_values) * factor**repeats)


class NetworkPolicy(DeployedPolicy):
    """Follows the table's plan in the `planned` states, and elsewhere takes the best action.

    An action's value is its target, or the network's Q if it has none, lowered by `after_repeats`.

    A state's code (3 + k,) holds its number in the table, a float hash of it, that hash's rounding
    error, and its k binary features. The memory (2H,) holds the hashes of the last H states, and
    then the actions taken in them, counted from 1 so that 0 marks an empty slot.

    Args:
        fitted: Has the network, of which the policy keeps a copy.
        targets: Q (kinds, K, S, A) of the tried pairs and −∞ for the rest, or None to use none.
        plan: The table's policy.
        planned: Whether to follow the plan in each state (S + 1,).
    """

    reads_whole_observations = True
    fitted: FittedQ
    targets: Tensor
    planned: Tensor
    knot_at_step: Tensor
    contexts: Tensor
    loop_values: Tensor
    action_embeddings: Tensor
    #: For an export, the position in a flattened observation of each feature (k,).
    positions: Tensor
    #: For an export, the number that each feature (k,) stands for.
    numbers: Tensor

    def __init__(
        self, fitted: FittedQ, targets: np.ndarray | None, plan: TablePolicy, planned: Tensor
    ) -> None:
        super().__init__()
        assert fitted.net is not None
        self.__dict__["fitted"] = fitted  # As a submodule it would be exported too.
        self.net = copy.deepcopy(fitted.net).requires_grad_(False)
        self.plan = plan
        self.horizon = fitted.recipe.horizon
        self.finite_horizon = fitted.finite_horizon
        self.margin = fitted.constants.myopia_margin
        self.repeat_factor = fitted.constants.repeat_factor
        width = fitted.table.width
        self.memory_size = 2 * self.horizon
        self.numbers_per_state = self.horizon * width + len(self.net.means)
        if targets is None:
            targets = np.zeros((*fitted.contexts.shape[:2], 0, width), dtype=np.float32)
        # The last row is for any state that has no targets.
        targets = np.pad(targets, [(0, 0), (0, 0), (0, 1), (0, 0)], constant_values=-np.inf)
        # A step beyond the horizon counts as step 0.
        knot_at_step = fitted.knots_at(np.arange(self.horizon + 1) % self.horizon)
        buffers = {
            "targets": torch.from_numpy(targets).permute(2, 1, 0, 3),
            "planned": planned,
            "knot_at_step": torch.from_numpy(knot_at_step),
            "contexts": fitted.contexts.transpose(0, 1),
            "loop_values": torch.from_numpy(fitted.loop_values).T[:, :, None],
            "action_embeddings": fitted.embed_actions(range(width)),
        }
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor.contiguous())

    def forward(self, inputs: PolicyInputs) -> Tensor:
        planned = self.planned[inputs.codes[:, 0].long()]
        return self.plan(inputs).where(planned, self.action_values(inputs).argmax(dim=1))

    def action_values(self, inputs: PolicyInputs) -> Tensor:
        """Return the values (n, A) to choose by, with −∞ for the actions that are ruled out."""
        codes = inputs.codes
        knots: Tensor | int = 0
        if self.finite_horizon:
            knots = self.knot_at_step[inputs.steps_or_zero.clamp(max=self.horizon)]
        states = self.net.embed_states(codes[:, None, 3:].float(), self.contexts[knots])
        predicted = (states @ self.action_embeddings.T).sigmoid()  # (n, kinds, A)
        targets = self.targets[codes[:, 0].long().clamp(max=self.targets.shape[0] - 1), knots]
        q = targets.where(targets > -math.inf, predicted).double()
        if inputs.memory is not None:
            hashes, taken = inputs.memory.chunk(2, dim=1)
            own_hash = codes[:, 1:2]
            rounding_error = codes[:, 2:3]
            taken_here = taken.masked_fill((hashes - own_hash).abs() > rounding_error, 0.0)
            actions = torch.arange(1, q.shape[2] + 1, device=q.device)
            repeats = (taken_here[:, :, None] == actions).double().sum(dim=1, keepdim=True)
            q = after_repeats(q, repeats, self.loop_values[knots], self.repeat_factor)
        if inputs.masks is not None:
            q = q.masked_fill(~inputs.masks[:, None], -math.inf)
        return admissible_values(q[:, 0], q[:, 1], self.margin) if self.finite_horizon else q[:, 0]

    def next_memory(self, inputs: PolicyInputs, actions: Tensor) -> Tensor:
        assert inputs.memory is not None
        hashes, taken = inputs.memory.chunk(2, dim=1)
        latest = actions[:, None].double() + 1
        return torch.cat([hashes[:, 1:], inputs.codes[:, 1:2], taken[:, 1:], latest], dim=1)

    def knows_masks(self, inputs: PolicyInputs) -> Tensor:
        return self.plan.knows_masks(inputs)

    def inputs_of(self, actions: ActionSet, states: Sequence[State]) -> PolicyInputs:
        codes = torch.from_numpy(np.stack(list(map(self._code_of, states))))
        return PolicyInputs(codes.to(self.targets.device), masks=masks_of(actions, states))

    def _code_of(self, state: State) -> np.ndarray:
        number = self.plan.number(state.code)
        indices = self.fitted.features.of_observation(state.observation)
        features = multi_hot(indices[None], len(self.net.means))[0].numpy()
        return np.concatenate([[number, float(hash64(repr(state.code))), 0.0], features])

    def encode(self, observations: Tensor) -> Tensor:
        assert self.plan.index is not None
        terms = self.plan.index.terms(observations)
        identity = [self.plan.index.finder(terms).double(), terms.sum(dim=1), rounding_of(terms)]
        features = observations.float()[:, self.positions] == self.numbers
        return torch.cat([torch.stack(identity, dim=1), features.double()], dim=1)

    def for_export(self, request: ExportRequest) -> DeployedPolicy:
        order = key_order(self.fitted.table.observation_space)
        decoded = self.fitted.features.state_vocabulary.decoded(len(order))
        positions, numbers = (torch.from_numpy(each[: len(self.net.means)]) for each in decoded)
        exported = copy.copy(self)
        exported._modules = self._modules | {
            "plan": self.plan.for_export(request._replace(values=False))
        }
        exported._buffers = self._buffers | {"positions": order[positions], "numbers": numbers}
        return exported

    def __getstate__(self) -> dict[str, Any]:
        # An exported copy must not take the training data along.
        return super().__getstate__() | {"fitted": None}


class NetworkActor(Policy):
    """Chooses by the same values as `NetworkPolicy`, but gathers them in NumPy and by name.

    Unlike that policy, it can take a state's own list of commands, and it is faster for one state:
    training on MiniGrid would take a fifth longer without it.

    Args:
        fitted: Has the network, which may be refitted during the episode.
        targets: Returns Q (kinds, K, S, A) of the tried pairs and −∞ for the rest, or None.
    """

    def __init__(self, fitted: FittedQ, targets: Callable[[], np.ndarray | None]) -> None:
        self.fitted = fitted
        self.targets = targets
        #: How often the episode has taken each action, by the state's code and the action's name.
        self.memory: dict = {}

    def choose(self, state: State, step: int) -> Tensor:
        position = self.position(state, step)
        if state.allowed is None:
            return self.fitted.table.actions.index(position)
        return state.allowed[position]

    def position(self, state: State, step: int, noise: np.ndarray | float = 1.0) -> int:
        """Return the index of the best of the C allowed actions by value × noise, and count it."""
        fitted = self.fitted
        table = fitted.table
        constants = fitted.constants
        names, slots = table.choices(state)
        knot = int(fitted.knots_at(step))
        q = fitted.predict(state.observation, names, knot)
        targets = self.targets()
        # A state or a command that came after the targets were computed has none.
        if targets is not None and table.knows(state.code, targets.shape[2] * table.width):
            own = targets[:, knot, table.number(state.code)].take(slots, axis=1, mode="clip")
            q = np.where(np.isfinite(own) & np.less(slots, targets.shape[3]), own, q)
        repeats = np.array([self.memory.get((state.code, name), 0) for name in names])
        q = after_repeats(q, repeats, fitted.loop_values[:, knot, None], constants.repeat_factor)
        values = q[0]
        if fitted.finite_horizon:
            discounted, returns = torch.from_numpy(q)
            values = admissible_values(discounted, returns, constants.myopia_margin).numpy()
        position = int((values * noise).argmax())
        self.memory[state.code, names[position]] = int(repeats[position]) + 1
        return position
