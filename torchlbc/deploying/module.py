"""The policy as its user gets it: from the environment's observations to its actions."""

from typing import Any

from gymnasium import spaces
from torch import Tensor, nn

from torchlbc.deploying.decider import Decider, Inputs, Situation
from torchlbc.errors import InputError
from torchlbc.features.base import DenseFeatures, FeatureMap
from torchlbc.spaces.actions import FiniteActions
from torchlbc.spaces.layout import MASK, batch_size, entries, leaves, parts, structured, torch_dtype
from torchlbc.support.recording import recording


class PolicyModule(nn.Module):
    """A deployed policy in tensor operations alone. Get one from `agent.policy()`.

    Attributes:
        memory_size: The length of a row of its memory; 0 if it needs none.
    """

    def __init__(self, decider: Decider, features: FeatureMap, inputs: Inputs) -> None:
        super().__init__()
        self.decider, self.actions, self.inputs = decider, features.actions, inputs
        self.observation_space, self.memory_size = features.observation_space, decider.memory_size
        #: The part of an observation that the decider reads.
        self.space = space_read_by(decider, features)

    def forward(
        self,
        observations: Any,
        step: Tensor | None = None,
        mask: Tensor | None = None,
        candidates: Tensor | None = None,
        memory: Tensor | None = None,
    ) -> Any:
        """The actions (n, …) in their space's type, and with a `memory` the next one too.

        Args:
            observations: (n, …), or a dict or tuple of such batches.
            step: (n,), from 0.
            mask: (n, ·), non-zero for the allowed actions, or for the real ones of `candidates`.
            candidates: The offered items (n, C, …).
            memory: (n, `memory_size`) in float64: zeros at an episode's start, and then what the
                last call returned.
        """
        given = Inputs(*(each is not None for each in (step, mask, candidates, memory)))
        if not recording():
            self._check(observations, given)
        if mask is None and has_masks(self.observation_space):
            mask = observations[MASK]
        if self.decider.reads_whole_observations:  # A table rounds to the space's type.
            observations = _typed(self.space, observations)
        now = Situation(
            self.decider.codes_of(entries(self.space, observations)),
            None if step is None else step.long(),
            None if mask is None else self._flags(mask.flatten(1) != 0),
            None if candidates is None else candidates.unsqueeze(-1).flatten(2).double(),
            memory,
        )
        chosen = self.decider(now)
        actions = _typed(self.actions.space, self.actions.values(chosen))
        return actions if memory is None else (actions, self.decider.remembered(now, chosen))

    def _flags(self, flags: Tensor) -> Tensor:
        """Listed actions may have a mask for each entry."""
        action_set = self.actions
        if not isinstance(action_set, FiniteActions) or len(action_set.sizes) == 1:
            return flags
        if flags.shape[1] != sum(action_set.sizes):
            return flags
        whole, *others = flags.split(action_set.sizes, dim=1)
        for each in others:
            whole = (whole[:, :, None] & each[:, None, :]).flatten(1)
        return whole

    def _check(self, observations: Any, given: Inputs) -> None:
        if given != self.inputs:
            made = ", ".join(name for name, has in self.inputs._asdict().items() if has)
            raise InputError(
                f"This policy takes the observations and {made or 'nothing else'}. Pass just "
                "those, or ask agent.policy for others."
            )
        if not all(isinstance(each, Tensor) for each in parts(self.space, observations)):
            raise InputError("The policy takes tensors. Use torch.as_tensor, or agent.predict.")
        batch_size(self.space, observations, "observations")


def _typed(space: spaces.Space, batch: Any) -> Any:
    return structured(space, map(Tensor.to, parts(space, batch), map(torch_dtype, leaves(space))))


def space_read_by(decider: Decider, features: FeatureMap) -> spaces.Space:
    if isinstance(features, DenseFeatures) and not decider.reads_whole_observations:
        return features.codec.space
    return features.observation_space


def has_masks(space: spaces.Space) -> bool:
    return isinstance(space, spaces.Dict) and MASK in space.spaces
