import tracemalloc

import numpy as np
import pytest

from torchlbc.envs import Catalog, items
from torchlbc.errors import InputError

GIVEN = np.random.default_rng(0).normal(3, 1, size=(120, 10)).astype(np.float32)


@pytest.mark.parametrize(
    "arguments", [{"items": 300}, {"embeddings": GIVEN}, {"embeddings": np.ones((9, 2))}]
)
def test_clicks_and_next_stages_are_linear_in_the_embedding(arguments, probe, monkeypatch):
    monkeypatch.setattr(items, "_CHUNK_NUMBERS", 100)
    env = Catalog(**arguments)
    successors, clicks = probe(env)
    assert 0 <= clicks.min() < clicks.max() <= 1
    values = np.zeros(4)
    for steps in range(1, 9):
        values = (clicks + values[successors]).max(axis=1)
        assert [env.optimal_value(stage, steps) for stage in range(4)] == pytest.approx(values)
    for stage in range(4):
        targets = np.column_stack([np.eye(4)[successors[stage]], clicks[stage]])
        fit = np.linalg.lstsq(env.item_embeddings, targets, rcond=None)[0]
        np.testing.assert_allclose(env.item_embeddings @ fit, targets, atol=1e-12)


def test_clicks_are_bernoulli(play):
    *_, clicks, infos = play(Catalog(), lambda _, step: step % 1000, horizon=5000)
    assert set(clicks) == {0, 1}
    assert np.mean(clicks) == pytest.approx(np.mean([i["mean_reward"] for i in infos]), abs=0.02)


def test_a_large_catalogue_extends_a_small_one_in_one_copy_of_memory():
    tracemalloc.start()
    large = Catalog(items=200_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4 * large.item_embeddings.nbytes
    small = Catalog(items=1000)
    np.testing.assert_array_equal(large.item_embeddings[:1000], small.item_embeddings)
    assert large.optimal_value(0, 8) == pytest.approx(small.optimal_value(0, 8))


def test_embeddings_from_a_file_gain_balanced_categories(tmp_path):
    np.save(tmp_path / "items.npy", GIVEN)
    embeddings = Catalog(file=tmp_path / "items.npy").item_embeddings
    np.testing.assert_array_equal(embeddings[:, :10], GIVEN.astype(np.float64), strict=True)
    assert embeddings[:, 10:].sum(axis=0).tolist() == [30] * 4


def test_columns_choose_among_a_files_arrays(tmp_path):
    np.savez(tmp_path / "items.npz", embeddings=-GIVEN, titles=GIVEN)
    env = Catalog(file=tmp_path / "items.npz", columns="titles")
    np.testing.assert_array_equal(env.item_embeddings[:, :10], GIVEN)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"embeddings": GIVEN[:3]}, "3 rows"),
        ({"embeddings": GIVEN * np.nan}, "nan at row 0"),
        ({"embeddings": GIVEN, "file": "items.npy"}, "only one"),
        ({"embeddings": GIVEN, "columns": "x*"}, "Give a file"),
    ],
)
def test_bad_embeddings_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Catalog(**arguments)
