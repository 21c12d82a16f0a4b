"""Features that are learned: the value's last layer, where an action is predicted to lead."""

import torch
from gymnasium import spaces
from torch import Tensor, nn

from torchlbc.errors import InputError
from torchlbc.experience.scales import squash, unsquash
from torchlbc.features.base import DenseFeatures, Scorer, called, checked_output, device_of
from torchlbc.learners.neural.constants import NeuralConstants
from torchlbc.learners.neural.model import Model
from torchlbc.learners.neural.nets import Net, mlp
from torchlbc.oracles.heads import LinearHead
from torchlbc.spaces.actions import ContinuousActions
from torchlbc.spaces.layout import ObservationCodec, entry_bounds

#: Each finite action is an input of its own to the model.
MOST_ACTIONS = 256


class Learned(DenseFeatures):
    """φ(s, a) = (c·ψ(f̂), c, r̂), for the predicted next state f̂, chance c to go on, and reward r̂.

    ψ is the value's last layer. If the model is right, the backup of any value that is linear in ψ
    is linear in φ. `net` takes the place of our own layers up to ψ, and is trained. The map reads
    the part of an observation that is in `state_space`, and has no features until it is `built`.
    """

    plain = ("discount",)
    dim = 0
    #: The step that `pair` assumes. It matters only if the model is timed.
    step = 0

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        state_space: spaces.Space,
        net: nn.Module | None = None,
    ) -> None:
        super().__init__(observation_space, action_space)
        self.codec, self.entries = ObservationCodec(state_space), len(entry_bounds(state_space)[0])
        if isinstance(self.actions, ContinuousActions):
            self.actions.require_bounds()
        if not isinstance(net, nn.Module | None):
            raise InputError(
                f"features is {net!r}, but learner=neural takes a torch module (an instance) that "
                "maps a batch of standardised observations (n, k) to (n, p)."
            )
        self.precision, self.discount = torch.finfo(torch.float32).eps, 0.0
        self.__dict__["net"] = net

    def build(self, horizon: int, constants: NeuralConstants, generator: torch.Generator) -> None:
        self.model = Model(self.entries, self.actions, horizon, constants, generator)
        self.value = mlp([self.entries + 1, *[constants.width] * 2, 1], generator, normalised=True)
        if (net := self.__dict__["net"]) is not None:
            probe = torch.zeros(2, self.entries, dtype=torch.float32, device=device_of(net))
            width = checked_output(called(net.eval(), probe), 2, None, lambda _: "zeros").shape[1]
            self.value = Net(_WithClock(net), width + 1, 1)
        self.value_share = constants.value_share
        self.dim = len(self.value.weight) + 3
        self.discount = 1 - 1 / (constants.foresight * horizon)
        self.discount = min(max(self.discount, constants.least_discount), constants.most_discount)

    def pair(self, codes: Tensor, actions: Tensor) -> Tensor:
        model, steps = self.model, codes.new_full((len(codes),), self.step, dtype=torch.long)
        states, controls = model.scale(codes), self.controls(actions)
        with torch.set_grad_enabled(actions.requires_grad):
            inputs = model.inputs(states, steps)
            following = model.step(states, inputs, controls, steps, None).inputs
            rewards, going = model.outcome(inputs, controls, following)
            last = self.value.trunk(following)
            # The net's output is the squashed value, so this factor makes the value itself linear.
            squashed = self.value.outputs(last)
            stretch = (unsquash(squashed) / squashed).where(squashed.abs() > 1e-6, 1.0)
            ahead = torch.cat([last * stretch, stretch, torch.ones_like(stretch)], dim=1)
            rewards = rewards[:, None] * model.reward_scale.spread + model.reward_scale.centre
            return torch.cat([(ahead * going[:, None]).double(), rewards], dim=1)

    def scorer(self, codes: Tensor, actions: Tensor | slice, keep: bool) -> Scorer:
        if isinstance(actions, slice):
            actions = torch.arange(actions.start, actions.stop, device=codes.device)
        return self.scorer_of(codes, actions.expand(len(codes), -1))

    def head(self) -> LinearHead:
        """Q = r̂ + γ·c·V(f̂), in the environment's own units."""
        scale, unit = self.model.reward_scale, self.value_unit
        spread, centre = float(scale.spread), float(scale.centre)
        last = torch.cat([self.value.weight[:, 0], self.value.bias]).detach().double()
        level = (not self.model.ends) * centre / (1 - self.discount)
        ahead = self.discount * torch.cat([last * unit * spread, last.new_tensor([level])])
        return LinearHead(torch.cat([ahead, ahead.new_ones(1)])[:, None])

    def controls(self, actions: Tensor) -> Tensor:
        """Actions as the model takes them."""
        return self.actions.coordinates(actions).float() / self.model.reach

    @property
    def reward_offset(self) -> float:
        """What to add to a scaled reward. If no episode terminates, a constant changes nothing."""
        scale = self.model.reward_scale
        return float(scale.centre / scale.spread) if self.model.ends else 0.0

    @property
    def value_unit(self) -> float:
        sight = min(1 / (1 - self.discount), self.model.horizon)
        return self.value_share * sight * (1 + abs(self.reward_offset))

    def values(self, inputs: Tensor) -> Tensor:
        """V (n,) in the units of the scaled rewards, from the nets' inputs."""
        return unsquash(self.value(inputs)[:, 0]) * self.value_unit

    def squashed(self, values: Tensor) -> Tensor:
        """What the value's net should output for these `values`."""
        return squash(values / self.value_unit)


class _WithClock(nn.Module):
    """A user's net sees the state alone, and the clock joins its last layer."""

    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self.net = net.float()

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.cat([self.net(inputs[:, :-1]), inputs[:, -1:]], dim=1)
