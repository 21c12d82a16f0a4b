import itertools

import numpy as np
import pytest

from torchlbc.envs import LinearSystem


@pytest.mark.parametrize("actions", [50, None])
def test_the_optimal_parameters_satisfy_the_bellman_equation(actions):
    env = LinearSystem(actions=actions, spectral_radius=1.2)
    # A linear function on the box peaks at a corner.
    choices = env.item_embeddings if actions else np.array([*itertools.product([-1, 1], repeat=2)])
    theta = np.vstack([env.optimal_parameters(5), np.zeros(7)])

    def best(x, step):
        return max(theta[step] @ [*x, *choice, 1] for choice in choices)

    env.action_space.seed(0)
    for seed in range(5):
        x, _ = env.reset(seed=seed)
        for step in range(5):
            assert env.optimal_value(x, 5 - step) == pytest.approx(best(x, step))
            action = env.action_space.sample()
            features = [*x, *(choices[action] if actions else action), 1]
            x, reward, *_ = env.step(action)
            assert theta[step] @ features == pytest.approx(reward + best(x, step + 1))


def test_unstable_parameters_grow_at_the_spectral_radius():
    norms = np.linalg.norm(LinearSystem(spectral_radius=1.5).optimal_parameters(100), axis=1)
    assert (norms[0] / norms[70]) ** (1 / 70) == pytest.approx(1.5, rel=0.02)
