import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def quick(monkeypatch, minilm, empty_cache):
    monkeypatch.syspath_prepend(EXAMPLES)
    return lambda name: runpy.run_path(str(EXAMPLES / name))["main"](["--quick"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("items", "data"),
    [("definitions", "/usr/share/wordnet"), ("pictures", "/usr/share/datasets/fashion-mnist")],
)
def test_recommendations_gain_from_the_embeddings(quick, items, data):
    if not Path(data).is_dir():
        pytest.skip(f"needs Debian's {data}")
    scores = quick(f"recommend_{items}.py")
    assert scores["null space"] > 2 * scores["random"]
    assert scores["null space"] > scores["null space, shuffled embeddings"]


@pytest.mark.slow
def test_the_house_is_solved_sooner_than_by_a_table(quick):
    scores = quick("sentence_rooms.py")
    assert scores["null space"] > 0.9 > scores["a table, guided"]
