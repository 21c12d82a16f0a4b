"""Finding out whether the task depends on the time step, and embedding the step if it does.

This is a varying-coefficient regression, y = g(s, a) + τ(step)·h(s, a), fitted by alternating least
squares. τ is free at every step, so one mechanism covers a switch, a ramp, a list of prices and a
terminal reward. A total-variation penalty carries τ across the steps that have little data.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import solveh_banded
from torch import Tensor

from torchlbc.experience.scales import column_std, reciprocal
from torchlbc.learners.kernel.afterstates import Afterstates
from torchlbc.learners.kernel.config import KernelConstants
from torchlbc.learners.kernel.kernels import KernelRegressor, matern, nystrom_centres
from torchlbc.learners.kernel.replay import Batch, Replay
from torchlbc.support.linalg import eigh

# An output needs no time step once less than this share of its variance is unexplained.
_NEGLIGIBLE = 1e-3
# A gain on held-out episodes must be this many standard errors to count.
_STANDARD_ERRORS = 2.5
_MAX_BASIS = 80  # The most Nyström features of g. Fewer are used where the data is scarce.
_MAX_VARYING_BASIS = 40  # The most Nyström features of h.
_ITERATIONS = 6  # The rounds of alternating least squares.
# The weight of τ's total variation against squared errors in units of their variance.
_TOTAL_VARIATION = 2.0
# Differences in τ below this size are penalised by their square.
_FLAT = 0.05
# The weight of τ's own square, which keeps it defined where no data bears on it.
_SHRINKAGE = 0.01
# The least noise variance that a fit assumes, for targets of unit variance.
_MIN_NOISE = 1e-4


class _Data(NamedTuple):
    """One output of n transitions."""

    steps: Tensor  # The time steps (n,).
    folds: Tensor  # Which transitions (n,) belong to the first half of a split by episode.
    inputs: Tensor  # The standardised states and actions (n, k).
    fixed: Tensor  # The basis functions of g (n, ·).
    varying: Tensor  # The basis functions of h (n, ·).
    targets: Tensor  # The standardised output (n, 1).

    def subset(self, rows: Tensor) -> "_Data":
        return _Data(*(column[rows] for column in self))

    def design(self, tau: Tensor) -> Tensor:
        """Return the basis of g, and that of h times each column of an embedding (H, c)."""
        products = tau[self.steps, :, None] * self.varying[:, None]
        return torch.cat([self.fixed, products.flatten(1)], dim=1)

    def errors(self) -> Tensor:
        """Return the residuals (n, 1) of g alone."""
        return self.targets - self.fixed @ _fit(self.fixed, self.targets)

    def sums_by_step(self, values: Tensor, horizon: int) -> Tensor:
        return values.new_zeros(horizon, values.shape[1]).index_add_(0, self.steps, values)


def fit_time_embedding(features: Afterstates, replay: Replay, rows: Tensor, horizon: int) -> Tensor:
    """Return an embedding (H, c) of the time steps in [−1, 1], from some of the buffer's rows.

    If the steps explain nothing, c is 0. The costliest test is skipped if they mattered before.
    """
    constants = replay.constants
    batch = replay.batch().at(rows)
    inputs = torch.cat([batch.codes, features.actions.coordinates(batch.actions)], dim=1).cpu()
    steps = replay.time_steps[rows].cpu()
    tau = inputs.new_zeros(horizon, 0)
    folds = replay.episodes[rows].cpu().unique(return_inverse=True)[1] % 2 == 0
    if folds.all():
        return tau
    inputs = (inputs - inputs.mean(dim=0)) * reciprocal(column_std(inputs))
    fixed = _basis(inputs, min(_MAX_BASIS, len(inputs) // 5))
    varying = fixed[:, : 1 + inputs.shape[1] + min(_MAX_VARYING_BASIS, len(inputs) // 10)]
    for output in _outputs(batch).cpu().T:
        untimed = _Data(steps, folds, inputs, fixed, varying, output[:, None])
        untimed = untimed.subset(output.isfinite())
        if untimed.folds.all() or not untimed.folds.any() or not column_std(untimed.targets):
            continue
        targets = untimed.targets
        untimed = untimed._replace(targets=(targets - targets.mean()) / targets.std())
        while tau.shape[1] < constants.max_time_features:
            data = untimed._replace(fixed=untimed.design(tau))
            if not _errors_recur(data, horizon):
                break
            # Where episodes are alike, the step stands in for the state, and explains whatever the
            # basis is too coarse to follow. The model's own regression is much harder to improve.
            models = [_by_basis]
            if not (features.time_dependent or tau.shape[1]):
                models.append(_by_kernel)
            if not all(_step_helps(data, horizon, model, constants) for model in models):
                break
            tau = torch.cat([tau, _fit_column(data, horizon)], dim=1)
    return tau


def _outputs(batch: Batch) -> Tensor:
    """Return the rewards and changes (n, ·), or NaN. A terminal reward is an output of its own."""
    terminal = batch.terminal[:, None]
    rewards = batch.rewards[:, None]
    outcomes = torch.cat([rewards, batch.next_codes - batch.codes], dim=1)
    return torch.cat([outcomes.where(~terminal, torch.nan), rewards.where(terminal, torch.nan)], 1)


def _basis(inputs: Tensor, count: int) -> Tensor:
    """Return a constant, the inputs, and up to `count` Nyström features from coarse to fine."""
    points = inputs / inputs.shape[1] ** 0.5
    generator = torch.Generator().manual_seed(0)
    centres, whitening = nystrom_centres(points, matern, max(count, 1), generator)
    nystrom = matern(points, centres) @ whitening
    return torch.cat([torch.ones_like(inputs[:, :1]), inputs, nystrom], dim=1)


def _fit(design: Tensor, targets: Tensor) -> Tensor:
    """Fit a Bayesian linear regression under a unit prior, estimating the noise as it goes."""
    gram = design.T @ design
    moments = design.T @ targets
    noise = 1.0
    for _ in range(3):
        weights = _ridge(gram, moments, noise)
        noise = float((targets - design @ weights).square().mean()) + _MIN_NOISE
    return weights


def _errors_recur(data: _Data, horizon: int) -> bool:
    """Test quickly whether g errs alike at the same step of different episodes."""
    errors = data.errors()
    if errors.square().mean() < _NEGLIGIBLE:
        return False
    # Only nearby inputs are compared, so the constant and the linear terms are left out.
    moments = errors * data.varying[:, 1 + data.inputs.shape[1] :]
    first, second = (
        data.sums_by_step(moments.where(fold[:, None], 0.0), horizon)[data.steps]
        for fold in (data.folds, ~data.folds)
    )
    agreements = (moments * second.where(data.folds[:, None], first)).sum(dim=1)
    return bool(agreements.sum() > agreements.norm())


def _step_helps(data: _Data, horizon: int, model: Callable, constants: KernelConstants) -> bool:
    """Return whether an embedding removes enough of a model's error on held-out episodes."""
    errors = []
    for fold in (data.folds, ~data.folds):
        train = data.subset(fold)
        test = data.subset(~fold)
        tau = _fit_column(train, horizon)
        both = [model(train, test, each, constants) for each in (tau[:, :0], tau)]
        errors.append((torch.cat(both, dim=1) - test.targets).abs())
    without_step, with_step = torch.cat(errors).T
    gains = without_step - with_step
    required = min(constants.min_time_share * float(without_step.mean()), constants.min_time_gain)
    return bool(gains.mean() > required and gains.sum() > _STANDARD_ERRORS * gains.norm())


def _by_basis(train: _Data, test: _Data, tau: Tensor, constants: KernelConstants) -> Tensor:
    """Predict the test targets by the varying-coefficient regression."""
    return test.design(tau) @ _fit(train.design(tau), train.targets)


def _by_kernel(train: _Data, test: _Data, tau: Tensor, constants: KernelConstants) -> Tensor:
    """Predict the test targets by a kernel regression that takes the embedding as an input."""
    inputs = torch.cat([train.inputs, tau[train.steps]], dim=1)
    model = KernelRegressor(inputs.shape[1], 1)
    model.fit(inputs, train.targets, torch.Generator().manual_seed(0), constants)
    return model(torch.cat([test.inputs, tau[test.steps]], dim=1))


def _fit_column(data: _Data, horizon: int) -> Tensor:
    """Fit τ (H, 1), from the leading singular vector of how g's errors go with h's basis."""
    moments = data.sums_by_step(data.errors() * data.varying, horizon)
    means = moments / data.steps.bincount(minlength=horizon).clamp(min=1)[:, None]
    embedding = _rescaled(means @ eigh(moments.T @ means)[1][:, -1])
    for _ in range(_ITERATIONS):
        embedding = _rescaled(_improved(embedding, data))
    return embedding[:, None]


def _improved(embedding: Tensor, data: _Data) -> Tensor:
    """Return a better τ (H,): fit g and h for the given one, and then τ and g together for that h.

    The total variation is replaced by reweighted squares, so τ's own block of the normal equations
    is tridiagonal, and g is found from its Schur complement.
    """
    design = data.design(embedding[:, None])
    weights = _fit(design, data.targets)
    noise = float((data.targets - design @ weights).square().mean()) + _MIN_NOISE
    slopes = data.varying @ weights[data.fixed.shape[1] :]
    both = torch.cat([data.fixed, data.targets], dim=1)
    sums = data.sums_by_step(slopes * torch.cat([slopes, both], dim=1), len(embedding))
    precisions = sums[:, 0].numpy()
    couplings = sums[:, 1:]
    ties = (_TOTAL_VARIATION * noise / (embedding.diff().abs() + _FLAT)).numpy()
    above = np.pad(ties, (1, 0))
    diagonal = precisions + above + np.pad(ties, (0, 1)) + _SHRINKAGE * noise
    solved = torch.from_numpy(solveh_banded(np.stack([-above, diagonal]), couplings.numpy()))
    schur = data.fixed.T @ both - couplings[:, :-1].T @ solved
    weights = _ridge(schur[:, :-1], schur[:, -1], noise)
    return solved[:, -1] - solved[:, :-1] @ weights


def _ridge(gram: Tensor, moments: Tensor, penalty: float) -> Tensor:
    return torch.linalg.solve(gram + penalty * torch.eye(len(gram)).to(gram), moments)


def _rescaled(embedding: Tensor) -> Tensor:
    """Map an embedding's range to [−1, 1]."""
    low, high = embedding.aminmax()
    return (2 * embedding - low - high) * reciprocal(high - low)
