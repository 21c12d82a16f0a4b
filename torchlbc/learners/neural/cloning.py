"""Behaviour cloning of a logged controller, by kernel ridge regression.

A controller's logs show nothing of what other actions do, and a few episodes lie along a few curves
in the state space. A network that is fitted to them does anything beside those curves, and so
drifts off them. A controller is mostly linear feedback, which a linear kernel carries over, and an
RBF kernel adds what is not linear.
"""

import math
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchlbc.spaces.actions import ActionSet, Entries
from torchlbc.support.nets import AdamW
from torchlbc.support.stateful import Stateful

_MAX_ROWS = 1000  # The fit takes an evenly spaced subsample of at most this many steps.
_TUNING_ROWS = 250  # The relevances are fitted on at most this many.
_FOLDS = 5  # The folds of the cross-validation, each of which has whole episodes if it can.
_MIN_ROWS = 50  # Fewer steps cannot show that the actions follow from the states.
_RBF_WEIGHTS = (1e-9, 0.1, 1.0)  # The RBF kernel's weights to try, beside the linear kernel's 1.
_RIDGES = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)
_MIN_RIDGE = 1e-8  # The ridge is at least this share of the kernel's mean diagonal.
_FIRST_GUESS = (0.1, 0.02)  # The RBF kernel's weight and the ridge where relevances are fitted.
_RELEVANCE_STEPS = 60  # The steps of Adam that fit them.
_RELEVANCE_LR = 0.1
# Fitted relevances are used for amounts only if they divide the squared error by this. A smaller
# gain comes from entries that move together in the logs, and is lost once the clone is in control.
_MIN_RELEVANCE_GAIN = 30.0
# The logs are a controller's if the clone misses at most this share of their discrete choices, and
# if its median squared error is at most this share of the amounts' variance.
_MAX_UNEXPLAINED = 0.05


class Clone(Stateful):
    """Predicts the logged normalised action from the normalised state. It is empty unless fitted.

    Its kernel has the parameters of `Kernel` as `log_relevances` and `log_rbf_weight`.
    """

    centres: Tensor
    weights: Tensor
    log_relevances: Tensor
    log_rbf_weight: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_zeros(centres=(0,), weights=(0,), log_relevances=(0,), log_rbf_weight=(0,))

    @property
    def is_fitted(self) -> bool:
        return len(self.centres) > 0

    def fit(self, states: Tensor, actions: Tensor, episodes: Tensor, action_set: ActionSet) -> None:
        """Fit it to logged steps, or leave it empty if their actions do not follow the state."""
        episodes = episodes.unique(return_inverse=True)[1]
        if episodes.max() == 0:  # One episode is cut into stretches.
            episodes = torch.arange(len(states), device=states.device) * _FOLDS // len(states)
        rows = Rows(states.double(), actions.double(), episodes % _FOLDS).subsample(_MAX_ROWS)
        if len(states) < _MIN_ROWS or (kernel := _best_kernel(rows, action_set)) is None:
            return
        kernel.requires_grad_(False)
        self.centres = rows.states.clone()
        self.weights = kernel.inverse(rows.states) @ rows.actions
        self.log_relevances = kernel.log_relevances.data
        self.log_rbf_weight = kernel.log_rbf_weight.data

    def forward(self, states: Tensor) -> Tensor:
        gram = _gram(states.double(), self.centres, self.log_relevances, self.log_rbf_weight)
        return gram @ self.weights


class Kernel(nn.Module):
    """A linear kernel plus an RBF kernel, each with a relevance for every entry of the state."""

    def __init__(self, width: int, rbf_weight: float, ridge: float) -> None:
        super().__init__()
        self.log_relevances = nn.Parameter(torch.full((2, width), -math.log(width) / 2))
        self.log_rbf_weight = nn.Parameter(torch.tensor(math.log(rbf_weight)))
        self.log_ridge = nn.Parameter(torch.tensor(math.log(ridge)))

    def inverse(self, states: Tensor) -> Tensor:
        """Return the inverse of some states' Gram matrix with its ridge."""
        gram = _gram(states, states, self.log_relevances, self.log_rbf_weight)
        ridge = self.log_ridge.exp() + _MIN_RIDGE * gram.diagonal().mean()
        return torch.linalg.inv(gram + ridge * torch.eye(len(states)).to(states))


class Rows(NamedTuple):
    """Logged states (n, k), with their actions (n, m) and their folds (n,)."""

    states: Tensor
    actions: Tensor
    folds: Tensor

    def subsample(self, size: int) -> "Rows":
        return Rows(*(column[:: (len(self.folds) - 1) // size + 1] for column in self))

    def held_out_errors(self, kernel: Kernel) -> Tensor:
        """Return each row's error (n, m) in a fit without its fold, by one fit to all of them."""
        inverse = kernel.inverse(self.states)
        same_fold = self.folds[:, None] == self.folds
        return torch.linalg.solve(inverse * same_fold, inverse @ self.actions)


def _gram(left: Tensor, right: Tensor, log_relevances: Tensor, log_rbf_weight: Tensor) -> Tensor:
    linear, radial = log_relevances[0].exp(), log_relevances[1].exp()
    near, far = left * radial, right * radial
    distances = near.square().sum(1, keepdim=True) + far.square().sum(1) - 2 * near @ far.T
    rbf = (log_rbf_weight - distances.clamp(min=0) / 2).exp()
    return 1 + (left * linear) @ (right * linear).T + rbf


def _best_kernel(rows: Rows, action_set: ActionSet) -> Kernel | None:
    """Choose a kernel by cross-validation, or return None if none explains the actions."""
    width = rows.states.shape[1]
    fitted = Kernel(width, *_FIRST_GUESS).to(rows.states)
    optimiser = AdamW(fitted, (0.9, 0.99), 0.0)
    few = rows.subsample(_TUNING_ROWS)
    for _ in range(_RELEVANCE_STEPS):
        optimiser.step(few.held_out_errors(fitted).abs().mean().add(1e-6).log(), _RELEVANCE_LR)
    with torch.no_grad():
        errors = rows.held_out_errors(fitted)
        if not _explains(rows.actions, errors, action_set):
            return None
        if action_set.width == action_set.mask_size:
            return fitted
        grid = [Kernel(width, *each).to(rows.states) for each in product(_RBF_WEIGHTS, _RIDGES)]
        of_grid = torch.stack([rows.held_out_errors(kernel) for kernel in grid])
    best = int(of_grid.abs().mean(dim=(1, 2)).argmin())
    has_gained = _MIN_RELEVANCE_GAIN * errors.square().mean() < of_grid[best].square().mean()
    return fitted if has_gained else grid[best]


def _explains(actions: Tensor, errors: Tensor, action_set: ActionSet) -> bool:
    """Return whether held-out errors (n, m) are as small as they are for a controller's actions."""
    count = action_set.mask_size
    if count:
        every = torch.arange(count, device=actions.device)[None]
        parts = action_set.parts if isinstance(action_set, Entries) else every
        missed = (actions - errors)[:, parts].argmax(dim=2) != actions[:, parts].argmax(dim=2)
        if missed.double().mean() > _MAX_UNEXPLAINED:
            return False
    unexplained = errors[:, count:].square().median(dim=0).values.sum()
    variance = (actions - actions.mean(dim=0))[:, count:].square().mean(dim=0).sum()
    return bool(unexplained <= _MAX_UNEXPLAINED * variance + 1e-9)
