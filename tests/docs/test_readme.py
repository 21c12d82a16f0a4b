"""The README's examples do what they say, and the commands to try end with a good policy."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.docs.test_docs import blocks, promised

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text("utf-8")
RESEARCHER, EMBEDDINGS, ENGINEER = blocks(ROOT / "README.md")
COMMANDS = re.findall(r"`torchlbc train (.*?)`", (ROOT / "docs/learners.md").read_text("utf-8"))
#: By `env=` or `env.id=`: what evaluating prints, and the worst value that is still good.
GOOD = {
    "CliffWalking-v1": ("return", -13),
    "minigrid": ("return", 1),
    "Acrobot-v1": ("return", -100),
    "CartPole-v1": ("return", 475),
    "lqr": ("regret", 1e-6),
    "catalog": ("regret", 0.3),
    "feed": ("regret", 0.1),
    "textworld": ("return", 1),
}


def task_of(arguments):
    return re.findall(r"env(?:\.id)?=(\S+)", arguments)[-1]


@pytest.mark.slow
def test_the_researchers_example_prints_what_it_says(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(RESEARCHER, {})
    assert capsys.readouterr().out.splitlines() == promised(RESEARCHER)


def test_the_example_on_embeddings_learns_more_than_similarity_shows(capsys):
    exec(EMBEDDINGS, names := {})
    assert capsys.readouterr().out.splitlines() == promised(EMBEDDINGS)
    similar = (names["queries"] @ names["items"].T).argmax(axis=1)
    assert (similar == names["wanted"]).mean() < 0.6


@pytest.mark.slow
def test_the_engineers_example_beats_its_controller_within_the_limit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(ENGINEER, names := {})
    result = names["result"]
    assert result.mean > result.baselines["controller"] and result.violations == 0
    assert (tmp_path / "oven.pt2").is_file()


def test_no_command_is_missed_by_these_tests():
    assert sorted(map(task_of, COMMANDS)) == sorted(GOOD)
    (block,) = re.findall(r"```sh\n(.*?)```", README, re.DOTALL)
    # .ci/run calls make test and make docs.
    assert re.findall(r"^(.*?) +#", block, re.MULTILINE) == ["make train", "make test"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*hides part of the state")
@pytest.mark.parametrize("arguments", COMMANDS, ids=task_of)
def test_a_command_ends_with_a_good_policy(command, arguments):
    if (task := task_of(arguments)) in ("minigrid", "textworld"):
        pytest.importorskip(task)
    command(*arguments.split(), "hydra.run.dir=run")
    name, level = GOOD[task]
    printed = command("run=run", "episodes=20", name="evaluate")
    mean = float(re.search(rf"mean {name} (\S+)", printed)[1])
    assert mean >= level if name == "return" else mean <= level


@pytest.mark.slow
def test_make_train_learns_taxi_exactly(command, tmp_path):
    installed = [f"BIN={Path(sys.executable).parent}", "--old-file=.venv/.has-core"]
    arguments = ["make", "train", *installed, f"ARGS=hydra.run.dir={tmp_path / 'run'}"]
    subprocess.run(arguments, cwd=ROOT, check=True)
    assert "mean regret 0 " in command("run=run", name="evaluate")
