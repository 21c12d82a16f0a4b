"""A run that starts from a logged table."""

import json
from pathlib import Path

import pytest

import torchlbc
from tests.agents.test_logged import random_steps
from tests.support import same_state
from torchlbc.envs import DeepSea

pytestmark = pytest.mark.usefixtures("no_figure")
TASK = ("env=deep_sea", "env.size=3", "data.file=log.csv", "data.items=moves.txt")
COLUMNS = ("data.observation=cell", "data.episode=[day,user]")


@pytest.fixture(autouse=True)
def files(tmp_path):
    rows = [
        f"1,{user},{cell},{('left', 'right')[action]},{reward}\n"
        for user in range(9)
        for cell, action, reward, *_ in random_steps(DeepSea(3), user, most=3)
    ]
    (tmp_path / "log.csv").write_text("".join(["day,user,cell,action,reward\n", *rows]))
    (tmp_path / "moves.txt").write_text("left\nright\n")


def test_no_episodes_only_learns_the_log(command):
    command(*TASK, *COLUMNS, "episodes=0", "hydra.run.dir=run")
    agent = torchlbc.make_agent(DeepSea(3), learner=torchlbc.load("run").learner.name)
    columns = {"observation": "cell", "action": "action", "reward": "reward", "episode": "user"}
    agent.learn_from("log.csv", columns, items="moves.txt")
    assert agent.episodes == 9 and agent.weights().equal(torchlbc.load("run").weights())
    assert json.loads(Path("run/summary.json").read_text())["status"] == "finished"


@pytest.mark.slow
def test_the_budget_counts_played_episodes_and_resuming_needs_no_log(command):
    command(*TASK, *COLUMNS, "episodes=5", "hydra.run.dir=whole")
    command(*TASK, *COLUMNS, "episodes=2", "hydra.run.dir=broken")
    command(*TASK, *COLUMNS, "episodes=2", "hydra.run.dir=killed")
    for name in ("checkpoint.pt", "summary.json"):
        Path("killed", name).unlink()
    command("resume=killed", "episodes=5")
    Path("log.csv").write_text("another log")
    Path("moves.txt").unlink()
    assert "already has 2" in command("resume=broken", "episodes=1", fails=True)
    assert "Result: 5 episodes" in command("resume=broken", "episodes=5")
    whole, *others = map(torchlbc.load, ["whole", "broken", "killed"])
    assert whole.episodes == 9 + 5
    assert all(same_state(whole.state_dict(), other.state_dict()) for other in others)


def test_the_log_is_saved_before_the_first_episode(command, monkeypatch):
    seen = []
    spy = lambda *_: seen.append(torchlbc.load("run").episodes)  # noqa: E731
    monkeypatch.setattr("torchlbc.commands.training.train", spy)
    command(*TASK, *COLUMNS, "hydra.run.dir=run")
    assert seen == [9]


def test_a_bad_log_leaves_no_run(command):
    assert "nothing matches 'observation'" in command(*TASK, "hydra.run.dir=run", fails=True)
    assert not Path("run").exists()
    assert "Give that as data.file" in command("data.reward=click", fails=True)
