import numpy as np
import pytest
import torch
from gymnasium import spaces

from torchlbc.features import RBF, Parabolas, Product
from torchlbc.oracles.argmax.continuous import GradientAscent, ParabolaPeak
from torchlbc.oracles.heads import LinearHead
from torchlbc.spaces.actions import States

LINE = spaces.Box(0.0, 1.0, (1,))
ACTIONS = spaces.Box(np.array([-2.0, 1.0]), np.array([3.0, 1.5]), dtype=np.float64)
FEATURES = Product(LINE, ACTIONS, RBF(LINE, 20, 0.3), Parabolas(ACTIONS))
CODES = FEATURES.embed(torch.linspace(0, 1, 20)[:, None])


@pytest.mark.parametrize("oracle", [ParabolaPeak(), GradientAscent(refined=16)])
def test_no_action_on_a_fine_grid_is_better(oracle):
    head = LinearHead(torch.tensor(np.random.default_rng(0).normal(size=(FEATURES.dim, 1))))
    actions, values = oracle.attach(FEATURES)(oracle.prepare(States(CODES)), head)
    grid = torch.cartesian_prod(torch.linspace(-2, 3, 81), torch.linspace(1, 1.5, 81)).double()
    brute = [head(FEATURES.pair(code.expand(len(grid), -1), grid)).max() for code in CODES]
    assert all(ACTIONS.contains(action) for action in actions.numpy())
    assert ((actions[:, 0] > -2) & (actions[:, 0] < 3)).any()
    torch.testing.assert_close(values, head(FEATURES.pair(CODES, actions)))
    assert (values[:, 0] >= torch.stack(brute) - 1e-6).all()


def test_a_flat_q_gives_an_action_in_the_box():
    head = LinearHead(torch.zeros(FEATURES.dim, 1, dtype=torch.float64))
    actions, values = ParabolaPeak().attach(FEATURES)(States(CODES), head)
    assert ACTIONS.contains(actions[0].numpy()) and not values.any()
