"""Rounds: play with the latest nets, deploy them if they have done well, and train them on."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlbc.experience.rollout import Episode, Policy, RandomPolicy
from torchlbc.learners.base import Diagnostics, Learner
from torchlbc.learners.neural import fitting
from torchlbc.learners.neural.actor import Actor
from torchlbc.learners.neural.constants import NeuralConstants
from torchlbc.learners.neural.features import MOST_ACTIONS, Learned
from torchlbc.learners.neural.improvement import Imagination
from torchlbc.learners.neural.nets import Moments, descend, follow, mlp
from torchlbc.learners.neural.record import Record
from torchlbc.learners.neural.replay import Replay
from torchlbc.oracles.argmax.base import ArgmaxOracle
from torchlbc.oracles.argmax.enumerate import Enumerate
from torchlbc.settings import Recipe
from torchlbc.spaces.actions import ActionSet, State, States
from torchlbc.spaces.offers import OfferedActions
from torchlbc.support.machine import require_memory

# A step is into the unknown if its leverage is this many e-folds above the usual.
_UNKNOWN = 2.0


class Neural(Learner):
    """The agent's features and `argmax` are deployed. `trial` and `trial_argmax` play the episodes,
    and their value and actor are slow copies of the `critic` and the `actor` that are trained."""

    name, Constants = "neural", NeuralConstants
    plain = ("learned", "deployed_at", "gradient", "relative_error", "clock_signs")
    constants: NeuralConstants
    features: Learned
    #: The model's median error (k,) on transitions that it had not learned from.
    error: Tensor

    @staticmethod
    def objections(recipe: Recipe, kind: str, actions: ActionSet) -> dict[str, bool]:
        agent, argmax, regression = recipe.agent, recipe.argmax.kind, recipe.regression.kind
        return {
            "a list of offered actions": isinstance(actions, OfferedActions),
            f"a set of more than {MOST_ACTIONS} actions": actions.count > MOST_ACTIONS,
            "a guide": recipe.guide is not None,
            f"agent={agent.kind}": agent.kind != "null_space",
            f"oracle/argmax={argmax}": argmax not in ("auto", "module"),
            f"oracle/regression={regression}": regression != "least_squares",
        }

    def reads(self) -> set[str]:
        return {"agent.kind", "agent.discount", "oracle.argmax.module"}

    def setup(self) -> None:
        features, rules = self.features, self.constants
        require_memory(
            12 * rules.capacity * features.entries,
            f"A replay of {rules.capacity}",
            "Lower learner.capacity.",
        )
        generator = torch.Generator().manual_seed(self.recipe.seed)
        features.build(self.recipe.horizon, rules, generator)
        features.discount = min(features.discount, self.recipe.agent.discount)
        self.trial, self.critic = copy.deepcopy(features), copy.deepcopy(features.value)
        self.replay, self.record = Replay(features, rules.capacity), Record(rules)
        self.model_moments = Moments(self.trial.model.parameters())
        self.critic_moments = Moments(self.critic.parameters())
        oracles: list[ArgmaxOracle] = [Enumerate(), Enumerate()]
        if not features.actions.listable:
            sizes = [features.entries + 1, rules.width, rules.width, 2 * len(features.actions.low)]
            self.actor = mlp(sizes, generator, normalised=True)
            self.actor_moments = Moments(self.actor.parameters())
            oracles = [Actor(copy.deepcopy(self.actor)) for _ in oracles]
        self.argmax, self.trial_argmax = map(ArgmaxOracle.attach, oracles, (features, self.trial))
        #: The user's, which then takes the place of `argmax` in the deployed policy.
        self.given_argmax = self.recipe.argmax.module and self.recipe.argmax.module.attach(features)
        self.register_buffer("error", torch.zeros(features.entries, dtype=torch.float32))
        #: The steps that the trial has learned from, and that the deployed policy had.
        self.learned = self.deployed_at = 0
        #: The usual norm of the actor's gradient.
        self.gradient = math.inf
        #: The model's error as a share of the states' change.
        self.relative_error = 0.0
        #: In how many rounds in a row the step has explained what the model did not.
        self.clock_signs = 0

    @property
    def rank(self) -> int:
        return self.trial.model.rank

    @property
    def span_bound(self) -> int:
        return self.constants.model_width

    def explorer(self, seed: int, episodes: int) -> Policy:
        generator = torch.Generator().manual_seed(seed)
        if not self.learned:  # Fresh draws at every step would cancel.
            return RandomPolicy(self.features.actions, generator, self.constants.switch_chance)
        if self.record.retest_due:
            return _Retest(self.argmax, generator, self.constants.epsilon)
        return _Acting(self.trial_argmax, generator, self.constants.epsilon)

    def deployed(self, episodes: int) -> Policy:
        return self.cached(
            "deployed", self.deployed_at, lambda: _Acting(self.given_argmax or self.argmax)
        )

    def weights(self, episodes: int) -> Tensor:
        return self.features.head().weights.T.repeat(self.recipe.horizon, 1)

    def unknown_steps(self, episode: Episode) -> int:
        if not self.deployed_at:
            return len(episode.rewards)
        return int((_ignorance(self.features, episode) > _UNKNOWN).sum())

    def commit(self, episode: Episode, explorer: Policy | None) -> Diagnostics:
        self.replay.add(episode, self._generator(0))
        found, rules = Diagnostics(out_of_span=True), self.constants
        if self.learned:
            found.out_of_span = bool(_ignorance(self.trial, episode).max() > _UNKNOWN)
            found.model_error = self._errors(len(episode.rewards))[1]
            norm = math.log10(float(self.trial.head().weights.norm()))
            found.log10_norms = lambda step: (norm, norm)
        if isinstance(explorer, _Acting):
            note = self.record.add_retest if isinstance(explorer, _Retest) else self.record.add
            note(float(np.polyval(episode.rewards[::-1], self.recipe.agent.discount)))
        due = max(rules.random_steps, self.learned + rules.fewest_steps)
        if explorer is not None and self.replay.steps >= due:
            self._end_round(logged=False)
        return found

    def finish_batch(self) -> None:
        if self.replay.steps > self.learned:
            self._end_round(logged=True)

    def _end_round(self, logged: bool) -> None:
        untested = not self.record.returns
        if not untested and self.record.accepts():
            self._deploy()
        with torch.inference_mode(False), torch.enable_grad():
            self._train(logged)
        if untested:
            self._deploy()

    def _deploy(self) -> None:
        self.features.load_state_dict(self.trial.state_dict())
        self.argmax.load_state_dict(self.trial_argmax.state_dict())
        self.deployed_at = self.learned

    def _errors(self, count: int) -> tuple[Tensor, float]:
        """On the latest transitions: the dynamics' median error (k,), and the mean of that as a
        share of each entry's mean change."""
        trial, rows = self.trial, slice(-min(count, self.replay.size), None)
        data = fitting.prepared(trial, self.replay, rows)
        medians = fitting.errors(trial, data)[:, :-1].abs().quantile(0.5, dim=0)
        changes = (trial.model.scale(self.replay.arrivals[rows]) - data.states).abs().mean(dim=0)
        shares = (medians * trial.model.misfit / changes).clamp(max=1)[changes > 1e-6]
        return medians, float(shares.mean()) if len(shares) else 0.0

    def _train(self, logged: bool) -> None:
        trial, rules, generator = self.trial, self.constants, self._generator(1)
        fresh = min(self.replay.steps - self.learned, rules.most_steps)
        if self.learned:
            medians, share = self._errors(fresh)
            self.error = self.error.lerp(medians.clamp(max=1), 0.5)
            self.relative_error = (self.relative_error + share) / 2
        data = fitting.refit_units(trial, self.replay, rules)
        adam = self.model_moments.optimiser(
            trial.model.parameters(), rules.model_rate, 0.9, rules.model_decay
        )
        updates = math.ceil(rules.model_updates * fresh)
        fitting.train_model(trial, adam, data, fresh, updates, rules, generator)
        suspect = not trial.model.timed and fitting.needs_a_clock(trial, data, rules)
        self.clock_signs = (self.clock_signs + 1) * suspect
        if self.clock_signs >= rules.clock_rounds:
            trial.model.timed = True
            data = fitting.refit_units(trial, self.replay, rules)
            fitting.train_model(trial, adam, data, fresh, updates, rules, generator)
        fitting.measure_coverage(trial, data, rules)
        bonus = rules.optimism - rules.pessimism * self.relative_error
        if logged:
            bonus = -rules.logged_pessimism
        elif self.replay.rewards_are_sparse(trial.actions):
            bonus = rules.sparse_optimism
        imagination = Imagination(trial, rules.noise * self.error, bonus, rules, generator)
        self._improve(imagination, data, math.ceil(rules.policy_updates * fresh))
        self.learned = self.replay.steps

    def _improve(self, imagination: Imagination, data: fitting.Data, updates: int) -> None:
        rules, trial = self.constants, self.trial
        of_critic = self.critic_moments.optimiser(
            self.critic.parameters(), rules.value_rate, 0.8, 0.01
        )
        if isinstance(slow := self.trial_argmax, Actor):
            of_actor = self.actor_moments.optimiser(
                self.actor.parameters(), rules.actor_rate, 0.8, 0.01
            )
        for _ in range(updates):
            if isinstance(slow, Actor):
                at = torch.randint(
                    len(data.steps), (rules.starts,), generator=imagination.generator
                )
                loss, rollouts = imagination.actor_loss(self.actor, data.states[at], data.steps[at])
                norm = min(descend(of_actor, loss, most := rules.steepest * self.gradient), most)
                if 0 < norm < math.inf:
                    self.gradient = 0.95 * self.gradient + 0.05 * norm if most < math.inf else norm
                follow(slow.net, self.actor, rules.actor_averaging)
            else:
                rollouts = imagination.greedy_rollouts(*self._finite_starts(imagination.generator))
            descend(of_critic, imagination.value_loss(self.critic, rollouts), math.inf)
            follow(trial.value, self.critic, rules.value_averaging)

    def _finite_starts(self, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor, int]:
        """States, steps, allowed actions and a length. A predicted state has no mask, so with masks
        a rollout is one step from a state that was met."""
        replay, rules, count = self.replay, self.constants, self.features.actions.count
        live = self.cached("live", replay.steps, lambda: (~replay.terminal).nonzero()[:, 0].cpu())
        masked = self.cached(
            "masked",
            replay.steps,
            lambda: any(each is not None and len(each) < count for each in replay.lists),
        )
        size = min(rules.starts, max(8, rules.scored_actions // count)) * (4 if masked else 1)
        if not len(live):  # Every episode ends at once, and no value is ever read.
            live = torch.arange(replay.size)
        rows = live[torch.randint(len(live), (size,), generator=generator)].tolist()
        codes, allowed = replay.next_states(rows)
        if allowed is None:
            allowed = torch.arange(count, device=codes.device).expand(size, -1)
        return (
            self.trial.model.scale(codes),
            replay.clock[rows] + 1,
            allowed,
            1 if masked else rules.rollout,
        )

    def _generator(self, stream: int) -> torch.Generator:
        seeds = np.random.SeedSequence([self.recipe.seed, self.replay.steps, stream])
        return torch.Generator().manual_seed(int(seeds.generate_state(1)[0]))


class _Acting(Policy):
    """Takes an oracle's action. With a generator it explores: by the actor's own scatter, or among
    finite actions with the chance `epsilon`."""

    def __init__(
        self, argmax: Any, generator: torch.Generator | None = None, epsilon: float = 0.0
    ) -> None:
        self.argmax, self.generator, self.epsilon = argmax, generator, epsilon
        self.features, self.head = argmax.features, argmax.features.head()

    def choose(self, state: State, step: int) -> Tensor:
        actions, generator = self.features.actions, self.generator
        if isinstance(self.argmax, Actor):
            return actions.executed(self.argmax.actions(state.code[None], step, generator)[0])
        if generator and float(torch.rand((), generator=generator)) < self.epsilon:
            return actions.sample_allowed(state.allowed, generator)
        self.features.step = step
        states = States(state.code[None], None if state.allowed is None else state.allowed[None])
        try:
            return self.argmax(self.argmax.prepare(states), self.head).actions[0]
        finally:
            self.features.step = 0


class _Retest(_Acting):
    """An exploring episode of the deployed policy."""


@torch.no_grad()
def _ignorance(features: Learned, episode: Episode) -> Tensor:
    model, controls = features.model, features.controls(torch.stack(episode.actions))
    states = model.scale(episode.codes())
    steps = torch.arange(len(states), device=states.device)
    return model.ignorance(
        model.step(states, model.inputs(states, steps), controls, steps, None).last
    )
