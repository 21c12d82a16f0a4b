"""The hyperparameters of `es`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ESConstants:
    """These were chosen on the tuning tasks of experiments/cheap.py."""

    # The policy.
    hidden_units: int = 16
    time_features: int = 6  # It sees this many cosines of the time step. With 0 it needs no step.
    linear_gain: float = 0.7  # The scale of its linear path, beside the hidden layer's 1.

    # A generation.
    generation_steps: int = 10_000  # It has as many pairs as take about this many steps.
    min_pairs: int = 4
    max_pairs: int = 48
    max_copies: int = 96  # The most copies of the environment that play in lockstep.

    # The update.
    noise_std: float = 0.2  # The weights' first noise. It moves an action by about this half-range.
    step_size: float = 1.0  # The learning rate is this times the noise's std.
    momentum: float = 0.7
    decay_episodes: int = 16_000  # The noise is divided by 1 + the episodes played/this.
    plateau_factor: float = 1.2  # It grows by this while most pairs tie, and then shrinks back.
    average_reward_episodes: int = 5000  # The average reward's weight falls to 0 in this many.

    # Deployment.
    average_tau: float = 0.2  # The Polyak τ of the averaged weights.
    min_trial_pairs: int = 8  # The fewest starts in a trial of the averaged weights.
    trial_share: float = 0.1  # In a long run, trials have this share of the updates' episodes.
