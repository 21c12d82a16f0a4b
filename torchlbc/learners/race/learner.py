"""Dividing the steps between `neural` and `es`, and comparing their deployed policies."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np
from torch import Tensor

from torchlbc.experience.controller import Controller
from torchlbc.experience.gate import Evaluation, Score, is_behind
from torchlbc.experience.rollout import RACE_STREAM, Episode, Policy, episode_seed
from torchlbc.learners.base import Diagnostics, Learner
from torchlbc.learners.es.config import ESConstants
from torchlbc.learners.es.features import Flat
from torchlbc.learners.es.learner import ES, Member
from torchlbc.learners.neural.config import NeuralConstants
from torchlbc.learners.neural.variants import variant_for
from torchlbc.policies.base import DeployedPolicy
from torchlbc.policies.generation import Generation, Totals

_GROWTH = 1.5  # The steps grow by this factor from one comparison to the next.
_LAST_COMPARISON = 0.9  # One comparison begins at this share of the budget, so that it ends in it.
_FIRST_HORIZONS = 50  # The first comparison waits for this many horizons of steps.
_MIN_STARTS, _MAX_STARTS = 3, 20
_HORIZONS_PER_START = 150  # A comparison has a start for each this many horizons of steps so far.
_DECISIVE_WINS = 2  # After so many wins of `es` in a row, comparing waits until `neural` learns.


def large_budget(horizon: int) -> int:
    """Return the fewest steps with which `es` has enough generations to compete."""
    return 200 * max(horizon, 1000)


@dataclasses.dataclass(frozen=True)
class RaceConstants(NeuralConstants, ESConstants):
    """Those of both learners, and the shares."""

    leading_share: float = 6.0  # `neural` gets this many times the square root of all steps.
    trailing_share: float = 2.0  # The same while `es` leads.
    grace_steps: int = 2500  # `neural` has the leading share until it has had this many steps.


class Heat(Evaluation):
    """Plays a `learner`'s deployed policy, in the comparison whose number is its `trial`."""

    def __init__(self, learner: Learner, number: int, seed: int) -> None:
        policy = learner.deployed(0)
        assert isinstance(policy, DeployedPolicy)
        super().__init__(policy.for_episode(learner.features.actions), number, seed)
        self.name = learner.name
        if learner.controller is not learner.recipe.controller:
            self.controller = learner.controller


class Race(Learner):
    """Hands each episode to `neural`, to `es` or to a comparison. The `leader` is deployed."""

    name = "race"
    Constants = RaceConstants
    plays_generations = True
    plain = ("budget", "leader", "steps", "neural_steps", "compared_at", "heats", "lead", "wins")
    constants: RaceConstants

    def reads(self) -> set[str]:
        return self.neural.reads() & self.es.reads()

    def setup(self) -> None:
        recipe, features = self.recipe, self.features
        # The agent's features are those of `neural`, and these give the same codes.
        self.flat = Flat(features.observation_space, features.actions.declared, one_hot=False)
        neural = variant_for(recipe, features)
        self.neural = neural(**self._constants_of(neural)).attach(recipe, features, {})
        self.es = ES(**self._constants_of(ES)).attach(recipe, self.flat, {})
        self.budget = recipe.budget or large_budget(recipe.horizon)
        self.leader = "neural"
        self.steps = 0
        self.neural_steps = 0
        #: At how many steps the latest comparison began.
        self.compared_at = 0
        #: The learner's name and the seed of each episode that it has yet to play.
        self.heats: list[list] = []
        #: The total by which the merits of `es` exceed those of `neural` in it.
        self.lead = [0.0, 0.0, 0.0]
        #: How many comparisons in a row `es` has won since `neural` last learned.
        self.wins = 0

    def _constants_of(self, learner: type[Learner]) -> dict:
        names = (each.name for each in dataclasses.fields(learner.Constants))
        return {name: getattr(self.constants, name) for name in names}

    # Whose turn it is.

    @property
    def _player(self) -> Learner:
        constants = self.constants
        is_trailing = self.leader != "neural" and self.neural_steps >= constants.grace_steps
        share = constants.trailing_share if is_trailing else constants.leading_share
        is_due = self.neural_steps <= share * math.sqrt(self.steps)
        return self.neural if is_due and self.es.is_between_generations else self.es

    def generation(self) -> Generation | None:
        return None if self.heats else self._player.generation()

    def evaluation_seeds(self) -> Sequence[int]:
        return [seed for _, seed in self.heats] or self._player.evaluation_seeds()

    def evaluator(self, seed: int) -> Policy:
        for name, own in self.heats:
            if own == seed:
                return Heat(getattr(self, name), self.compared_at, seed)
        return self._player.evaluator(seed)

    def explorer(self, seed: int, episodes: int) -> Policy:
        return self._player.explorer(seed, episodes)

    # Learning and comparing.

    def commit_generation(self, totals: Totals) -> Diagnostics:
        diagnostics = self.es.commit_generation(totals)
        self._count(int(totals.steps.sum()))
        return diagnostics

    def commit(self, episode: Episode, explorer: Policy | None) -> Diagnostics | None:
        diagnostics = None
        if isinstance(explorer, Heat):
            self._score(episode, explorer)
        elif isinstance(explorer, Member):
            diagnostics = self.es.commit(episode, explorer)
        else:
            diagnostics = self.neural.commit(episode, explorer)
            self.neural_steps += len(episode.rewards)
            self.wins = 0
        self._count(len(episode.rewards))
        return diagnostics

    def _count(self, steps: int) -> None:
        """Add played steps, and begin a comparison if they pass one of a geometric series."""
        self.steps += steps
        last = _LAST_COMPARISON * self.budget
        now, then = (math.log(max(x, 1) / last, _GROWTH) for x in (self.steps, self.compared_at))
        first = min(_FIRST_HORIZONS * self.recipe.horizon, last)
        is_due = math.floor(now) > math.floor(then) and self.steps >= first
        is_idle = not self.heats and self.es.is_between_generations
        if is_due and is_idle and self.wins < _DECISIVE_WINS:
            self._begin_comparison()

    def _begin_comparison(self) -> None:
        self.compared_at = self.steps
        self.lead = [0.0, 0.0, 0.0]
        starts = self.steps // (_HORIZONS_PER_START * self.recipe.horizon)
        for number in range(min(max(starts, _MIN_STARTS), _MAX_STARTS)):
            seed = episode_seed(self.recipe.seed, RACE_STREAM, self.steps, number)
            self.heats += [["neural", seed], ["es", seed]]

    def _score(self, episode: Episode, heat: Heat) -> None:
        if heat.trial != self.compared_at or [heat.name, heat.seed] not in self.heats:
            return
        self.heats.remove([heat.name, heat.seed])
        merits = np.array(Score.of(episode, heat.seed, self.recipe.agent.discount).merits)
        lead = np.add(self.lead, merits if heat.name == "es" else -merits)
        self.lead = lead.tolist()
        if not self.heats and lead.any():
            self.leader = "neural" if is_behind(lead) else "es"
            self.wins = self.wins + 1 if self.leader == "es" else 0

    # What only `neural` does.

    def may_train_after(self, episode: Episode) -> bool:
        return not self.heats and self._player.may_train_after(episode)

    @property
    def steps_per_commit(self) -> int | None:
        return None if self.heats else self._player.steps_per_commit

    def commit_steps(self, episode: Episode, explorer: Policy) -> None:
        if not isinstance(explorer, Heat | Member):
            self.neural.commit_steps(episode, explorer)

    def commit_batch(self, episodes: Sequence[Episode]) -> Iterator[Diagnostics]:
        self.wins = 0
        return self.neural.commit_batch(episodes)

    # What the leader does.

    @property
    def _leading(self) -> Learner:
        return self.neural if self.leader == "neural" else self.es

    def deployed(self, episodes: int) -> DeployedPolicy | Policy:
        return self._leading.deployed(episodes)

    @property
    def controller(self) -> Controller | None:
        return self._leading.controller

    def unknown_steps(self, episode: Episode) -> int:
        return self._leading.unknown_steps(episode)

    def weights(self, episodes: int) -> Tensor:
        return self._leading.weights(episodes)

    @property
    def rank(self) -> int:
        return self._leading.rank

    @property
    def span_bound(self) -> int:
        return self._leading.span_bound
