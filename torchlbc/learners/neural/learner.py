"""The schedule of `neural`: play episodes, deploy the networks if they did well, and train them."""

import copy
import functools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchlbc.experience.gate import Evaluation, Gate
from torchlbc.experience.rollout import Episode, Policy
from torchlbc.experience.scales import far_outside, symlog
from torchlbc.learners.base import Diagnostics, Learner
from torchlbc.learners.neural.config import NeuralConstants
from torchlbc.learners.neural.exploration import Exploration
from torchlbc.learners.neural.features import Learned
from torchlbc.learners.neural.model_training import relative_error
from torchlbc.learners.neural.policy import OraclePolicy, greedy_policy
from torchlbc.learners.neural.replay import STEPS_PER_COMMIT, Replay
from torchlbc.learners.neural.training import Trainer
from torchlbc.policies.base import DeployedPolicy, StateByState
from torchlbc.support.machine import require_memory

# A step counts as unknown if its elliptical bonus, the log of its relative leverage, exceeds this.
_UNKNOWN_BONUS = 2.0
_RANDOM_EPISODES = 5  # Random play lasts at most this many horizons.
# A round passes over the whole buffer, so it waits until the data has grown by this share.
_MIN_GROWTH = 0.02
# At a horizon above this, episodes are long, and are learned from while they last.
_LONG_HORIZON = 1000
# An evaluation may last a whole long horizon, so none begins before this many have been played.
_HORIZONS_BEFORE_GATE = 12


class Neural(Learner):
    """Model-based RL in rounds. The package's docstring describes the method.

    The `trainer` has a copy of the agent's features, which it trains and which plays the episodes.
    From time to time that copy is frozen as the `candidate`, and the `gate` decides whether the
    candidate's weights are loaded into the deployed features.
    """

    name = "neural"
    Constants = NeuralConstants
    plain = ("deployed_at", "candidate_at")
    constants: NeuralConstants
    features: Learned
    gate: Gate

    def reads(self) -> set[str]:
        return {"agent.kind", "agent.discount", "agent.share_layers", "oracle.argmax.module"}

    def setup(self) -> None:
        features, constants, recipe = self.features, self.constants, self.recipe
        features.build(recipe, constants)
        capacity = constants.capacity
        width = features.state_dim
        shared = {}
        if frames := features.frames:
            capacity = min(capacity, constants.picture_capacity)
            width += frames.width
            # A pretrained model is large and never changes, so the trainer's copy shares it.
            shared[id(frames.embedding)] = frames.embedding
        require_memory(12 * capacity * width, f"A replay of {capacity}", "Lower learner.capacity.")
        in_training = copy.deepcopy(features, dict(shared))
        self.trainer = Trainer(in_training, constants, recipe.agent.discount)
        self.candidate = copy.deepcopy(features, dict(shared))
        self.replay = Replay(features.actions, capacity, recipe.limit is not None)
        self.gate = Gate(recipe.seed, constants.evaluation_share)
        oracle = recipe.argmax.module
        self.argmax = None if oracle is None else oracle.attach(features)
        #: How many steps the deployed networks have learned from.
        self.deployed_at = 0
        #: How many steps the candidate has learned from.
        self.candidate_at = 0

    @property
    def rank(self) -> int:
        return self.trainer.features.model.rank

    @property
    def span_bound(self) -> int:
        return self.constants.model_width

    def explorer(self, seed: int, episodes: int) -> Policy:
        return Exploration(self.trainer, torch.Generator().manual_seed(seed))

    def evaluation_seeds(self) -> Sequence[int]:
        return self.gate.pending if self._is_gated else ()

    def evaluator(self, seed: int) -> Evaluation:
        features = self.candidate if self.gate.in_trial else self.features
        policy = greedy_policy(features).for_episode(features.actions)
        return Evaluation(policy, self.gate.trial, seed)

    def deployed(self, episodes: int) -> DeployedPolicy:
        if self.argmax is None:
            policy = greedy_policy(self.features)
        else:
            new_policy = functools.partial(OraclePolicy, self.features, self.argmax)
            policy = StateByState(new_policy, "an argmax oracle of your own")
        return policy.declare(step=self.features.needs_step and not self.features.clone.is_fitted)

    def weights(self, episodes: int) -> Tensor:
        return self.features.q_weights().T.repeat(self.recipe.horizon, 1)

    def may_train_after(self, episode: Episode) -> bool:
        new_steps = len(episode.rewards) - episode.committed
        return self.replay.total_steps + new_steps >= self._next_round

    @property
    def steps_per_commit(self) -> int | None:
        return STEPS_PER_COMMIT if self.recipe.horizon > _LONG_HORIZON else None

    def commit_steps(self, episode: Episode, explorer: Policy) -> None:
        self._store(episode, explorer)
        self._train_if_due()

    def commit(self, episode: Episode, explorer: Policy | None) -> Diagnostics:
        self._store(episode, explorer)
        if explorer is None:  # The episode is from a log, and `commit_batch` trains on it.
            return Diagnostics()
        diagnostics = self._diagnostics(episode)
        self._judge(episode, explorer)
        self._train_if_due()
        return diagnostics

    def commit_batch(self, episodes: Sequence[Episode]) -> Iterator[Diagnostics]:
        with self.replay.appending_log():
            diagnostics = list(super().commit_batch(episodes))
        self._train(offline=True)
        self._deploy_from_logs(episodes)
        return iter(diagnostics)

    def _deploy_from_logs(self, episodes: Sequence[Episode]) -> None:
        whole = [episode for episode in episodes if episode.is_whole(self.recipe.horizon)]
        if self.gate.yields_to(whole, self.recipe.agent.discount):
            self._deploy(self.trainer.features, self.trainer.trained_steps)
            features = self.features
            data = self.replay.batch(features)
            with torch.enable_grad():
                features.clone.fit(data.states, data.actions, data.episodes, features.actions)

    @property
    def _next_round(self) -> float:
        """The count of steps at which the networks are next trained."""
        constants = self.constants
        if trained_steps := self.trainer.trained_steps:
            return trained_steps + max(constants.min_round_steps, _MIN_GROWTH * trained_steps)
        random_steps = min(constants.random_steps, _RANDOM_EPISODES * self.recipe.horizon)
        return max(random_steps, constants.min_round_steps)

    @property
    def _is_gated(self) -> bool:
        """Whether the gate decides what is deployed, as it does unless episodes are long."""
        horizon = self.recipe.horizon
        has_played_enough = self.replay.total_steps >= _HORIZONS_BEFORE_GATE * horizon
        return horizon <= _LONG_HORIZON or has_played_enough

    def _store(self, episode: Episode, explorer: Policy | None) -> None:
        generator = self.replay.generator(self.recipe.seed, 0)
        self.replay.add(episode, self.features, isinstance(explorer, Evaluation), generator)

    def _judge(self, episode: Episode, player: Policy) -> None:
        """Show a played episode to the gate, and deploy the candidate if that wins its trial."""
        if self.gate.observe(episode, player, self.recipe.agent.discount):
            self._deploy(self.candidate, self.candidate_at)

    def _train_if_due(self) -> None:
        if self.replay.total_steps >= self._next_round:
            self._train(offline=False)
            self._offer_to_gate()

    def _train(self, offline: bool) -> None:
        with torch.inference_mode(False), torch.enable_grad():
            self.trainer.run_round(self.replay, offline, self.replay.generator(self.recipe.seed, 1))

    def _offer_to_gate(self) -> None:
        """Deploy the newly trained networks, or freeze them for a trial, if the gate says so."""
        trainer = self.trainer
        answer = self.gate.offer() if self._is_gated else "deploy"
        if answer == "deploy":
            self._deploy(trainer.features, trainer.trained_steps)
        elif answer == "try":
            self.candidate.load_state_dict(trainer.features.state_dict())
            self.candidate_at = trainer.trained_steps

    def _deploy(self, features: Learned, trained_steps: int) -> None:
        self.features.load_state_dict(features.state_dict())
        self.deployed_at = trained_steps

    def _diagnostics(self, episode: Episode) -> Diagnostics:
        """Report how well the networks in training knew the episode that was just stored."""
        if not self.trainer.trained_steps:
            return Diagnostics(out_of_span=True)
        features = self.trainer.features
        norm = math.log10(float(features.q_weights().norm()))
        new_steps = len(episode.rewards) - episode.committed
        return Diagnostics(
            out_of_span=bool(_uncertainty(features, episode).max() > _UNKNOWN_BONUS),
            model_error=relative_error(features, self.replay, new_steps),
            log10_norms=lambda step: (norm, None),
        )

    def unknown_steps(self, episode: Episode) -> int:
        if not self.deployed_at:
            return len(episode.rewards)
        return self._steps_unknown_to(self.features, self.deployed_at, episode)

    def _steps_unknown_to(self, features: Learned, steps: int, episode: Episode) -> int:
        """Count an episode's steps that lie outside the first `steps`, which `features` learned."""
        # The leverage misses an entry that the normalisation ignores or clips.
        readings = features.readings(features.codes_in(episode))
        training_range = functools.partial(self._training_range, features, steps)
        low, high = self.cached("range", self.replay.total_steps, training_range)
        uncertain = _uncertainty(features, episode) > _UNKNOWN_BONUS
        return int((far_outside(readings, low, high) | uncertain).sum())

    def _training_range(self, features: Learned, steps: int) -> tuple[Tensor, Tensor]:
        """Return each entry's range (k,) in the first `steps`, from which some features learned.

        If the replay buffer has dropped all of those, its oldest transition is used.
        """
        count = max(1, int((self.replay.numbers <= steps).sum()))
        codes = (self.replay.codes[:count], self.replay.reached_codes[:count])
        return torch.cat([features.readings(each) for each in codes]).aminmax(dim=0)


@torch.no_grad()
def _uncertainty(features: Learned, episode: Episode) -> Tensor:
    """Return the elliptical bonus (n,) of each of an episode's steps."""
    model = features.model
    codes = features.codes_in(episode)
    states = features.states(codes)
    actions = features.normalised_actions(torch.stack(episode.actions), codes)
    steps = torch.arange(len(states), device=states.device)
    return model.uncertainty(model.step(states, symlog(states), actions, steps).hidden)
