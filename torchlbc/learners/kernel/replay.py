"""Raw transitions, from which the features can be laid out again."""

import torch
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.experience.rollout import Episode
from torchlbc.experience.store import TransitionStore, priority_sample
from torchlbc.learners.kernel.afterstates import Afterstates, Steps
from torchlbc.learners.kernel.constants import KernelConstants
from torchlbc.spaces.actions import ActionSet

# Sums of squares must not overflow.
_LARGEST = 1e100


class Replay(TransitionStore):
    """Up to `capacity` transitions. Past that, the chance to stay grows with a step's number."""

    plain = ("steps",)

    def __init__(self, actions: ActionSet, capacity: int, constants: KernelConstants) -> None:
        columns = ("codes", "actions", "next_actions", "rewards", "numbers", "rarity", "priorities")
        super().__init__(actions, *columns)
        self.capacity, self.constants, self.steps = capacity, constants, 0

    def add(self, episode: Episode, generator: torch.Generator) -> None:
        count, rewards = len(episode.rewards), self.rewards.new_tensor(episode.rewards)
        codes = torch.stack([state.code for state in episode.states if state])
        if (largest := float(max(codes.abs().max(), rewards.abs().max()))) > _LARGEST:
            raise InputError(
                f"An observation or a reward has reached {largest:.3g}, which is too large. "
                "End an episode once the system has run away; this one was not learned from."
            )
        gaps = (rewards - rewards.median()).abs()
        rare = gaps > self.constants.unusual_reward * gaps.mean()
        rare[-1] |= episode.states[-1] is None
        rarity = 1 + (self.constants.rare_weight - 1) * rare.double()
        numbers = torch.arange(self.steps + 1, self.steps + count + 1).to(rewards)
        draws = 1 - torch.rand(count, generator=generator, dtype=torch.float64).to(rewards)
        self.append(
            episode.states[1:],
            codes.shape[1],
            codes=codes[:count],
            actions=torch.stack(episode.actions),
            next_actions=torch.stack([*episode.actions[1:], episode.actions[-1]]),
            rewards=rewards,
            numbers=numbers,
            rarity=rarity,
            priorities=rarity * numbers / draws,
        )
        self.steps += count
        if self.size > self.capacity:
            self.keep(self.priorities.topk(self.capacity, sorted=False).indices.sort().values)

    def all_steps(self) -> Steps:
        return Steps(self.codes, self.actions, self.rewards, self.following, self.terminal)

    def weighted_sample(self, actions: ActionSet, seed: int) -> tuple[Tensor, Tensor]:
        """Rows to regress on, and weights that undo the favour shown to the rare ones."""
        usual = (float(self.priorities.min()) if self.steps > self.capacity else 0.0) / self.numbers
        weights = (usual / self.rarity).clamp(min=1) / usual.clamp(min=1)
        scored = actions.count or 1 + 2 * len(actions.low)
        most = min(self.constants.most_rows, self.constants.most_pairs // scored)
        if self.size <= most:
            return torch.arange(self.size, device=weights.device), weights
        rows, factors = priority_sample(self.rarity * weights, most, seed)
        weights = weights[rows] * factors
        return rows, weights / weights.mean()

    def reward_size(self) -> float:
        """The mean |reward|, without the prizes and penalties of last steps if others have one."""
        sizes = (self.rewards[~self.terminal], self.rewards)
        return next((float(each.abs().mean()) for each in sizes if each.any()), 0.0)

    def can_fail(self) -> bool:
        """Whether some ending has paid less than going on for a while does."""
        going_on = self.constants.failure_steps * self.rewards[~self.terminal].mean()
        return bool((self.rewards[self.terminal] < going_on).any())

    def rewards_are_sparse(self, features: Afterstates) -> bool:
        """Whether nothing so far makes one state better than another.

        Then every reward is 0, or else none ends an episode and they follow from the action alone.
        """
        if not (size := self.reward_size()) or self.terminal.any():
            return not size
        actions = features.actions.coordinates(self.actions).cpu()
        rows = torch.cat([torch.ones_like(actions[:, :1]), actions, actions.abs(), actions**2], 1)
        rewards = self.rewards[:, None].cpu()
        fitted = rows @ torch.linalg.lstsq(rows, rewards, driver="gelsd").solution
        return bool((fitted - rewards).abs().max() <= 1e-3 * size)
