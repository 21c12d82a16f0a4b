"""The deployed policies of `neural`."""

from functools import partial

import torch
from torch import Tensor

from torchlbc.experience.rollout import Policy
from torchlbc.experience.scales import symlog
from torchlbc.learners.neural.actor import actions_at, sample_actions
from torchlbc.learners.neural.features import Learned
from torchlbc.learners.neural.residual import amounts_of
from torchlbc.oracles.argmax.base import ArgmaxOracle
from torchlbc.oracles.heads import LinearHead
from torchlbc.policies.base import DeployedPolicy, PolicyInputs, masked_argmax
from torchlbc.spaces.actions import State, States


def greedy_policy(features: Learned) -> DeployedPolicy:
    """Return the policy that these networks give without exploration."""
    if features.clone.is_fitted:
        return ClonePolicy(features)
    return LookaheadPolicy(features) if features.actions.listable else ActorPolicy(features)


class _FrameStacking(DeployedPolicy):
    """With pictures, it remembers the last frame: its memory is a 1 and then that embedding."""

    def __init__(self, features: Learned) -> None:
        super().__init__()
        self.frames = features.frames
        self.memory_size = 1 + self.frames.width if self.frames else 0

    def encode(self, observations: Tensor) -> Tensor:
        return self.frames.codes_of(observations) if self.frames else observations

    def stacked_codes(self, inputs: PolicyInputs) -> Tensor:
        """Return the codes, with the remembered frame as the previous one after the first step."""
        if inputs.memory is None or not self.frames:
            return inputs.codes
        width = self.frames.width
        previous = inputs.memory[:, 1:].where(inputs.memory[:, :1] > 0, inputs.codes[:, -width:])
        return torch.cat([inputs.codes[:, :-width], previous], dim=1)

    def next_memory(self, inputs: PolicyInputs, actions: Tensor) -> Tensor:
        assert self.frames is not None
        return torch.nn.functional.pad(inputs.codes[:, -self.frames.width :], (1, 0), value=1.0)


class _OnNormalisedStates(_FrameStacking):
    """Has the model's scales, but not the model, so that an exported file is small."""

    def __init__(self, features: Learned) -> None:
        super().__init__(features)
        self.action_set = features.actions
        self.scale = features.model.scale
        self.action_scale = features.model.action_scale

    def readings(self, inputs: PolicyInputs) -> Tensor:
        return self.frames(self.stacked_codes(inputs)) if self.frames else inputs.codes


class ActorPolicy(_OnNormalisedStates):
    """Takes the target actor's mode, or its sample for some standard normal `noise` (1, m)."""

    noise: Tensor | None = None

    def __init__(self, features: Learned) -> None:
        super().__init__(features)
        self.actor = features.actor
        self.clock = features.clock if features.needs_step else None
        self.residual = features.residual if features.nominal_width else None

    def forward(self, inputs: PolicyInputs) -> Tensor:
        readings = self.readings(inputs)
        correct = None
        if self.residual is not None and inputs.nominal is not None:
            nominal = amounts_of(self.action_set, inputs.nominal)
            readings = torch.cat([readings, nominal], dim=1)
            correct = partial(self.residual.corrected, nominal=nominal)
        observed = symlog(self.scale(readings))
        if self.clock is None:
            outputs = self.actor(torch.nn.functional.pad(observed, (0, 1)))
        else:
            outputs = self.actor(self.clock.inputs(observed, inputs.steps_or_zero))
        scale = self.action_scale
        return sample_actions(self.action_set, scale, outputs, self.noise, inputs.masks, correct)


class LookaheadPolicy(_FrameStacking):
    """Takes the finite action with the highest Q, by one step of the model and then the critic."""

    weights: Tensor

    def __init__(self, features: Learned, exploring: bool = False) -> None:
        super().__init__(features)
        self.features = features
        self.numbers_per_state = features.actions.count * features.dim
        self.register_buffer("weights", features.q_weights(exploring))

    def forward(self, inputs: PolicyInputs) -> Tensor:
        return masked_argmax(self.action_values(inputs), inputs.masks)

    def action_values(self, inputs: PolicyInputs) -> Tensor:
        count = self.features.actions.count
        actions = torch.arange(count, device=inputs.codes.device).expand(inputs.codes.shape[0], -1)
        codes = self.stacked_codes(inputs)[:, None].expand(-1, count, -1).flatten(0, 1)
        steps = inputs.steps_or_zero[:, None].expand(-1, count).flatten()
        values = self.features.pair_at(codes, actions.flatten(), steps) @ self.weights
        return values.view(-1, count)


class ClonePolicy(_OnNormalisedStates):
    """Acts as a logged controller did. It ranks listed actions by their predicted share."""

    def __init__(self, features: Learned) -> None:
        super().__init__(features)
        self.clone = features.clone
        self.numbers_per_state = len(self.clone.centres)

    def forward(self, inputs: PolicyInputs) -> Tensor:
        coordinates = self.action_values(inputs)
        if self.action_set.listable:
            return masked_argmax(coordinates, inputs.masks)
        return actions_at(self.action_set, coordinates, inputs.masks)

    def action_values(self, inputs: PolicyInputs) -> Tensor:
        normalised = self.clone(self.scale(self.readings(inputs)))
        return self.action_scale.centre + self.action_scale.spread * normalised


class OraclePolicy(Policy):
    """Lets a user's own argmax oracle maximise Q. With pictures, it remembers the last code."""

    def __init__(self, features: Learned, argmax: ArgmaxOracle) -> None:
        self.features = features
        self.argmax = argmax
        self.head = LinearHead(features.q_weights())
        self.memory = {} if features.frames else None

    def choose(self, state: State, step: int) -> Tensor:
        codes = state.code[None]
        if self.memory is not None:
            both = torch.stack([self.memory.get("code", state.code), state.code])
            codes = self.features.in_sequence(both)[1:]
            self.memory["code"] = state.code
        states = States(codes, None if state.allowed is None else state.allowed[None])
        self.features.step = step  # An oracle calls `pair`, which takes no step.
        try:
            return self.argmax(self.argmax.prepare(states), self.head).actions[0]
        finally:
            self.features.step = 0
