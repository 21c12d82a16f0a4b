"""Rounds of planning: lay the features out afresh, play the new plan, and keep the best one."""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from torchlbc.features.base import States
from torchlbc.learners.base import Diagnostics, Episode, Learner, Policy
from torchlbc.learners.kernel.afterstates import Afterstates
from torchlbc.learners.kernel.plans import FrozenPlan, Planning
from torchlbc.learners.kernel.policies import Ditherer, Follower, Wanderer
from torchlbc.learners.kernel.record import Record
from torchlbc.learners.kernel.store import Store
from torchlbc.settings import Recipe

# A round lasts until the data has grown by the first share or by so many steps, and never less than
# the second share. A plan that leads goes on for the third, or until it has had so many episodes.
_GROWTH, _ENOUGH_STEPS, _LEAST_GROWTH, _LEADING_GROWTH, _ENOUGH_EPISODES = 0.15, 200, 0.04, 0.2, 8
_FEWEST_STEPS = 40
# The best plan is played again after each win, until it has had so many episodes, and one more
# for every so many rounds: the best of many plans is the likelier to have been lucky.
_PROVEN, _ROUNDS_PER_PROOF = 3, 5
# Until then more data helps more than another manner, unless episodes can fail.
_PLAIN_ROUNDS = 12
# One round in so many has noise. While no reward has depended on the state, all but one in so many.
_NOISY_EVERY, _QUIET_EVERY = 4, 8
# σ in units of a typical reward: as a rule, and while no reward has depended on the state.
_SIGMA, _SEARCHING_SIGMA = 2.0, 300.0


class AdaptiveLearner(Learner):
    """`trial` is the plan of this round. `best` is the one to deploy, on the agent's features."""

    plain = ("variations", "replaying")

    def __init__(self, recipe: Recipe, features: Afterstates) -> None:
        super().__init__()
        self.recipe, entries = recipe, len(features.mean)
        self.store = Store(entries, features.actions, recipe.agent.capacity)
        self.best, self.trial = FrozenPlan(features), FrozenPlan(copy.deepcopy(features))
        self.record = Record(entries)
        #: How many manners have been tried.
        self.variations = 0
        #: Whether the next episode is the best plan's.
        self.replaying = False

    @property
    def rank(self) -> int:
        return self.best.rank

    @property
    def span_bound(self) -> int:
        return self.best.features.dim

    def explorer(self, seed: int, episodes: int) -> Follower:
        # The best plan may be overwritten while an episode is in flight.
        plan = copy.deepcopy(self.best) if self.replaying else self.trial
        if plan.sigma or not plan.number:
            kind = Ditherer if plan.number else Wanderer
            return kind(plan, self.recipe.horizon, torch.Generator().manual_seed(seed))
        follower = Follower(plan, self.recipe.horizon)
        follower.values = []
        return follower

    def deployed(self, episodes: int) -> Follower:
        return Follower(self.best, self.recipe.horizon)

    def weights(self, episodes: int) -> Tensor:
        steps_left = range(self.recipe.horizon, 0, -1)
        return self.best.weights[[self.best.layer(each) for each in steps_left]]

    def commit(self, episode: Episode, explorer: Policy | None) -> Diagnostics:
        self.store.add(episode, self._generator())
        self.revise()
        if not isinstance(explorer, Follower):
            return Diagnostics()
        plan, start, horizon = explorer.plan, episode.states[0], self.recipe.horizon
        assert start is not None
        found = Diagnostics(_leaves_span(plan, episode), reward_sigma=0.0)
        norms = plan.norms.tolist()
        found.log10_norms = lambda step: tuple(norms[plan.layer(horizon - step)])
        if explorer.values is not None:
            rewards, values = np.array(episode.rewards), np.array([*explorer.values, 0.0])
            residuals = rewards + plan.discount * values[1:] - values[:-1]
            tested = residuals[: -1 if episode.cut_short(horizon) else None]
            found.bellman_residual = float(np.abs(tested).max(initial=0.0))
            earned = rewards @ self.recipe.agent.discount ** np.arange(len(rewards))
            self.record.add(plan.number, start.code, float(earned), self.best.number)
        if plan.number == self.trial.number:
            self._end_round_if_due()
        elif plan.number == self.best.number:
            self.replaying = False
        return found

    def finish_batch(self) -> None:
        if self.store.steps > self.trial.steps:
            self._end_round(self._trial_leads())

    def _end_round_if_due(self) -> None:
        before, grown = self.trial.steps, self.store.steps - self.trial.steps
        due = max(min(_GROWTH * before, _ENOUGH_STEPS), _LEAST_GROWTH * before, _FEWEST_STEPS)
        if self.record.routs(self.trial, self.best):
            self.best.load_state_dict(self.trial.state_dict())
        if grown >= due:
            leads, played = self._trial_leads(), self.record.count(self.trial.number)
            if not leads or grown >= _LEADING_GROWTH * before or played >= _ENOUGH_EPISODES:
                self._end_round(leads)

    def _trial_leads(self) -> bool:
        def value_of(starts: Tensor) -> Tensor:
            return Follower(self.trial, self.recipe.horizon).best(States(starts), 0)[1][:, 0]

        return self.record.favours(self.trial, self.best, value_of)

    def _end_round(self, trial_won: bool) -> None:
        last, best, record = self.trial, self.best, self.record
        if trial_won:
            best.load_state_dict(last.state_dict())
        lost = not trial_won and bool(record.count(last.number))
        self.replaying = lost and record.count(best.number) < min(
            _PROVEN + last.number // _ROUNDS_PER_PROOF, 2 * _ENOUGH_EPISODES
        )
        searching = self.store.searching(best.features)
        sigma, manner = self._sigma(last.number + 1, searching), best.manner
        can_fail = self.store.can_fail()
        if (lost or last.sigma) and not sigma and (can_fail or last.number >= _PLAIN_ROUNDS):
            manner = manner.variation(self.variations, can_fail)
            self.variations += 1
        shape = None
        if record.count(best.number) and not searching:
            shape = best if last.sigma else last
        planning = Planning(self.recipe, self.store, last, shape, manner, self._generator(1))
        self.trial = planning.plan(sigma, searching)
        if not record.count(best.number):
            best.load_state_dict((planning.plan(0.0) if sigma else self.trial).state_dict())
        self.revise()

    def _sigma(self, number: int, searching: bool) -> float:
        """The null-space noise of a round."""
        due = number % _NOISY_EVERY == 0 and not self.trial.sigma
        if not (number % _QUIET_EVERY if searching else due):
            return 0.0
        if (given := self.recipe.agent.sigma) is not None:
            return given
        return (_SEARCHING_SIGMA if searching else _SIGMA) * (self.store.reward_size() or 1.0)

    def _generator(self, stream: int = 0) -> torch.Generator:
        seeds = np.random.SeedSequence([self.recipe.seed, self.store.steps, stream])
        return torch.Generator().manual_seed(int(seeds.generate_state(1)[0]))


def _leaves_span(plan: FrozenPlan, episode: Episode) -> bool:
    """Whether a step has led further from every centre than a third of the bumps' width."""
    bumps = plan.features.pair(episode.codes(), torch.stack(episode.actions))[:, :-2]
    nearness = (1 + 1 / math.sqrt(3)) * math.exp(-1 / math.sqrt(3))
    return not plan.number or bool(bumps.amax(dim=1).min() < nearness)
