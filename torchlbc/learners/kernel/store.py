"""Raw transitions, from which the features can be laid out again."""

import torch
from torch import Tensor

from torchlbc.errors import InputError
from torchlbc.experience.store import Successors
from torchlbc.learners.base import Episode
from torchlbc.learners.kernel.afterstates import Afterstates, Steps
from torchlbc.planning.memory import empty
from torchlbc.spaces.actions import ActionSet
from torchlbc.support.stateful import Stateful

# So many times likelier to be kept are terminations, and rewards far from their episode's others.
_RARE, _FAR = 10.0, 10.0
_WHILE = 20
# Sums of squares must not overflow.
_LARGEST = 1e100


class Store(Stateful):
    """Up to `capacity` transitions. Past that, the chance to stay grows with a step's number.

    `replies` are the actions that were taken next.
    """

    plain = ("steps",)
    codes: Tensor
    actions: Tensor
    replies: Tensor
    rewards: Tensor
    numbers: Tensor
    rarity: Tensor
    priorities: Tensor

    def __init__(self, entries: int, actions: ActionSet, capacity: int) -> None:
        super().__init__()
        self.capacity, self.steps, self.next_states = capacity, 0, Successors(actions.count)
        self.register_buffer("codes", empty(0, entries))
        for name in ("actions", "replies"):
            self.register_buffer(name, actions.sample(0, torch.Generator()))
        for name in ("rewards", "numbers", "rarity", "priorities"):
            self.register_buffer(name, empty(0))

    def add(self, episode: Episode, generator: torch.Generator) -> None:
        count, rewards = len(episode.rewards), self.rewards.new_tensor(episode.rewards)
        codes = torch.stack([state.code for state in episode.states if state])
        if (largest := float(max(codes.abs().max(), rewards.abs().max()))) > _LARGEST:
            raise InputError(
                f"An observation or a reward has reached {largest:.3g}, which is too large. "
                "End an episode once the system has run away; this one was not learned from."
            )
        gaps = (rewards - rewards.median()).abs()
        rare = gaps > _FAR * gaps.mean()
        rare[-1] |= episode.states[-1] is None
        rarity = 1 + (_RARE - 1) * rare.double()
        numbers = torch.arange(self.steps + 1, self.steps + count + 1).to(rewards)
        draws = 1 - torch.rand(count, generator=generator, dtype=torch.float64).to(rewards)
        new = {
            "codes": codes[:count],
            "actions": torch.stack(episode.actions),
            "replies": torch.stack([*episode.actions[1:], episode.actions[-1]]),
            "rewards": rewards,
            "numbers": numbers,
            "rarity": rarity,
            "priorities": rarity * numbers / draws,
        }
        for name, values in new.items():
            setattr(self, name, torch.cat([getattr(self, name), values]))
        self.next_states.extend(episode.states[1:], self.codes.shape[1])
        self.steps += count
        if len(self.rewards) > self.capacity:
            kept = self.priorities.topk(self.capacity, sorted=False).indices.sort().values
            for name in new:
                setattr(self, name, getattr(self, name)[kept])
            self.next_states.keep(kept)

    def all_steps(self) -> Steps:
        ahead = self.next_states
        return Steps(self.codes, self.actions, self.rewards, ahead.codes, ahead.terminal)

    def weights(self) -> Tensor:
        """(n,), which undo the favour shown to rare steps and leave that shown to late ones."""
        bar = float(self.priorities.min()) if self.steps > self.capacity else 0.0
        usual = bar / self.numbers
        return (usual / self.rarity).clamp(min=1) / usual.clamp(min=1)

    def reward_size(self) -> float:
        """The mean |reward|, without the prizes and penalties of last steps if others have one."""
        sizes = (self.rewards[~self.next_states.terminal], self.rewards)
        return next((float(each.abs().mean()) for each in sizes if each.any()), 0.0)

    def can_fail(self) -> bool:
        """Whether some ending has paid less than going on for a while does."""
        ended = self.next_states.terminal
        return bool((self.rewards[ended] < _WHILE * self.rewards[~ended].mean()).any())

    def searching(self, features: Afterstates) -> bool:
        """Whether nothing so far makes one state better than another.

        Then every reward is 0, or else none ends an episode and they follow from the action alone.
        """
        if not (size := self.reward_size()) or self.next_states.terminal.any():
            return not size
        actions = features.inputs(self.codes, self.actions)[:, self.codes.shape[1] :].cpu()
        rows = torch.cat([torch.ones_like(actions[:, :1]), actions, actions.abs(), actions**2], 1)
        rewards = self.rewards[:, None].cpu()
        fitted = rows @ torch.linalg.lstsq(rows, rewards, driver="gelsd").solution
        return bool((fitted - rewards).abs().max() <= 1e-3 * size)
