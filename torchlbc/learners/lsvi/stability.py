"""Finding a mode of a linear system that costs nothing, and that the optimum lets grow."""

import torch

from torchlbc.features.quadratic import Quadratic
from torchlbc.learners.lsvi.anchors import AnchorMemory
from torchlbc.planning.strategy import Plan

# A mode is free if the feedback leaves it this share of its cost, and matters if it grows by this
# factor within the horizon.
_FREE_SHARE, _HARMFUL_GROWTH = 1e-3, 1e3


def unstable_free_mode(features: Quadratic, memory: AnchorMemory, plan: Plan) -> str | None:
    """The complaint, if any, from data that spans the features and its plan without noise."""
    states, horizon = features.split - 1, len(plan.heads)
    if memory.store.terminal.any() or horizon <= states:
        return None
    # Each entry of the next state is linear in z, and so lies in the constant's row of its M.
    fits = memory.basis.on_features(memory.solve(memory.store.following)).split(1, dim=1)
    dynamics = 2 * torch.stack([features.matrix(each)[states] for each in fits])
    # With as many steps left as there are states, every mode that can cost has begun to.
    weights = plan.heads[-1 - states].weights
    costs, gains = -features.matrix(weights), features.feedback(weights)[:, :states]
    idle = costs[:states, :states]
    least = idle - costs[:states, features.split :] @ gains
    closed = dynamics[:, :states] - dynamics[:, features.split :] @ gains
    if not closed.isfinite().all():
        return None
    rates, modes = torch.linalg.eig(closed)
    with_feedback, without = (
        (modes.conj() * (m.to(modes) @ modes)).sum(0).abs() for m in (least, idle)
    )
    free = with_feedback <= _FREE_SHARE * without + 1e-9 * costs.norm()
    if (rate := float((rates.abs() * free).max())) <= _HARMFUL_GROWTH ** (1 / horizon):
        return None
    return (
        "the data showed that the cost is singular: some feedback costs nothing, and it is "
        f"unstable, growing by a factor of {rate:.3g} at each step. Following it ends at the "
        "bounds of the inputs or of rounding, so the policy may be very poor. Add a small cost on "
        "the square of every entry of the state."
    )
