"""Projected gradient ascent on a box, for a batch of independent problems."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchlbc.errors import InputError

Objective = Callable[[Tensor], Tensor]
_EPS = torch.finfo(torch.float64).eps


@torch.no_grad()
def ascend(
    objective: Objective, starts: Tensor, low: Tensor, high: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Climbs from starts (n, q) within low, high (q,); returns points (n, q) and values (n,).

    `objective` maps all n float64 points to (n,), row by row, and is called at most steps + 1
    times. Bounds may be infinite. Each row learns its own curvature (BFGS, q² numbers a row) and
    step length, so there is no learning rate, and a row moves only where its value rises.
    """
    points = starts.double()
    low, high = low.to(points), high.to(points)
    points = points.clamp(low, high)
    values, gradients = _evaluate(objective, points)

    # Lengths are in widths of the box and values in first slopes, so no scale matters.
    width = high - low
    unit = torch.where(width.isfinite() & (width > 0), width, 1.0)
    slope = (gradients * unit).abs().amax(1, keepdim=True)
    slope = torch.where(slope > 0, slope, 1.0)
    gradients = gradients * unit / slope
    radius = torch.full_like(values, 0.25)
    curvature = torch.diag_embed(torch.full_like(points, 8.0))
    calibrated = torch.zeros_like(values, dtype=torch.bool)
    done = torch.zeros_like(calibrated)

    for _ in range(steps):
        move = _newton_move(curvature, gradients, (low - points) / unit, (high - points) / unit)
        move = move * (radius / move.norm(dim=1)).clamp(max=1)[:, None]
        promised = (gradients * move).sum(1) * slope[:, 0]
        done |= ~(promised > _EPS * values.abs()) | (move.norm(dim=1) <= _EPS)
        if done.all():
            break
        trials = torch.where(done[:, None], points, (points + move * unit).clamp(low, high))
        trial_values, trial_gradients = _evaluate(objective, trials)
        trial_gradients = trial_gradients * unit / slope
        move = (trials - points) / unit
        curvature, calibrated = _learn(curvature, calibrated, move, gradients - trial_gradients)

        better = trial_values > values
        length = move.norm(dim=1)
        radius = torch.where(better, torch.maximum(radius, 4 * length), length / 3)
        points = torch.where(better[:, None], trials, points)
        gradients = torch.where(better[:, None], trial_gradients, gradients)
        values = torch.where(better, trial_values, values)
    return points, values


def _evaluate(objective: Objective, points: Tensor) -> tuple[Tensor, Tensor]:
    """Values (n,) and gradients (n, q); a coordinate without a finite slope counts as flat."""
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        values = objective(points)
        if values.shape != points.shape[:1]:
            raise InputError(
                f"The objective must return shape ({len(points)},), got {tuple(values.shape)}."
            )
        if not values.requires_grad:
            raise InputError(
                "The objective has no gradient. Compute it from its input with torch operations, "
                "without detach(), NumPy or no_grad()."
            )
        (gradients,) = torch.autograd.grad(values.sum(), points, materialize_grads=True)
    return values.detach().double(), gradients.nan_to_num(0.0, 0.0, 0.0)


def _newton_move(curvature: Tensor, gradients: Tensor, below: Tensor, above: Tensor) -> Tensor:
    """The quasi-Newton move (n, q), given the distance below (≤ 0) and above (≥ 0) each point."""
    # A coordinate that is heading into a wall is decoupled from the others. Otherwise clipping
    # it would spoil their moves, which count on it going through.
    alone = gradients / curvature.diagonal(dim1=1, dim2=2)
    free = (alone > below) & (alone < above)
    system = curvature * (free[:, :, None] & free[:, None, :]) + torch.diag_embed(~free)
    return torch.linalg.solve_ex(system, torch.where(free, gradients, alone.clamp(below, above)))[0]


def _learn(
    curvature: Tensor, calibrated: Tensor, move: Tensor, change: Tensor
) -> tuple[Tensor, Tensor]:
    """Updates minus the Hessian (n, q, q) from a move and the fall in gradient along it (n, q)."""
    bend = (move * change).sum(1)
    concave = bend > 1e-8 * move.norm(dim=1) * change.norm(dim=1)
    # A concave move after the start or a non-concave one sets the scale to Barzilai and Borwein's.
    measured = torch.diag_embed((bend / move.square().sum(1))[:, None].expand_as(move))
    prior = torch.where(calibrated[:, None, None], curvature, measured)
    image = (prior @ move[:, :, None])[:, :, 0]
    updated = prior + _outer(change, bend) - _outer(image, (move * image).sum(1))
    # Where the objective is not concave, longer moves are better.
    return torch.where(concave[:, None, None], updated, curvature / 4), concave


def _outer(vectors: Tensor, divisors: Tensor) -> Tensor:
    return vectors[:, :, None] * (vectors / divisors[:, None])[:, None, :]


def ascend_from_best(
    objective: Objective, scores: Tensor, starts: Tensor, count: int, *limits: Any
) -> tuple[Tensor, Tensor]:
    """The best point (n, q) and value (n,) of n problems, each climbed from the `count` of the
    `starts` (s, q) with its highest `scores` (n, s). The objective gets each problem's points in
    turn, and `limits` are `ascend`'s last arguments."""
    points, values = ascend(objective, starts[scores.topk(count).indices.flatten()], *limits)
    best, positions = values.view(-1, count).max(dim=1)
    return points[positions + count * torch.arange(len(best)).to(positions)], best
