import numpy as np
import pytest
import torch

from tests.support import Line
from torchlbc import make_agent
from torchlbc.experience.scales import Scale, symlog
from torchlbc.learners.neural.actor import ActionScale, straight_through
from torchlbc.learners.neural.config import NeuralConstants
from torchlbc.learners.neural.imagination import Imagination, lambda_returns
from torchlbc.learners.neural.replay import Batch, Replay
from torchlbc.learners.neural.time_dependence import share_explained_by_step
from torchlbc.support import soap
from torchlbc.support.nets import AdamW, mlp


def generator():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize("lambda_", [0.3, 0.95, 1.0])
def test_returns_are_the_mixture_of_n_step_returns(lambda_):
    rewards, discounts, values = torch.rand(3, 5, 2, generator=generator(), dtype=torch.float64)

    def ahead(start, steps):
        total = values[start + steps - 1]
        for at in reversed(range(start, start + steps)):
            total = rewards[at] + discounts[at] * total
        return total

    for start, found in enumerate(lambda_returns(rewards, discounts, values, lambda_)[0]):
        left = 5 - start
        shorter = sum((1 - lambda_) * lambda_ ** (n - 1) * ahead(start, n) for n in range(1, left))
        torch.testing.assert_close(found, shorter + lambda_ ** (left - 1) * ahead(start, left))


def test_an_observed_return_assumes_the_worst_reward_where_the_data_breaks_off():
    features = make_agent(Line(), learner="neural", horizon=5).features
    features.discount = 0.5
    imagination = Imagination(features, 0.0, NeuralConstants(), generator())
    # One episode terminates, one has a gap and is cut off, and one reaches the horizon. The worst
    # is -2 at each of the steps that are left, of which the discount counts at most 2.
    steps, episodes = torch.tensor([[0, 1, 0, 1, 3, 4], [7, 7, 9, 9, 9, 12]])
    rewards, ended = torch.tensor([[1.0, 8.0, -2.0, 4.0, 6.0, 3.0], [0, 1, 0, 0, 0, 0]])
    x = torch.zeros(6, 1)
    data = Batch(x, steps, x, x, symlog(rewards), ended, episodes, x, x, torch.zeros(6, 2, 0), x)
    assert imagination.stored_steps(data).returns.tolist() == pytest.approx([5, 8, -1, 2, 5, 3])


def test_actions_are_scaled_to_the_part_of_the_bounds_that_is_used():
    (scale := ActionScale(1)).fit(torch.tensor([[-0.96], [-0.92]]), 5.0)
    assert (float(scale.centre), float(scale.spread)) == pytest.approx((-0.92, 0.08), abs=1e-6)


@pytest.mark.parametrize(("share", "quadratic"), [(1.0, 1), (0.5, 0)])
def test_the_gradient_through_a_choice_is_unbiased(share, quadratic):
    curvature, slope = torch.randn(5, 4, generator=generator()).split([4, 1])
    logits = torch.randn(4, generator=generator()).requires_grad_()

    def objective(choices):
        return ((quadratic * choices @ curvature + slope) * choices).sum(dim=1)

    probabilities = logits.softmax(dim=0)
    exact = probabilities @ objective(torch.eye(4))
    samples = straight_through(torch.eye(4), logits.expand(4, 4), share)
    estimate = probabilities.detach() @ objective(samples)
    torch.testing.assert_close(*(torch.autograd.grad(each, logits) for each in (estimate, exact)))


def test_a_clipped_gradient_is_torchs(monkeypatch):
    monkeypatch.setattr(soap, "_MAX_SIDE", 0)  # With no side rotated, SOAP is AdamW.
    inputs = torch.randn(20, 3, generator=generator())
    ours, theirs = (mlp([3, 8, 1], generator()) for _ in range(2))
    optimiser = soap.Soap(ours, (0.8, 0.99), 0.1, max_norm=1.0)
    adam = torch.optim.AdamW(theirs.parameters(), 0.01, (0.8, 0.99), weight_decay=0.1)
    for factor in (100, 0.01, 1000):
        optimiser.step(factor * (ours(inputs) - 1).square().mean(), 0.01)
        adam.zero_grad()
        (factor * (theirs(inputs) - 1).square().mean()).backward()
        torch.nn.utils.clip_grad_norm_(theirs.parameters(), 1.0)
        adam.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


def test_an_optimiser_restored_at_every_step_is_torchs_adamw_and_skips_an_overflow():
    inputs = torch.randn(20, 3, generator=generator())
    ours, theirs = (mlp([3, 8, 1], generator()) for _ in range(2))
    optimiser = AdamW(ours, (0.8, 0.99), 0.1)
    adam = torch.optim.AdamW(theirs.parameters(), 0.01, (0.8, 0.99), weight_decay=0.1)

    def loss(net):
        return (net(inputs) - inputs[:, :1].sin()).square().mean()

    for _ in range(6):
        restored = AdamW(ours, (0.8, 0.99), 0.1)
        restored.load_state_dict(optimiser.state_dict())
        optimiser = restored
        optimiser.step(loss(ours), 0.01)
        adam.zero_grad()
        loss(theirs).backward()
        adam.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())
    optimiser.step(loss(ours) * np.inf, 0.01)
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


def test_errors_of_opposite_sign_among_neighbours_are_not_put_down_to_the_step():
    steps, episodes = torch.arange(200).repeat(2), torch.arange(2).repeat_interleave(200)
    # The second episode passes the same places 100 steps later, and errs the other way.
    places = torch.where(episodes == 0, steps, (steps + 100) % 200)
    errors = torch.randn(200, generator=generator())[places] * (1 - 2 * episodes)
    assert share_explained_by_step(places[:, None].float(), errors[:, None], steps, episodes) < 0.1


def test_rows_that_have_run_away_are_told_by_the_cost_of_first_steps():
    def kept(rewards):
        replay = Replay(make_agent(Line(), learner="neural").features.actions, 100)
        replay.rewards, replay.time_steps = torch.tensor(rewards), torch.arange(len(rewards))
        return replay.undiverged_rows(100).tolist()

    assert kept([-1.0, -0.001, -50.0, -1e3, -1e9]) == [0, 1, 2]
    assert kept([-4.0, *[-1e-6] * 20, 0.0]) == list(range(22))
    assert kept([0.0, 0.0, 0.0]) == [0, 1, 2]
    assert kept([0.0, -1.0, -2.0, -1e4]) == [0, 1, 2]


@pytest.mark.parametrize(("by_step", "least", "most"), [(0, -np.inf, 0.1), (1, 0.8, 1)])
def test_the_step_explains_errors_only_if_nearer_points_at_other_steps_do_not(by_step, least, most):
    steps, episodes = torch.arange(6).repeat(40), torch.arange(40).repeat_interleave(6)
    # The points drift with the step, so errors differ by step in either case.
    points = torch.randn(240, 1, generator=generator()) + steps[:, None] / 2
    errors = (6 * points).sin() if not by_step else points * (steps[:, None] % 2)
    assert least <= share_explained_by_step(points, errors, steps, episodes) <= most


def test_a_scale_is_the_deviation_unless_most_data_lies_far_closer():
    usual = 5 + 2 * torch.randn(1000, generator=generator(), dtype=torch.float64)
    runaway = torch.cat([usual[:800], 1e6 * usual[800:]])
    (scale := Scale(3)).fit(torch.stack([usual, runaway, usual * 0 + 7], dim=1))
    np.testing.assert_allclose(scale.spread[[0, 2]], [usual.std(), 0], rtol=1e-3)
    assert 2 < scale.spread[1] < 20
    assert not scale(torch.ones(1, 3, dtype=torch.float64))[0, 2]
