"""Kernel regression that finds its own length scales and noise."""

import math

import torch
from torch import Tensor

from torchlbc.learners.kernel.kernels import gaussian, some_of, spanning_centres
from torchlbc.support.stateful import Stateful

_LIKELIHOOD_ROWS = 200
_FIRST_STEPS, _LATER_STEPS, _STEP_SIZE = 16, 6, 0.25
_LEAST_NOISE, _PRIOR_WEIGHT = 1e-7, 0.3
# A row whose squared error is this many times the median counts half in the second fit.
_OUTLIER, _RIDGES = 9.0, 9


class KernelRegressor(Stateful):
    """An affine map plus at most `size` Gaussian bumps, for inputs (n, k) of about unit spread.

    `log_scales` (k + 1,) are the logs of each input's length scale and of the share of noise. A fit
    goes on from those of the last. Until the first, every output is 0.
    """

    log_scales: Tensor
    sharpness: Tensor
    centres: Tensor
    on_bumps: Tensor
    on_inputs: Tensor
    offsets: Tensor

    def __init__(self, inputs: int, outputs: int, size: int) -> None:
        super().__init__()
        self.size = size
        shapes = {
            "log_scales": (0,),
            "sharpness": (inputs,),
            "centres": (0, inputs),
            "on_bumps": (0, outputs),
            "on_inputs": (inputs, outputs),
            "offsets": (outputs,),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    def forward(self, inputs: Tensor) -> Tensor:
        bumps = gaussian(inputs * self.sharpness, self.centres)
        return torch.addmm(self.offsets, inputs, self.on_inputs).addmm_(bumps, self.on_bumps)

    def fit(self, inputs: Tensor, targets: Tensor, generator: torch.Generator) -> None:
        mean, spread = targets.mean(dim=0), spread_of(targets)
        targets = (targets - mean) * reciprocal(spread)
        if spread.any():
            self._tune(inputs, targets[:, spread > 0], generator)
        ridge, size = 1.0, 1
        if len(self.log_scales) and spread.any():
            self.sharpness, size = (-self.log_scales[:-1]).exp(), self.size
            ridge = math.exp(self.log_scales[-1]) + _LEAST_NOISE
        points = inputs * self.sharpness
        self.centres, whitening = spanning_centres(points, gaussian, size, generator)
        parts = [gaussian(points, self.centres) @ whitening, inputs, torch.ones_like(inputs[:, :1])]
        weights = _robust_ridge(torch.cat(parts, dim=1), targets, ridge) * spread
        on_bumps, self.on_inputs, offsets = weights.split([each.shape[1] for each in parts])
        self.on_bumps, self.offsets = whitening @ on_bumps, offsets[0] + mean
        # As they will be after a checkpoint, since the layout decides a product's last bits.
        for name, buffer in list(self.named_buffers()):
            setattr(self, name, buffer.clone(memory_format=torch.contiguous_format))

    def _tune(self, inputs: Tensor, targets: Tensor, generator: torch.Generator) -> None:
        """Some steps of Adam on the marginal likelihood of a sample, under a weak prior."""
        rows = some_of(len(inputs), _LIKELIHOOD_ROWS, generator)
        usual, logs, steps = 0.2 + math.log(inputs.shape[1]) / 2, self.log_scales, _LATER_STEPS
        if not len(logs):
            logs, steps = inputs.new_tensor([usual] * inputs.shape[1] + [-6.0]), _FIRST_STEPS
        mean, square = torch.zeros_like(logs), torch.zeros_like(logs)
        for step in range(1, steps + 1):
            slopes = likelihood_slopes(inputs[rows], targets[rows], logs)
            slopes[:-1] += _PRIOR_WEIGHT * (logs[:-1] - usual)
            mean, square = 0.7 * mean + 0.3 * slopes, 0.9 * square + 0.1 * slopes.square()
            move = mean / (1 - 0.7**step) / ((square / (1 - 0.9**step)).sqrt() + 1e-8)
            move[-1] *= 3  # The noise has many more orders of magnitude to cross.
            logs = logs - _STEP_SIZE * move
            logs[-1].clamp_(math.log(_LEAST_NOISE), 5.0)
        self.log_scales = logs


def likelihood_slopes(inputs: Tensor, targets: Tensor, logs: Tensor) -> Tensor:
    """The gradient in `logs` (k + 1,) of ½·log det K + n/2·mean_j log(y_jᵀK⁻¹y_j).

    That is a Gaussian process's negative log likelihood, with each output at its best amplitude.
    """
    points, noise = inputs * (-logs[:-1]).exp(), logs[-1].exp()
    bumps = gaussian(points, points)
    covariance = bumps + inputs @ inputs.T + 1
    covariance.diagonal().add_(noise + _LEAST_NOISE)
    inverse = torch.linalg.inv(covariance)
    duals = inverse @ targets
    misfits = (duals * targets).sum(dim=0) + 1e-9
    outer = inverse - (duals * (len(inputs) / misfits)) @ duals.T / targets.shape[1]
    pulls = outer * bumps
    of_scales = pulls.sum(dim=1) @ points.square() - (pulls @ points * points).sum(dim=0)
    return torch.cat([of_scales, (outer.trace() * noise / 2)[None]])


def _robust_ridge(rows: Tensor, targets: Tensor, ridge: float) -> Tensor:
    """A second fit discounts what the first could not follow, such as collisions."""
    errors = (rows @ _ridge(rows, targets, ridge) - targets).square().mean(dim=1, keepdim=True)
    roots = (1 + errors / (_OUTLIER * errors.median() + 1e-4)).rsqrt()
    return _ridge(rows * roots, targets * roots, ridge)


def _ridge(rows: Tensor, targets: Tensor, least: float) -> Tensor:
    """A noisy output gets a larger ridge, as generalised cross-validation chooses it."""
    values, vectors = torch.linalg.eigh(rows.T @ rows)
    values, moments = values.clamp(min=0), vectors.T @ (rows.T @ targets)
    ridges = least * 10.0 ** torch.arange(_RIDGES).to(rows)[:, None]
    explained = ((values + 2 * ridges) / (values + ridges) ** 2) @ moments.square()
    misfits = (targets.square().sum(dim=0) - explained).clamp(min=1e-12)
    freedom = len(rows) - (values / (values + ridges)).sum(dim=1, keepdim=True)
    chosen = ridges[(misfits / freedom.clamp(min=1e-6) ** 2).argmin(dim=0), 0]
    return vectors @ (moments / (values[:, None] + chosen))


def spread_of(values: Tensor) -> Tensor:
    """The standard deviation (k,) of each column, or 0 if it differs only by rounding."""
    spread = values.std(dim=0, correction=0)
    return spread.where(spread > 1e-12 * values.abs().amax(dim=0), 0.0)


def reciprocal(spread: Tensor) -> Tensor:
    """With 0 for 0: what has never varied has no unit yet, and is left out."""
    return spread.reciprocal().where(spread > 0, 0.0)
