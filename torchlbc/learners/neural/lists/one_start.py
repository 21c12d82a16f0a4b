"""The cross-entropy method, for as long as the task has one start and no noise."""

import math

import torch
from torch import Tensor

from torchlbc.experience.rollout import Episode
from torchlbc.experience.step_rewards import REWARD_PRECISION
from torchlbc.features.tables.keys import signature_weights
from torchlbc.learners.neural.lists.config import ListConstants
from torchlbc.spaces.actions import State
from torchlbc.support.hashing import hash64
from torchlbc.support.stateful import Stateful


def key_of(state: State | None) -> int:
    """Hash a state together with its list, in whatever order that is."""
    if state is None or state.allowed is None:
        return 0
    return hash64(state.code, b"".join(sorted(map(bytes, state.allowed.cpu().numpy()))))


def signature_terms(codes: Tensor, items: Tensor, offered: Tensor) -> Tensor:
    """Return terms (n, ·) that sum to a signature: a hash like `key_of` that can be exported."""
    weights = codes.new_tensor(signature_weights(codes.shape[1] + 2 * items.shape[2]))
    described = torch.cat([items, items.abs().sqrt()], dim=2) * offered[:, :, None]
    return torch.cat([codes, described.sum(dim=1)], dim=1) * weights


def _signature(state: State) -> Tensor:
    assert state.allowed is not None
    items = state.allowed[None]
    return signature_terms(state.code[None], items, torch.ones_like(items[:, :, 0])).sum()


class OneStart(Stateful):
    """Searches for linear scores by the cross-entropy method, and keeps the best episode.

    The best episode `holds`, and is deployed, until the same actions have another result. Until
    then a return has no noise, so one episode is enough to rank a policy. An episode that begins
    elsewhere ends the search, and the best episode then holds only if the search has `found` it.
    """

    plain = ("holds", "other_starts", "samples", "best_return", "keys", "rewards")
    #: The best weights (elites, 2m) so far, the highest first.
    elite: Tensor
    #: The elite's returns (elites,).
    returns: Tensor
    #: The items (h, m) that the best episode chose.
    actions: Tensor
    #: The signatures (h,) of the states in which it chose them.
    signatures: Tensor

    def __init__(self, dim: int, constants: ListConstants) -> None:
        super().__init__()
        self.constants = constants
        self.holds = True
        #: Whether an episode has begun elsewhere than the best one.
        self.other_starts = False
        #: How many sampled weights have been played.
        self.samples = 0
        self.best_return = -math.inf
        #: The keys of the best episode's h + 1 states.
        self.keys: list[int] = []
        #: The best episode's rewards.
        self.rewards: list[float] = []
        self.register_zeros(elite=(0, dim), returns=(0,), actions=(0, 0), signatures=(0,))

    @property
    def found(self) -> bool:
        """Whether the uniform samples have been played. An elite of fewer is little but chance."""
        return self.samples >= self.constants.cem_initial_samples

    def sample_weights(self, generator: torch.Generator) -> Tensor:
        """Sample weights (2m,) of norm 1: uniformly at first, and then near the elite's mean."""
        dim = self.elite.shape[1]
        weights = torch.randn(dim, generator=generator, dtype=torch.float64).to(self.elite)
        if self.found:
            weights = self.elite.mean(dim=0) + self.constants.cem_noise * weights / dim**0.5
        return weights / weights.norm()

    def add(self, episode: Episode, episode_return: float, weights: Tensor | None) -> None:
        """Record an episode, and the sampled weights that played it, if any did."""
        if self.keys and key_of(episode.states[0]) != self.keys[0]:
            self.other_starts = True
            self.holds = self.found
            return
        keys = list(map(key_of, episode.states))
        self.holds = self._agrees(episode, keys)
        if weights is not None:
            returns = torch.cat([self.returns, self.returns.new_tensor([episode_return])])
            best = returns.argsort(descending=True, stable=True)[: self.constants.cem_elites]
            self.elite = torch.cat([self.elite, weights[None]])[best]
            self.returns = returns[best]
            self.samples += 1
        if episode_return > self.best_return:
            self.best_return = episode_return
            self.keys = keys
            self.rewards = list(episode.rewards)
            self.actions = torch.stack(episode.actions)
            self.signatures = torch.stack([_signature(s) for s in episode.states[:-1] if s])

    def _agrees(self, episode: Episode, keys: list[int]) -> bool:
        """Return whether an episode matches the best one for as long as their actions do."""
        for t, (action, best) in enumerate(zip(episode.actions, self.actions, strict=False)):
            if not action.equal(best):
                break
            if not math.isclose(episode.rewards[t], self.rewards[t], rel_tol=REWARD_PRECISION):
                return False
            if keys[t + 1] != self.keys[t + 1]:
                return False
        return True
