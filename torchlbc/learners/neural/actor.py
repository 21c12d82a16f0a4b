"""The argmax over continuous actions, as a net that gradient ascent has trained to give it."""

import torch
from torch import Tensor

from torchlbc.learners.neural.features import Learned
from torchlbc.oracles.argmax.base import ArgmaxOracle, Choice
from torchlbc.oracles.heads import LinearHead
from torchlbc.spaces.actions import States


def drawn(outputs: Tensor, draws: Tensor) -> Tensor:
    """From an actor's means and scatters (…, 2m), and standard normal draws (…, m)."""
    means, scatters = outputs.chunk(2, dim=-1)
    return means.addcmul(scatters.sigmoid(), draws)


class Actor(ArgmaxOracle):
    """The features' `actor` gives a normal draw's mean and scatter, and its tanh is the action."""

    features: Learned

    def forward(self, prepared: States, head: LinearHead) -> Choice:
        """The head gives the values. The actions are the best for the one it was trained on."""
        actions = self.actions(prepared.codes, self.features.step, None)
        return Choice(actions, head(self.features.pair(prepared.codes, actions)))

    @torch.no_grad()
    def actions(self, codes: Tensor, step: int, draws: Tensor | None) -> Tensor:
        """(n, m). Standard normal `draws` (n, m) scatter them, to explore."""
        model, box = self.features.model, self.features.actions
        steps = codes.new_full((len(codes),), step, dtype=torch.long)
        outputs = self.features.actor(model.inputs(self.features.states(codes), steps))
        pushes = outputs.chunk(2, dim=1)[0] if draws is None else drawn(outputs, draws.to(outputs))
        middle, half = (box.low + box.high) / 2, (box.high - box.low) / 2
        return (middle + half * (pushes * model.reach).double().tanh()).clamp(box.low, box.high)
