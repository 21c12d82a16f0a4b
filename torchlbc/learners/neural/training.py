"""One round of training: the model, and then the value and the actor on what it predicts."""

import copy
import math

import torch
from torch import Tensor

from torchlbc.learners.neural import fitting
from torchlbc.learners.neural.constants import NeuralConstants
from torchlbc.learners.neural.features import Learned
from torchlbc.learners.neural.improvement import Imagination
from torchlbc.learners.neural.replay import Replay
from torchlbc.support.nets import Adam, follow
from torchlbc.support.stateful import Stateful

# The value and the actor follow moving targets, so they forget old gradients sooner than the model.
_MODEL_MOMENTUM, _POLICY_MOMENTUM, _POLICY_DECAY = 0.9, 0.8, 0.01
# The rollouts in a batch, with finite actions.
_FEWEST_STARTS, _MOST_STARTS = 8, 64


class Trainer(Stateful):
    """The value and the actor of its `features` are slow copies of the `critic` and the `actor`."""

    plain = ("learned", "relative_error", "clock_signs")
    #: The model's median error (k,) on transitions that it had not learned from.
    error: Tensor

    def __init__(self, features: Learned, constants: NeuralConstants) -> None:
        super().__init__()
        self.features, self.constants = features, constants
        self.critic = copy.deepcopy(features.value)
        self.model_adam = Adam(features.model, _MODEL_MOMENTUM, constants.model_decay)
        self.critic_adam = Adam(self.critic, _POLICY_MOMENTUM, _POLICY_DECAY)
        if not features.actions.listable:
            self.actor = copy.deepcopy(features.actor)
            self.actor_adam = Adam(self.actor, _POLICY_MOMENTUM, _POLICY_DECAY)
        self.register_buffer("error", torch.zeros(features.entries, dtype=torch.float32))
        #: The steps that it has learned from.
        self.learned = 0
        #: The model's error as a share of the states' change.
        self.relative_error = 0.0
        #: In how many rounds in a row the step has explained what the model did not.
        self.clock_signs = 0

    def learn(self, replay: Replay, logged: bool, generator: torch.Generator) -> None:
        """From the steps that are new in the replay, which another policy may have `logged`."""
        features, rules = self.features, self.constants
        fresh = min(replay.steps - self.learned, rules.most_steps)
        if self.learned:
            medians, share = fitting.latest_errors(features, replay, fresh)
            self.error = self.error.lerp(medians.clamp(max=1), 0.5)
            self.relative_error = (self.relative_error + share) / 2
        data = self._fit_model(replay, fresh, generator)
        features.bonus = rules.optimism
        if logged:
            features.bonus = -rules.logged_pessimism
        elif replay.rewards_are_sparse(features.actions):
            costs = float(features.model.reward_scale(replay.rewards[:, None]).abs().max())
            features.bonus = rules.sparse_optimism + rules.sparse_costs * costs
        noise = rules.noise * self.error
        imagination = Imagination(features, noise, self.relative_error, rules, generator)
        updates = math.ceil(rules.policy_updates * fresh)
        if features.actions.listable:
            self._improve_value(imagination, data, replay, updates)
        else:
            self._improve_both(imagination, data, replay.in_reach(rules.runaway), updates, logged)
        self.learned = replay.steps

    def _fit_model(self, replay: Replay, fresh: int, generator: torch.Generator) -> fitting.Data:
        features, rules = self.features, self.constants
        descend = self.model_adam.descent(features.model)
        data = fitting.refit_units(features, replay, rules)
        fitting.train_model(features, descend, data, fresh, rules, generator)
        suspect = not features.model.timed and fitting.needs_a_clock(features, data, rules)
        self.clock_signs = (self.clock_signs + 1) * suspect
        if self.clock_signs >= rules.clock_rounds:
            features.model.timed = True
            return self._fit_model(replay, fresh, generator)
        fitting.measure_coverage(features, data, rules)
        return data

    def _improve_both(
        self, imagination: Imagination, data: fitting.Data, near: Tensor, updates: int, logged: bool
    ) -> None:
        rules, generator, count = self.constants, imagination.generator, len(data.steps)
        of_actor = self.actor_adam.descent(self.actor)
        of_critic = self.critic_adam.descent(self.critic)
        scatter = fitting.logged_scatter(data) if logged else None
        pairs, earned = data.pairs, imagination.earned(data)

        def some_steps() -> fitting.Data:
            return data.at(torch.randint(count, (rules.anchors,), generator=generator))

        for _ in range(updates):
            starts = near[self._late_rows(len(near), rules.starts, generator)]
            loss, backups = imagination.actor_loss(
                self.actor, data.states[starts], data.steps[starts]
            )
            if scatter is not None:
                loss = loss + imagination.imitation_loss(self.actor, some_steps(), scatter)
            of_actor(loss, rules.actor_rate)
            follow(self.features.actor, self.actor, rules.actor_averaging)
            floors = imagination.floor_backups(pairs, earned)
            for _ in range(rules.value_updates):
                anchors = imagination.real_backups(self.actor, some_steps())
                loss = imagination.value_loss(self.critic, backups, anchors, floors)
                of_critic(loss, rules.value_rate)
                follow(self.features.value, self.critic, rules.value_averaging)

    def _improve_value(
        self, imagination: Imagination, data: fitting.Data, replay: Replay, updates: int
    ) -> None:
        """A predicted state has no mask, so with masks a rollout is one step from a stored one."""
        rules, features, count = self.constants, self.features, self.features.actions.count
        masked = any(each is not None and len(each) < count for each in replay.lists)
        size = min(max(rules.scored_actions // count, _FEWEST_STARTS), _MOST_STARTS)
        size, length = (size * rules.rollout, 1) if masked else (size, rules.rollout)
        descend, live = self.critic_adam.descent(self.critic), (~replay.terminal).nonzero()[:, 0]
        earned = imagination.earned(data)
        # If every episode ends at once, no value is ever read.
        for _ in range(updates if len(live) else 0):
            rows = live[self._late_rows(len(live), size, imagination.generator)].tolist()
            codes, allowed = replay.next_states(rows)
            if allowed is None:
                allowed = torch.arange(count, device=codes.device).expand(size, -1)
            states, steps = features.model.scale(codes), replay.clock[rows] + 1
            backups = imagination.greedy_backups(states, steps, allowed, length)
            floors = imagination.floor_backups(data.inputs, earned)
            for _ in range(rules.value_updates):
                descend(imagination.value_loss(self.critic, backups, floors), rules.value_rate)
                follow(features.value, self.critic, rules.value_averaging)

    def _late_rows(self, count: int, size: int, generator: torch.Generator) -> Tensor:
        """(size,) of `count` rows. Late ones are likelier, as the policy goes where they are."""
        ages = torch.rand(size, generator=generator, dtype=torch.float64) ** self.constants.recency
        return count - 1 - (count * ages).long()
