"""Projected BFGS ascent with a trust region, for a batch of independent problems on a box.

The optimisers of torch and SciPy would share one step length and one Hessian among the problems.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlbc.errors import InputError

#: Maps float64 points (n, q) to their values (n,), row by row.
BatchObjective = Callable[[Tensor], Tensor]
_EPS = torch.finfo(torch.float64).eps


@torch.no_grad()
def ascend(
    objective: BatchObjective, starts: Tensor, low: Tensor, high: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Climb from starts (n, q) within bounds (q,), and return the points and their values (n,).

    The objective is called at most steps + 1 times, and the bounds may be infinite. Each row has
    its own Hessian estimate and trust radius, so there is no learning rate, and a row moves only
    where its value rises.
    """
    points = starts.double()
    low = low.to(points)
    high = high.to(points)
    points = points.clamp(low, high)
    values, gradients = _evaluate(objective, points)

    # Lengths are in units of the box's widths and values in units of the first gradient, so that
    # neither scale matters.
    width = high - low
    unit = torch.where(width.isfinite() & (width > 0), width, 1.0)
    slope = (gradients * unit).abs().amax(1, keepdim=True)
    slope = torch.where(slope > 0, slope, 1.0)
    gradients = gradients * unit / slope
    radius = torch.full_like(values, 0.25)
    hessian = torch.diag_embed(torch.full_like(points, 8.0))
    calibrated = torch.zeros_like(values, dtype=torch.bool)
    done = torch.zeros_like(calibrated)

    for _ in range(steps):
        move = _newton_move(hessian, gradients, (low - points) / unit, (high - points) / unit)
        move = move * (radius / move.norm(dim=1)).clamp(max=1)[:, None]
        predicted_gain = (gradients * move).sum(1) * slope[:, 0]
        done |= ~(predicted_gain > _EPS * values.abs()) | (move.norm(dim=1) <= _EPS)
        if done.all():
            break
        trials = torch.where(done[:, None], points, (points + move * unit).clamp(low, high))
        trial_values, trial_gradients = _evaluate(objective, trials)
        trial_gradients = trial_gradients * unit / slope
        move = (trials - points) / unit
        hessian, calibrated = _bfgs_update(hessian, calibrated, move, gradients - trial_gradients)

        better = trial_values > values
        length = move.norm(dim=1)
        radius = torch.where(better, torch.maximum(radius, 4 * length), length / 3)
        points = torch.where(better[:, None], trials, points)
        gradients = torch.where(better[:, None], trial_gradients, gradients)
        values = torch.where(better, trial_values, values)
    return points, values


def _evaluate(objective: BatchObjective, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the values (n,) and gradients (n, q). A slope that is not finite counts as zero."""
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        values = objective(points)
        if not values.requires_grad:
            raise InputError(
                "The features are not differentiable, which gradient ascent needs. Compute them "
                "with torch operations alone, without detach(), NumPy or no_grad(), or make the "
                "actions Discrete."
            )
        (gradients,) = torch.autograd.grad(values.sum(), points, materialize_grads=True)
    return values.detach().double(), gradients.nan_to_num(0.0, 0.0, 0.0)


def _newton_move(hessian: Tensor, gradients: Tensor, below: Tensor, above: Tensor) -> Tensor:
    """Return the quasi-Newton move (n, q), given the room below (≤ 0) and above each point."""
    # A coordinate that is heading into a wall is decoupled from the others. Otherwise clipping
    # it would spoil their moves, which count on it going through.
    alone = gradients / hessian.diagonal(dim1=1, dim2=2)
    free = (alone > below) & (alone < above)
    system = hessian * (free[:, :, None] & free[:, None, :]) + torch.diag_embed(~free)
    return torch.linalg.solve_ex(system, torch.where(free, gradients, alone.clamp(below, above)))[0]


def _bfgs_update(
    hessian: Tensor, calibrated: Tensor, move: Tensor, change: Tensor
) -> tuple[Tensor, Tensor]:
    """Update the negated Hessians (n, q, q) from a move and the fall in the gradient (n, q).

    This also returns which of them are `calibrated`, by having met a concave move.
    """
    bend = (move * change).sum(1)
    concave = bend > 1e-8 * move.norm(dim=1) * change.norm(dim=1)
    # A concave move after the start or a non-concave one sets the Barzilai-Borwein scale.
    measured = torch.diag_embed((bend / move.square().sum(1))[:, None].expand_as(move))
    prior = torch.where(calibrated[:, None, None], hessian, measured)
    image = (prior @ move[:, :, None])[:, :, 0]
    updated = prior + _outer(change, bend) - _outer(image, (move * image).sum(1))
    # Where the objective is not concave, longer moves are better.
    return torch.where(concave[:, None, None], updated, hessian / 4), concave


def _outer(vectors: Tensor, divisors: Tensor) -> Tensor:
    return vectors[:, :, None] * (vectors / divisors[:, None])[:, None, :]


def multistart_ascent(
    objective: BatchObjective, starts: Tensor, low: Tensor, high: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Climb from the starts (n, s, q) of n problems, and return each one's best point and value.

    The objective gets all n·s points as one batch, problem by problem.
    """
    points, values = ascend(objective, starts.flatten(0, 1), low, high, steps)
    best, positions = values.view(starts.shape[:2]).max(dim=1)
    return points.view(starts.shape)[torch.arange(len(best)).to(positions), positions], best


def sobol_points(low: Tensor, high: Tensor, count: int, seed: int = 0) -> Tensor:
    """Return evenly spread points (count, q) of a box. Along an unbounded axis they are normal."""
    engine = torch.quasirandom.SobolEngine(len(low), scramble=True, seed=seed)
    unit = engine.draw(count, dtype=torch.float64).to(low)
    width = high - low
    points = torch.where(width.isfinite(), low + unit * width, torch.special.ndtri(unit))
    return points.clamp(low, high)
