"""The deployment gate of an agent that has a controller, which no deployed policy may fall below.

This is high-confidence policy improvement, with paired episodes from the same starts in place of
off-policy estimates.
"""

import numpy as np
from torch import Tensor

from torchlbc.experience.gate import Gate, Score, Scores, is_behind, is_clearly_ahead
from torchlbc.experience.rollout import Episode, Policy
from torchlbc.spaces.actions import State

_MIN_STARTS = 3  # The fewest starts in a trial that is won.
_CONFIDENCE = 0.9  # The level of the one-sided t-test on the paired differences.


class Takeover(Policy):
    """Plays by a policy until that has made too many violations, and then by the controller."""

    def __init__(self, policy: Policy, max_violations: int) -> None:
        self.policy = policy
        self.max_violations = max_violations
        self.violations = 0

    def observe(self, episode: Episode) -> None:
        if episode.margins and episode.margins[-1] > 0:
            self.violations += 1

    def choose(self, state: State, step: int) -> Tensor:
        if self.violations > self.max_violations and state.nominal is not None:
            return state.nominal
        return self.policy.choose(state, step)


class FloorGate(Gate):
    """The controller is deployed until a candidate has beaten it.

    A trial takes one start at a time. The candidate replays some of the deployed policy's starts,
    and then fresh ones, each of which the controller plays first. It loses as soon as it is behind
    either of them in total. It wins if a paired t-test then puts it ahead of the controller,
    and if it is no worse from the hardest start, the one whose episode had the most violations.
    """

    plain = (*Gate.plain, "replays", "has_paid", "hardest", "is_last_start")

    def __init__(self, seed: int, share: float) -> None:
        super().__init__(seed, share)
        self.controller = Scores(capacity=None)
        #: The earlier seeds that the candidate has yet to play.
        self.replays: list[int] = []
        #: Whether the latest episode was the candidate's, and no worse than the controller's. Going
        #: less far beyond the limit counts too, since that comes before keeping within it.
        self.has_paid = False
        #: The violations and the seed of the hardest start so far, or None.
        self.hardest: list[int] | None = None
        #: Whether the candidate has passed all but the hardest start.
        self.is_last_start = False
        self._draw(1)

    def observe(self, episode: Episode, policy: Policy, discount: float) -> bool | None:
        self.has_paid = False
        most = self.hardest[0] if self.hardest else 0
        # A start from which an episode crashed may have no way out, so it is not played again.
        if episode.violations > most and episode.seed is not None and not episode.crashed:
            self.hardest = [episode.violations, episode.seed]
        return super().observe(episode, policy, discount)

    def offer(self) -> str:
        if self.pending or self.evaluation_steps > self.share * self.steps:
            return "wait"
        self.replays = [score.seed for score in self._to_replay() if score.seed is not None]
        self.trial += 1
        self._next_start()
        return "try"

    @property
    def max_violations(self) -> int:
        """The most in any of the controller's episodes. A candidate that makes more has lost."""
        return max((score.violations for score in self.controller.scores), default=0)

    def is_unsafe(self, score: Score) -> bool:
        """Return whether an episode crashed or broke limits more than any of the controller's."""
        never_crashes = not any(each.crashed for each in self.controller.scores)
        return (score.crashed and never_crashes) or score.violations > self.max_violations

    def _to_replay(self) -> list[Score]:
        """Return the earlier episodes whose starts a new candidate plays, in order."""
        count = self._fewest_starts() - 1
        if scores := self.deployed.scores:
            # Each trial begins on another start, so that a single one cannot end them all.
            first = self.trial // 2 % len(scores)
            return (scores[first:] + scores[:first])[:count]
        # A start from which the controller crashed may have no way out.
        scores = [each for each in self.controller.scores if not each.crashed]
        # The worst goes first, since a gain there can outweigh small losses on easy starts.
        return sorted((scores or self.controller.scores)[-count:], key=lambda each: each.merits)

    def _add_evaluated(self, score: Score, start: Tensor) -> bool | None:
        if not self.in_trial:
            self.controller.add(score, start)
            if self.candidate.rows and score.seed is not None:
                self.pending = [score.seed]
                self.in_trial = True
            return None
        self.candidate.add(score, start)
        wins = self._verdict()
        if wins is None:
            self._next_start()
            return None
        if wins and not self.is_last_start and self._schedules_hardest_start():
            return None
        self.is_last_start = False
        if wins:
            self.deployed.load_state_dict(self.candidate.state_dict())
        has_met_a_fresh_start = len(self.candidate.rows) >= self._fewest_starts()
        self._end_trial()
        if not (self.deployed.rows or has_met_a_fresh_start):
            self._draw(1)  # Otherwise the controller would be judged by its first start for ever.
        return wins

    def _verdict(self) -> bool | None:
        """Return whether the candidate has won, or None if its trial goes on."""
        latest = self.candidate.scores[-1]
        if self.is_unsafe(latest):
            return False
        over_controller = self.candidate.leads_over(self.controller)
        paired = next((each for each in self.controller.scores if each.seed == latest.seed), latest)
        self.has_paid = not is_behind(over_controller[-1]) or latest.excess < paired.excess
        if self.is_last_start:
            return not is_behind(over_controller[-1])
        if is_behind(over_controller.sum(axis=0)):
            return False
        if self.deployed.rows:
            replayed = [seed in self.deployed.seeds for seed in self.candidate.seeds]
            if is_behind(self.candidate.leads_over(self.deployed)[replayed].sum(axis=0)):
                return False
        if self.replays or len(over_controller) < self._fewest_starts():
            return None
        return is_clearly_ahead(over_controller, _CONFIDENCE, self._luck())

    def _luck(self) -> float:
        """Return the variance in return that the candidate's leads do not show."""
        played = self.controller.starts
        is_paired = all((played == start).all(dim=1).any() for start in self.candidate.starts)
        # Under `ask` and `tell` the starts differ, so the controller's luck counts too.
        return 0.0 if is_paired else float(np.var(self.controller.returns, ddof=1))

    def _schedules_hardest_start(self) -> bool:
        """Add the hardest start to the trial if that lacks it. A few random ones would miss it."""
        if self.hardest is None or self.hardest[1] in self.candidate.seeds:
            return False
        seed = self.hardest[1]
        self.pending = [seed]
        self.in_trial = seed in self.controller.seeds
        self.is_last_start = True
        return True

    def _next_start(self) -> None:
        """Schedule the candidate on a start that has a score, or the controller on a fresh one."""
        self.in_trial = bool(self.replays)
        if self.replays:
            self.pending = [self.replays.pop(0)]
        else:
            self._draw(1)

    def _fewest_starts(self) -> int:
        """Return how many starts a win takes, which grows as a longer run can afford more."""
        return max(_MIN_STARTS, self._affordable_starts(self.controller))
