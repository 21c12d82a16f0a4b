"""The deployment gate: a new policy replaces the deployed one if it earns more on the same starts.

A deterministic environment gives the same episode for the same seed and policy. So a difference
between two policies' returns on one start has no luck in it (Ng and Jordan, 2000).
"""

import math
from collections.abc import Sequence
from statistics import pstdev
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchlbc.experience.rollout import TRIAL_STREAM, Episode, Policy, episode_seed
from torchlbc.experience.scales import column_std, reciprocal
from torchlbc.spaces.actions import State
from torchlbc.support.stateful import Stateful

# A trial takes at most this share of the steps so far, or one episode, so the deployed policy is
# never far behind the data. The first one waits until one episode is no more than this share.
_TRIAL_SHARE = 1 / 12
_MAX_STARTS = 10  # The most starts in a trial.
_MIN_STARTS_TO_WIN_EARLY = 3  # Fewer may be just those on which the deployed policy fails.
_ONE_START_EPISODES = 3  # This many equal episodes from fresh seeds show that there is one start.


class Score(NamedTuple):
    """What a policy earned in an episode, and the seed of its `reset` if the gate chose that."""

    seed: int | None
    episode_return: float
    steps: int
    #: The sum of its states' codes, which tells apart episodes that begin and pay alike.
    checksum: float
    violations: int = 0
    crashed: bool = False
    #: The sum of its margins above 0.
    excess: float = 0.0

    @classmethod
    def of(cls, episode: Episode, seed: int | None, discount: float) -> Self:
        checksum = float(episode.codes().sum(dtype=torch.float64))
        earned = episode.discounted_return(discount)
        # An episode that was stopped has not shown what it earns, so it counts as a crash.
        crashed = episode.crashed or (episode.stopped and seed is not None)
        excess = sum(max(margin, 0.0) for margin in episode.margins)
        return cls(
            seed, earned, len(episode.rewards), checksum, episode.violations, crashed, excess
        )

    @property
    def merits(self) -> tuple[float, float, float]:
        """What policies are ranked by, in order: no crash, fewer violations, a higher return."""
        return -float(self.crashed), -float(self.violations), self.episode_return


def is_behind(lead: np.ndarray) -> bool:
    """Return whether a difference (3,) between `Score.merits` is below 0 in their order."""
    return lead.tolist() < [0.0, 0.0, 0.0]


def is_clearly_ahead(leads: np.ndarray, confidence: float, luck: float = 0.0) -> bool:
    """Return whether paired differences (n, 3) between `Score.merits` show a better policy.

    Fewer violations outrank any return. But a policy that earns less must show them by a t-test,
    since it may only have made one start's violation shorter and far deeper.
    """
    crashes, violations, earned = total = leads.sum(axis=0)
    if is_behind(total):
        return False
    if crashes:
        return True
    if violations:
        return bool(earned >= 0) or _is_significant(leads[:, 1], confidence)
    return _is_significant(leads[:, 2], confidence, luck)


def _is_significant(leads: np.ndarray, confidence: float, other_variance: float = 0.0) -> bool:
    """Return whether the mean of paired differences (n,) is above 0, by a one-sided t-test.

    The `other_variance` is that of any luck which the differences do not show.
    """
    from scipy.special import stdtrit

    standard_error = math.sqrt((leads.var(ddof=1) + other_variance) / len(leads))
    return bool(leads.mean() > stdtrit(len(leads) - 1, confidence) * standard_error)


class Evaluation(Policy):
    """Plays by a policy, for the gate's trial with this number, from the start with this seed."""

    def __init__(self, policy: Policy, trial: int, seed: int) -> None:
        self.policy = policy
        self.trial = trial
        self.seed = seed

    def choose(self, state: State, step: int) -> Tensor:
        return self.policy.choose(state, step)

    def observe(self, episode: Episode) -> None:
        self.policy.observe(episode)


class Scores(Stateful):
    """The latest scores, oldest first, and the code (n, k) of each one's first state."""

    plain = ("rows",)
    starts: Tensor

    def __init__(self, capacity: int | None = _MAX_STARTS) -> None:
        super().__init__()
        self.kept = slice(None) if capacity is None else slice(-capacity, None)
        self.rows: list[Sequence] = []
        self.register_zeros(starts=(0, 0))

    @property
    def scores(self) -> list[Score]:
        return [Score(*row) for row in self.rows]

    @property
    def seeds(self) -> list[int | None]:
        return [score.seed for score in self.scores]

    @property
    def returns(self) -> list[float]:
        return [score.episode_return for score in self.scores]

    def add(self, score: Score, start: Tensor) -> None:
        self.starts = torch.cat([self.starts.view(-1, len(start)), start[None]])[self.kept]
        self.rows = [*self.rows, score][self.kept]

    def clear(self) -> None:
        self.rows = []
        self.starts = self.starts[:0]

    def leads_over(self, other: "Scores") -> np.ndarray:
        """Return by how much each score's merits (n, 3) exceed the other's from the same start."""
        pairs = zip(self.scores, self.starts, strict=True)
        return np.array([own.merits - other.merits_from(own.seed, start) for own, start in pairs])

    def merits_from(self, seed: int | None, start: Tensor) -> np.ndarray:
        """Return the merits (3,) of the episode from this very start, or else from the nearest."""
        for score, own in zip(self.scores, self.starts, strict=True):
            if score.seed == seed and own.equal(start):
                return np.array(score.merits)
        return _at_nearest(start[None], self.starts, [score.merits for score in self.scores])[0]


class Gate(Stateful):
    """Schedules evaluation episodes, and judges them. Its learner keeps the policies themselves.

    The deployed policy plays a few fresh starts. In a trial, a frozen candidate plays the same
    ones, and is deployed if its total return is higher. After a failed trial the deployed policy
    plays another fresh start, so that one lucky episode cannot keep it in place.

    Under `ask` and `tell` the starts are the caller's. Each of the candidate's episodes is then
    compared with the deployed policy's from the nearest start, which leaves some luck.

    Args:
        seed: The agent's.
        share: A trial begins only while evaluations have had at most this share of all steps.
    """

    plain: ClassVar[tuple[str, ...]] = (
        *("pending", "in_trial", "trial", "drawn", "repeats", "best_return"),
        *("episodes", "steps", "evaluation_steps"),
    )

    def __init__(self, seed: int, share: float) -> None:
        super().__init__()
        self.seed = seed
        self.share = share
        self.deployed = Scores()
        self.candidate = Scores()
        #: The latest episodes that were not evaluations.
        self.explored = Scores()
        #: The seeds that are still to be played, by the candidate or by the deployed policy.
        self.pending: list[int] = []
        #: Whether the pending seeds are the candidate's.
        self.in_trial = False
        #: A number that changes with either policy, so that a late episode counts for nothing.
        self.trial = 0
        #: How many fresh seeds have been drawn.
        self.drawn = 0
        #: How many fresh seeds in a row have repeated the deployed policy's only scored episode.
        self.repeats = 0
        #: The best return of any played episode.
        self.best_return: float | None = None
        self.episodes = 0
        self.steps = 0
        self.evaluation_steps = 0

    def observe(self, episode: Episode, policy: Policy, discount: float) -> bool | None:
        """Take a played episode. If it ends a trial, return whether to deploy the candidate."""
        score = Score.of(episode, policy.seed if isinstance(policy, Evaluation) else None, discount)
        self.episodes += 1
        self.steps += score.steps
        if self.best_return is None or score.episode_return > self.best_return:
            self.best_return = score.episode_return
        if not isinstance(policy, Evaluation):
            self.explored.add(score, _start(episode))
            return None
        self.evaluation_steps += score.steps
        if policy.trial != self.trial or policy.seed not in self.pending:
            return None
        self.pending = [seed for seed in self.pending if seed != policy.seed]
        return self._add_evaluated(score, _start(episode))

    def offer(self) -> str:
        """Say what to do with a newly trained policy: "deploy", "try" or "wait".

        To "try" it, the learner freezes it as the candidate, which plays the `pending` seeds.
        """
        if self.pending:
            return "wait"
        if not self.deployed.rows:
            self.trial += 1
            if self.episodes * _TRIAL_SHARE >= 1:
                self._draw(1)
            return "deploy"
        if self.evaluation_steps > self.share * self.steps:
            return "wait"
        self.trial += 1
        self.in_trial = True
        latest = self.deployed.seeds[::-1][: self._affordable_starts(self.deployed)]
        self.pending = [seed for seed in latest if seed is not None]
        return "try"

    def yields_to(self, logs: Sequence[Episode], discount: float) -> bool:
        """Return whether to deploy a policy that was trained on logs, though it has not played.

        It is deployed unless the deployed policy has earned as much as the logged episodes from
        the nearest starts. Until that policy has a score, the latest exploring episodes stand in.
        """
        played = self.deployed if self.deployed.rows else self.explored
        has_deployed = self.trial > 0
        if has_deployed and played.rows:
            if not logs:
                return False
            starts = torch.stack([_start(episode) for episode in logs])
            returns = [episode.discounted_return(discount) for episode in logs]
            if _at_nearest(played.starts, starts, returns).sum() <= sum(played.returns):
                return False
        self.deployed.clear()
        self._end_trial()
        self._draw(1)  # Without a score, it would give way to the next policy that is offered.
        return True

    def _add_evaluated(self, score: Score, start: Tensor) -> bool | None:
        if not self.in_trial:
            self._add_fresh(score, start)
            return None
        self.candidate.add(score, start)
        return self._verdict()

    def _verdict(self) -> bool | None:
        """Return None if the trial goes on. Otherwise end it, and return whether it was won."""
        scores = self.candidate.scores
        leads = self.candidate.leads_over(self.deployed).sum(axis=0)
        # The trial ends early if the candidate is far behind, or far ahead on several starts.
        spread = pstdev(self.deployed.returns)
        far_behind = is_behind(leads + np.array([0, 0, spread]))
        far_ahead = len(scores) >= _MIN_STARTS_TO_WIN_EARLY and leads[-1] > len(scores) * spread
        time_is_left = sum(score.steps for score in scores) < _TRIAL_SHARE * self.steps
        if self.pending and time_is_left and not far_behind and not far_ahead:
            return None
        # A tie goes to the policy with more data, unless nothing better has ever been seen.
        wins = is_behind(-leads) if leads.any() else min(self.candidate.returns) != self.best_return
        if wins:
            self.deployed.load_state_dict(self.candidate.state_dict())
        self._end_trial()
        if not self._has_one_start():
            too_few = len(self.deployed.rows) < self._affordable_starts(self.deployed)
            self._draw(int(too_few) + int(not wins))
        return wins

    def _has_one_start(self) -> bool:
        """Return whether fresh seeds have stopped giving other episodes, or other first states."""
        if self.repeats + 1 < _ONE_START_EPISODES:
            return False
        return all(start.equal(self.deployed.starts[0]) for start in self.explored.starts)

    def _end_trial(self) -> None:
        self.candidate.clear()
        self.pending = []
        self.in_trial = False
        self.trial += 1

    def _draw(self, count: int) -> None:
        """Have the deployed policy play this many fresh starts."""
        numbers = range(self.drawn, self.drawn + count)
        self.pending = [episode_seed(self.seed, TRIAL_STREAM, number) for number in numbers]
        self.drawn += count

    def _add_fresh(self, score: Score, start: Tensor) -> None:
        """Keep the deployed policy's score, or count a repeat if its only score is the same."""
        deployed = self.deployed
        same_seed = [each._replace(seed=score.seed) for each in deployed.scores]
        if same_seed == [score] and deployed.starts[0].equal(start):
            self.repeats += 1
        else:
            self.repeats = 0
            deployed.add(score, start)

    def _affordable_starts(self, played: Scores) -> int:
        """Return how many episodes of the usual length of some `played` ones fit in a trial."""
        scores = played.scores
        usual = sum(score.steps for score in scores) / len(scores)
        return max(1, min(int(_TRIAL_SHARE * self.steps / usual), _MAX_STARTS))


def _start(episode: Episode) -> Tensor:
    assert episode.states[0] is not None
    return episode.states[0].code.double()


def _at_nearest(points: Tensor, starts: Tensor, values: list) -> np.ndarray:
    """For each point, average the values of the nearest starts, in standardised distance."""
    weights = reciprocal(column_std(torch.cat([points, starts])))
    distances = torch.cdist(points * weights, starts * weights)
    nearest = distances == distances.amin(dim=1, keepdim=True)
    return np.array([np.array(values)[row].mean(axis=0) for row in nearest.cpu().numpy()])
