"""The world model and the target networks, which together are a feature map for a linear Q."""

from collections.abc import Sequence
from functools import partial

import torch
from gymnasium import spaces
from torch import Tensor, nn

from torchlbc.errors import InputError
from torchlbc.experience.rollout import Episode
from torchlbc.experience.scales import symexp, symlog
from torchlbc.features.base import FLOAT32_EPS, DenseFeatures, Scorer
from torchlbc.features.calling import call_module, checked_output, device_of
from torchlbc.learners.neural.actor import sample_normalised
from torchlbc.learners.neural.clock import Clock
from torchlbc.learners.neural.cloning import Clone
from torchlbc.learners.neural.config import NeuralConstants
from torchlbc.learners.neural.frames import Frames
from torchlbc.learners.neural.model import WorldModel
from torchlbc.learners.neural.residual import Residual, amounts_of
from torchlbc.settings import Recipe
from torchlbc.spaces.codec import ObservationCodec
from torchlbc.spaces.pictures import has_pictures
from torchlbc.spaces.structure import entry_bounds
from torchlbc.support.nets import Layers, Net, mlp

#: Up to this many finite actions are each scored in every state. Among more, an actor chooses.
MAX_LISTED_ACTIONS = 256
#: The most values of one choice, each of which is an input of its own to the model.
MAX_ACTIONS = 2048
# The most inputs that the model takes from an observation, and from an action. Its linear part
# takes memory by the square of their number, and time by the cube.
_MAX_INPUTS = 4096


class Learned(DenseFeatures):
    """Holds the world `model`, and the target networks of the `critic` and of any `actor`.

    The critic is Q(s, a) if there is an actor, and else V(s). The model predicts the next state s′,
    the continuation probability c, the elliptical bonus u and the reward r. With ψ the critic's
    last hidden layer at s′, and g the factor that undoes its symlog, the features are
    φ(s, a) = (c·g·ψ, c·g, c, u, r). So the one-step backup r + γ·c·V(s′) is φ times `q_weights`.

    It reads only the `state_space` part of an observation. A user's `net` is trained in place of
    the critic's first layers, and `embedding` is a pretrained model for any pictures. If the data
    is a controller's logs, its `clone` acts in place of the networks.
    """

    plain = ("discount", "bonus_weight", "has_clock", "needs_step")
    net: nn.Module | None
    dim = 0  # It has no features until it is built.
    precision = FLOAT32_EPS
    discount = 0.0
    #: The weight of the elliptical bonus, in normalised rewards. Below 0 it is a penalty.
    bonus_weight = 0.0
    #: Whether the observation tells the time step, as the hour does in a day from midnight.
    has_clock = False
    #: Whether the policy is given the time step. If not, it acts as if the whole horizon were left.
    needs_step = False
    #: The time step that `pair` assumes.
    step = 0
    #: How many entries of a controller's action follow the observation's in a code and a state.
    nominal_width = 0

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        state_space: spaces.Space,
        net: nn.Module | None = None,
        embedding: nn.Module | None = None,
    ) -> None:
        super().__init__(observation_space, action_space)
        self.codec = ObservationCodec(state_space)
        self.state_dim = len(entry_bounds(state_space)[0])
        self.frames = Frames(self.codec, embedding) if has_pictures(state_space) else None
        self.actions.require_bounds()
        if not isinstance(net, nn.Module | None):
            raise InputError(
                f"features is {net!r}, but learner=neural takes a torch module (an instance) that "
                "maps a batch of standardised observations (n, k) to (n, p)."
            )
        self.__dict__["net"] = net  # It is no submodule here, since it becomes one of the critic.

    def build(self, recipe: Recipe, constants: NeuralConstants) -> None:
        """Create the networks."""
        generator = torch.Generator().manual_seed(recipe.seed)
        if self.frames:
            self.state_dim = self.frames.build(constants)
        has_amounts = self.actions.width > self.actions.mask_size
        if recipe.controller is not None and has_amounts:
            self.residual = Residual(self.actions)
            self.nominal_width = self.residual.width
            self.state_dim += self.nominal_width
        self._require_few_inputs()
        state_dim = self.state_dim
        self.model = WorldModel(state_dim, self.actions.width, recipe, constants, generator)
        self.needs_step = self.model.time_dependent
        self.clone = Clone()
        hidden = [constants.width] * 2
        action_dim = 0 if self.actions.listable else self.actions.width
        self.critic = mlp([state_dim + 1 + action_dim, *hidden, 1], generator, normalised=True)
        if (net := self.net) is not None:
            read = state_dim - self.nominal_width
            probe = torch.zeros(2, read, dtype=torch.float32, device=device_of(net))
            encoded = checked_output(call_module(net.eval(), probe), 2, None, lambda _: "zeros")
            widths = [encoded.shape[1] + self.nominal_width + 1 + action_dim]
            if action_dim:  # Without a joint layer, the best action would be the same everywhere.
                widths.append(constants.width)
            trunk = nn.Sequential(_OnStates(net, read), Layers(widths, generator, True))
            self.critic = Net(trunk, widths[-1], 1)
        if action_dim:
            self.actor = mlp([state_dim + 1, *hidden, 2 * action_dim], generator, normalised=True)
        self.value_scale = constants.value_scale
        self.dim = len(self.critic.weight) + 4  # These are ψ and the four other entries of φ.

    def _require_few_inputs(self) -> None:
        if self.state_dim > _MAX_INPUTS:
            raise InputError(
                f"learner=neural takes observations of at most {_MAX_INPUTS:,} entries beside any "
                f"pictures, and these have {self.state_dim:,}. Embed them in a wrapper of the "
                "environment, or use features=encoder."
            )
        if self.actions.width > _MAX_INPUTS:
            raise InputError(
                f"learner=neural takes actions of at most {_MAX_INPUTS:,} amounts and values of "
                f"choices together, and these have {self.actions.width:,}. Use fewer entries."
            )

    def codes_of(self, flattened: Tensor) -> Tensor:
        return self.frames.codes_of(flattened) if self.frames else flattened

    def codes_in(self, episode: Episode) -> Tensor:
        """Return the codes (n, ·) of the states in which an episode acted, for the model."""
        codes = self.in_sequence(episode.codes())
        return self.with_nominal(codes, episode.nominals()) if self.nominal_width else codes

    def with_nominal(self, codes: Tensor, nominal: Tensor) -> Tensor:
        """Append the continuous entries of a controller's actions to some codes (n, ·)."""
        return torch.cat([codes, amounts_of(self.actions, nominal).to(codes)], dim=1)

    def split(self, codes: Tensor) -> Sequence[Tensor]:
        """Undo `with_nominal`. The second part (n, M) has no columns without a controller."""
        return codes.tensor_split([codes.shape[1] - self.nominal_width], dim=1)

    def in_sequence(self, codes: Tensor) -> Tensor:
        """Given the codes (n, ·) of successive observations, add each picture's previous frame."""
        return self.frames.in_sequence(codes) if self.frames else codes

    def readings(self, codes: Tensor) -> Tensor:
        """Return the states (n, k) before normalisation. Pictures give their slow features."""
        if not self.frames:
            return codes
        observed, nominal = self.split(codes)
        return torch.cat([self.frames(observed), nominal.double()], dim=1)

    def states(self, codes: Tensor) -> Tensor:
        """Return the normalised states (n, k) that the model works on."""
        return self.model.scale(self.readings(codes))

    def coordinates(self, actions: Tensor, codes: Tensor | None = None) -> Tensor:
        """Return actions (n, m) from −1 to 1, or as corrections to the nominal ones in `codes`."""
        coordinates = self.actions.coordinates(actions)
        if codes is None or not self.nominal_width:
            return coordinates
        return self.residual.corrections(coordinates, self.split(codes)[1])

    def normalised_actions(self, actions: Tensor, codes: Tensor | None = None) -> Tensor:
        """Return actions (n, m) as the model takes them. Corrections need the states' `codes`."""
        return self.model.action_scale(self.coordinates(actions, codes))

    def pair(self, codes: Tensor, actions: Tensor) -> Tensor:
        if self.nominal_width:  # An observation alone does not tell the controller's action.
            codes = self.with_nominal(codes, actions)
        steps = codes.new_full((len(codes),), self.step, dtype=torch.long)
        return self.pair_at(codes, actions, steps)

    def pair_at(self, codes: Tensor, actions: Tensor, steps: Tensor) -> Tensor:
        """Return φ (n, d) at these time steps (n,)."""
        model = self.model
        states = self.states(codes)
        normalised = self.normalised_actions(actions, codes)
        with torch.set_grad_enabled(actions.requires_grad):
            prediction = model.step(states, symlog(states), normalised, steps)
            observed = symlog(prediction.states)
            rewards, continuation = self.outcome(prediction.inputs, observed, steps)
            next_steps = steps + 1 if self.needs_step else torch.zeros_like(steps)
            if self.clock.is_free:  # Under any other clock, V learns that the end is worth 0.
                continuation = continuation.where(next_steps != model.horizon, 0.0)
            rewards = rewards[:, None] * model.reward_scale.spread + model.reward_scale.centre
            hidden = self.critic.trunk(self.critic_inputs(self.clock.inputs(observed, next_steps)))
            # The critic's output is the value's symlog. This factor, g, makes the value linear.
            output = self.critic.head(hidden)
            stretch = (symexp(output) / output).where(output.abs() > 1e-6, 1.0)
            future = torch.cat([hidden * stretch, stretch, torch.ones_like(stretch)], dim=1)
            bonus = model.uncertainty(prediction.hidden)[:, None]
            return torch.cat([(future * continuation[:, None]).double(), bonus, rewards], dim=1)

    def scorer(self, codes: Tensor, actions: Tensor | slice, keep: bool) -> Scorer:
        """Return a scorer that caches no features, since training changes them."""
        if isinstance(actions, slice):
            actions = torch.arange(actions.start, actions.stop, device=codes.device)
        return self.batch_scorer(codes, actions.expand(len(codes), -1))

    def q_weights(self, exploring: bool = False) -> Tensor:
        """Return the weights (d, 1) of Q = r + bonus_weight·u + γ·c·V(s′), in the task's units.

        Only an `exploring` policy gets a positive bonus, but every policy gets a penalty.
        """
        spread = float(self.model.reward_scale.spread)
        centre = float(self.model.reward_scale.centre)
        head = torch.cat([self.critic.weight[:, 0], self.critic.bias]).detach().double()
        # Without termination, the critic leaves out the value of the median reward.
        steps = self.model.horizon if self.discount == 1 else 1 / (1 - self.discount)
        median = centre + self.model.median_reward * spread
        level = 0.0 if self.model.terminates else median * steps
        future = torch.cat([head * self.value_unit * spread, head.new_tensor([level])])
        bonus = spread * (self.bonus_weight if exploring else min(self.bonus_weight, 0.0))
        return torch.cat([self.discount * future, head.new_tensor([bonus, 1.0])])[:, None]

    @property
    def clock(self) -> Clock:
        model = self.model
        return Clock(model.horizon, self.discount, model.time_dependent, self.has_clock)

    @property
    def effective_horizon(self) -> float:
        """The steps that a value looks ahead: 1/(1 − γ), or the whole episode if that is less."""
        return 1 / max(1 - self.discount, 1 / self.model.horizon)

    @property
    def reward_offset(self) -> float:
        """What the critic adds to each normalised reward.

        If episodes can end, it undoes their centring, which would reward or punish survival. If
        not, it centres them on their median, which keeps values small (Naik et al., 2024).
        """
        model = self.model
        scale = model.reward_scale
        return float(scale.centre / scale.spread) if model.terminates else -model.median_reward

    @property
    def value_unit(self) -> float:
        """The critic predicts symlog(value/unit), where the value is in normalised rewards."""
        for_surviving = abs(self.reward_offset) if self.model.terminates else 0.0
        typical_reward = 1 + for_surviving + max(self.bonus_weight, 0)
        return self.value_scale * self.effective_horizon * typical_reward

    def critic_inputs(self, inputs: Tensor) -> Tensor:
        """Append the target actor's action, if there is an actor, to some `Clock.inputs`."""
        if self.actions.listable:
            return inputs
        actions = self.sample(self.actor, inputs, None, self.actions.flags(None))
        return torch.cat([inputs, symlog(actions)], dim=1)

    def sample(self, actor: Net, inputs: Tensor, noise: Tensor | None, masks: Tensor) -> Tensor:
        """Sample an actor's normalised actions (n, m) for some `Clock.inputs`, with gradients."""
        return self.sample_from(actor(inputs), inputs, noise, masks)

    def sample_from(
        self, outputs: Tensor, inputs: Tensor, noise: Tensor | None, masks: Tensor
    ) -> Tensor:
        """Do the same as `sample`, given the actor's outputs for those inputs."""
        saturate = None
        if self.nominal_width:
            scale = self.model.scale
            entries = slice(self.state_dim - self.nominal_width, self.state_dim)
            nominal = scale.centre[entries] + scale.spread[entries] * symexp(inputs[:, entries])
            saturate = partial(self.residual.saturated, nominal=nominal.clamp(-1, 1))
        action_scale = self.model.action_scale
        return sample_normalised(self.actions, action_scale, outputs, noise, masks, saturate)

    def outcome(self, inputs: Tensor, next_observed: Tensor, steps: Tensor) -> Sequence[Tensor]:
        """Return predicted steps' rewards (n,) less any limit's penalty, and their continuation."""
        model = self.model
        transitions = model.transitions(inputs, next_observed, steps)
        rewards, continuation = model.outcome(transitions)
        if model.margins is not None:
            rewards = rewards - self.penalties(model.margin(transitions), continuation)
        return rewards, continuation

    def penalties(self, margins: Tensor, continuation: Tensor) -> Tensor:
        """Return what some normalised margins (n,) cost, in normalised rewards."""
        assert self.model.margins is not None
        return self.model.margins.penalties(margins, continuation, self.effective_horizon)

    def values(self, critic_inputs: Tensor) -> Tensor:
        """Return the target critic's values (n,), in normalised rewards."""
        return symexp(self.critic(critic_inputs)[:, 0]) * self.value_unit


class _OnStates(nn.Module):
    """Applies a user's network to the state alone, and appends the time step and any action."""

    def __init__(self, net: nn.Module, state_dim: int) -> None:
        super().__init__()
        self.net = net.float()
        self.state_dim = state_dim

    def forward(self, inputs: Tensor) -> Tensor:
        encoded = self.net(inputs[:, : self.state_dim])
        return torch.cat([encoded, inputs[:, self.state_dim :]], dim=1)
