"""The argmax over continuous actions, as a net that gradient ascent has trained to give it."""

import torch
from torch import Tensor

from torchlbc.learners.neural.choices import perturbed
from torchlbc.learners.neural.features import Learned, drawn
from torchlbc.oracles.argmax.base import ArgmaxOracle, Choice
from torchlbc.oracles.heads import LinearHead
from torchlbc.spaces.actions import ActionSet, States
from torchlbc.spaces.combinations import Entries


class Actor(ArgmaxOracle):
    """The features' `actor` gives a normal draw's mean and scatter, and its tanh is the action.
    For a choice among values it gives their logits."""

    features: Learned

    def forward(self, prepared: States, head: LinearHead) -> Choice:
        """The head gives the values. The actions are the best for the one it was trained on."""
        actions = self.actions(prepared, self.features.step, None)
        return Choice(actions, head(self.features.pair(prepared.codes, actions)))

    @torch.no_grad()
    def actions(self, states: States, step: int, draws: Tensor | None) -> Tensor:
        """(n, m). Standard normal `draws` (n, m) scatter them, to explore."""
        model, box, codes = self.features.model, self.features.actions, states.codes
        steps = codes.new_full((len(codes),), step, dtype=torch.long)
        outputs = self.features.actor(model.inputs(self.features.states(codes), steps))
        draws = None if draws is None else draws.to(outputs)
        return actions_of(box, outputs, model.reach, draws, states.allowed)


def actions_of(
    box: ActionSet, outputs: Tensor, reach: Tensor, draws: Tensor | None, allowed: Tensor | None
) -> Tensor:
    """(n, m) for an actor's outputs."""
    scaled = (drawn(outputs, draws) * reach).double().tanh()
    if isinstance(box, Entries):
        logits = perturbed(outputs[:, : box.width], draws)[:, : box.mask_size]
        return box.best(torch.cat([logits.double(), scaled[:, box.mask_size :]], dim=1), allowed)
    low, high = box.low, box.high
    return ((low + high) / 2 + (high - low) / 2 * scaled).clamp(low, high)
