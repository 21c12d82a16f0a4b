import numpy as np
import pytest

from experiments.baselines.linucb import DisjointLinUCB
from experiments.tasks.embeddings import Navigation
from tests.experiments.test_experiments import quick_runs


def test_linucb_is_ridge_regression_towards_the_items_embedding():
    generator = np.random.default_rng(0)
    items, queries = generator.normal(size=(2, 5, 3)).astype(np.float32)
    rewards = generator.normal(size=5)
    peer = DisjointLinUCB(items, 0.0, 2.0)
    for query, reward in zip(queries, rewards, strict=True):
        peer.learn(query, 1, items[1], reward)
    rows, start = np.column_stack([queries, np.full(5, 0.3)]), np.append(items[1], 0)
    change = np.linalg.solve(rows.T @ rows + 2 * np.eye(4), rows.T @ (rewards - rows @ start))
    assert peer.weights[1] == pytest.approx(start + change, abs=1e-5)


def test_no_goal_of_the_test_is_trained_on():
    graph = np.eye(12, dtype=np.float32), [list(range(12))] * 12
    assert Navigation(*graph, test=True).goals == [0, 5, 10]
    assert not {0, 5, 10} & set(Navigation(*graph).goals)


@pytest.mark.slow
def test_every_agent_is_measured(tmp_path):
    runs = quick_runs("embeddings", tmp_path)
    for name in ("ours", "greedy", "similarity", "linucb"):
        assert runs[f"generated {name} 0"]["training"] > 0.5
    assert runs["million 0"]["index_ms"] > 0
