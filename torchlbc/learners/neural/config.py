"""The hyperparameters of `neural`."""

from dataclasses import dataclass

from torchlbc.learners.neural.lists.config import ListConstants


@dataclass(frozen=True)
class ControlConstants:
    """These were chosen on the tuning tasks of experiments/neural.py, and on small test tasks."""

    # The networks.
    model_width: int = 160  # The units in each hidden layer of the dynamics network.
    model_depth: int = 2  # The hidden layers of the dynamics network.
    width: int = 128  # The units in each of the two hidden layers of every other network.
    batch_size: int = 128  # The stored transitions in an update of any network.

    # Normalisation.
    min_spread: float = 0.25  # An entry is divided by at least this share of its std.
    action_deviations: float = 5.0  # Actions are scaled to this many stds of the best episodes'.
    divergence_ratio: float = 100.0  # A step with this many times a start's cost has diverged.

    # The world model.
    model_updates_per_step: float = 0.3
    model_lr: float = 1.5e-2
    model_weight_decay: float = 0.1
    reward_group_lasso: float = 0.1  # The penalty by which the reward network drops inputs.

    # Imagined rollouts.
    policy_updates_per_step: float = 0.22
    imagination_batch_size: int = 64
    imagination_horizon: int = 4  # The length of an actor's rollouts. Smooth dynamics double it.
    start_noise: float = 0.4  # The greatest deviation of the noise on a normalised start state.
    max_lambda: float = 0.98  # The upper limit of λ = 1 − (the model's relative error)².

    # The critic.
    value_scale: float = 0.2  # It predicts symlog(V/unit), with a unit of about this/(1 − γ).
    critic_lr: float = 1.5e-2
    critic_tau: float = 0.4  # The Polyak τ of its target network.
    value_gradient_weight: float = 2.0  # The weight of its gradient's error, on smooth dynamics.
    real_weight: float = 3.5  # A real TD target weighs this times 1 − λ.
    self_imitation_weight: float = 1.0

    # The actor.
    actor_lr: float = 8e-3
    actor_tau: float = 0.1  # The Polyak τ of its target network.
    # SAC's α in typical rewards is this/√(action dimensions). Smooth dynamics quarter it.
    entropy_weight: float = 0.16

    # Exploration.
    random_steps: int = 200  # The steps of random play before the first round of training.
    noise_correlation: float = 0.5  # The correlation of the action noise from step to step.
    epsilon: float = 0.05  # The ε of ε-greedy exploration among finite actions.
    bonus_weight: float = 2.0  # The elliptical bonus's, while no reward has depended on the state.

    # The schedule.
    min_round_steps: int = 50  # The fewest new steps between rounds of training.
    full_rate_steps: int = 2500  # Past this many steps, updates per step fall as their square root.
    # Learning rates are divided by √(1 + the stored steps/this), unless the dynamics are rough.
    lr_decay_steps: int = 500
    capacity: int = 50_000  # The capacity of the replay buffer.
    evaluation_share: float = 0.4  # The share of steps for comparing policies, without noise.


@dataclass(frozen=True)
class SafetyConstants:
    """For a user's controller and limit, chosen on the tuning tasks of experiments/safety.py."""

    first_radius: float = 0.5  # A correction's first bound, in stds of the controller's action.
    first_departure: float = 0.1  # The first probability of exploring another discrete choice.
    radius_growth: float = 3.0  # The bounds grow to this multiple of corrections that have paid.
    floor_share: float = 0.5  # The share of steps for comparing policies with the controller.
    # A step at the limit costs this many times the rewards' range over a value's lookahead.
    violation_weight: float = 0.25
    closed_loop_horizon: int = 24  # The length of imagined rollouts around a controller, if smooth.
    closed_loop_lambda: float = 0.99  # Their λ.
    closed_loop_updates_per_step: float = 0.15  # The policy's updates on them.
    closed_loop_gradient_clip: float = 1.5  # Each one's gradient is at most this many medians.
    shield_horizon: int = 8  # The steps for which the model checks an exploring action.


@dataclass(frozen=True)
class OfflineConstants:
    """For learning from logs. These were set by hand."""

    pessimism: float = 3.0  # The weight of the elliptical bonus as a penalty, in typical rewards.
    bc_weight: float = 0.05  # Behaviour cloning weighs this/(the logged policy's variance).
    min_bc_variance: float = 1e-3  # The lower limit of the logged policy's variance.


@dataclass(frozen=True)
class PictureConstants:
    """For slow features of pictures, chosen on films of random play in Pendulum and CartPole."""

    directions: int = 4  # How many slow features the model sees.
    direction_ridge: float = 1.0  # The ridge on a direction's change, in mean squared changes.
    appearance_penalty: float = 0.1  # The penalty on a direction's variance between episodes.
    direction_growth: float = 0.2  # The directions are refitted when the data grows by this share.
    picture_capacity: int = 10_000  # The capacity of the replay buffer if it holds pictures.


@dataclass(frozen=True)
class NeuralConstants(
    ControlConstants, SafetyConstants, OfflineConstants, PictureConstants, ListConstants
):
    """Everything that `learner.NAME` can set."""
