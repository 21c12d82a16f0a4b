"""The losses of the actor and the critic, on rollouts that the world model imagines."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchlbc.experience.scales import symexp, symlog, symlog_slope
from torchlbc.learners.neural.actor import entropy
from torchlbc.learners.neural.config import NeuralConstants
from torchlbc.learners.neural.features import Learned
from torchlbc.learners.neural.replay import QUERIES, Batch
from torchlbc.learners.neural.value_gradients import Gradients, Tape
from torchlbc.support.nets import Net


class Targets(NamedTuple):
    """Rows of the critic's regression: its inputs (n, ·), and their values and weights (n,).

    The `floors` (n,) are lower bounds on the values, and −∞ where none is known.
    """

    inputs: Tensor
    values: Tensor
    weights: Tensor
    floors: Tensor


class Starts(NamedTuple):
    """Where rollouts begin. The model predicts no action mask, so a rollout keeps its start's."""

    states: Tensor
    steps: Tensor
    masks: Tensor


class Rollouts(NamedTuple):
    """The critic's targets from some rollouts, and where those ended."""

    targets: Targets
    ends: Starts
    #: The weight (n,) that each one's λ-return leaves to what follows its end.
    remaining_weights: Tensor
    #: What is needed to find the gradients of the targets.
    tape: Tape


class StoredSteps(NamedTuple):
    """Real transitions as the critic learns from them, in normalised rewards."""

    #: The critic's inputs (n, ·).
    inputs: Tensor
    rewards: Tensor
    #: γ (n,), or 0 where the episode ended.
    discounts: Tensor
    #: The actor's inputs (n, k + 1) at the next states, and the masks there.
    next_inputs: Tensor
    next_masks: Tensor
    #: What the episode earned (n,) from each step on.
    returns: Tensor

    def without_td_targets(self) -> Targets:
        """Return rows that only hold the critic above the observed returns."""
        return Targets(self.inputs, self.returns, torch.zeros_like(self.returns), self.returns)


def lambda_returns(
    rewards: Tensor, discounts: Tensor, next_values: Tensor, lambda_: float
) -> tuple[Tensor, Tensor]:
    """Return each step's λ-return, and its weight Π λ·d in the first step's. All are (h, n).

    This unrolls G = r + d·((1 − λ)·V′ + λ·G′), where d is the discount and the last G′ is V′.
    """
    ones = torch.ones_like(rewards[:1])
    weights = torch.cat([ones, (lambda_ * discounts[:-1]).cumprod(dim=0)]).clamp(min=1e-12)
    bootstrap_shares = torch.cat([(1 - lambda_) * ones.expand(len(weights) - 1, -1), ones])
    terms = weights * (rewards + discounts * bootstrap_shares * next_values)
    return terms.flip(0).cumsum(dim=0).flip(0) / weights, weights


@dataclass(eq=False)
class Imagination:
    """Computes one round's losses and targets, all in normalised rewards.

    The `features` hold the world model and the target networks, and `lambda_` is the λ of TD(λ).
    """

    features: Learned
    lambda_: float
    constants: NeuralConstants
    generator: torch.Generator

    def __post_init__(self) -> None:
        self.model = self.features.model
        self.clock = self.features.clock
        self.reward_offset = self.features.reward_offset
        self.value_unit = self.features.value_unit

    def perturbable_entries(self, data: Batch) -> Tensor:
        """Return which entries (k,) of a start state may get noise.

        A poor model, as of contacts, is worse still away from its data. So then only the entries
        that no step changes get any, such as goals and layouts. A clock never gets any.
        """
        has_varied = (self.model.scale.spread > 0) & ~self.clock.entries(data.states, data.steps)
        if self.lambda_ >= self.constants.max_lambda:
            return has_varied
        return has_varied & (data.next_states == data.states).all(dim=0)

    def perturb(self, states: Tensor, steps: Tensor, entries: Tensor) -> tuple[Tensor, Tensor]:
        """Add noise to some entries (k,) of start states (n, k). Redraw steps if `clock.is_free`.

        A few episodes show few goals and layouts, and a policy fitted to those fails between them.
        Likewise it would come to rely on the time step at which each state happened to be met.
        """
        sizes = torch.rand(len(states), 1, generator=self.generator, dtype=torch.float32) ** 2
        noise = self._normal(*states.shape) * sizes.to(states) * self.constants.start_noise
        if self.clock.is_free:
            steps = torch.randint(self.clock.horizon, steps.shape, generator=self.generator)
        return states + noise.where(entries, 0.0), steps.to(states.device)

    def continued(self, rollouts: Rollouts, fresh: Starts) -> Starts:
        """Go on from where rollouts ended, as far as the model is trusted, or else start afresh.

        The policy then learns in the states that it reaches, and not only in those of its past.
        """
        draws = torch.rand(len(fresh.steps), generator=self.generator, dtype=torch.float32)
        going = draws.to(fresh.states.device) < rollouts.remaining_weights
        for new, old in zip(fresh, rollouts.ends, strict=True):
            new[going] = old[going]
        return fresh

    def actor_loss(self, actor: Net, starts: Starts) -> tuple[Tensor, Rollouts]:
        """Imagine a rollout from each start. Return the actor's loss, and them for the critic.

        The gradient runs through the model and the target critic (stochastic value gradients).
        """
        features, model, constants = self.features, self.model, self.constants
        size, masks = len(starts.states), starts.masks
        # Later steps would have little weight in the λ-return, or would lie past the episode's end.
        useful = min(1 / max(1 - self.lambda_, 1e-6), model.horizon)
        horizon = min(constants.imagination_horizon, math.ceil(useful))
        noise = self._normal(horizon + 1, size, features.actions.width)
        steps = starts.steps + torch.arange(horizon + 1, device=noise.device)[:, None]
        times = self.clock.times(steps)
        states = [starts.states.detach().requires_grad_()]
        observed, actor_inputs, outputs, actions, predictions = [], [], [], [], []
        for t in range(horizon + 1):
            observed.append(symlog(states[t]))
            actor_inputs.append(torch.cat([observed[t], times[t]], dim=1))
            outputs.append(actor(actor_inputs[t]))
            actions.append(features.sample_from(outputs[t], actor_inputs[t], noise[t], masks))
            if t < horizon:
                predictions.append(model.step(states[t], observed[t], actions[t], steps[t]))
                # A copy, so that its gradient leaves out the reward for arriving there.
                states.append(predictions[t].states.clone())
                if features.nominal_width:
                    states[-1].register_hook(self._clipped_by_rollout)

        # The rewards and values of all steps take one pass each.
        critic_inputs = torch.cat([torch.stack(observed), times, symlog(torch.stack(actions))], 2)
        values = features.values(critic_inputs.flatten(0, 1)).view(-1, size)
        rewards, discounts = self._rewards_and_discounts(
            torch.cat([each.inputs for each in predictions]),
            torch.cat([each.hidden for each in predictions]),
            symlog(torch.cat([each.states for each in predictions])),
            steps[:-1].flatten(),
        )
        returns, weights = lambda_returns(
            rewards.view(-1, size), discounts.view(-1, size), values[1:], self.lambda_
        )

        # The objective is (1 − λ)·Q(s₀, a₀) + λ·G₀, so λ weighs the model's first step too. Scaling
        # by the slope of the symlog keeps huge costs from drowning small ones.
        slopes = symlog_slope(returns[0].detach() / self.value_unit)
        objective = values[0].lerp(returns[0], self.lambda_) * slopes
        entropies = entropy(
            features.actions, model.action_scale, torch.stack(outputs[:-1]), noise[:-1], masks
        )
        objective = objective + constants.entropy_weight * (weights.detach() * entropies).sum(dim=0)

        half = math.ceil(horizon / 2)
        shares = -(weights[:half] * slopes).detach() / size
        rollouts = Rollouts(
            targets=self._rollout_targets(critic_inputs, returns, weights),
            ends=Starts(states[-1].detach(), steps[-1], masks),
            remaining_weights=(weights[-1] * self.lambda_ * discounts[-size:]).detach(),
            tape=Tape([*states[:half], *actor_inputs[:half], *actions[:half]], shares.flatten()),
        )
        return -objective.mean(), rollouts

    def _clipped_by_rollout(self, gradients: Tensor) -> Tensor:
        """Clip each rollout's gradient (n, k) at one step to a multiple of the median's norm.

        Corrections can make a controller's loop unstable from some starts. The gradients of those
        few rollouts then explode, and would drown the others before the sum is clipped.
        """
        norms = gradients.norm(dim=1, keepdim=True)
        limit = self.constants.closed_loop_gradient_clip * norms.median()
        return gradients * (limit / norms).where(norms > limit, 1.0)

    def behaviour_cloning_loss(self, actor: Net, batch: Batch, variance: Tensor) -> Tensor:
        """Return TD3+BC's penalty for leaving the logged actions, divided by their variance (m,).

        The less the logged actions vary, the less they show of what others would do.
        """
        inputs = self.clock.inputs(batch.observed, batch.steps)
        actions = self.features.sample(actor, inputs, None, batch.masks[:, 0])
        errors = (actions - batch.actions).square() / variance.clamp(self.constants.min_bc_variance)
        return self.constants.bc_weight * errors.mean()

    def critic_loss(
        self, critic: Net, imagined: Targets, real: Targets, gradients: Gradients | None = None
    ) -> Tensor:
        """Return the critic's weighted squared error in symlog space, and that below its floors.

        Under deterministic dynamics an observed return is a lower bound on the optimal value, so
        regressing up to it preserves sparse rewards (self-imitation learning; Oh et al., 2018).
        Given the `gradients` of the imagined targets, the critic is fitted to those too.
        """
        inputs, values, weights, floors = map(torch.cat, zip(imagined, real, strict=True))
        predicted = critic(inputs.requires_grad_(gradients is not None))[:, 0]
        errors = predicted - symlog(values / self.value_unit)
        shortfalls = (symlog(floors / self.value_unit) - predicted).relu()
        imitation = self.constants.self_imitation_weight * shortfalls.square()
        loss = (weights * errors.square() + imitation).mean()
        if gradients is None:
            return loss
        return loss + self.constants.value_gradient_weight * gradients.error(predicted, inputs)

    @torch.no_grad()
    def greedy_targets(
        self, states: Tensor, steps: Tensor, allowed: Tensor, horizon: int
    ) -> Targets:
        """Imagine rollouts that take the best of some finite actions (n, C), and return targets."""
        actions = self.features.normalised_actions(allowed.flatten())
        visited = []
        outcomes = []
        for t in range(horizon):
            visited.append(self.clock.inputs(symlog(states), steps + t))
            _, states, outcome = self._greedy_step(states, actions, steps + t)
            outcomes.append(outcome)
        rewards, discounts, values = torch.stack(outcomes, dim=1)
        returns, weights = lambda_returns(rewards, discounts, values, self.lambda_)
        return self._rollout_targets(torch.stack(visited), returns, weights)

    def _greedy_step(self, states: Tensor, actions: Tensor, steps: Tensor) -> tuple[Tensor, ...]:
        """Take the best of each state's C normalised actions (n·C, m). Return its row (n,), the
        next states (n, k), and the rewards, the discounts and the next values (3, n)."""
        size = len(states)
        count = len(actions) // size
        observed = symlog(states).repeat_interleave(count, dim=0)
        states = states.repeat_interleave(count, dim=0)
        steps = steps.repeat_interleave(count)
        prediction = self.model.step(states, observed, actions, steps)
        observed = symlog(prediction.states)
        rewards, discounts = self._rewards_and_discounts(
            prediction.inputs, prediction.hidden, observed, steps
        )
        values = self.features.values(self.clock.inputs(observed, steps + 1))
        best = rewards.addcmul(discounts, values).view(size, count).argmax(dim=1)
        best += torch.arange(size, device=best.device) * count
        return best, prediction.states[best], torch.stack([rewards, discounts, values])[:, best]

    @torch.no_grad()
    def final_returns(self, starts: Batch, told: Tensor) -> Tensor:
        """Return what the target policy earns (n,) in the model, from some steps to the horizon.

        In each rollout it is `told` (n,) one time step throughout, or the true one for −1.
        """
        features = self.features
        states, steps = starts.states, starts.steps
        returns = torch.zeros_like(starts.rewards)
        survival = torch.ones_like(returns)
        for _ in range(self.clock.horizon - int(steps.min())):
            believed = steps.where(told < 0, told)
            observed = symlog(states)
            if features.actions.listable:
                every = torch.arange(features.actions.count, device=steps.device)
                actions = features.normalised_actions(every.repeat(len(states)))
                actions = actions[self._greedy_step(states, actions, believed)[0]]
            else:
                inputs = self.clock.inputs(observed, believed)
                actions = features.sample(features.actor, inputs, None, starts.masks[:, 0])
            states, inputs, hidden = self.model.step(states, observed, actions, steps)
            rewards, discounts = self._rewards_and_discounts(inputs, hidden, symlog(states), steps)
            returns += (survival * rewards).where(steps < self.clock.horizon, 0.0)
            survival *= discounts
            steps = steps + 1
        return returns

    @torch.no_grad()
    def td_targets(self, actor: Net, batch: StoredSteps) -> Targets:
        """Return one-step TD targets of real transitions, which weigh more the lower λ is."""
        features = self.features
        noise = self._normal(len(batch.rewards), features.actions.width)
        actions = features.sample(actor, batch.next_inputs, noise, batch.next_masks)
        next_values = features.values(torch.cat([batch.next_inputs, symlog(actions)], dim=1))
        values = batch.rewards.addcmul(batch.discounts, next_values)
        weights = torch.full_like(values, self.constants.real_weight * (1 - self.lambda_))
        return Targets(batch.inputs, values, weights, batch.returns)

    def stored_steps(self, data: Batch) -> StoredSteps:
        """Return the real transitions with their returns. Where an episode breaks off, it is taken
        to earn the worst reward at each remaining step."""
        clock = self.clock
        inputs = clock.inputs(data.observed, data.steps)
        if not self.features.actions.listable:
            inputs = torch.cat([inputs, symlog(data.actions)], dim=1)
        rewards = symexp(data.rewards) + self.reward_offset
        if self.model.margins is not None:
            rewards = rewards - self.features.penalties(data.margins, 1 - data.terminated)
        discounts = self._discounts(1 - data.terminated, data.steps)
        steps_left = (clock.horizon - 1 - data.steps).clamp(max=self.features.effective_horizon)
        tails = rewards.min().clamp(max=0) * steps_left
        next_is_stored = (data.episodes.diff() == 0) & (data.steps.diff() == 1)
        columns = (rewards, discounts, tails, nn.functional.pad(next_is_stored, (0, 1)))
        returns = [0.0]
        last_to_first = zip(*(each.flip(0).tolist() for each in columns), strict=True)
        for reward, discount, tail, stored in last_to_first:
            returns.append(reward + discount * (returns[-1] if stored else tail))
        return StoredSteps(
            inputs=inputs,
            rewards=rewards,
            discounts=discounts,
            next_inputs=clock.inputs(data.next_observed, data.steps + 1),
            next_masks=data.masks[:, 1],
            returns=rewards.new_tensor(returns[:0:-1]),
        )

    @torch.no_grad()
    def _rollout_targets(self, inputs: Tensor, returns: Tensor, weights: Tensor) -> Targets:
        """Return the λ-returns of each rollout's first half, which look furthest ahead.

        Each is weighted by the probability that its rollout has not terminated before it.
        """
        half = math.ceil(len(returns) / 2)
        if_surviving = (self.lambda_ * self.features.discount) ** torch.arange(half).to(weights)
        survival = weights[:half] / if_surviving[:, None].clamp(min=1e-6)
        columns = (inputs, returns, survival, torch.full_like(returns, -math.inf))
        return Targets(*(each[:half].detach().flatten(0, 1) for each in columns))

    def _rewards_and_discounts(
        self, inputs: Tensor, hidden: Tensor, next_observed: Tensor, steps: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the rewards (n,) of predicted steps, with the elliptical bonus and any limit's
        penalty, and their discounts. A step past the horizon earns nothing."""
        model = self.model
        rewards, continuation = self.features.outcome(inputs, next_observed, steps)
        if bonus_weight := self.features.bonus_weight:
            rewards = rewards + bonus_weight * model.uncertainty(hidden)
        rewards = (rewards + self.reward_offset).where(steps < model.horizon, 0.0)
        return rewards, self._discounts(continuation, steps)

    def _discounts(self, continuation: Tensor, steps: Tensor) -> Tensor:
        """Return γ times the continuation probabilities (n,), or 0 at the horizon."""
        return (self.features.discount * continuation).where(steps + 1 < self.model.horizon, 0.0)

    def _normal(self, *shape: int) -> Tensor:
        noise = torch.randn(shape, generator=self.generator, dtype=torch.float32)
        return noise.to(self.model.readout.device)


def behaviour_variance(data: Batch) -> Tensor:
    """Estimate the variance (m,) of the logged actions in one state, from nearest neighbours."""
    batch = data.subsample()
    queries = torch.arange(0, len(batch.steps), len(batch.steps) // QUERIES + 1)
    distances = torch.cdist(batch.observed[queries], batch.observed)
    distances[torch.arange(len(queries)), queries] = math.inf
    # Other episodes come first, or a policy that holds its action would seem deterministic.
    distances += 1e6 * (batch.episodes[queries, None] == batch.episodes)
    neighbours = distances.argmin(dim=1)
    return (batch.actions[queries] - batch.actions[neighbours]).square().mean(dim=0) / 2
