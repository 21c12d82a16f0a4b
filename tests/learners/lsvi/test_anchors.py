import numpy as np
import pytest
import torch
from gymnasium import spaces

from torchlbc.experience.store import TransitionStore
from torchlbc.features.module import ModuleFeatures
from torchlbc.learners.lsvi.anchors import AnchorMemory
from torchlbc.learners.lsvi.feature_space import whiten
from torchlbc.planning.basis import Basis
from torchlbc.planning.memory import Transitions
from torchlbc.spaces.actions import FiniteActions, State


def memory_for(mixing):
    observations = spaces.Box(-np.inf, np.inf, (len(mixing),), np.float64)
    features = ModuleFeatures(observations, spaces.Discrete(1), lambda s, a: s @ mixing)
    return AnchorMemory(Basis(features, whiten(features, 0.1)), noisy_rewards=True, swap_gain=3.0)


def add(memory, codes, rewards):
    actions = torch.zeros(len(codes), dtype=torch.long)
    rows = memory.basis.rows(codes, actions)
    return memory.add(
        Transitions(
            codes, actions, rows, rewards, [State(code) for code in codes], range(len(codes))
        )
    )


@pytest.mark.slow
def test_twenty_thousand_updates_agree_with_a_fresh_solve():
    rng = np.random.default_rng(0)
    mixing = torch.tensor((rng.normal(size=(63, 63)) + 3) * np.logspace(-3, 3, 63))
    memory = memory_for(mixing)
    # The data keeps to 60 dimensions, and starts nearly collinear so that anchors get swapped.
    codes = torch.tensor(rng.normal(size=(20_000, 63)) * np.logspace(-4, 0, 20_000)[:, None])
    codes[:, 0], codes[:, 60:] = 1.0, 0.0
    truth = torch.tensor(rng.normal(size=63))
    rewards = codes @ truth + torch.tensor(rng.normal(size=20_000))
    for batch in zip(codes.split(20), rewards.split(20), strict=True):
        add(memory, *batch)
    assert memory.rank == 60
    assert memory.revision > 20

    rows = memory.basis.rows(codes, torch.zeros(20_000, dtype=torch.long)).numpy()
    states, index = memory.successors()
    fitted = memory.solve((states.codes @ truth)[index, None])[:, 0]
    np.testing.assert_allclose(fitted, np.linalg.lstsq(rows, codes @ truth, 1e-10)[0], atol=1e-8)
    data, targets = memory.reward_data(1.0)
    fresh = np.linalg.solve(rows.T @ rows + np.eye(63), rows.T @ rewards.numpy())
    np.testing.assert_allclose(data.solve(targets)[:, 0], fresh, atol=1e-8)

    null = memory.null_part(torch.eye(63, dtype=torch.float64)).numpy()
    np.testing.assert_allclose(null, null.T, atol=1e-8)
    np.testing.assert_allclose(null @ null, null, atol=1e-10)
    np.testing.assert_allclose(rows @ null, 0, atol=1e-8)


def test_huge_rows_do_not_drown_small_ones():
    memory = memory_for(torch.eye(3, dtype=torch.float64))
    codes = torch.tensor([[1e20, 2e20, 0], [1e-10, 0, 1e-10], [0, 0, 1.0]], dtype=torch.float64)
    truth = torch.tensor([1.0, -2.0, 3.0], dtype=torch.float64)
    add(memory, codes, codes @ truth)
    data, targets = memory.reward_data(None)
    torch.testing.assert_close(memory.basis.on_features(data.solve(targets))[:, 0], truth)


def test_successors_mix_masked_unmasked_and_terminal_states():
    successors, code = (
        TransitionStore(FiniteActions(spaces.Discrete(4))),
        torch.ones(1, dtype=torch.float64),
    )
    successors.append([State(code), None], 1)
    successors.append([State(code, torch.tensor([1, 3])), State(code), None], 1)
    states, index = successors.distinct_next_states()
    allowed = [set(states.allowed[at].tolist()) if at >= 0 else None for at in index]
    assert allowed == [{0, 1, 2, 3}, None, {1, 3}, {0, 1, 2, 3}, None]
    assert len(states.codes) == 2
