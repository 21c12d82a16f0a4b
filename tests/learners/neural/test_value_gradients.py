"""The targets for the critic's gradient, and a task on which wrong ones leave the policy stuck."""

import dataclasses

import pytest
import torch

from experiments.tasks.plants import home_battery
from tests.learners.neural.test_neural_agent import trained
from tests.support import Line
from torchlbc import evaluate_policy, fit, make_agent
from torchlbc.experience.scales import symexp, symlog
from torchlbc.learners.neural.clock import Clock
from torchlbc.learners.neural.imagination import Imagination, Starts


@pytest.mark.slow
def test_the_targets_are_finite_differences_of_a_rollout_that_holds_its_first_action(monkeypatch):
    learner = trained(Line(), 200).learner
    features, lambda_, horizon = learner.trainer.features, 0.9, 4
    model, unit = features.model, features.value_unit
    # The clamp to this range passes the gradient straight through, as no difference does.
    model.reward_range = torch.tensor([[-100.0] * 2, [100.0] * 2])
    constants = dataclasses.replace(learner.constants, imagination_horizon=4, entropy_weight=0.0)
    imagination = Imagination(features, lambda_, constants, torch.Generator())
    monkeypatch.setattr(imagination, "_normal", torch.zeros)
    starts = Starts(torch.tensor([[-1.0], [0.7]]), torch.zeros(2, dtype=torch.long), None)
    loss, rollouts = imagination.actor_loss(features.actor, starts)
    inputs, values = rollouts.targets.inputs, rollouts.targets.values
    of_loss = torch.autograd.grad(loss, rollouts.tape.tensors)
    found = rollouts.tape.gradients(of_loss, inputs, values, unit, torch.tensor([False]))

    @torch.no_grad()
    def value(row, step):
        """The λ-return by its recursion, mixed with the critic's value as the actor's loss is."""
        steps = torch.tensor([step])
        if step == horizon:
            return features.values(row)
        state, action = symexp(row[:, :1]), symexp(row[:, 2:])
        after = model.step(state, row[:, :1], action, steps)
        reward, _ = model.outcome(model.transitions(after.inputs, symlog(after.states), steps))
        next_row = features.critic_inputs(features.clock.inputs(symlog(after.states), steps + 1))
        backup = reward + features.reward_offset + features.discount * value(next_row, step + 1)
        return features.values(row).lerp(backup, lambda_)

    assert found.known.tolist() == [[True, False, True]] * 4
    for index, row in enumerate(inputs.split(1)):
        slope = (1 + (values[index] / unit) ** 2 / 4) ** -0.5 / unit
        for entry in (0, 2):
            shift = 1e-3 * torch.eye(3)[entry]
            change = value(row + shift, index // 2) - value(row - shift, index // 2)
            expected = float(slope * change / 2e-3)
            assert float(found.targets[index, entry]) == pytest.approx(expected, 0.02, 2e-3)


def test_only_entries_that_follow_from_the_step_are_clocks():
    steps = torch.arange(4).repeat(2)
    states = torch.stack([steps.sin(), torch.arange(8.0)], dim=1)
    assert Clock(4, 1.0, False, True).entries(states, steps).tolist() == [True, False]
    assert Clock(4, 1.0, False, False).entries(states, steps).tolist() == [False, False]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*knew nothing about:torchlbc.AssumptionWarning")
def test_a_home_battery_is_not_left_empty():
    env = home_battery.make()
    fit(agent := make_agent(env, learner="neural"), env, steps=1200)
    # Discharging for ever earns under 20, and the rule that inverters ship with about 220.
    assert evaluate_policy(agent, env, 20).mean > 120
