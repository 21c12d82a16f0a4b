"""One round of training: the world model, and then the actor and the critic in imagination."""

import copy
import dataclasses
import math
from functools import partial

import torch
from torch import Tensor

from torchlbc.experience.clocks import fit_step_reader
from torchlbc.learners.neural import model_training
from torchlbc.learners.neural.config import NeuralConstants
from torchlbc.learners.neural.features import Learned
from torchlbc.learners.neural.imagination import Imagination, Starts, behaviour_variance
from torchlbc.learners.neural.replay import Batch, Replay, minibatch
from torchlbc.learners.neural.time_dependence import model_needs_step, policy_needs_step
from torchlbc.support.nets import decay, polyak_averager
from torchlbc.support.soap import Soap
from torchlbc.support.stateful import Stateful

_MODEL_BETAS = (0.9, 0.99)  # Adam's β₁ and β₂ for the world model.
_POLICY_BETAS = (0.8, 0.99)  # The actor and the critic chase moving targets, so their β₁ is lower.
_POLICY_WEIGHT_DECAY = 0.01  # The weight decay of the actor and the critic.
_MAX_NORM = 1.0  # The actor's gradient is clipped to this norm, since a rollout's can explode.
_MIN_DISCOUNT = 0.97  # The discount at which training starts.
_MAX_ROUND_STEPS = 10_000  # The most new steps that count towards a round's updates.
# The dynamics count as smooth if the model's root mean squared error is below this share of a
# step's change. Impacts make that error larger.
_SMOOTH_ERROR = 0.08
_SMOOTH_ENTROPY_FACTOR = 0.25  # On smooth dynamics the entropy bonus is multiplied by this.
_SMOOTH_HORIZON_FACTOR = 2  # On smooth dynamics the rollouts are this many times as long.
_GREEDY_HORIZON_FACTOR = 4  # The same among finite actions, where rollouts need no gradient.
_CRITIC_UPDATES = 3  # The critic's updates for each of the actor's. With value gradients it gets 1.
_GREEDY_PAIRS = 256  # The state-action pairs that a batch among finite actions scores at each step.
_MIN_GREEDY_ROLLOUTS = 8  # The fewest rollouts in such a batch.
_GREEDY_REUSE = 2  # One such batch counts as this many policy updates.
_GREEDY_CRITIC_UPDATES = 12  # The updates of the critic on one such batch.
_TIME_TEST_GROWTH = 1.2  # The time step's tests are repeated when the data grows by this factor.
_TIME_TEST_ROUNDS = 3  # The model's test must pass in this many rounds in a row.


class Trainer(Stateful):
    """Trains the online `critic` and `actor`. `features` has the model and the target networks."""

    plain = ("trained_steps", "model_error", "is_smooth", "time_tests_passed", "time_tested_at")

    def __init__(self, features: Learned, constants: NeuralConstants, discount: float) -> None:
        super().__init__()
        self.features = features
        self.constants = constants
        self.discount = discount
        self.horizon = features.model.horizon
        self.critic = copy.deepcopy(features.critic)
        model = features.model
        optimiser_of = partial(Soap, betas=_MODEL_BETAS, weight_decay=constants.model_weight_decay)
        self.dynamics_optimiser = optimiser_of(model.dynamics)
        self.outcomes_optimiser = optimiser_of(model.outcomes)
        if model.margins is not None:
            self.margin_optimiser = optimiser_of(model.margin_net)
        self.critic_optimiser = Soap(self.critic, _POLICY_BETAS, _POLICY_WEIGHT_DECAY)
        if not features.actions.listable:
            self.actor = copy.deepcopy(features.actor)
            self.actor_optimiser = Soap(self.actor, _POLICY_BETAS, _POLICY_WEIGHT_DECAY, _MAX_NORM)
        #: How many steps it has learned from.
        self.trained_steps = 0
        #: A moving average of the model's relative error on episodes that it has not trained on.
        self.model_error = 0.0
        #: Whether the dynamics were smooth in the last round. Only an actor's training tests this.
        self.is_smooth = True
        #: In how many rounds in a row the time step has explained the model's residual.
        self.time_tests_passed = 0
        #: How many steps it had when it last tested whether the time step matters.
        self.time_tested_at = 0

    def run_round(self, replay: Replay, offline: bool, generator: torch.Generator) -> None:
        """Train in proportion to the buffer's new steps, which are from logs if `offline`."""
        features, constants = self.features, self.constants
        new_steps = min(replay.total_steps - self.trained_steps, _MAX_ROUND_STEPS)
        if self.trained_steps:
            error = model_training.relative_error(features, replay, new_steps)
            self.model_error = (self.model_error + error) / 2
        features.model.horizon = int(min(self.horizon, replay.time_limit()))
        features.discount = self._discount(replay.total_steps)
        # The more data there is, the less a new step changes.
        effort = new_steps * min(1.0, math.sqrt(constants.full_rate_steps / replay.total_steps))
        data = self._train_model(replay, effort, generator)
        test_is_due = replay.total_steps >= _TIME_TEST_GROWTH * self.time_tested_at
        if (test_is_due or self.time_tests_passed) and self._finds_time_dependence(replay, data):
            data = self._train_model(replay, effort, generator)
        if not self.trained_steps:  # There were no new episodes to measure it on.
            self.model_error = model_training.relative_error(features, replay, new_steps)
        features.bonus_weight = self._bonus_weight(replay, offline)

        if features.actions.listable:
            # V(s) has no real TD targets to fall back on, so λ stays high even for a poor model.
            imagination = Imagination(features, constants.max_lambda, constants, generator)
            self._train_critic_alone(imagination, data, replay, effort)
        else:
            lambda_ = min(1 - self.model_error**2, constants.max_lambda)
            self.is_smooth = model_training.unexplained_share(features, data) < _SMOOTH_ERROR
            constants = _for_dynamics(constants, self.is_smooth)
            if features.nominal_width and self.is_smooth:
                constants = _for_closed_loop(constants)
                lambda_ = constants.max_lambda
            imagination = Imagination(features, lambda_, constants, generator)
            self._train_actor_critic(imagination, data, replay, effort, offline)

        if not features.clock.is_free:
            features.needs_step = features.model.time_dependent
        elif test_is_due:
            features.needs_step = policy_needs_step(imagination, data)
        if test_is_due:
            self.time_tested_at = replay.total_steps
        self.trained_steps = replay.total_steps

    def _discount(self, steps: int) -> float:
        """Return the user's discount, or else one that rises to 1 as the data grows.

        The return that is reported has no discount, but a short lookahead is learned much sooner.
        """
        if self.features.model.horizon == 1:  # Nothing follows the one step.
            return 0.0
        if self.discount < 1:
            return self.discount
        horizon = self.features.model.horizon
        first = min(max(1 - 5 / horizon, _MIN_DISCOUNT), 0.99)  # This is TD-MPC2's rule.
        discount = max(first, 1 - 1 / math.sqrt(steps))
        # On average half of the horizon is left. A longer lookahead than that shortens nothing.
        return 1.0 if (1 - discount) * horizon / 2 <= 1 else discount

    def _train_model(self, replay: Replay, effort: float, generator: torch.Generator) -> Batch:
        """Fit the world model as for `effort` new steps. Return the whole buffer in its terms."""
        constants = self.constants
        data = model_training.fit_normalisation(self.features, replay, constants)
        # The first rounds have few steps, and the whole model to learn from them.
        head_start = max(1.0, math.sqrt(constants.full_rate_steps / replay.total_steps))
        updates = math.ceil(constants.model_updates_per_step * effort * head_start)
        lr = constants.model_lr * self._lr_factor(replay)
        fit = model_training.ModelFit(self.features, data, updates, lr, constants, generator)
        fit.train_dynamics(self.dynamics_optimiser)
        fit.train_outcomes(self.outcomes_optimiser)
        if self.features.model.margins is not None:
            fit.train_margins(self.margin_optimiser)
        return data

    def _finds_time_dependence(self, replay: Replay, data: Batch) -> bool:
        """Set `has_clock` and `time_dependent` by tests. Return whether the model must retrain."""
        features = self.features
        reader = fit_step_reader(replay.codes, replay.actions, replay.time_steps)
        features.has_clock = reader is not None
        if features.clock.is_free and model_needs_step(features.model, data):
            self.time_tests_passed += 1
        else:
            self.time_tests_passed = 0
        if self.time_tests_passed < _TIME_TEST_ROUNDS:
            return False
        features.model.time_dependent = True
        return True

    def _bonus_weight(self, replay: Replay, offline: bool) -> float:
        """Return the elliptical bonus's weight: negative offline, and 0 once rewards show."""
        constants = self.constants
        if offline:
            return -constants.pessimism
        if not replay.rewards_are_sparse(self.features.actions):
            return 0.0
        # It must outweigh the cost of acting, which is then the only reward that has been seen.
        max_cost = float(self.features.model.reward_range.abs().max())
        return constants.bonus_weight * (1 + 3 * max_cost)

    def _train_actor_critic(
        self, imagination: Imagination, data: Batch, replay: Replay, effort: float, offline: bool
    ) -> None:
        """Alternate updates of the actor and the critic, on rollouts from stored states."""
        constants, generator = imagination.constants, imagination.generator
        actor, critic = self.actor, self.critic
        update_target_actor = polyak_averager(self.features.actor, actor, constants.actor_tau)
        update_target_critic = polyak_averager(self.features.critic, critic, constants.critic_tau)
        start_rows = replay.undiverged_rows(constants.divergence_ratio)
        if self.features.model.margins is not None:
            horizon = constants.imagination_horizon
            start_rows = replay.with_approaches(start_rows, horizon, generator)
        stored = imagination.stored_steps(data)
        perturbable = imagination.perturbable_entries(data)
        variance = behaviour_variance(data) if offline else None
        clocks = imagination.clock.entries(data.states, data.steps)
        # The model predicts no mask, so a start's is soon out of date if masks follow the state.
        masks_are_fixed = bool((data.masks == data.masks[:1, :1]).all())
        fits_gradients = constants.value_gradient_weight > 0
        rollouts = None
        updates = math.ceil(constants.policy_updates_per_step * effort)
        for update in range(updates):
            rows = _sample(start_rows, constants.imagination_batch_size, generator)
            states, steps = imagination.perturb(data.states[rows], data.steps[rows], perturbable)
            starts = Starts(states, steps, data.masks[rows, 0])
            if rollouts is not None and masks_are_fixed:
                starts = imagination.continued(rollouts, starts)
            loss, rollouts = imagination.actor_loss(actor, starts)
            if variance is not None:
                logged = minibatch(data, constants.batch_size, generator)
                loss = loss + imagination.behaviour_cloning_loss(actor, logged, variance)
            imagined, tape = rollouts.targets, rollouts.tape
            lr_factor = self._lr_factor(replay) * decay(update, updates)
            of_loss = self.actor_optimiser.step(loss, constants.actor_lr * lr_factor, tape.tensors)
            update_target_actor()

            gradients = None
            if fits_gradients:
                unit = imagination.value_unit
                gradients = tape.gradients(of_loss, imagined.inputs, imagined.values, unit, clocks)
            for _ in range(1 if fits_gradients else _CRITIC_UPDATES):
                batch = minibatch(stored, constants.batch_size, generator)
                real = imagination.td_targets(actor, batch)
                loss = imagination.critic_loss(critic, imagined, real, gradients)
                self.critic_optimiser.step(loss, constants.critic_lr * lr_factor)
                update_target_critic()

    def _train_critic_alone(
        self, imagination: Imagination, data: Batch, replay: Replay, effort: float
    ) -> None:
        """Fit V(s) to greedy rollouts. They start at stored next states, where policies read V."""
        features, constants, generator = self.features, self.constants, imagination.generator
        start_rows = (data.terminated == 0).nonzero()[:, 0].cpu()
        if not len(start_rows):  # Every episode ends at once, so no value is ever read.
            return
        count = features.actions.count
        size = max(_GREEDY_PAIRS // count, _MIN_GREEDY_ROLLOUTS)
        size = min(size, constants.imagination_batch_size)
        horizon = _GREEDY_HORIZON_FACTOR * constants.imagination_horizon
        perturbable = imagination.perturbable_entries(data)
        if any(allowed is not None and len(allowed) < count for allowed in replay.lists):
            # Only stored states have a known mask, so rollouts are single steps from exactly those.
            size *= horizon
            horizon = 1
            perturbable = torch.zeros_like(perturbable)
        # Here the target critic is what acts, so it is averaged as slowly as an actor.
        update_target_critic = polyak_averager(features.critic, self.critic, constants.actor_tau)
        stored = imagination.stored_steps(data)
        updates = math.ceil(constants.policy_updates_per_step * effort / _GREEDY_REUSE)
        lr = constants.critic_lr * self._lr_factor(replay)
        for update in range(updates):
            rows = _sample(start_rows, size, generator).tolist()
            allowed = replay.next_states(rows).allowed
            if allowed is None:
                allowed = torch.arange(count, device=data.steps.device).expand(size, -1)
            starts = (data.next_states[rows], data.steps[rows] + 1)
            states, steps = imagination.perturb(*starts, perturbable)
            imagined = imagination.greedy_targets(states, steps, allowed, horizon)
            for _ in range(_GREEDY_CRITIC_UPDATES):
                batch = minibatch(imagined, constants.batch_size, generator)
                real = minibatch(stored, constants.batch_size, generator).without_td_targets()
                loss = imagination.critic_loss(self.critic, batch, real)
                self.critic_optimiser.step(loss, lr * decay(update, updates))
                update_target_critic()

    def _lr_factor(self, replay: Replay) -> float:
        """Return the factor by which the learning rates have fallen as the data has grown.

        On smooth dynamics lower rates give a more precise policy. With impacts they would settle
        for the first gait that was found, so there they stay high.
        """
        if not self.is_smooth:
            return 1.0
        return 1 / math.sqrt(1 + replay.size / self.constants.lr_decay_steps)


def _for_dynamics(constants: NeuralConstants, is_smooth: bool) -> NeuralConstants:
    """Adapt the actor's and the critic's hyperparameters to how far the model's derivatives hold.

    On smooth dynamics they hold for more steps, and they tell what other actions would do, so the
    policy can be narrow. With impacts, as in walking, a narrow policy settles for lying still.
    """
    if not is_smooth:
        return dataclasses.replace(constants, value_gradient_weight=0.0)
    return dataclasses.replace(
        constants,
        imagination_horizon=_SMOOTH_HORIZON_FACTOR * constants.imagination_horizon,
        entropy_weight=_SMOOTH_ENTROPY_FACTOR * constants.entropy_weight,
    )


def _for_closed_loop(constants: NeuralConstants) -> NeuralConstants:
    """Lengthen the rollouts, through which a controller keeps errors and gradients from growing.

    In a slow plant, short rollouts would leave most of a correction's effect to the critic.
    """
    return dataclasses.replace(
        constants,
        imagination_horizon=constants.closed_loop_horizon,
        max_lambda=constants.closed_loop_lambda,
        policy_updates_per_step=constants.closed_loop_updates_per_step,
    )


def _sample(rows: Tensor, size: int, generator: torch.Generator) -> Tensor:
    return rows[torch.randint(len(rows), (size,), generator=generator)]
