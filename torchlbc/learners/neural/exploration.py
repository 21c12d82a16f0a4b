"""How the training episodes of `neural` explore."""

import math

import torch
from torch import Tensor

from torchlbc.experience.rollout import Policy, RandomPolicy
from torchlbc.learners.neural.policy import ActorPolicy, LookaheadPolicy
from torchlbc.learners.neural.shield import safest
from torchlbc.learners.neural.training import Trainer
from torchlbc.policies.base import DeployedPolicy
from torchlbc.spaces.actions import State


class Exploration(Policy):
    """Acts by the networks in training, or at random until they have been trained.

    It samples from the actor with AR(1) noise, or is ε-greedy on Q with any elliptical bonus.
    Independent noise would cancel out over the steps. For the same reason, random play holds each
    action for a few steps. With a limit, a shield replaces the actions that the model expects to
    break it.
    """

    memory: dict

    def __init__(self, trainer: Trainer, generator: torch.Generator) -> None:
        self.trainer = trainer
        self.actions = trainer.features.actions
        self.generator = generator
        self.correlation = trainer.constants.noise_correlation
        self.random = RandomPolicy(self.actions, generator, switch=1 - self.correlation)
        self.noise = self._normal()
        self.memory = {}
        self.previous: State | None = None

    def choose(self, state: State, step: int) -> Tensor:
        trainer = self.trainer
        previous = self.previous or state
        self.previous = state
        if not trainer.trained_steps:
            return self._random(state, step)
        # A round may end during this episode, if it is long or runs beside others.
        policy = trainer.cached("explorer", trainer.trained_steps, self._new_policy)
        memory = dict(self.memory)
        action = self._noisy(policy, state, step)
        if trainer.features.model.margins is None:
            return action
        if isinstance(policy, ActorPolicy):
            policy.noise = None
        greedy = self.actions.executed(policy.act(self.actions, [state], [step], [memory])[0])
        options = [action, greedy] if state.nominal is None else [action, greedy, state.nominal]
        return safest(trainer.features, trainer.constants, options, previous, state, step)

    def _random(self, state: State, step: int) -> Tensor:
        return self.random.choose(state, step)

    def _noisy(self, policy: DeployedPolicy, state: State, step: int) -> Tensor:
        if isinstance(policy, ActorPolicy):
            innovation = math.sqrt(1 - self.correlation**2) * self._normal()
            self.noise = self.correlation * self.noise + innovation
            policy.noise = self.noise.to(state.code.device)
        action = policy.act(self.actions, [state], [step], [self.memory])[0]
        if self.actions.listable and self._happens(self.trainer.constants.epsilon):
            return self.actions.sample_allowed(state.allowed, self.generator)
        return self.actions.executed(action)

    def _new_policy(self) -> DeployedPolicy:
        if self.actions.listable:
            return LookaheadPolicy(self.trainer.features, exploring=True)
        return ActorPolicy(self.trainer.features)

    def _happens(self, probability: float) -> bool:
        return bool(torch.rand((), generator=self.generator) < probability)

    def _normal(self) -> Tensor:
        entries = 0 if self.actions.listable else self.actions.width
        return torch.randn(1, entries, generator=self.generator, dtype=torch.float32)
