"""Model predictive shielding: an action is taken only if a backup policy stays safe after it.

The backup is the user's controller, or else the policy without its noise.
"""

import torch
from torch import Tensor

from torchlbc.experience.scales import symlog
from torchlbc.learners.neural.config import NeuralConstants
from torchlbc.learners.neural.features import Learned
from torchlbc.spaces.actions import State


@torch.no_grad()
def safest(
    features: Learned,
    constants: NeuralConstants,
    options: list[Tensor],
    previous: State,
    state: State,
    step: int,
) -> Tensor:
    """Return the first of some actions that the model expects to be safe, or else the safest."""
    if not constants.shield_horizon or all(each.equal(options[0]) for each in options[1:]):
        return options[0]
    codes = features.in_sequence(torch.stack([previous.code, state.code]))[1:]
    if features.nominal_width and state.nominal is not None:
        codes = features.with_nominal(codes, state.nominal[None])
    codes = codes.expand(len(options), -1)
    actions = features.normalised_actions(torch.stack(options), codes)
    masks = features.actions.flags(state.allowed).expand(len(options), -1)
    risks = _risks(features, features.states(codes), actions, masks, step, constants.shield_horizon)
    return options[int(risks.argmin())]


def _risks(
    features: Learned, states: Tensor, actions: Tensor, masks: Tensor, step: int, horizon: int
) -> Tensor:
    """Return the sum (n,) of the penalties in a rollout from each state and its first action.

    Among listed actions that is one step, since Q has weighed what follows the greedy one.
    """
    model = features.model
    horizon = 1 if features.actions.listable else max(1, min(horizon, model.horizon - step))
    steps = torch.full((len(states),), step, device=states.device)
    inputs, reached = [], []
    observed = symlog(states)
    for ahead in range(horizon):
        if ahead and features.nominal_width == features.actions.width:
            actions = model.action_scale(torch.zeros_like(actions))
        elif ahead:
            seen = features.clock.inputs(observed, steps + ahead)
            actions = features.sample(features.actor, seen, None, masks)
        prediction = model.step(states, observed, actions, steps + ahead)
        states = prediction.states
        observed = symlog(states)
        inputs.append(prediction.inputs)
        reached.append(observed)
    times = (steps + torch.arange(horizon, device=steps.device)[:, None]).flatten()
    margins = model.margin(model.transitions(torch.cat(inputs), torch.cat(reached), times))
    return features.penalties(margins, torch.ones_like(margins)).view(horizon, -1).sum(dim=0)
