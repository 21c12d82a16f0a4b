"""Fitting the world model: its scales, its networks, its least-squares readout and its error."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, huber_loss

from torchlbc.experience.scales import reciprocal, symexp, symlog
from torchlbc.learners.neural.config import NeuralConstants
from torchlbc.learners.neural.features import Learned
from torchlbc.learners.neural.model import WorldModel
from torchlbc.learners.neural.replay import SUBSAMPLE, Batch, Replay
from torchlbc.support.linalg import eigh
from torchlbc.support.nets import AdamW, decay

_DYNAMICS_DELTA = 0.1  # The δ of the dynamics' Huber loss, whose targets are about 1 in size.
_REWARD_DELTA = 0.5  # The δ of the reward's Huber loss, whose targets are about 1 in size.
_LEVERAGE_RIDGE = 0.1  # The ridge of the elliptical bonus.
_LEVERAGE_THRESHOLD = 2.0  # The bonus is 0 below this multiple of the mean leverage.
_HIDDEN_RIDGE = 0.01  # The ridge on the weights of the hidden units in the readout.
_LINEAR_RIDGE = 1e-6  # The ridge on the weights of the state and the action in the readout.
# Rewards are centred on this quantile, so the symlog is finest where a controller ends up.
_REWARD_QUANTILE = 0.9
_VIOLATIONS_WEIGHT = 0.1  # The further weight of all violations together, where all steps have 1.


def fit_normalisation(features: Learned, replay: Replay, constants: NeuralConstants) -> Batch:
    """Fit the model's scales and ranges, and return the whole buffer normalised."""
    model = features.model
    terminal = replay.true_terminations(model.horizon)
    rows = replay.undiverged_rows(constants.divergence_ratio)
    # Evaluations may rest at a wrong point. Scales fitted to them would keep the policy there.
    if len(explored := rows[~replay.evaluations.cpu()[rows]]):
        rows = explored
    rows = rows[:: len(rows) // SUBSAMPLE + 1]
    if frames := features.frames:
        pictures, _ = features.split(replay.reached_codes)
        frames.fit(pictures, replay.rewards, replay.episodes, replay.total_steps)
    model.scale.fit(features.readings(replay.codes[rows]), clip_outliers=True)

    # A penalty for crashing would make the rewards of ordinary steps look negligible.
    rewards = replay.rewards[rows]
    if len((ordinary := rewards[~terminal[rows]]).unique()) > 1:
        rewards = ordinary
    model.reward_scale.fit(rewards[:, None], _REWARD_QUANTILE)
    if not model.reward_scale.spread:
        model.reward_scale.spread += float(rewards.abs().max()) or 1.0
    model.median_reward = float(model.reward_scale(rewards[:, None]).median())

    if not features.actions.listable:
        returns = replay.returns.masked_fill(replay.evaluations, -math.inf)
        quarter = int((~replay.evaluations).sum()) // 4 + 1
        best = returns.topk(quarter).indices
        best_actions = features.coordinates(replay.actions[best], replay.codes[best])
        best_actions[:, : features.actions.mask_size] = 0.0  # One-hot choices are not scaled.
        model.action_scale.fit(best_actions.clamp(-1, 1), constants.action_deviations)

    if model.margins is not None:
        model.margins.fit(replay.margins[rows])

    data = replay.batch(features)
    low, high = data.next_states.aminmax(dim=0)
    model.state_range = torch.stack([low - 1, high + 1])
    sizes = (data.next_observed - data.observed).square().mean(dim=0).sqrt()
    model.change_gains = reciprocal(sizes.where(sizes > 1e-5, 0.0))
    model.terminates = bool(terminal.any())
    cases = (data.rewards[~terminal], data.rewards[terminal])
    ranges = [torch.stack((each if len(each) else data.rewards).aminmax()) for each in cases]
    model.reward_range = torch.stack(ranges, dim=1)
    return data


@dataclass(eq=False)
class ModelFit:
    """Trains each of the model's networks on the `data`, by a number of `updates` from one `lr`."""

    features: Learned
    data: Batch
    updates: int
    lr: float
    constants: NeuralConstants
    generator: torch.Generator

    def train_dynamics(self, optimiser: AdamW) -> None:
        """Train the dynamics network on what a linear fit leaves, and then refit the readout."""
        model, data = self.features.model, self.data
        ones = torch.ones_like(data.states[:, :1])
        rows = torch.cat([data.states, data.actions, ones], dim=1).double()
        changes = (data.next_states - data.states).double()
        # Unweighted, the rows of an episode that diverged would drown the rest.
        weights = (1 + rows.square().mean(dim=1, keepdim=True)).rsqrt()
        ridges = rows.new_full((rows.shape[1],), _LINEAR_RIDGE)
        linear = _ridge_regression(rows, changes, weights, ridges)
        residuals = changes - rows @ linear
        drift = linear[-1:]
        if model.time_dependent:
            step_means = _step_means(residuals, data.steps, model.horizon)
            residuals = residuals - step_means[data.steps]
            drift = drift + step_means
        residual_scale = (residuals * weights).square().mean(dim=0).sqrt() / weights.mean() + 1e-7
        targets = (residuals / residual_scale).float()

        for batch, lr in self._schedule(self._uniform_batches()):
            predicted = model.dynamics(data.inputs.index_select(0, batch))
            loss = huber_loss(predicted, targets.index_select(0, batch), delta=_DYNAMICS_DELTA)
            optimiser.step(loss, lr)

        # Least squares corrects the head and the linear fit together, which removes most of the
        # error that gradient descent leaves.
        with torch.no_grad():
            hidden = model.dynamics.trunk(data.inputs)
            errors = (targets - model.dynamics.head(hidden)).double()
        # Rows with large errors count less, as under the Huber loss.
        sizes = errors.abs().mean(dim=1, keepdim=True)
        weights = weights * (sizes / (sizes.median() + 1e-12)).clamp(min=1).rsqrt()
        ridges = torch.cat([ridges, ridges.new_full((hidden.shape[1],), _HIDDEN_RIDGE)])
        correction = _ridge_regression(torch.cat([rows, hidden], dim=1), errors, weights, ridges)
        on_linear, on_one, on_hidden = correction.split([len(linear) - 1, 1, hidden.shape[1]])
        on_linear = linear[:-1] + on_linear * residual_scale + torch.eye(*on_linear.shape).to(rows)
        on_hidden = (model.dynamics.weight.detach() + on_hidden) * residual_scale
        model.readout = torch.cat([on_linear, on_hidden]).float()
        drift = drift + (model.dynamics.bias.detach() + on_one) * residual_scale
        model.drift = drift.float().contiguous()
        _fit_uncertainty(model, hidden[:: len(hidden) // SUBSAMPLE + 1].double())

    def train_outcomes(self, optimiser: AdamW) -> None:
        """Train the network for the reward and termination."""
        model, data = self.features.model, self.data
        transitions = imagined_transitions(model, data)
        input_weights = next(model.outcomes.trunk.parameters())
        for batch, lr in self._schedule(self._uniform_batches()):
            targets = data.rewards.index_select(0, batch)
            rewards, logits = model.outcome_heads(transitions.index_select(0, batch))
            if model.terminates:
                terminated = data.terminated.index_select(0, batch)
                chosen = rewards[:, 1].where(terminated > 0, rewards[:, 0])
                loss = huber_loss(chosen, targets, delta=_REWARD_DELTA)
                loss = loss + binary_cross_entropy_with_logits(logits, terminated)
            else:
                loss = huber_loss(rewards[:, 0], targets, delta=_REWARD_DELTA)
            optimiser.step(loss, lr)
            with torch.no_grad():  # This is the proximal step of the group lasso.
                norms = input_weights.norm(dim=1, keepdim=True).clamp(min=1e-8)
                shrinkage = self.constants.reward_group_lasso * lr / norms
                input_weights.mul_((1 - shrinkage).clamp(min=0))

    def train_margins(self, optimiser: AdamW) -> None:
        """Train the network for a limit's margin, and size the penalty."""
        model, data, constants = self.features.model, self.data, self.constants
        assert model.margins is not None
        transitions = imagined_transitions(model, data)
        # Violations are rare and matter most, so together they weigh at least a share of a batch.
        violated = (data.margins > 0).cpu()
        weights = 1 + violated * (_VIOLATIONS_WEIGHT * len(violated) / violated.sum().clamp(min=1))
        count = self.updates * constants.batch_size
        rows = torch.multinomial(weights, count, replacement=True, generator=self.generator)
        for batch, lr in self._schedule(rows.view(self.updates, -1)):
            predicted = model.margin(transitions.index_select(0, batch))
            loss = huber_loss(predicted, data.margins.index_select(0, batch), delta=_REWARD_DELTA)
            optimiser.step(loss, lr)
        with torch.no_grad():
            model.margins.fit_backoff(model.margin(transitions), data.margins)
        gain = max(float(symexp(data.rewards.max())) - model.median_reward, 1.0)
        model.margins.weight = constants.violation_weight * gain * self.features.effective_horizon

    def _uniform_batches(self) -> Tensor:
        shape = (self.updates, self.constants.batch_size)
        return torch.randint(len(self.data.steps), shape, generator=self.generator)

    def _schedule(self, batches: Tensor) -> Iterator[tuple[Tensor, float]]:
        """Yield each update's rows, with its learning rate."""
        for update, batch in enumerate(batches.to(self.data.steps.device)):
            yield batch, self.lr * decay(update, self.updates)


@torch.no_grad()
def imagined_transitions(model: WorldModel, data: Batch) -> Tensor:
    """Return the `outcomes` network's inputs (n, ·), with the next states that the model predicts.

    Imagined rollouts have only those. The real next state would give a crash away, by an impact
    that the model never foresees.
    """
    next_states = model.step(data.states, data.observed, data.actions, data.steps).states
    return model.transitions(data.inputs, symlog(next_states), data.steps)


@torch.no_grad()
def reward_errors(model: WorldModel, transitions: Tensor, data: Batch) -> Tensor:
    """Return the errors (n,) of the symlog reward, by the head for what really happened."""
    rewards, _ = model.outcome_heads(transitions)
    return rewards.gather(1, data.terminated.long()[:, None])[:, 0] - data.rewards


@torch.no_grad()
def dynamics_errors(model: WorldModel, data: Batch) -> Tensor:
    """Return the errors (n, k) of the predicted next states."""
    prediction = model.step(data.states, data.observed, data.actions, data.steps)
    return prediction.states - data.next_states


def unexplained_share(features: Learned, data: Batch) -> float:
    """Return the root mean squared error as a share of that of the changes, over varying entries.

    Unlike a median, this is large if a few steps are jumps, as in an impact. A controller's action
    is left out, since it may jump where the plant is smooth.
    """
    batch = data.subsample()
    errors = features.split(dynamics_errors(features.model, batch))[0].square().mean(dim=0).sqrt()
    changes = features.split(batch.next_states - batch.states)[0].square().mean(dim=0).sqrt()
    shares = (errors / changes)[changes > 1e-6]
    return float(shares.mean()) if len(shares) else 0.0


def relative_error(features: Learned, replay: Replay, count: int) -> float:
    """Return the dynamics' error on the latest `count` transitions, from 0 to 1.

    That is each entry's median error as a share of its mean change, averaged over the entries.
    """
    data = replay.batch(features, slice(-min(count, replay.size), None))
    medians = dynamics_errors(features.model, data).abs().quantile(0.5, dim=0)
    changes = (data.next_states - data.states).abs().mean(dim=0)
    shares = (medians / changes).clamp(max=1)[changes > 1e-6]
    return float(shares.mean()) if len(shares) else 0.0


def _ridge_regression(rows: Tensor, targets: Tensor, weights: Tensor, ridges: Tensor) -> Tensor:
    """Fit weights (d, k) to weighted rows (n, d), with a penalty (d,) for each column."""
    rows = rows * weights
    return torch.linalg.solve(rows.T @ rows + ridges.diag(), rows.T @ (targets * weights))


def _fit_uncertainty(model: WorldModel, hidden: Tensor) -> None:
    """Fit the leverage hᵀ(HᵀH + ridge)⁻¹h to the data's rows H in the dynamics' last layer."""
    eigenvalues, eigenvectors = eigh(hidden.T @ hidden)
    whitening = eigenvectors * (eigenvalues.clamp(min=0) + _LEVERAGE_RIDGE).rsqrt()
    threshold = _LEVERAGE_THRESHOLD * (hidden @ whitening).square().sum(dim=1).mean()
    model.whitening = (whitening / threshold.sqrt().clamp(min=1e-6)).float().contiguous()
    model.rank = int((eigenvalues > _LEVERAGE_RIDGE).sum())


def _step_means(values: Tensor, steps: Tensor, horizon: int) -> Tensor:
    """Return each time step's mean (H, k) of values (n, k), or 0 where they vary much about it."""
    counts = steps.bincount(minlength=horizon)[:, None]
    zeros = values.new_zeros(horizon, values.shape[1])
    means = zeros.index_add(0, steps, values) / counts.clamp(min=1)
    squares = zeros.index_add(0, steps, values.square()) / counts.clamp(min=1)
    return means.where((counts > 2) & (means.square() > 0.9 * squares), 0.0)
