"""The policy that a learner deploys. Evaluation, `act`, `predict` and `export` all call it."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchlbc.errors import InputError
from torchlbc.experience.rollout import Policy
from torchlbc.spaces.actions import ActionSet, OfferedActions, State

# A larger batch is cut into passes that each hold about this many numbers.
_NUMBERS_PER_PASS = 2**24


class PolicyInputs(NamedTuple):
    """A batch of n states, as a `DeployedPolicy` takes them.

    Attributes:
        codes: The encoded observations (n, k).
        steps: The time steps (n,) from 0, with −1 for an episode whose steps nobody counts. None if
            no step is given at all.
        masks: Which actions (n, A) are allowed, or which `candidates` (n, C) are not padding. None
            if all are.
        candidates: The offered actions (n, C, m), where each step has a list of its own.
        memory: What the policy remembers of each episode (n, `memory_size`), in float64. It is all
            zeros at an episode's start.
        nominal: The actions (n, …) of the agent's controller, if it has one.
    """

    codes: Tensor
    steps: Tensor | None = None
    masks: Tensor | None = None
    candidates: Tensor | None = None
    memory: Tensor | None = None
    nominal: Tensor | None = None

    @property
    def steps_or_zero(self) -> Tensor:
        """The time steps (n,), with 0 wherever none is given."""
        if self.steps is None:
            return torch.zeros_like(self.codes[:, 0]).long()
        return self.steps.clamp(min=0)


class Evidence(NamedTuple):
    """What an agent has seen of its environment that bears on the inputs which its policy needs.

    Attributes:
        deterministic: Whether no transition has contradicted another.
        starts_known: Whether episodes have stopped beginning in states that a table has not met.
    """

    deterministic: bool
    starts_known: bool


class ExportRequest(NamedTuple):
    """What a policy is told when it is to be exported.

    Attributes:
        step: Whether the exported policy will be given the time step.
        mask: Whether it will be given a mask.
        signatures: Returns the signature (S,) of each state of a table.
        values: Whether it will be asked for its `action_values`.
    """

    step: bool
    mask: bool
    signatures: Callable[[], Tensor]
    values: bool = False


class DeployedPolicy(nn.Module):
    """Maps a batch of states to the actions to deploy. A learner's `deployed` returns one.

    A subclass defines `forward`, and keeps the agent's feature map as `self.features`. It can be
    exported if `forward` is made of tensor operations that neither branch on their inputs' values
    nor take their `len`; use `shape[0]`.

    Attributes:
        memory_size: How many numbers it remembers of an episode. One that has a memory defines
            `next_memory`.
        numbers_per_state: About how many numbers `forward` holds for each state and candidate.
    """

    features: Any
    memory_size = 0
    numbers_per_state = 1
    #: Whether `encode` needs all of an observation, and not only the part that the features read.
    reads_whole_observations = False

    def __init__(self) -> None:
        super().__init__()
        self._needs: dict[str, bool | Callable[[Evidence], bool]] = {}

    def forward(self, inputs: PolicyInputs) -> Tensor:
        """Return the actions: indices (n,), float64 rows (n, m), or positions among candidates."""
        raise NotImplementedError

    def next_memory(self, inputs: PolicyInputs, actions: Tensor) -> Tensor:
        """Return the memory (n, `memory_size`) that the next step is given."""
        raise NotImplementedError

    def action_values(self, inputs: PolicyInputs) -> Tensor:
        """Return the value (n, A) of every action, or of every candidate. `top_k` ranks by it."""
        raise InputError(
            "This policy has no value for each action, so it cannot rank them. Use act. A learner "
            "of your own can return a DeployedPolicy that defines action_values."
        )

    def greedy_actions(self, inputs: PolicyInputs, values: Tensor) -> Tensor:
        """Return what `forward` does. A subclass may save work, given the `action_values`."""
        return self(inputs)

    def declare(self, **needs: bool | Callable[[Evidence], bool]) -> Self:
        """Say which inputs it would earn less without, as in `declare(step=True)`.

        `act` refuses to go without those, and an exported file takes them. Unless it says
        otherwise, a policy needs no `step`, needs the `memory` if it has one, and needs the `mask`
        in a task that has masks. A function in place of True is called only once the answer
        matters, since finding it can cost as much as planning.
        """
        self._needs |= needs
        return self

    def needs(self, name: str, evidence: Evidence) -> bool:
        """Return whether it has declared that it needs the `step`, the `mask` or the `memory`."""
        usual = {"step": False, "mask": True, "memory": self.has_memory}
        needed = self._needs.get(name, usual[name])
        if callable(needed):
            needed = needed(evidence)
            self._needs[name] = needed
        return needed

    @property
    def has_memory(self) -> bool:
        return self.memory_size > 0

    def act(
        self, actions: ActionSet, states: Sequence[State], steps: list[int], memories: list[dict]
    ) -> Sequence[Tensor]:
        """Return each state's action as `Policy.choose` would, and update each episode's memory.

        A step of −1 stands for one that is not known.
        """
        chosen = self.run(self.inputs_of(actions, states), steps, memories)
        if not isinstance(actions, OfferedActions):
            return chosen.unbind()
        return [_listed(state)[at] for state, at in zip(states, chosen.tolist(), strict=True)]

    def inputs_of(self, actions: ActionSet, states: Sequence[State]) -> PolicyInputs:
        """Gather states into a batch, which has no steps and no memory yet."""
        codes = torch.stack([state.code for state in states])
        if not isinstance(actions, OfferedActions):
            return PolicyInputs(codes, masks=masks_of(actions, states), nominal=nominals_of(states))
        lists = [_listed(state) for state in states]
        if len(set(map(len, lists))) == 1:
            return PolicyInputs(codes, candidates=torch.stack(lists))
        candidates = nn.utils.rnn.pad_sequence(lists, batch_first=True)
        masks = [each.new_ones(len(each), dtype=torch.bool) for each in lists]
        padded = nn.utils.rnn.pad_sequence(masks, batch_first=True)
        return PolicyInputs(codes, masks=padded, candidates=candidates)

    @torch.no_grad()
    def run(self, inputs: PolicyInputs, steps: list[int], memories: list[dict]) -> Tensor:
        """Call `forward` in passes of bounded size, and update each episode's memory in place."""
        codes = inputs.codes
        inputs = self.with_history(inputs, steps, memories)
        listed = 1 if inputs.candidates is None else inputs.candidates.shape[1]
        size = max(1, _NUMBERS_PER_PASS // (self.numbers_per_state * listed))
        if len(codes) <= size:
            actions = self(inputs)
        else:
            passes = [slice(start, start + size) for start in range(0, len(codes), size)]
            actions = torch.cat([self(_rows(inputs, rows)) for rows in passes])
        self.remember(inputs, actions, memories)
        return actions

    def with_history(
        self, inputs: PolicyInputs, steps: list[int], memories: list[dict]
    ) -> PolicyInputs:
        """Add each episode's step and memory to a batch."""
        # NumPy converts a list several times as fast as torch does.
        inputs = inputs._replace(steps=torch.from_numpy(np.array(steps)).to(inputs.codes.device))
        if not self.memory_size:
            return inputs
        empty = inputs.codes.new_zeros(self.memory_size, dtype=torch.float64)
        return inputs._replace(memory=torch.stack([each.get("row", empty) for each in memories]))

    def remember(self, inputs: PolicyInputs, actions: Tensor, memories: list[dict]) -> None:
        """Put the `next_memory` into each episode's dict."""
        if self.memory_size:
            for memory, row in zip(memories, self.next_memory(inputs, actions), strict=True):
                memory["row"] = row

    def for_ranking(self, state: State, step: int) -> tuple["DeployedPolicy", int]:
        """Return the policy whose `action_values` hold in a state, and the step to give it."""
        return self, step

    def for_episode(self, actions: ActionSet) -> Policy:
        """Return a `Policy` that plays one episode by this one."""
        return _InEpisode(self, actions)

    def for_export(self, request: ExportRequest) -> "DeployedPolicy":
        """Return the policy in a form whose `encode` works. A table adds its states' signatures."""
        return self

    def encode(self, observations: Tensor) -> Tensor:
        """Return the codes (n, k) of a batch of flattened observations."""
        return self.features.codes_of(observations)

    def encode_candidates(self, candidates: Tensor) -> Tensor:
        """Return offered actions (n, C, ·), given as the environment lists them, for `forward`."""
        return candidates

    def knows_masks(self, inputs: PolicyInputs) -> Tensor:
        """Return which states (n,) it has met together with their masks."""
        return torch.zeros_like(inputs.steps_or_zero).bool()

    def __getstate__(self) -> dict[str, Any]:
        # The functions refer to the learner, and a copy must not take its data along.
        return super().__getstate__() | {"_needs": {}}


class StateByState(DeployedPolicy):
    """A policy that cannot be tensor operations, such as one for text or for integer programmes.

    It asks a `Policy` for one state's action at a time, and refuses to be exported.

    Args:
        new_policy: Returns the `Policy` for an episode.
        obstacle: What keeps it from being exported, such as "text".
        default_step: Gives the step whose plan to follow in a state, if nobody counts the steps.
    """

    def __init__(
        self,
        new_policy: Callable[[], Policy],
        obstacle: str,
        default_step: Callable[[State], int] = lambda state: 0,
    ) -> None:
        super().__init__()
        self.new_policy = new_policy
        self.obstacle = obstacle
        self.default_step = default_step

    @property
    def has_memory(self) -> bool:
        return self.new_policy().memory is not None

    def act(
        self, actions: ActionSet, states: Sequence[State], steps: list[int], memories: list[dict]
    ) -> Sequence[Tensor]:
        chosen = []
        for state, step, memory in zip(states, steps, memories, strict=True):
            policy = self.new_policy()
            if policy.memory is not None:
                policy.memory = memory
            chosen.append(policy.choose(state, self.default_step(state) if step < 0 else step))
        return chosen

    def for_ranking(self, state: State, step: int) -> tuple[DeployedPolicy, int]:
        raise InputError(f"A policy with {self.obstacle} cannot rank its actions. Use act.")

    def for_episode(self, actions: ActionSet) -> Policy:
        return self.new_policy()

    def for_export(self, request: ExportRequest) -> DeployedPolicy:
        raise cannot_export(self.obstacle)


class ControllerAlone(DeployedPolicy):
    """Takes the controller's action, as an agent does until it has found a better policy."""

    def encode(self, observations: Tensor) -> Tensor:
        return observations

    def forward(self, inputs: PolicyInputs) -> Tensor:
        assert inputs.nominal is not None
        return inputs.nominal

    def action_values(self, inputs: PolicyInputs) -> Tensor:
        raise InputError(
            "The agent still deploys your controller, which has no value for each action. Use act."
        )


class Layered(DeployedPolicy):
    """A policy for a finite horizon, which stores each distinct layer of its plan only once."""

    layer_of: Tensor

    def distinct(self, layers: Sequence) -> list:
        """Return the distinct ones of some layers, and remember which of them each step has.

        The first layer is for an unknown step, and the others are for the steps from 0.
        """
        found = list({id(layer): layer for layer in layers}.values())
        positions = {id(layer): position for position, layer in enumerate(found)}
        # The last entry is for any step beyond the horizon.
        layer_of = [positions[id(each)] for each in (*layers, layers[0])]
        self.register_buffer("layer_of", torch.tensor(layer_of))
        return found

    def layers(self, inputs: PolicyInputs) -> Tensor:
        """Return each state's layer (n,). A step beyond the horizon counts as unknown."""
        if inputs.steps is None:
            return inputs.steps_or_zero
        return self.layer_of[(inputs.steps + 1).clamp(0, self.layer_of.shape[0] - 1)]


class _InEpisode(Policy):
    """Plays one episode by a `DeployedPolicy`, in batches of one state."""

    memory: dict

    def __init__(self, policy: DeployedPolicy, actions: ActionSet) -> None:
        self.policy = policy
        self.actions = actions
        self.memory = {}

    def choose(self, state: State, step: int) -> Tensor:
        action = self.policy.act(self.actions, [state], [step], [self.memory])[0]
        return self.actions.executed(action)


def masks_of(actions: ActionSet, states: Sequence[State]) -> Tensor | None:
    """Return the states' masks (n, A), or None if none of them has one."""
    if all(state.allowed is None for state in states):
        return None
    return torch.stack([actions.flags(state.allowed) for state in states])


def nominals_of(states: Sequence[State]) -> Tensor | None:
    """Return the controller's actions (n, …) in some states, or None if there is no controller."""
    nominals = [state.nominal for state in states if state.nominal is not None]
    return torch.stack(nominals) if nominals else None


def masked_argmax(scores: Tensor, masks: Tensor | None) -> Tensor:
    """Return the position (n,) of the first of the highest allowed scores (n, C)."""
    if masks is not None:
        scores = scores.masked_fill(~masks, -math.inf)
    return scores.argmax(dim=1)


def gather_candidates(candidates: Tensor, positions: Tensor) -> Tensor:
    """Return `candidates[i, positions[i]]` (n, m) for each state i."""
    index = positions[:, None, None].expand(-1, 1, candidates.shape[2])
    return candidates.gather(1, index)[:, 0]


def cannot_export(obstacle: str, alternative: str = "") -> InputError:
    deploy = f"{alternative}, or deploy" if alternative else "Deploy"
    return InputError(
        f"A policy with {obstacle} cannot be made of tensor operations. {deploy} it with "
        "agent.save, torchlbc.load and act."
    )


def _listed(state: State) -> Tensor:
    assert state.allowed is not None
    return state.allowed


def _rows(inputs: PolicyInputs, rows: slice) -> PolicyInputs:
    return PolicyInputs._make(None if tensor is None else tensor[rows] for tensor in inputs)
