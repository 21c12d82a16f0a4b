"""The observer of every episode that an agent learns from, however that episode was played."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchlbc.diagnostics.recurrence import lack_of_recurrence
from torchlbc.diagnostics.returns import FIRST_EPISODES, ended_below, level_to_beat
from torchlbc.errors import AssumptionWarning, short
from torchlbc.experience.rollout import Episode
from torchlbc.features.tables.keys import has_fraction
from torchlbc.features.tables.tabular import Tabular
from torchlbc.learners.base import Diagnostics, Learner
from torchlbc.support.stateful import Stateful

# A warning from `observe` at this level points at the user's call of `fit` or `tell`.
_USERS_STACK_LEVEL = 5


class Monitor(Stateful):
    """Keeps statistics of an agent's episodes, and warns once about each broken assumption.

    Attributes:
        contradictions: The first evidence against each assumption, by the assumption's name.
        out_of_span_episodes: How many episodes met something that the data did not cover.
        expects_whole_numbers: Whether the agent has a table only because its observations seemed
            to be whole numbers.
        new_starts: How many episodes began in a state that the table did not have.
        last_new_start: The number, counted from 1, of the last such episode.
        first_returns: The returns of the first episodes, unless the agent began with logged ones.
    """

    plain = (
        "contradictions",
        "out_of_span_episodes",
        "expects_whole_numbers",
        "new_starts",
        "last_new_start",
        "first_returns",
    )
    learner: Learner

    def __init__(self, learner: Learner) -> None:
        super().__init__()
        # The agent owns the learner. As a submodule here too, it would be saved twice.
        self.__dict__["learner"] = learner
        self.contradictions: dict[str, str] = {}
        self.out_of_span_episodes = 0
        self.expects_whole_numbers = False
        self.new_starts = 0
        self.last_new_start = 0
        self.first_returns: list[float] = []

    def unseen_steps(self, episode: Episode) -> list[int]:
        """Return the steps whose state a table lacks. Call it before the learner adds them."""
        knows = self.learner.features.knows
        return [at for at, state in enumerate(episode.states) if state and not knows(state.code)]

    def observe(
        self, episode: Episode, number: int, unseen: list[int], found: Diagnostics, logged: bool
    ) -> None:
        """Record an episode that the learner has committed, and warn about new contradictions.

        `number` counts from 1, and a `logged` episode is not the agent's own exploration. `unseen`
        is what `unseen_steps` returned. The monitor adds its complaints to the learner's `found`.
        """
        self.out_of_span_episodes += found.out_of_span
        if 0 in unseen:
            self.new_starts += 1
            self.last_new_start = number
        if not logged and number <= FIRST_EPISODES and len(self.first_returns) == number - 1:
            self.first_returns = [*self.first_returns, math.fsum(episode.rewards)]

        complaints = found.complaints
        if not logged and (evidence := self._early_truncation(episode)):
            complaints["time"] = evidence
        if episode.failure is not None and not episode.stopped:
            complaints["simulator"] = (
                f"the simulator raised {episode.failure} at step {len(episode.rewards) - 1}. That "
                "step earned the failure_reward and ended the episode, as any such step will."
            )
        if evidence := self._first_fraction(episode, unseen):
            complaints["fractions"] = evidence
        if found.out_of_span and (evidence := self._lack_of_recurrence(number)):
            complaints["recurrence"] = evidence
        for name in sorted(complaints.keys() - self.contradictions.keys()):
            self.contradictions[name] = f"In episode {number}, {complaints[name]}"
            warnings.warn(self.contradictions[name], AssumptionWarning, _USERS_STACK_LEVEL)

    def trusted_best_return(self) -> float | None:
        """Return the learner's best known return, or None if the dynamics seem stochastic."""
        return None if "dynamics" in self.contradictions else self.learner.best_known_return()

    def made_no_progress(
        self, episodes: int, returns: Sequence[float] | np.ndarray, regrets: Any
    ) -> bool:
        """Return whether training ended within chance of where it began, and is not optimal.

        `returns` and `regrets` are those of the latest of its `episodes`, with None or NaN for an
        unknown regret. Training explores, so a return that the policy can repeat counts as reached.
        """
        if min(len(self.first_returns), len(returns)) < FIRST_EPISODES:
            return False
        if self.learner.recipe.limit is not None:  # Learning to keep it may well lower the return.
            return False
        level = level_to_beat(self.first_returns, episodes)
        if not ended_below(level, returns, regrets):
            return False
        if self.learner.deploys_best_episode and not self.contradictions:
            return bool(max(returns) <= level)
        best = self.trusted_best_return()  # This comes last, because it may take a whole plan.
        return best is None or best <= level

    def _early_truncation(self, episode: Episode) -> str | None:
        horizon = self.learner.recipe.horizon
        if episode.stopped or not episode.cut_short(horizon):
            return None
        steps = len(episode.rewards)
        return (
            f"the environment truncated after {steps} steps. The horizon {horizon} exceeds that "
            "limit, so plans count on rewards that never come, and regret is unknown. If the limit "
            f"is fixed, use horizon={steps}."
        )

    def _first_fraction(self, episode: Episode, unseen: list[int]) -> str | None:
        if not self.expects_whole_numbers:
            return None
        for observation in filter(has_fraction, (episode.observations[step] for step in unseen)):
            self.expects_whole_numbers = False
            return (
                f"the observation {short(observation)} was the first that is not made of whole "
                "numbers. A table learns nothing about states that never recur, so if they are "
                "continuous give them in a floating-point Box, and use learner=neural or "
                "learner=kernel."
            )
        return None

    def _lack_of_recurrence(self, episodes: int) -> str | None:
        table = self.learner.features
        if self.learner.generalises or not isinstance(table, Tabular):
            return None
        # A table's rank is the number of state-action pairs that it has tried.
        pairs = self.learner.rank
        states = len(table.allowed)
        return lack_of_recurrence(table.observation_space, episodes, self.new_starts, pairs, states)
