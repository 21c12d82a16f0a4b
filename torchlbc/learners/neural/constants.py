"""The numbers behind `neural`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NeuralConstants:
    """All were chosen on the tuning tasks of experiments/neural.py, with seeds from 100."""

    # The model.
    model_width: int = 144  # The units in each hidden layer of the net for the next state,
    model_depth: int = 3  # and its hidden layers.
    width: int = 128  # The units in each of the two hidden layers of the other nets.
    model_updates: float = 1.5  # For each new step,
    model_batch: int = 128  # on this many transitions,
    fresh_share: float = 0.125  # of which this share is new,
    surprising_share: float = 0.0625  # and this share drawn by the error in its reward and end.
    model_rate: float = 6e-3  # Adam's, which falls to nothing in the second half of a round.
    model_decay: float = 0.3  # Of its weights. The data is scarce, and this much generalises best.
    input_penalty: float = 0.2  # The group lasso by which the reward's net drops inputs.
    linear_misfit: float = 0.05  # An entry has a linear path if that leaves at most this share.
    clock_share: float = 0.5  # The step is an input once it explains this share of the misfit,
    clock_rounds: int = 3  # in this many rounds in a row.

    # The value and the actor.
    policy_updates: float = 0.5  # For each new step,
    starts: int = 64  # on rollouts from this many stored states,
    rollout: int = 8  # of this many predicted steps.
    trace: float = 0.95  # λ of their returns.
    foresight: float = 0.2  # 1/(1 − γ) is this share of the horizon,
    least_discount: float = 0.95  # with γ from this
    most_discount: float = 0.99  # to this.
    value_share: float = 1.0  # Values are squashed beyond this share of the rewards in sight.
    value_rate: float = 2e-3
    actor_rate: float = 1e-3
    value_averaging: float = 0.1  # The share by which the slow copy follows at each update.
    actor_averaging: float = 0.03
    entropy: float = 0.1  # Its worth for each entry of an action, in typical rewards.
    saturation: float = 1e-3  # The cost of the squared input to the actor's tanh.
    steepest: float = 3.0  # The actor's gradient is cut to this multiple of its usual norm,
    steepest_rollout: float = 2.0  # and that of each rollout to this multiple of the median.
    noise: float = 1.0  # On each predicted state, in units of the model's error on new data.
    scored_actions: int = 256  # Finite actions: about this many are scored at each step.

    # The unknown, as the log of a step's leverage in the model's last layer.
    usual_leverage: float = 2.0  # Below this multiple of the data's mean, it is known.
    optimism: float = 0.05  # Its worth in typical rewards,
    sparse_optimism: float = 2.0  # and while no reward depends on the state.
    pessimism: float = 1.0  # Its cost, for each unit of the model's relative error on new data.
    logged_pessimism: float = 3.0  # Its cost to a plan from logs.

    # Rounds.
    random_steps: int = 200  # Played before the first,
    switch_chance: float = 0.3  # with this chance to draw a new action.
    fewest_steps: int = 50  # In a round,
    most_steps: int = 10_000  # and the most that count for its updates.
    epsilon: float = 0.05  # The chance of a random finite action.
    capacity: int = 50_000  # The transitions kept; beyond that, a sample that favours late ones.
    tolerance: float = 1.0  # A policy is deployed unless it is this many standard errors worse.
    patience: int = 3  # After this many are not, the deployed one plays an episode.
