"""Tests of whether the time step matters: to the world model, and to the policy."""

import math

import torch
from torch import Tensor

from torchlbc.learners.neural.imagination import Imagination
from torchlbc.learners.neural.model import WorldModel
from torchlbc.learners.neural.model_training import (
    dynamics_errors,
    imagined_transitions,
    reward_errors,
)
from torchlbc.learners.neural.replay import QUERIES, Batch

# The time step must explain this share of an output's squared error.
_MIN_SHARE = 0.5
# The policy needs the time step if that gains this many typical rewards for each step.
_MIN_GAIN = 0.02
# An output whose squared error is below this share of its variance does not need the time step.
_NEGLIGIBLE = 0.02
# The time step's gain must be this many standard errors to count.
_STANDARD_ERRORS = 3.0
# The end of an episode is imagined from up to this many steps before it, in this many rollouts.
_LAST_STEPS = 50
_ENDINGS = 48
# The latest episodes, of which this many are used, show where the policy is near the end.
_RECENT_EPISODES = 10


@torch.no_grad()
def model_needs_step(model: WorldModel, data: Batch) -> bool:
    """Test by nearest neighbours whether the time step explains much of any output's residual."""
    batch = data.subsample()
    changes = (batch.next_states - batch.states).std(dim=0).clamp(min=1e-3)
    transitions = imagined_transitions(model, batch)
    columns = [dynamics_errors(model, batch) / changes, reward_errors(model, transitions, batch)]
    errors = torch.column_stack(columns)
    share = share_explained_by_step(batch.inputs, errors, batch.steps, batch.episodes)
    return share > _MIN_SHARE


def policy_needs_step(imagination: Imagination, data: Batch) -> bool:
    """Test in the model whether knowing the time left is worth much, as where a stock is best sold
    at the horizon.

    The policy plays the endings of recent episodes with the true time step, and with each of three
    constant ones. It must beat them all, since it may just be fitted better at some steps.
    """
    horizon = imagination.model.horizon
    recent = torch.isin(data.episodes, data.episodes.unique()[-_RECENT_EPISODES:])
    late = (recent & (data.steps >= horizon - _LAST_STEPS)).nonzero()[:, 0]
    late = late[:: len(late) // _ENDINGS + 1]
    _, episode_of_row, counts = data.episodes[late].unique(return_inverse=True, return_counts=True)
    if 2 * len(counts) < _RECENT_EPISODES:
        return False
    told = late.new_tensor([-1, 0, horizon // 2, horizon - 1]).repeat_interleave(len(late))
    returns = imagination.final_returns(data.at(late.repeat(4)), told).view(4, -1).T
    sums = returns.new_zeros(len(counts), 4).index_add(0, episode_of_row, returns)
    means = sums / counts[:, None]
    gains = means[:, :1] - means[:, 1:]
    noise = _STANDARD_ERRORS * gains.std(dim=0) / math.sqrt(len(gains))
    needed = _MIN_GAIN * horizon
    return bool(gains[:, 0].mean() > needed and (gains.mean(dim=0) > noise).all())


def share_explained_by_step(
    points: Tensor, errors: Tensor, steps: Tensor, episodes: Tensor
) -> float:
    """Return how much better a neighbour at the same time step predicts a point's errors (n, k).

    It is compared with the nearest neighbour at any step, which wins if the step is irrelevant.
    Both come from other episodes' points (n, ·).
    """
    queries = slice(None, None, len(points) // QUERIES + 1)
    distances = torch.cdist(points[queries], points)
    distances = distances.masked_fill(episodes[queries, None] == episodes, math.inf)
    same_step = distances.masked_fill(steps[queries, None] != steps, math.inf).min(dim=1)
    if not (paired := same_step.values.isfinite()).any():
        return 0.0
    with_step = (errors[queries] - errors[same_step.indices])[paired].square()
    without = (errors[queries] - errors[distances.argmin(dim=1)])[paired].square()
    # Neighbours' errors may have opposite signs, and then predicting 0 is the baseline to beat.
    squares = errors[queries][paired].square()
    without = without.where(without.mean(dim=0) < squares.mean(dim=0), squares)
    gains = without - with_step
    baseline = without.mean(dim=0)
    # Without this test, one of many heavy-tailed columns would pass by chance.
    significant = gains.sum(dim=0) > _STANDARD_ERRORS * gains.norm(dim=0)
    shares = (gains.mean(dim=0) / baseline).where(significant & (baseline > _NEGLIGIBLE), 0.0)
    return float(shares.max())
