"""The policy of `es`: one small hidden layer beside a linear path, on standardised inputs."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlbc.experience.scales import reciprocal
from torchlbc.learners.es.config import ESConstants
from torchlbc.learners.es.features import Flat, Moments
from torchlbc.policies.base import PolicyInputs, gather_candidates, masked_argmax
from torchlbc.policies.generation import Population
from torchlbc.spaces.actions import Entries, OfferedActions

_MAX_INPUT = 5.0  # Standardised inputs are clipped to this size.
_MIN_LIST_STD = 0.1  # Standardising within a list does not magnify a column that varies less.
# A controller counts as varying each amount by at least this deviation, with bounds of ±1.
_MIN_AMOUNT_STD = 0.1
# The controller's discrete choices lead by this score, which the first noise seldom overcomes.
_NOMINAL_LEAD = 0.8


class Layout:
    """The sizes of the network for a task, and where its two matrices lie in a row of weights."""

    def __init__(self, features: Flat, constants: ESConstants, has_controller: bool) -> None:
        actions = features.actions
        self.constants = constants
        item_width = sum(actions.widths) if isinstance(actions, OfferedActions) else 0
        #: How many numbers are standardised: a code, and then an item or the controller's action.
        self.readings = features.dim + item_width + (actions.width if has_controller else 0)
        #: The readings, the same item standardised within its list, the time's cosines and a 1.
        self.inputs = self.readings + item_width + constants.time_features + 1
        self.outputs = 1 if item_width else actions.width

    def first_weights(self, generator: torch.Generator) -> Tensor:
        """Return weights whose hidden units are random, and whose outputs are all 0."""
        hidden = self.constants.hidden_units
        first = torch.zeros(self.inputs, hidden + self.outputs, dtype=torch.float64)
        first[:, :hidden].normal_(generator=generator)
        return torch.cat([first.flatten(), first.new_zeros(hidden * self.outputs)])

    def matrices(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Split n rows of weights into the matrix from the inputs to the hidden units and the
        outputs, and that from the hidden units to the outputs. Each is scaled by its fan-in."""
        count, hidden = len(weights), self.constants.hidden_units
        first, second = weights.tensor_split([self.inputs * (hidden + self.outputs)], dim=1)
        first = first.reshape(count, self.inputs, -1) / math.sqrt(self.inputs)
        first[:, :, hidden:] *= self.constants.linear_gain
        return first, second.reshape(count, hidden, self.outputs) / math.sqrt(max(hidden, 1))


class Network(Population):
    """Acts by `weights` (n, ·) with a row for each state of a batch, or with one row for all.

    Its outputs are a score for each choice or offered item, and each amount from −1 to 1. With a
    controller they are corrections, in standard deviations of the controller's action.
    """

    first: Tensor
    second: Tensor
    centre: Tensor
    gain: Tensor
    frequencies: Tensor
    correction_unit: Tensor
    middle: Tensor
    radius: Tensor

    def __init__(
        self,
        features: Flat,
        layout: Layout,
        weights: Tensor,
        moments: Sequence[Moments],
        horizon: int,
    ) -> None:
        """The rows of `weights` are divided into equal parts, one for each of the `moments`."""
        super().__init__(features)
        self.actions = actions = features.actions
        self.widths = [layout.constants.hidden_units, layout.outputs]
        self.numbers_per_state = layout.inputs + sum(self.widths)
        first, second = layout.matrices(weights)
        # A frequency of 0 gives the constant input.
        frequencies = torch.arange(layout.constants.time_features + 1).to(weights) * math.pi
        rows = torch.stack([torch.stack([each.mean, each.std]) for each in moments])
        mean, std = rows.repeat_interleave(len(weights) // len(moments), dim=0).unbind(dim=1)
        unit = std[:, features.dim :].clamp(min=_MIN_AMOUNT_STD)
        unit[:, : actions.mask_size] = 1.0
        self.register_buffer("first", first)
        self.register_buffer("second", second)
        self.register_buffer("centre", mean[:, None].clone())
        self.register_buffer("gain", reciprocal(std)[:, None])
        self.register_buffer("frequencies", frequencies / horizon)
        self.register_buffer("correction_unit", unit)
        self.register_buffer("middle", (actions.low + actions.high) / 2)
        self.register_buffer("radius", (actions.high - actions.low) / 2)

    def forward(self, inputs: PolicyInputs) -> Tensor:
        actions = self.actions
        outputs = self.action_values(inputs)
        if actions.listable:
            return masked_argmax(outputs, inputs.masks)
        if isinstance(actions, Entries):
            return actions.best(outputs, inputs.masks)
        return self.middle.addcmul(self.radius, outputs).clamp(actions.low, actions.high)

    def action_values(self, inputs: PolicyInputs) -> Tensor:
        """Return the outputs (n, ·). They order the actions, but they are no returns."""
        time = (inputs.steps_or_zero.view(-1, 1, 1) * self.frequencies).cos()
        if inputs.candidates is not None:
            return self._network(self._item_inputs(inputs, time))[:, :, 0]
        readings = self.readings(inputs)
        standardised = self._standardised(readings.unsqueeze(1))
        outputs = self._network(torch.cat([standardised, time], dim=2)).squeeze(1)
        if inputs.nominal is None:
            return outputs
        nominal = readings[:, inputs.codes.shape[1] :]
        choices, amounts = nominal.tensor_split([self.actions.mask_size], dim=1)
        return torch.cat([_NOMINAL_LEAD * choices, amounts], 1) + self.correction_unit * outputs

    def readings(self, inputs: PolicyInputs) -> Tensor:
        if inputs.candidates is not None:  # One item stands for its list, in turns.
            lengths = inputs.candidates.shape[1] if inputs.masks is None else inputs.masks.sum(1)
            item = gather_candidates(inputs.candidates, inputs.steps_or_zero % lengths)
            return torch.cat([inputs.codes, item], dim=1)
        if inputs.nominal is None:
            return inputs.codes
        return torch.cat([inputs.codes, self.actions.coordinates(inputs.nominal)], dim=1)

    def _standardised(self, readings: Tensor) -> Tensor:
        return ((readings - self.centre) * self.gain).clamp(-_MAX_INPUT, _MAX_INPUT)

    def _item_inputs(self, inputs: PolicyInputs, time: Tensor) -> Tensor:
        """Return the network's inputs (n, C, ·) for each offered item."""
        items = inputs.candidates
        assert items is not None
        offered = torch.ones_like(items[:, :, :1]) > 0
        if inputs.masks is not None:
            offered = inputs.masks[:, :, None]
        codes, time = (x.expand(-1, items.shape[1], -1) for x in (inputs.codes[:, None], time))
        standardised = self._standardised(torch.cat([codes, items.where(offered, 0.0)], dim=2))
        items = standardised[:, :, codes.shape[2] :]
        shares = offered.double() / offered.sum(dim=1, keepdim=True)
        centred = items - (shares * items).sum(dim=1, keepdim=True)
        variance = (shares * centred.square()).sum(dim=1, keepdim=True)
        return torch.cat([standardised, centred * (variance + _MIN_LIST_STD**2).rsqrt(), time], 2)

    def _network(self, inputs: Tensor) -> Tensor:
        """Map inputs (n, C, ·) to outputs (n, C, ·)."""
        count = inputs.shape[0]
        both = inputs.bmm(self.first.expand(count, -1, -1))
        hidden, linear = both.split_with_sizes(self.widths, dim=2)
        return linear.baddbmm(hidden.contiguous().tanh(), self.second.expand(count, -1, -1))
