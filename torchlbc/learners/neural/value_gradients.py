"""Value-gradient learning: the critic is fitted to the gradient of each imagined return.

A return is one number, but its gradient has one for each entry of the state and the action. The
actor follows only the critic's gradient, and its own backward pass yields the targets for free
(Fairbank and Alonso, 2012; Sobolev training, Czarnecki et al., 2017).
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlbc.experience.scales import symlog_slope

_HUBER_DELTA = 0.1  # The error is a pseudo-Huber loss, since a rollout's gradient can explode.


class Gradients(NamedTuple):
    """The targets (n, ·) for the critic's gradient at its first n inputs, and which ones count."""

    targets: Tensor
    known: Tensor

    def error(self, predicted: Tensor, inputs: Tensor) -> Tensor:
        """Return the mean distance from the gradients of the critic's outputs to the targets."""
        (gradients,) = torch.autograd.grad(predicted.sum(), inputs, create_graph=True)
        errors = (gradients[: len(self.targets)] - self.targets) * self.known
        return (errors.square().sum(dim=1) + _HUBER_DELTA**2).sqrt().mean()


class Tape(NamedTuple):
    """The first steps of some rollouts, as they lie in the graph of the actor's loss."""

    #: Each step's states, then each one's inputs to the actor, and then each one's actions.
    tensors: list[Tensor]
    #: The derivative (n,) of the loss by each of those steps' values.
    shares: Tensor

    def gradients(
        self, of_loss: Sequence[Tensor], inputs: Tensor, values: Tensor, unit: float, clocks: Tensor
    ) -> Gradients:
        """Turn the loss's gradients by the `tensors` into those of symlog(value/unit) by the
        critic's `inputs` (n, ·). Those are the state's symlog, the time, and the action's symlog.

        The model does not differentiate by the time that is left. So the gradient is unknown for
        the time, and for the entries (k,) of the state that are `clocks`.
        """
        steps = len(of_loss) // 3
        by_state, by_actor_input, by_action = (
            torch.cat(list(of_loss[part * steps : (part + 1) * steps])) for part in range(3)
        )
        by_time = torch.zeros_like(by_state[:, :1])
        gradients = torch.cat([by_state, by_time, by_action], dim=1) * torch.cosh(inputs / 2)
        # Q holds the action fixed, so what a state changes by way of the actor is taken off.
        gradients[:, : by_actor_input.shape[1]] -= by_actor_input
        gradients *= (symlog_slope(values / unit) / (unit * self.shares))[:, None]

        entries = torch.cat([~clocks, clocks.new_zeros(1), clocks.new_ones(by_action.shape[1])])
        # A step that is unlikely to be reached has hardly any share in the loss.
        first_shares = self.shares.view(steps, -1)[0].repeat(steps)
        reached = self.shares / first_shares > 0.5
        known = reached[:, None] & entries & gradients.isfinite()
        return Gradients(gradients.where(known, 0.0), known)
