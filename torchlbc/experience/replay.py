"""Raw transitions, for learners whose features change."""

import numpy as np
import torch
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.experience.rollout import Episode
from torchlbc.experience.store import TransitionStore
from torchlbc.spaces.actions import ActionSet
from torchlbc.support.linalg import lstsq

# Sums of squares must not overflow.
LARGEST = 1e100


class RecentReplay(TransitionStore):
    """Up to `capacity` transitions. Past that, the chance to stay grows with a step's number."""

    plain = ("steps",)

    def __init__(self, actions: ActionSet, capacity: int, *columns: str) -> None:
        super().__init__(actions, "codes", "actions", "rewards", "numbers", "priorities", *columns)
        self.capacity, self.steps = capacity, 0

    def generator(self, seed: int, stream: int) -> torch.Generator:
        """One that follows from the count of steps, so that a resumed run draws the same."""
        seeds = np.random.SeedSequence([seed, self.steps, stream])
        return torch.Generator().manual_seed(int(seeds.generate_state(1)[0]))

    def add_steps(
        self,
        episode: Episode,
        generator: torch.Generator,
        favour: Tensor | float = 1.0,
        **columns: Tensor,
    ) -> None:
        """`favour` (n,) multiplies each transition's chance to stay."""
        count, rewards = len(episode.rewards), self.rewards.new_tensor(episode.rewards)
        codes = torch.stack([state.code for state in episode.states if state])
        if (largest := float(max(codes.abs().max(), rewards.abs().max()))) > LARGEST:
            raise InputError(
                f"An observation or a reward has reached {largest:.3g}, which is too large. "
                "End an episode once the system has run away; this one was not learned from."
            )
        numbers = torch.arange(self.steps + 1, self.steps + count + 1).to(rewards)
        draws = 1 - torch.rand(count, generator=generator, dtype=torch.float64).to(rewards)
        columns |= {"codes": codes[:count], "actions": torch.stack(episode.actions)}
        columns |= {"rewards": rewards, "numbers": numbers, "priorities": favour * numbers / draws}
        self.append(episode.states[1:], codes.shape[1], **columns)
        self.steps += count
        if self.size > self.capacity:
            self.keep(self.priorities.topk(self.capacity, sorted=False).indices.sort().values)

    def reward_size(self) -> float:
        """The mean |reward|, without the prizes and penalties of last steps if others have one."""
        sizes = (self.rewards[~self.terminal], self.rewards)
        return next((float(each.abs().mean()) for each in sizes if each.any()), 0.0)

    def rewards_are_sparse(self, action_set: ActionSet) -> bool:
        """Whether nothing so far makes one state better than another.

        Then every reward is 0, or else none ends an episode and they follow from the action alone.
        """
        if not (size := self.reward_size()) or self.terminal.any():
            return not size
        actions = action_set.coordinates(self.actions).cpu()
        amounts = actions[:, action_set.mask_size :]
        rows = torch.cat([torch.ones_like(actions[:, :1]), actions, amounts.abs(), amounts**2], 1)
        rewards = self.rewards[:, None].cpu()
        fitted = rows @ lstsq(rows, rewards)
        return bool((fitted - rewards).abs().max() <= 1e-3 * size)
