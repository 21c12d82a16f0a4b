"""How the training episodes of `neural` explore."""

import math

import torch
from torch import Tensor

from torchlbc.experience.rollout import Episode, Policy, RandomPolicy
from torchlbc.learners.neural.policy import ActorPolicy, LookaheadPolicy
from torchlbc.learners.neural.residual import TrustRegion, with_nominal_choices
from torchlbc.learners.neural.shield import safest
from torchlbc.learners.neural.training import Trainer
from torchlbc.policies.base import DeployedPolicy
from torchlbc.spaces.actions import Entries, State


class Exploration(Policy):
    """Acts by the networks in training, or at random until they have been trained.

    It samples from the actor with AR(1) noise, or is ε-greedy on Q with any elliptical bonus.
    Independent noise would cancel out over the steps. For the same reason, random play holds each
    action for a few steps. With a controller all of that stays inside the `trust` region, and with
    a limit a shield replaces the actions that the model expects to break it. With both, the
    controller takes over near the limit, where the model has the least data.
    """

    memory: dict

    def __init__(
        self, trainer: Trainer, trust: TrustRegion | None, generator: torch.Generator
    ) -> None:
        self.trainer = trainer
        self.trust = trust
        self.actions = trainer.features.actions
        self.generator = generator
        self.correlation = trainer.constants.noise_correlation
        self.random = RandomPolicy(self.actions, generator, switch=1 - self.correlation)
        self.noise = self._normal()
        self.memory = {}
        self.previous: State | None = None
        self.margin: float | None = None
        #: The `trained_steps` of networks that have led further beyond the limit than the
        #: controller ever has. It takes over from them until they have learned from that.
        self.discredited: int | None = None

    def observe(self, episode: Episode) -> None:
        self.margin = episode.margins[-1] if episode.margins else None
        highest = None if self.trust is None else self.trust.highest_margin
        if self.margin is not None and highest is not None and self.margin > max(highest, 0):
            self.discredited = self.trainer.trained_steps

    def choose(self, state: State, step: int) -> Tensor:
        trainer = self.trainer
        previous, self.previous = self.previous or state, state
        if state.nominal is not None and self._needs_takeover():
            return state.nominal
        if not trainer.trained_steps:
            return self._near_nominal(self._random(state, step), state)
        # A round may end during this episode, if it is long or runs beside others.
        policy = trainer.cached("explorer", trainer.trained_steps, self._new_policy)
        memory = dict(self.memory)
        action = self._near_nominal(self._noisy(policy, state, step), state)
        if trainer.features.model.margins is None:
            return action

        def greedy() -> Tensor:
            if isinstance(policy, ActorPolicy):
                policy.noise = None
            return self.actions.executed(policy.act(self.actions, [state], [step], [memory])[0])

        options = [action, greedy()] + ([] if state.nominal is None else [state.nominal])
        return safest(trainer.features, trainer.constants, options, previous, state, step)

    def _needs_takeover(self) -> bool:
        """Return whether the controller must act, because the networks are discredited, or because
        the margin is within the backoff and past any of the controller's own."""
        if self.discredited == self.trainer.trained_steps:
            return True
        margins = self.trainer.features.model.margins
        highest = None if self.trust is None else self.trust.highest_margin
        if margins is None or highest is None or self.margin is None or self.margin <= highest:
            return False
        return not self.trainer.trained_steps or margins.is_within_backoff(self.margin)

    def _random(self, state: State, step: int) -> Tensor:
        """Return a random action. With a controller, that is a uniform correction to its own."""
        actions = self.actions
        action = self.random.choose(state, step)
        if self.trust is None or state.nominal is None or actions.listable:
            return action
        radius = self.trust.radius
        if isinstance(actions, Entries):
            radius = torch.zeros_like(action).index_copy(0, actions.amounts, radius)
        corrected = state.nominal + radius * (action - (actions.low + actions.high) / 2)
        if isinstance(actions, Entries):
            corrected[actions.choices] = action[actions.choices]
        return actions.executed(corrected.clamp(actions.low, actions.high))

    def _noisy(self, policy: DeployedPolicy, state: State, step: int) -> Tensor:
        if isinstance(policy, ActorPolicy):
            innovation = math.sqrt(1 - self.correlation**2) * self._normal()
            self.noise = self.correlation * self.noise + innovation
            policy.noise = self.noise.to(state.code.device)
        action = policy.act(self.actions, [state], [step], [self.memory])[0]
        if self.actions.listable and self._happens(self.trainer.constants.epsilon):
            return self.actions.sample_allowed(state.allowed, self.generator)
        return self.actions.executed(action)

    def _near_nominal(self, action: Tensor, state: State) -> Tensor:
        """Keep the controller's discrete choices, except as often as the trust region allows."""
        if self.trust is None or state.nominal is None or self._happens(self.trust.departure):
            return action
        return with_nominal_choices(self.actions, action, state.nominal)

    def _new_policy(self) -> DeployedPolicy:
        if self.actions.listable:
            return LookaheadPolicy(self.trainer.features, exploring=True)
        return ActorPolicy(self.trainer.features)

    def _happens(self, probability: float) -> bool:
        return bool(torch.rand((), generator=self.generator) < probability)

    def _normal(self) -> Tensor:
        entries = 0 if self.actions.listable else self.actions.width
        return torch.randn(1, entries, generator=self.generator, dtype=torch.float32)
