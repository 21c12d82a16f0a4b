import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from experiments.common import Results
from experiments.list_tasks import JobShop, Shop

ROOT = Path(__file__).parents[1]
SCRIPTS = ["targets", "deep_sea", "norms", "theorems", "comparison", "control"]
SCRIPTS += ["adaptive", "gentle", "feed", "ablations", "neural"]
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
        rows[f"{each} MiniGrid-Empty-Random-5x5 3"] for each in ("ours", "PPO", "DQN")
    )
    assert ours["won"] == 1 and ppo.keys() >= {"won", "won later"} and dqn["ratio"] > 0


@pytest.mark.slow
def test_lists_are_scored_better_than_by_chance_beside_the_peers(tmp_path):
    pytest.importorskip("sb3_contrib")
    run_quickly("lists", tmp_path, "--part", "ours", "DQN")
    rows = Results(tmp_path / "lists.jsonl").read()
    for task in ("tour", "tardiness"):
        assert rows[f"ours {task} 0"]["score"] < rows[f"rule {task} 0"]["random"]
    assert rows["ours la01 0"]["score"] < rows["rule la01 to la40 0"]["random"]


@pytest.mark.slow
def test_combinations_end_their_regret_within_d_episodes(tmp_path):
    run_quickly("combinations", tmp_path)
    rows = Results(tmp_path / "combinations.jsonl").read()
    assert rows["dials 0"]["6"]["last"] <= rows["dials 0"]["6"]["d"]
    first, *_, last = rows["assignment null_space 0"]["fifths"]
    assert last < first / 10


@pytest.mark.slow
def test_the_index_finds_most_of_the_best_items(tmp_path):
    run_quickly("catalog", tmp_path)
    assert Results(tmp_path / "catalog.jsonl").read()["1000 index 0"]["recall"] >= 0.9


@pytest.mark.slow
def test_acting_is_timed_beside_the_peer(tmp_path):
    pytest.importorskip("stable_baselines3")
    run_quickly("deploying", tmp_path)
    task, peer, *figures = (
        (tmp_path / "deploying.md").read_text("utf-8").splitlines()[-1].split("|")[1:-1]
    )
    assert (task, peer) == (" Pendulum-v1 ", " SAC ") and 50 < float(figures[-1]) < 200


def test_a_job_shops_rule_and_return_are_those_worked_out_by_hand():
    # Job 0 needs machine 0 for 3 and then 1 for 2. Job 1 needs machine 0 for 2 and then 1 for 4.
    env = JobShop(Shop(np.array([[0, 1], [0, 1]]), np.array([[3, 2], [2, 4]])))
    env.reset(seed=0)
    rewards, ends = zip(*(env.step(env.rule())[1:3] for _ in range(4)), strict=True)
    # Job 1 has more work, and runs from 0 to 6. Job 0 then has machine 1 from 6 to 8.
    assert (env.job_free.tolist(), ends) == ([8, 6], (False, False, False, True))
    assert sum(rewards) == pytest.approx(-8 / 6)
