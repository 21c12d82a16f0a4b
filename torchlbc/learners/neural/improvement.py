"""Improving the value and the actor on rollouts that the model predicts from stored states."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchlbc.learners.neural.constants import NeuralConstants
from torchlbc.learners.neural.features import Learned
from torchlbc.learners.neural.nets import Net


class Rollouts(NamedTuple):
    """n rollouts of h steps: the nets' inputs (h + 1, n, ·), and for each step (h, n) its reward,
    its discount with the chance to go on, and the value where it leads."""

    inputs: Tensor
    rewards: Tensor
    discounts: Tensor
    values: Tensor

    def returns(self, trace: float) -> tuple[Tensor, Tensor]:
        """Each step's λ-return (h, n), and the weight (h, n) that it has in the first's."""
        first = torch.ones_like(self.rewards[:1])
        weights = torch.cat([first, (trace * self.discounts[:-1]).cumprod(dim=0)]).clamp(min=1e-12)
        shares = torch.cat([(1 - trace) * first.expand(len(weights) - 1, -1), first])
        terms = weights * (self.rewards + self.discounts * shares * self.values)
        return terms.flip(0).cumsum(dim=0).flip(0) / weights, weights


class Imagination:
    """Rolls the model forward.

    Args:
        features: The model, and the slow copy of the value.
        noise: The standard deviation (k,) to add to the dynamics' outputs, as they may be wrong.
        bonus: What a unit of ignorance is worth, in scaled rewards. Below 0 it is a cost.
        constants: The learner's.
        generator: For every draw.
    """

    def __init__(
        self,
        features: Learned,
        noise: Tensor,
        bonus: float,
        constants: NeuralConstants,
        generator: torch.Generator,
    ) -> None:
        self.features, self.model, self.noise, self.bonus = features, features.model, noise, bonus
        self.constants, self.generator, self.offset = constants, generator, features.reward_offset

    def actor_loss(self, actor: Net, states: Tensor, steps: Tensor) -> tuple[Tensor, Rollouts]:
        """Its gradient runs through the model and the value, along the actor's own rollouts."""
        model, rules, length = self.model, self.constants, self.constants.rollout
        draws, noises = (
            self._normal(length, len(states), len(model.reach)),
            self._noises(length, states),
        )
        seen, taken, lasts, outputs = [model.inputs(states, steps)], [], [], []
        for at in range(length):
            outputs.append(actor(seen[-1]))
            outputs[-1].register_hook(self._tamed)
            means, scatters = outputs[-1].chunk(2, dim=1)
            pushes = means.addcmul(scatters.sigmoid(), draws[at]) * model.reach
            taken.append(pushes.tanh() / model.reach)
            states, inputs, last = model.step(states, seen[-1], taken[-1], steps + at, noises[at])
            seen.append(inputs)
            lasts.append(last)
        inputs = torch.stack(seen)
        judged = self._judged(
            torch.cat(seen[:-1]), torch.cat(taken), torch.cat(seen[1:]), torch.cat(lasts)
        )
        rollouts = Rollouts(inputs, *(each.view(length, -1) for each in judged))
        returns, weights = rollouts.returns(rules.trace)
        means, scatters = torch.stack(outputs).chunk(2, dim=2)
        pushes = means.addcmul(scatters.sigmoid(), draws) * model.reach
        # The entropy of a tanh of a normal draw, but for a constant.
        entropy = nn.functional.logsigmoid(scatters) - 2 * (
            pushes + nn.functional.softplus(-2 * pushes)
        )
        extras = rules.entropy * entropy - rules.saturation * (means * model.reach).square()
        gain = returns[0] * self._emphasis(returns[0].detach())
        return -(gain + (weights.detach() * extras.mean(dim=2)).sum(dim=0)).mean(), rollouts

    @torch.no_grad()
    def greedy_rollouts(
        self, states: Tensor, steps: Tensor, allowed: Tensor, length: int
    ) -> Rollouts:
        """For finite actions, of which each state scores those `allowed` (n, C) at every step."""
        model, count = self.model, allowed.shape[1]
        controls, noises = self.features.controls(allowed.flatten()), self._noises(length, states)
        seen, chosen = [model.inputs(states, steps)], []
        firsts = torch.arange(len(states), device=states.device) * count
        for at in range(length):
            spread = (
                each.repeat_interleave(count, dim=0) for each in (states, seen[-1], steps + at)
            )
            here, inputs, when = spread
            # One draw for all of a state's actions, or the best would be the luckiest.
            noise = noises[at].repeat_interleave(count, dim=0)
            step = model.step(here, inputs, controls, when, noise)
            judged = torch.stack(self._judged(inputs, controls, step.inputs, step.last))
            best = firsts + judged[0].addcmul(judged[1], judged[2]).view(-1, count).argmax(dim=1)
            states = step.states[best]
            seen.append(step.inputs[best])
            chosen.append(judged[:, best])
        return Rollouts(torch.stack(seen), *torch.stack(chosen, dim=1))

    def value_loss(self, critic: Net, rollouts: Rollouts) -> Tensor:
        """On the first half of each rollout, whose returns look furthest ahead."""
        trace, length = self.constants.trace, math.ceil(len(rollouts.rewards) / 2)
        with torch.no_grad():
            returns, weights = (each[:length] for each in rollouts.returns(trace))
            fading = (trace * self.features.discount) ** torch.arange(length).to(weights)
            targets, alive = self.features.squashed(returns), weights / fading[:, None]
        outputs = critic(rollouts.inputs[:length].detach().flatten(0, 1)).view_as(targets)
        return (alive * (outputs - targets).square()).mean()

    def _judged(
        self, inputs: Tensor, controls: Tensor, following: Tensor, last: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        rewards, going = self.model.outcome(inputs, controls, following)
        rewards = rewards + self.offset + self.bonus * self.model.ignorance(last)
        return rewards, self.features.discount * going, self.features.values(following)

    def _tamed(self, gradients: Tensor) -> Tensor:
        """At a contact a few rollouts have gradients (n, ·) that would drown all the others."""
        norms = gradients.norm(dim=1, keepdim=True)
        most = self.constants.steepest_rollout * norms.median()
        return gradients * (most / norms).nan_to_num(1.0).clamp(max=1)

    def _emphasis(self, returns: Tensor) -> Tensor:
        """The slope of the squashing (n,), so that huge costs do not drown those near a setpoint.
        It does not change which action is best in any state."""
        return (1 + (returns / (2 * self.features.value_unit)).square()).rsqrt()

    def _noises(self, length: int, states: Tensor) -> Tensor:
        return self._normal(length, *states.shape) * self.noise

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float32).to(self.noise)
