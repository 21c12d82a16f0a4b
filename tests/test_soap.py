import math

import numpy as np
import torch
from torch import nn

from torchlbc.support.nets import AdamW, mlp
from torchlbc.support.soap import Soap

BETAS = (0.9, 0.99)


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def matrix(weight):
    return nn.ParameterList([nn.Parameter(weight.clone())])


def test_the_first_update_is_the_gradients_polar_factor():
    # In its own singular vectors a gradient is diagonal, and Adam's first step takes its signs.
    gradient, net = normal(4, 4), matrix(torch.zeros(4, 4, dtype=torch.float64))
    Soap(net, BETAS, 0.0).apply_gradients([gradient], 1.0)
    left, _, right = np.linalg.svd(gradient.numpy())
    np.testing.assert_allclose(-net[0].detach(), left @ right, atol=1e-5)


def test_vectors_and_sides_that_are_too_long_get_torchs_adamw():
    start = [normal(5), normal(300, 1)]
    ours, theirs = (nn.ParameterList(nn.Parameter(each.clone()) for each in start) for _ in "ab")
    soap, adam = Soap(ours, BETAS, 0.1), torch.optim.AdamW(theirs, 0.01, BETAS, weight_decay=0.1)
    for _ in range(5):
        soap.step(sum(each.sin().sum() for each in ours), 0.01)
        adam.zero_grad()
        sum(each.sin().sum() for each in theirs).backward()
        adam.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


def test_it_solves_an_ill_conditioned_regression_far_sooner_than_adamw():
    rotation = torch.linalg.qr(normal(8, 8, seed=1)).Q
    inputs = (normal(200, 8) * torch.logspace(0, -2, 8, dtype=torch.float64)) @ rotation
    solution = normal(8, 3, seed=2)

    def distance(kind):
        net = matrix(torch.zeros_like(solution))
        optimiser = kind(net, BETAS, 0.0)
        for update in range(200):
            optimiser.step((inputs @ (net[0] - solution)).square().mean(), 0.1 * (1 - update / 200))
        return float((net[0].detach() - solution).norm())

    assert distance(Soap) < distance(AdamW) / 10


def test_it_resumes_exactly_from_its_state_and_skips_an_overflow():
    inputs = normal(20, 3).float()
    nets = [mlp([3, 8, 2], torch.Generator().manual_seed(0)) for _ in range(2)]
    unbroken, broken = (Soap(net, BETAS, 0.1, max_norm=0.1) for net in nets)

    def loss(net):
        return (net(inputs) - inputs[:, :2].sin()).square().mean()

    for _ in range(35):
        unbroken.step(loss(nets[0]), 0.01)
        restored = Soap(nets[1], BETAS, 0.1, max_norm=0.1)
        restored.load_state_dict(broken.state_dict())
        broken = restored
        broken.step(loss(nets[1]) * math.inf, 0.01)
        broken.step(loss(nets[1]), 0.01)
    torch.testing.assert_close(nets[0].state_dict(), nets[1].state_dict(), rtol=0, atol=0)
