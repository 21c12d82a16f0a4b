"""The index on vectors of uneven length, where its first probes often miss the best item."""

import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from torchlbc import InputError, fit, load, make_agent
from torchlbc.features import Product
from torchlbc.oracles.argmax.index import Index
from torchlbc.oracles.heads import LinearHead
from torchlbc.spaces.actions import States

RNG = np.random.default_rng(0)
ITEMS = RNG.normal(size=(3000, 6)) * RNG.lognormal(size=(3000, 1))
TASTES = RNG.normal(size=(400, 6))
NARROW = {"kind": "index", "probes": 1}


class Store(gym.Env):
    """One customer an episode, who pays the product of their taste and the item."""

    observation_space, action_space = spaces.Box(-9, 9, (6,), np.float64), spaces.Discrete(3000)
    item_embeddings, horizon = ITEMS, 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.taste = self.np_random.normal(size=6)
        return self.taste, {}

    def step(self, action):
        return self.taste, float(ITEMS[action] @ self.taste), True, False, {}


def taught_by_logs(argmax):
    agent = make_agent(Store(), "action_embedding", argmax=argmax)
    logged = enumerate(TASTES[:80])
    agent.learn_from([[(x, item, float(ITEMS[item] @ x), x, True)] for item, x in logged])
    return agent


def test_after_logs_alone_and_after_loading_it_acts_as_if_it_scored_every_item(tmp_path):
    agent, exact, tastes = taught_by_logs(NARROW), taught_by_logs("enumerate"), TASTES[-40:]
    agent.save(tmp_path / "agent.pt")
    expected = [exact.act(taste) for taste in tastes]
    assert np.mean(expected == (tastes @ ITEMS.T).argmax(axis=1)) > 0.9
    for each in (agent, load(tmp_path / "agent.pt")):
        assert [each.act(taste) for taste in tastes] == expected
        assert each.predict(tastes)[0].tolist() == expected


@pytest.mark.parametrize("masked", [False, True])
def test_a_deployed_backup_meets_the_recall_with_no_episode_checked(masked):
    features = Product(Store.observation_space, Store.action_space, actions=ITEMS)
    index, kept = Index(probes=1).attach(features), torch.arange(3000)[:: 1 + masked]
    states = States(features.embed(torch.tensor(TASTES)), kept.expand(400, -1) if masked else None)
    head = LinearHead(torch.eye(7, 6, dtype=torch.float64).reshape(-1, 1))
    best = (TASTES @ ITEMS[kept].T).max(axis=1)

    def recall(oracle):
        return np.isclose(oracle.backup(states, head)[:, 0], best).mean()

    assert recall(index) < index.recall < recall(index.for_deployment())
    assert index.probes == 1


@pytest.mark.slow
def test_short_episodes_widen_the_search_soon():
    agent = taught_by_logs(NARROW)
    fit(agent, Store(), episodes=120)
    policy = agent.learner.explorer(0, 200)
    index, (head,) = policy.oracles.argmax, policy.heads
    states = States(agent.features.embed(torch.tensor(TASTES)))
    best = (head.weights.view(7, 6).T @ states.codes.T).T @ torch.tensor(ITEMS).T
    assert (index(states, head).actions == best.argmax(dim=1)).double().mean() > 0.85


def test_a_macos_wheel_with_its_own_openmp_is_refused_before_it_is_imported(tmp_path, monkeypatch):
    features = Product(Store.observation_space, Store.action_space, actions=ITEMS)
    (tmp_path / "faiss/.dylibs").mkdir(parents=True)
    (tmp_path / "faiss/__init__.py").touch()
    (runtime := tmp_path / "faiss/.dylibs/libomp.dylib").touch()
    # Setting it first has the entry put back, or removed, after the test.
    monkeypatch.setitem(sys.modules, "faiss", None)
    del sys.modules["faiss"]
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "platform", "darwin")
    with pytest.raises(InputError, match=r"OpenMP.*oracle/argmax=enumerate"):
        Index().attach(features)
    assert "faiss" not in sys.modules
    runtime.unlink()
    assert Index().attach(features).features is features
