import numpy as np
import pytest
import torch

from torchlbc.experience.scales import Scale
from torchlbc.learners.neural.fitting import share_of_the_step
from torchlbc.learners.neural.improvement import Rollouts
from torchlbc.learners.neural.nets import Moments, descend, mlp


def generator():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize("trace", [0.3, 0.95, 1.0])
def test_returns_are_the_mixture_of_n_step_returns(trace):
    rewards, discounts, values = torch.rand(3, 5, 2, generator=generator(), dtype=torch.float64)

    def ahead(start, steps):
        total = values[start + steps - 1]
        for at in reversed(range(start, start + steps)):
            total = rewards[at] + discounts[at] * total
        return total

    for start, found in enumerate(Rollouts(None, rewards, discounts, values).returns(trace)[0]):
        left = 5 - start
        shorter = sum((1 - trace) * trace ** (n - 1) * ahead(start, n) for n in range(1, left))
        torch.testing.assert_close(found, shorter + trace ** (left - 1) * ahead(start, left))


def test_an_optimiser_made_afresh_from_its_moments_goes_on_as_torchs_does():
    inputs = torch.randn(20, 3, generator=generator())
    ours, theirs = (mlp([3, 8, 1], generator()) for _ in range(2))
    moments = Moments(ours.parameters())
    adam = torch.optim.AdamW(theirs.parameters(), 0.01, (0.8, 0.99), weight_decay=0.1)
    for _ in range(6):
        afresh = moments.optimiser(ours.parameters(), 0.01, 0.8, 0.1)
        for optimiser, net in ((afresh, ours), (adam, theirs)):
            descend(optimiser, (net(inputs) - inputs[:, :1].sin()).square().mean())
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


@pytest.mark.parametrize(("by_step", "least", "most"), [(0, -np.inf, 0.1), (1, 0.8, 1)])
def test_the_step_explains_errors_only_if_nearer_points_at_other_steps_do_not(by_step, least, most):
    steps, episodes = torch.arange(6).repeat(40), torch.arange(40).repeat_interleave(6)
    # The points drift with the step, so errors differ by step in either case.
    points = torch.randn(240, 1, generator=generator()) + steps[:, None] / 2
    errors = (6 * points).sin() if not by_step else points * (steps[:, None] % 2)
    assert least <= share_of_the_step(points, errors, steps, episodes) <= most


def test_a_scale_is_the_deviation_unless_most_data_lies_far_closer():
    usual = 5 + 2 * torch.randn(1000, generator=generator(), dtype=torch.float64)
    runaway = torch.cat([usual[:800], 1e6 * usual[800:]])
    (scale := Scale(3)).fit(torch.stack([usual, runaway, usual * 0 + 7], dim=1))
    np.testing.assert_allclose(scale.spread[[0, 2]], [usual.std(), 0], rtol=1e-3)
    assert 2 < scale.spread[1] < 20
    assert not scale(torch.ones(1, 3, dtype=torch.float64))[0, 2]
