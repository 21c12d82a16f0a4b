"""The module that `agent.policy()` returns, and that `export` writes.

It wraps the learner's `DeployedPolicy` so that it takes the environment's own observations and
returns its own actions, and it checks its inputs in tensor operations.
"""

import functools
import math
from collections.abc import Iterator, Mapping
from itertools import compress
from typing import Any, NamedTuple

import torch
from gymnasium import spaces
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map

from torchlbc.errors import InputError, short
from torchlbc.experience.controller import as_input
from torchlbc.features.base import DenseFeatures, FeatureMap
from torchlbc.policies import ranking
from torchlbc.policies.base import DeployedPolicy, PolicyInputs
from torchlbc.spaces.actions import Entries, FiniteActions
from torchlbc.spaces.info_keys import MASK
from torchlbc.spaces.structure import (
    batch_size,
    entries,
    entry_bounds,
    has_masks,
    leaves,
    parts,
    structured,
    torch_dtype,
)
from torchlbc.support.recording import recording


class InputFlags(NamedTuple):
    """Which inputs a `PolicyModule` takes beside the observations, in their order."""

    step: bool = False
    mask: bool = False
    candidates: bool = False
    memory: bool = False
    controller_action: bool = False


class PolicyModule(nn.Module):
    """A deployed policy in tensor operations alone. Get one from `agent.policy()`.

    Attributes:
        input_names: What it takes, in order: `observations`, and any of `step`, `mask`,
            `candidates`, `memory` and `controller_action`.
        memory_size: The length of a row of its memory; 0 if it needs none.
        top_k: How many actions it ranks for each observation, or None if it gives only the best.
    """

    is_choice: Tensor

    def __init__(
        self,
        policy: DeployedPolicy,
        features: FeatureMap,
        inputs: InputFlags,
        masked: bool,
        top_k: int | None = None,
        controller: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.input_names = ("observations", *compress(inputs._fields, inputs))
        #: Whether an episode has ever forbidden an action.
        self.masked = masked
        self.top_k = top_k
        #: Whether the environment's own observations have kept to their space.
        self.strict = not getattr(features, "loose", False)
        self.policy = policy
        #: The user's controller, if it is part of the module.
        self.controller = controller
        self.actions = features.actions
        self.inputs = inputs
        is_choice = [not isinstance(leaf, spaces.Box) for leaf in self.actions.leaves]
        widths = torch.tensor(self.actions.widths)
        self.register_buffer("is_choice", torch.tensor(is_choice).repeat_interleave(widths), False)
        self.observation_space = features.observation_space
        self.memory_size = policy.memory_size
        #: The part of an observation that the policy reads.
        self.space = features.observation_space
        if isinstance(features, DenseFeatures) and not policy.reads_whole_observations:
            self.space = features.codec.space
        #: For each leaf of the action space, the value that stands for no answer. A trace could not
        #: work it out, since it may not compare the bounds.
        self.sentinels = list(map(_sentinel, leaves(self.actions.space)))

    def __call__(self, observations: Any, *inputs: Tensor | None, **named: Tensor | None) -> Any:
        """Take inputs by position in the order of `input_names`, as an exported file does."""
        names = self.input_names[1:]
        if not named and len(inputs) == len(names) and all(each is not None for each in inputs):
            return super().__call__(observations, **dict(zip(names, inputs, strict=True)))
        return super().__call__(observations, *inputs, **named)

    def forward(
        self,
        observations: Any,
        step: Tensor | None = None,
        mask: Tensor | None = None,
        candidates: Tensor | None = None,
        memory: Tensor | None = None,
        controller_action: Any = None,
    ) -> Any:
        """Return the actions (n, …) in their space's type, and the next `memory` if it has one.

        With `top_k`, the actions are (n, k, …), and their values (n, k) follow them. Where fewer
        than k are allowed, the best is repeated with a value of −∞.

        Input that has no answer, such as NaN or a mask that allows nothing, raises an `InputError`.
        A file or a trace cannot raise one, so it gives that row an action outside the space.

        Args:
            observations: (n, …), or a dict or tuple of such batches.
            step: (n,), from 0.
            mask: (n, ·), non-zero for the allowed actions, or for the real ones of `candidates`.
            candidates: The offered items (n, C, …).
            memory: (n, `memory_size`) in float64: zeros at an episode's start, and then what the
                last call returned.
            controller_action: What your controller gives for each observation (n, …).
        """
        if not recording():
            self._check(observations, step, mask, candidates, memory, controller_action)
        if mask is None and has_masks(self.observation_space):
            mask = self._concatenated_mask(observations[MASK])
        faults = dict(self._observation_faults(observations))
        if mask is not None and mask.is_floating_point():
            faults["has a mask that holds NaN"] = mask.isnan().flatten(1).any(dim=1)
        nominal = None
        if self.controller is not None:
            # A controller takes one observation, so it is mapped over the batch.
            typed = _typed(self.observation_space, observations)
            arguments = tree_map(functools.partial(as_input, self.controller), typed)
            controller_action = torch.vmap(self.controller)(arguments)
        if controller_action is not None:
            nominal, is_invalid = self._nominal(controller_action)
            faults["has a controller's action that is NaN or not among the actions"] = is_invalid
        if self.policy.reads_whole_observations:  # A table rounds to the space's type.
            observations = _typed(self.space, observations)
        if candidates is not None:
            candidates = candidates.unsqueeze(-1).flatten(2).double()
        inputs = PolicyInputs(
            self.policy.encode(entries(self.space, observations)),
            None if step is None else step.long(),
            None if mask is None else self._flat_mask(mask != 0),
            candidates,
            memory,
            nominal,
        )
        faults |= self._other_faults(inputs)
        if not recording():
            _refuse(faults)
        if candidates is not None:
            inputs = inputs._replace(candidates=self.policy.encode_candidates(candidates))
        further = []
        if self.top_k is None:
            chosen = self.policy(inputs)
            actions = self._env_actions(chosen[:, None], candidates)
        else:
            positions, values, _ = ranking.top_k(self.policy, inputs, self.top_k)
            chosen = positions[:, 0]
            further.append(values)
            actions = self._env_actions(positions, candidates)
            actions = tree_map(lambda part: part.unflatten(0, (-1, self.top_k)), actions)
        if recording() and faults:
            faulty = functools.reduce(torch.logical_or, faults.values())
            actions = _with_sentinels(self.actions.space, actions, faulty, self.sentinels)
        if memory is not None:
            further.append(self.policy.next_memory(inputs, chosen))
        return (actions, *further) if further else actions

    def _nominal(self, given: Any) -> tuple[Tensor, Tensor]:
        """Return a controller's actions (n, …) as a policy takes them, and which are invalid."""
        actions = self.actions
        blocks = [part.unsqueeze(-1).flatten(1).double() for part in parts(actions.space, given)]
        widths = [block.shape[1] for block in blocks]
        if widths != actions.widths:
            raise InputError(
                f"The controller's actions have {sum(widths)} entries each, expected a batch of "
                f"actions of {short(actions.space)}."
            )
        rows = torch.cat(blocks, dim=1)
        saturated = rows.maximum(actions.low).minimum(actions.high)
        # Only a Box saturates. Any other entry must be one of its values.
        is_stray = (rows != saturated.round()) & self.is_choice
        is_invalid = (rows.isnan() | is_stray).any(dim=1)
        saturated = saturated.where(~is_invalid[:, None], actions.low)
        if isinstance(actions, FiniteActions):
            offsets = (saturated - actions.low) * saturated.new_tensor(actions.strides)
            return offsets.sum(dim=1).round().long(), is_invalid
        return saturated, is_invalid

    def _env_actions(self, chosen: Tensor, candidates: Tensor | None) -> Any:
        """Convert k choices (n, k, …) for each state to n·k of the environment's actions."""
        if candidates is not None:
            chosen = candidates.gather(1, chosen[:, :, None].expand(-1, -1, candidates.shape[2]))
        return _typed(self.actions.space, self.actions.values(chosen.flatten(0, 1)))

    def _observation_faults(self, observations: Any) -> Iterator[tuple[str, Tensor]]:
        """Yield each fault that an observation can have, and the rows (n,) that have it."""
        numbers = entries(self.space, observations)
        yield "holds NaN or inf", ~numbers.isfinite().all(dim=1)
        for leaf, part in zip(leaves(self.space), parts(self.space, observations), strict=True):
            if isinstance(leaf, spaces.Discrete) and self.strict:
                place = part.flatten().double() - int(leaf.start)
                yield f"is not in {leaf}", (place < 0) | (place >= int(leaf.n))

    def _other_faults(self, inputs: PolicyInputs) -> Iterator[tuple[str, Tensor]]:
        """Yield the same for the mask, the candidates and the memory."""
        if inputs.masks is not None:
            yield "has a mask that allows no action", ~self._allows_any(inputs.masks)
        elif self.masked:
            yield "was never met, so its mask is unknown", ~self.policy.knows_masks(inputs)
        if inputs.candidates is not None:
            not_finite = ~inputs.candidates.isfinite().all(dim=2)
            if inputs.masks is not None:
                not_finite = not_finite & inputs.masks
            yield "has a candidate that holds NaN or inf", not_finite.any(dim=1)
        if inputs.memory is not None:
            yield "has a memory that holds NaN or inf", ~inputs.memory.isfinite().all(dim=1)

    def _allows_any(self, flags: Tensor) -> Tensor:
        if isinstance(self.actions, Entries):
            return flags[:, self.actions.parts].any(dim=2).all(dim=1)
        return flags.any(dim=1)

    def _concatenated_mask(self, mask: Any) -> Tensor:
        """Join a tuple or dict of masks, one for each of the action's entries, into one tensor."""
        if isinstance(mask, Tensor):
            return mask
        nested = parts(self.actions.space, mask) if isinstance(mask, Mapping) else [mask]
        return torch.cat([each.flatten(1) for each in tree_leaves(list(nested))], dim=1)

    def _flat_mask(self, flags: Tensor) -> Tensor:
        """Return a mask (n, A) with a flag for each action.

        Listed actions may come with a mask for each entry, or with an axis for each entry.
        """
        sizes = self.actions.sizes if isinstance(self.actions, FiniteActions) else []
        if len(sizes) < 2 or flags.shape[1:] != (sum(sizes),):
            return flags.flatten(1)
        whole, *others = flags.split(sizes, dim=1)
        for each in others:
            whole = (whole[:, :, None] & each[:, None, :]).flatten(1)
        return whole

    def _check(self, observations: Any, *optional: Any) -> None:
        """Refuse inputs that the policy does not take, or that have the wrong type or shape."""
        if InputFlags(*(each is not None for each in optional)) != self.inputs:
            made = ", ".join(self.input_names[1:])
            raise InputError(
                f"This policy takes the observations and {made or 'nothing else'}. Pass just "
                "those, or ask agent.policy for others."
            )
        step, mask, candidates, memory, _ = optional
        given = [each for each in (step, mask, candidates, memory) if each is not None]
        if not all(isinstance(each, Tensor) for each in (*parts(self.space, observations), *given)):
            raise InputError("The policy takes tensors. Use torch.as_tensor, or agent.predict.")
        count = batch_size(self.space, observations, "observations")
        _require_shape("step", step, count)
        _require_shape("memory", memory, count, self.memory_size)
        if mask is not None:
            width = self.actions.mask_size if candidates is None else candidates.shape[1]
            flags = self._flat_mask(mask != 0) if mask.ndim > 1 else mask
            _require_shape("mask", flags, count, width)


def _require_shape(name: str, given: Tensor | None, *shape: int) -> None:
    if given is not None and given.shape != shape:
        raise InputError(
            f"The {name} has shape {tuple(given.shape)}, expected {shape}. Give one row for each "
            "observation."
        )


def _refuse(faults: dict[str, Tensor]) -> None:
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(f"Observation {int(rows.nonzero()[0])} (from 0) {fault}. Mend it.")


def _with_sentinels(
    space: spaces.Space, actions: Any, faulty: Tensor, sentinels: list[float | None]
) -> Any:
    """Put a value that no action has into the `faulty` rows (n,) of the actions."""
    marked = []
    for sentinel, part in zip(sentinels, parts(space, actions), strict=True):
        # ONNX Runtime selects only among a few types.
        wide = part.double() if part.is_floating_point() else part.long()
        rows = faulty.view(-1, *[1] * (part.ndim - 1))
        if sentinel is None:
            # Every value of this type is an action, so the call fails on an index out of range.
            wide = wide + wide.new_zeros(1)[rows.long()]
        else:
            wide = wide.masked_fill(rows, sentinel)
        marked.append(wide.to(part.dtype))
    return structured(space, iter(marked))


def _sentinel(leaf: spaces.Space) -> float | None:
    """Return a value that is outside a space: NaN, or the extreme of its integer type.

    −1 would not do, since it passes for the last entry of a list.
    """
    dtype = torch_dtype(leaf)
    if dtype.is_floating_point:
        return math.nan
    if dtype == torch.bool:
        return None
    low, high = entry_bounds(leaf)
    limits = torch.iinfo(dtype)
    if limits.min < low.min():
        return limits.min
    return limits.max if high.max() < limits.max < 2**63 else None


def _typed(space: spaces.Space, batch: Any) -> Any:
    """Cast each part of a batch to its space's type."""
    return structured(space, map(Tensor.to, parts(space, batch), map(torch_dtype, leaves(space))))
