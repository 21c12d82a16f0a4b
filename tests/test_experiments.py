import subprocess
import sys
from pathlib import Path

import pytest

from experiments.common import Results

ROOT = Path(__file__).parents[1]
SCRIPTS = ["targets", "deep_sea", "norms", "theorems", "comparison", "catalog", "control"]
SCRIPTS += ["adaptive", "gentle", "small_tables", "feed", "ablations", "neural"]
SCRIPTS += ["neural_costs", "neural_ablations", "pictures"]


def run_quickly(name, out, *more):
    arguments = [sys.executable, "-m", f"experiments.{name}", "--quick", "--out", out, *more]
    subprocess.run(arguments, cwd=ROOT, check=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [*SCRIPTS, "random_walk", "speed", "survival", "interface", "scale", "bridge"]
)
def test_the_quick_mode_writes_its_table(name, tmp_path):
    run_quickly(name, tmp_path)
    assert "---" in (tmp_path / f"{name}.md").read_text("utf-8")


@pytest.mark.slow
def test_the_text_games_are_played(tmp_path, minilm):
    pytest.importorskip("textworld")
    run_quickly("text_games", tmp_path, "--model", minilm)
    assert "| guided by MiniLM | 1 of 1" in (tmp_path / "text_games.md").read_text("utf-8")


@pytest.mark.slow
def test_the_picture_is_drawn(tmp_path):
    run_quickly("picture", tmp_path)
    assert (tmp_path / "how_it_works.png").exists()


@pytest.mark.slow
def test_new_layouts_are_won_beside_the_peers(tmp_path):
    run_quickly("new_starts", tmp_path)
    rows = Results(tmp_path / "new_starts.jsonl").read()
    ours, ppo, dqn = (
        rows[f"{each} MiniGrid-Empty-Random-5x5 0"] for each in ("ours", "PPO", "DQN")
    )
    assert ours["won"] == 1 and ppo.keys() >= {"won", "won later"} and dqn["ratio"] > 0
