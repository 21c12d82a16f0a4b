"""The argmax over continuous actions, as a net that gradient ascent has trained to give it."""

import torch
from torch import Tensor

from torchlbc.learners.neural.features import Learned
from torchlbc.learners.neural.nets import Net
from torchlbc.oracles.argmax.base import ArgmaxOracle, Choice
from torchlbc.oracles.heads import LinearHead
from torchlbc.spaces.actions import States


class Actor(ArgmaxOracle):
    """Its `net` gives the mean and the scatter of a normal draw, whose tanh is the action."""

    features: Learned

    def __init__(self, net: Net) -> None:
        super().__init__()
        self.net = net

    def forward(self, prepared: States, head: LinearHead) -> Choice:
        """The head gives the values. The actions are the best for the one it was trained on."""
        actions = self.actions(prepared.codes, self.features.step, None)
        return Choice(actions, head(self.features.pair(prepared.codes, actions)))

    @torch.no_grad()
    def actions(self, codes: Tensor, step: int, generator: torch.Generator | None) -> Tensor:
        """(n, m). With a generator they are drawn, to explore."""
        model, box = self.features.model, self.features.actions
        steps = codes.new_full((len(codes),), step, dtype=torch.long)
        means, scatters = self.net(model.inputs(model.scale(codes), steps)).chunk(2, dim=1)
        if generator is not None:
            draws = torch.randn(means.shape, generator=generator, dtype=torch.float32)
            means = means + scatters.sigmoid() * draws.to(means)
        shares = (means * model.reach).double().tanh()
        return ((box.low + box.high) / 2 + shares * (box.high - box.low) / 2).clamp(
            box.low, box.high
        )
