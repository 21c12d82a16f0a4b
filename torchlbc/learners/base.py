"""What an agent needs from a way to learn."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchlbc.features.base import FeatureMap, State
from torchlbc.support.stateful import Stateful


@dataclass
class Episode:
    """What happened, with one more observation, state and info than steps."""

    observations: list[Any]
    #: A terminal state is None.
    states: list[State | None]
    infos: list[dict[str, Any]]
    #: As `ActionSet` writes them, and as the environment received them.
    actions: list[Tensor] = field(default_factory=list)
    env_actions: list[Any] = field(default_factory=list)
    rewards: list[float] = field(default_factory=list)

    def codes(self) -> Tensor:
        """The dense codes (n, k) of the states in which it acted."""
        return torch.stack([state.code for state in self.states[:-1] if state])

    def cut_short(self, horizon: int) -> bool:
        """Whether the environment truncated it before the horizon."""
        return len(self.rewards) < horizon and self.states[-1] is not None

    def quote(self, step: int) -> str:
        here, there = map(short, self.observations[step : step + 2])
        there += "" if self.states[step + 1] else " (terminal)"
        action = short(self.env_actions[step])
        return f"at step {step}, action {action} in observation {here} led to {there}"


@dataclass
class Diagnostics:
    """What an episode showed. A figure is None where the learner has none."""

    out_of_span: bool = False
    bellman_residual: float | None = None
    reward_sigma: float | None = None
    #: The evidence against each assumption that the episode contradicted.
    complaints: dict[str, str] = field(default_factory=dict)
    #: log10 of ‖θ̂_h‖ and ‖θ̄_h‖ at a step, and of θ̄_1's tiers by step, in the plan it followed.
    log10_norms: Callable[[int], tuple[float, float]] | None = None
    tier_norms: Callable[[], dict[int, float]] = dict
    #: The best return that the data shows from the start, or its mean over the starts.
    best_known: float | None = None


class Policy:
    """Chooses the actions of one episode."""

    def choose(self, state: State, step: int) -> Tensor:
        raise NotImplementedError

    def observe(self, episode: Episode) -> None:
        """Take the episode's start, and then each transition. Nothing lasts until it commits."""

    def abandon(self) -> None:
        """Let go of whatever the episode holds. After its commit that is nothing."""


class Learner(Stateful):
    """Only `commit` changes its state, so an episode that is cut short leaves no trace."""

    def explorer(self, seed: int, episodes: int) -> Policy:
        """The policy of a new episode, after so many. Several may be in flight at once."""
        raise NotImplementedError

    def commit(self, episode: Episode, explorer: Policy | None) -> Diagnostics:
        """Keep an episode. A logged one has no explorer, and may be longer than the horizon."""
        raise NotImplementedError

    def finish_batch(self) -> None:
        """Do what was put off while a batch of logged episodes was being committed."""

    def deployed(self, episodes: int) -> Policy:
        """The greedy policy, which has no noise and is wary of the untried."""
        raise NotImplementedError

    def usual_step(self, state: State) -> int:
        """The step whose plan to follow in a state, if nobody counts the steps."""
        return 0

    @property
    def guide(self) -> FeatureMap | None:
        """Features that order its exploration, and are no part of its state."""
        return None

    def best_known_return(self) -> float | None:
        """`Diagnostics.best_known`, brought up to date."""
        return None

    def weights(self, episodes: int) -> Tensor:
        """The deployed θ̂_h + ω̂_h, (H, d)."""
        raise NotImplementedError

    @property
    def rank(self) -> int:
        """The dimension of the data's span, summed over layers if they have their own."""
        raise NotImplementedError

    @property
    def span_bound(self) -> int:
        """The most episodes that can leave the span: d, or dH with per-layer data."""
        raise NotImplementedError


def short(value: Any) -> str:
    return textwrap.shorten(str(value), 80, placeholder="…")
