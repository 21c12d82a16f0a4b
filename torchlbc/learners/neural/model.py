"""The world model, which predicts the next state, the reward and termination."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlbc.experience.scales import Scale, symexp, symlog
from torchlbc.learners.neural.actor import ActionScale
from torchlbc.learners.neural.config import NeuralConstants
from torchlbc.learners.neural.margins import Margins
from torchlbc.settings import Recipe
from torchlbc.support.nets import mlp
from torchlbc.support.stateful import Stateful, zeros

# Termination is rare, so its logit starts this far below 0.
_TERMINATION_BIAS = 3.0
# A deterministic step ends or does not, so the logit is multiplied by this. Otherwise a small
# probability of a large penalty would outweigh the rewards of safe states.
_TERMINATION_SHARPNESS = 2.0
# The frequency of the Fourier features, in radians for each unit of the normalised state.
_FREQUENCY = 3.0


class Prediction(NamedTuple):
    """The next states (n, k), and the dynamics network's inputs and last hidden layer."""

    states: Tensor
    inputs: Tensor
    hidden: Tensor


class WorldModel(Stateful):
    """A deterministic model: s′ = (s, a, ψ(s, a))·readout + drift.

    ψ is the last hidden layer of the `dynamics` network. That network's own head serves only to
    train ψ, and the `readout` and the `drift` are fitted by least squares. The `outcomes` network
    predicts the reward and termination from (s, a, s′), and the `margin_net` any limit's margin.

    States, actions and rewards are as `scale`, `action_scale` and `reward_scale` normalise them.
    If the task is `time_dependent`, the networks see the time step, and each step has a drift.
    """

    plain = ("horizon", "time_dependent", "terminates", "median_reward", "rank")
    readout: Tensor
    drift: Tensor
    #: The factors (k,) that scale a step's change in the state's symlog to a size of about 1.
    change_gains: Tensor
    #: The least and the greatest state (2, k) that it may predict.
    state_range: Tensor
    #: The least and the greatest symlog reward (2, 2), of continuing and of terminal steps.
    reward_range: Tensor
    #: Maps the last hidden layer to a vector whose squared norm is the leverage over its threshold.
    whitening: Tensor

    def __init__(
        self,
        state_dim: int,
        action_dim: int,
        recipe: Recipe,
        constants: NeuralConstants,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        #: The length of a whole episode: the agent's horizon, or the environment's own time limit.
        self.horizon = recipe.horizon
        self.time_dependent = not recipe.agent.share_layers
        #: Whether any stored episode has terminated, other than by its time limit.
        self.terminates = False
        #: The median of the normalised rewards.
        self.median_reward = 0.0
        #: The rank of the data in the dynamics' last hidden layer.
        self.rank = 0
        width = constants.model_width
        inputs = state_dim + 1 + action_dim
        self.dynamics = mlp([inputs, *[width] * constants.model_depth, state_dim], generator)
        # `transitions` lists these: the next state and its time, and the terms made from them.
        outcome_inputs = inputs + 1 + 5 * state_dim + action_dim
        self.outcomes = mlp([outcome_inputs, *[constants.width] * 2, 3], generator)
        self.margins = None if recipe.limit is None else Margins()
        if self.margins is not None:
            self.margin_net = mlp([outcome_inputs, *[constants.width] * 2, 1], generator)
        self.scale = Scale(state_dim, constants.min_spread)
        self.action_scale = ActionScale(action_dim)
        self.reward_scale = Scale(1, constants.min_spread)
        self.register_buffer("readout", zeros(state_dim + action_dim + width, state_dim).float())
        self.register_buffer("drift", zeros(1, state_dim).float())
        self.register_buffer("change_gains", zeros(state_dim).float())
        self.register_buffer("state_range", zeros(2, state_dim).float())
        self.register_buffer("reward_range", zeros(2, 2).float())
        self.register_buffer("whitening", zeros(width, width).float())

    def time_inputs(self, steps: Tensor) -> Tensor:
        """Return what its networks see (…, 1) of some time steps."""
        if self.time_dependent:
            return centred_time(steps, self.horizon)
        return torch.zeros_like(steps[..., None], dtype=torch.float32)

    def inputs(self, observed: Tensor, actions: Tensor, steps: Tensor) -> Tensor:
        """Return the dynamics network's inputs (n, ·), given the states' symlog as `observed`."""
        return torch.cat([observed, self.time_inputs(steps), symlog(actions)], dim=1)

    def step(self, states: Tensor, observed: Tensor, actions: Tensor, steps: Tensor) -> Prediction:
        """Predict where actions lead from some states, whose symlog is `observed`."""
        inputs = self.inputs(observed, actions, steps)
        hidden = self.dynamics.trunk(inputs)
        drift = self.drift
        if len(drift) > 1:
            drift = drift[steps.clamp(max=len(drift) - 1)]
        next_states = torch.addmm(drift, torch.cat([states, actions, hidden], dim=1), self.readout)
        next_states = next_states.clamp(self.state_range[0], self.state_range[1])
        return Prediction(next_states, inputs, hidden)

    def transitions(self, inputs: Tensor, next_observed: Tensor, steps: Tensor) -> Tensor:
        """Return the `outcomes` network's inputs (n, ·), given the dynamics network's.

        A small network is slow to learn the terms that rewards are usually made of, so it is given
        them: the change of the state, squares for quadratic costs, and Fourier features for sharp
        edges such as a tariff's.
        """
        state_dim = next_observed.shape[1]
        observed, actions = inputs[:, :state_dim], inputs[:, state_dim + 1 :]
        changes = symlog((next_observed - observed) * self.change_gains)
        phases = _FREQUENCY * next_observed
        terms = torch.cat([actions.square(), next_observed.square(), phases.sin(), phases.cos()], 1)
        next_times = self.time_inputs(steps + 1)
        return torch.cat([inputs, next_observed, next_times, changes, terms / 2], dim=1)

    def outcome_heads(self, transitions: Tensor) -> tuple[Tensor, Tensor]:
        """Return symlog rewards (n, 2) for continuing and terminating, and the latter's logit (n,).

        One reward head for both would blur at the boundary, where terminating would seem to spare
        the future costs without bringing its penalty.
        """
        outputs = self.outcomes(transitions)
        return outputs[:, :2], outputs[:, 2] - _TERMINATION_BIAS

    def outcome(self, transitions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the expected normalised reward (n,), and the continuation probability (n,)."""
        rewards, logits = self.outcome_heads(transitions)
        # The clamp is straight-through, so an actor at the edge of the range can be drawn back.
        rewards = symexp(rewards + (rewards.clamp(*self.reward_range) - rewards).detach())
        if not self.terminates:
            return rewards[:, 0], torch.ones_like(logits)
        continuation = torch.sigmoid(-_TERMINATION_SHARPNESS * logits)
        return rewards[:, 1].lerp(rewards[:, 0], continuation), continuation

    def margin(self, transitions: Tensor) -> Tensor:
        """Return the normalised margins (n,) of the user's limit."""
        return self.margin_net(transitions)[:, 0]

    def uncertainty(self, hidden: Tensor) -> Tensor:
        """Return the elliptical bonus (n,): the log of a step's leverage, or 0 if that is usual."""
        return (hidden @ self.whitening).square().sum(dim=1).clamp(min=1).log()


def centred_time(steps: Tensor, horizon: int) -> Tensor:
    """Map time steps (…) linearly to network inputs (…, 1) in [−2, 2]."""
    return (4 * steps[..., None] / horizon - 2).clamp(max=2).float()
