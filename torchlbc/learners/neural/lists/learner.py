"""The schedule on lists: the cross-entropy method for one noiseless start, and otherwise PPO."""

import functools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchlbc.experience.rollout import NOISE_STREAM, Episode, Policy, RandomPolicy, episode_seed
from torchlbc.experience.scales import far_outside
from torchlbc.learners.base import Diagnostics, Learner
from torchlbc.learners.neural.config import NeuralConstants
from torchlbc.learners.neural.lists.features import ListFeatures
from torchlbc.learners.neural.lists.one_start import OneStart, key_of
from torchlbc.learners.neural.lists.policy import ListExplorer, ListPolicy
from torchlbc.learners.neural.lists.training import ListTrainer
from torchlbc.policies.base import DeployedPolicy


class ListNeural(Learner):
    """Learns to choose from offered lists. The package's docstring describes the method."""

    name = "neural"
    Constants = NeuralConstants
    constants: NeuralConstants
    features: ListFeatures

    def reads(self) -> set[str]:
        return {"agent.kind", "agent.discount"}

    def setup(self) -> None:
        generator = torch.Generator().manual_seed(self.recipe.seed)
        self.features.build(self.constants.list_width, generator)
        self.trainer = ListTrainer(self.features, self.recipe.horizon, self.constants, generator)
        self.one_start = OneStart(len(self.features.net.linear), self.constants)

    @property
    def rank(self) -> int:
        """How many of an item's `span_bound` numbers have been seen to vary."""
        return int(self.features.item_scale.spread.count_nonzero())

    @property
    def span_bound(self) -> int:
        return len(self.features.item_scale.spread)

    @property
    def _uses_cem(self) -> bool:
        one_start = self.one_start
        return one_start.holds and not (one_start.other_starts or self.trainer.trained_steps)

    def explorer(self, seed: int, episodes: int) -> Policy:
        features = self.features
        generator = torch.Generator().manual_seed(seed)
        if self._uses_cem and self.rank:  # Until the items have varied, all scores are equal.
            weights = self.one_start.sample_weights(generator)
            return ListExplorer(features, lambda x: x.item_features() @ weights.float(), weights)
        if self.trainer.trained_steps or self.trainer.policy.linear.any():
            return ListExplorer(features, functools.partial(self.trainer.noisy_scores, generator))
        return RandomPolicy(features.actions, generator)

    def deployed(self, episodes: int) -> DeployedPolicy:
        keys = self.one_start.keys[:-1]
        revisits = self.one_start.holds and len(set(keys)) < len(keys)
        return ListPolicy(self.features, self.one_start).declare(step=revisits)

    def unknown_steps(self, episode: Episode) -> int:
        """Count the steps whose state differs in an entry that was constant in training.

        Before the network is trained, only the states of the best episode are known.
        """
        if self.trainer.trained_steps:
            scale = self.features.state_scale
            constant = scale.spread == 0
            centre = scale.centre[constant]
            return int(far_outside(episode.codes()[:, constant], centre, centre).sum())
        known = set(self.one_start.keys[:-1]) if self.one_start.holds else set()
        return sum(key_of(state) not in known for state in episode.states[:-1])

    def best_known_return(self) -> float | None:
        one_start = self.one_start
        known = one_start.holds and one_start.rewards and not one_start.other_starts
        return math.fsum(one_start.rewards) if known else None

    def weights(self, episodes: int) -> Tensor:
        return self.features.net.linear.detach().double().repeat(self.recipe.horizon, 1)

    def may_train_after(self, episode: Episode) -> bool:
        return self.trainer.buffer.size + len(episode.rewards) >= self.constants.list_round_steps

    def commit(self, episode: Episode, explorer: Policy | None) -> Diagnostics:
        """Learn from an episode that `explorer` played, or from a logged one if that is None."""
        features, one_start = self.features, self.one_start
        cem_weights = explorer.cem_weights if isinstance(explorer, ListExplorer) else None
        cut_off = explorer is None and not episode.is_whole(self.recipe.horizon)
        if one_start.holds:
            episode_return = episode.discounted_return(self.recipe.agent.discount)
            if cut_off:
                episode_return = -math.inf  # A log that stops early has not paid all its costs.
            one_start.add(episode, episode_return, cem_weights)
        if self._uses_cem and explorer is not None:
            lists = [each.allowed for each in episode.states if each and each.allowed is not None]
            features.fit_scales(episode.codes(), torch.cat(lists))
            if one_start.found:
                features.net.linear.data.copy_(one_start.elite.mean(dim=0))
        elif cem_weights is None:  # A linear sample's episode is off-policy for PPO.
            self.trainer.add(episode, cut_off)
        if not self.trainer.trained_steps:  # PPO goes on from the cross-entropy method's scores.
            self.trainer.policy.linear.data.copy_(features.net.linear.data)
        if explorer is not None and self.trainer.buffer.size >= self.constants.list_round_steps:
            self._end_round(offline=False)
        norm = float(features.net.linear.detach().norm())
        log_norm = math.log10(norm) if norm else -math.inf
        return Diagnostics(
            out_of_span=True,
            log10_norms=lambda step: (log_norm, None),
            best_known=self.best_known_return(),
        )

    def commit_batch(self, episodes: Sequence[Episode]) -> Iterator[Diagnostics]:
        with self.trainer.buffer.appending_log():
            diagnostics = list(super().commit_batch(episodes))
        self._end_round(offline=True)
        return iter(diagnostics)

    def _end_round(self, offline: bool) -> None:
        seed = episode_seed(self.recipe.seed, NOISE_STREAM, self.trainer.trained_steps, copy=2**31)
        with torch.inference_mode(False), torch.enable_grad():
            generator = torch.Generator().manual_seed(seed)
            self.trainer.run_round(self.recipe.agent.discount, offline, generator)
