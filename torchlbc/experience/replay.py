"""The replay buffer of `kernel` and `neural`. It keeps raw transitions, since features change."""

import math
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.experience.rollout import Episode
from torchlbc.experience.store import TransitionStore
from torchlbc.spaces.actions import ActionSet
from torchlbc.support.linalg import lstsq

#: Larger observations and rewards are refused, since sums of their squares would overflow.
MAX_MAGNITUDE = 1e100
# This many episodes that terminate at one step, and none that goes further, show a time limit.
_TIME_LIMIT_EPISODES = 8


class ReplayBuffer(TransitionStore):
    """Keeps up to `capacity` transitions, and past that a random sample that favours recent ones.

    Each has its `codes`, `actions`, `rewards` and `time_steps`, and any further `columns`. Its
    serial number from 1 is in `numbers`, and those with the highest `priorities` stay. A log is
    kept whole until the next played episode.
    """

    plain: ClassVar[tuple[str, ...]] = ("total_steps",)

    def __init__(self, actions: ActionSet, capacity: int, *columns: str) -> None:
        own = ("codes", "actions", "rewards", "time_steps", "numbers", "priorities")
        super().__init__(actions, *own, *columns)
        self.capacity = capacity
        #: How many transitions were ever added.
        self.total_steps = 0

    @property
    def episodes(self) -> Tensor:
        """An id (n,) that the transitions of one episode share."""
        return self.numbers - self.time_steps

    def generator(self, seed: int, stream: int) -> torch.Generator:
        """Return a generator seeded by the step count, so that a resumed run draws the same."""
        seeds = np.random.SeedSequence([seed, self.total_steps, stream])
        return torch.Generator().manual_seed(int(seeds.generate_state(1)[0]))

    def add_steps(
        self,
        episode: Episode,
        generator: torch.Generator,
        importances: Tensor | float = 1.0,
        *,
        first_step: int = 0,
        **columns: Tensor,
    ) -> None:
        """Add an episode, or a part of one that begins at `first_step`.

        The `importances` (n,) multiply each transition's probability to stay.
        """
        rewards = self.rewards.new_tensor(episode.rewards)
        count = len(rewards)
        codes = torch.stack([state.code for state in episode.states if state])
        if (largest := float(max(codes.abs().max(), rewards.abs().max()))) > MAX_MAGNITUDE:
            raise InputError(
                f"An observation or a reward has reached {largest:.3g}, which is too large. "
                "End an episode once the system has run away; this one was not learned from."
            )
        offsets = torch.arange(count, device=rewards.device)
        numbers = (self.total_steps + 1 + offsets).to(rewards)
        uniform = 1 - torch.rand(count, generator=generator, dtype=torch.float64).to(rewards)
        self.append(
            episode.states[1:],
            codes.shape[1],
            codes=codes[:count],
            actions=torch.stack(episode.actions),
            rewards=rewards,
            time_steps=first_step + offsets,
            numbers=numbers,
            priorities=importances * numbers / uniform,
            **columns,
        )
        self.total_steps += count
        if self.size > self.capacity and self.pending is None:
            self.keep(self.priorities.topk(self.capacity, sorted=False).indices.sort().values)

    def time_limit(self) -> float:
        """Return after how many steps the environment's own time limit ends an episode, or ∞."""
        last = int(self.time_steps.max())
        terminated = self.terminal[self.time_steps == last]
        if last > 0 and terminated.all() and len(terminated) >= _TIME_LIMIT_EPISODES:
            return last + 1
        return math.inf

    def typical_reward(self) -> float:
        """Return the mean |reward|. Terminal steps count only if no other step has a reward."""
        candidates = (self.rewards[~self.terminal], self.rewards)
        return next((float(each.abs().mean()) for each in candidates if each.any()), 0.0)

    def rewards_are_sparse(self, action_set: ActionSet) -> bool:
        """Return whether nothing so far makes one state better than another.

        Then every reward is 0, or else no episode has terminated and the rewards are a function of
        the action alone, such as a cost of fuel.
        """
        typical = self.typical_reward()
        if not typical:
            return True
        if (self.terminal & (self.time_steps + 1 < self.time_limit())).any():
            return False
        actions = action_set.coordinates(self.actions).cpu()
        amounts = actions[:, action_set.mask_size :]
        rows = torch.cat([torch.ones_like(actions[:, :1]), actions, amounts.abs(), amounts**2], 1)
        rewards = self.rewards[:, None].cpu()
        fitted = rows @ lstsq(rows, rewards)
        return bool((fitted - rewards).abs().max() <= 1e-3 * typical)
