"""`neural` with a user's controller: it explores near that, and deploys only what beats it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlbc.experience.floor import FloorGate, Takeover
from torchlbc.experience.gate import Evaluation, Score
from torchlbc.experience.rollout import Episode, NominalPolicy, Policy
from torchlbc.learners.neural.exploration import Exploration
from torchlbc.learners.neural.learner import Neural
from torchlbc.learners.neural.residual import TrustRegion
from torchlbc.learners.neural.training import Trainer
from torchlbc.policies.base import ControllerAlone, DeployedPolicy
from torchlbc.spaces.actions import Entries, State


class NeuralFromController(Neural):
    """Residual policy learning in a `trust` region. The controller is its `gate`'s floor."""

    gate: FloorGate

    def setup(self) -> None:
        super().setup()
        self.gate = FloorGate(self.recipe.seed, self.constants.floor_share)
        self.trust = TrustRegion(self.features.actions, self.constants)

    def explorer(self, seed: int, episodes: int) -> Policy:
        explorer = NearController(self.trainer, self.trust, torch.Generator().manual_seed(seed))
        return Takeover(explorer, self.gate.max_violations)

    def evaluator(self, seed: int) -> Evaluation:
        if not self.gate.in_trial:
            return Evaluation(NominalPolicy(), self.gate.trial, seed)
        evaluation = super().evaluator(seed)
        evaluation.policy = Takeover(evaluation.policy, self.gate.max_violations)
        return evaluation

    def deployed(self, episodes: int) -> DeployedPolicy:
        return super().deployed(episodes) if self.deployed_at else ControllerAlone()

    def commit_steps(self, episode: Episode, explorer: Policy) -> None:
        trained_steps = self.trainer.trained_steps
        super().commit_steps(episode, explorer)
        if isinstance(explorer, Takeover) and self.trainer.trained_steps > trained_steps:
            explorer.violations = 0  # The networks have learned from those, and may try again.

    def unknown_steps(self, episode: Episode) -> int:
        if not self.deployed_at:  # The controller's action is no guess.
            return 0
        # A correction leads to new states, which its trial has tested.
        return self._steps_unknown_to(self.trainer.features, self.trainer.trained_steps, episode)

    @property
    def _next_round(self) -> float:
        if self.trainer.trained_steps:
            return super()._next_round
        # The controller's own steps show nothing of what other actions do.
        return self.trust.opened_at + super()._next_round if self.trust.opened_at else math.inf

    def _store(self, episode: Episode, explorer: Policy | None) -> None:
        super()._store(episode, explorer)
        if not self.trust.opened_at:
            self.trust.open(episode, self.replay.total_steps)

    def _judge(self, episode: Episode, player: Policy) -> None:
        """Also widen or narrow the trust region by how the episode went."""
        super()._judge(episode, player)
        if self.gate.has_paid:
            self.trust.widen(episode)
        elif self.gate.is_unsafe(Score.of(episode, None, 1.0)):
            self.trust.narrow()

    def _train(self, offline: bool) -> None:
        if self.features.nominal_width:
            self.trainer.features.residual.radius = self.trust.radius.clone()
        super()._train(offline)

    def _offer_to_gate(self) -> None:
        if self._is_gated:  # Until trials begin, the controller stays deployed.
            super()._offer_to_gate()

    def _deploy_from_logs(self, episodes: Sequence[Episode]) -> None:
        self._offer_to_gate()  # Only a trial can replace the controller.


class NearController(Exploration):
    """Explores inside the trust region."""

    def __init__(self, trainer: Trainer, trust: TrustRegion, generator: torch.Generator) -> None:
        super().__init__(trainer, generator)
        self.trust = trust

    def _random(self, state: State, step: int) -> Tensor:
        assert state.nominal is not None
        action = super()._random(state, step)
        if not self.actions.listable:
            action = self._near(action, state.nominal)
        return self._with_few_departures(action, state.nominal)

    def _noisy(self, policy: DeployedPolicy, state: State, step: int) -> Tensor:
        assert state.nominal is not None
        return self._with_few_departures(super()._noisy(policy, state, step), state.nominal)

    def _near(self, action: Tensor, nominal: Tensor) -> Tensor:
        """Shrink a random action's amounts to a uniform correction of the controller's."""
        actions = self.actions
        radius = self.trust.radius
        if isinstance(actions, Entries):
            radius = torch.zeros_like(action).index_copy(0, actions.amounts, radius)
        corrected = nominal + radius * (action - (actions.low + actions.high) / 2)
        if isinstance(actions, Entries):
            corrected[actions.choices] = action[actions.choices]
        return actions.executed(corrected.clamp(actions.low, actions.high))

    def _with_few_departures(self, action: Tensor, nominal: Tensor) -> Tensor:
        """Keep the controller's discrete choices, except as often as the trust region allows."""
        actions = self.actions
        if self._happens(self.trust.departure):
            return action
        if isinstance(actions, Entries):
            return action.index_copy(0, actions.choices, nominal[actions.choices])
        return nominal if actions.listable else action
