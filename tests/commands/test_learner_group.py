"""`learner` is a Hydra group, and `learner.KEY` sets a constant of the chosen one."""

import shutil
from pathlib import Path

import pytest

import torchlbc
from tests.commands.tasks import SEA
from torchlbc.building.registry import LEARNERS
from torchlbc.commands.command import composed
from torchlbc.commands.composing import CONF
from torchlbc.commands.config import checked
from torchlbc.migration import neural
from torchlbc.training.folder import RunFolder, read_settings
from torchlbc.training.origin import confirmed_origin

pytestmark = pytest.mark.usefixtures("no_figure")
STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "learner"),
    [
        ("env=lqr", {"kind": "auto"}),
        ("env=taxi learner.x=1", {"kind": "lsvi", "x": 1}),
        ("env=taxi features=learned", {"kind": "neural"}),
        ("features=learned learner=kernel", {"kind": "kernel"}),
        ("learner=search learner.novelty=0", {"kind": "search", "novelty": 0}),
        ("+learner.novelty=0 learner=search", {"kind": "search", "novelty": 0}),
        ("learner={kind:search,novelty:0}", {"kind": "search", "novelty": 0}),
        ("-cd . env=mine", {"kind": "lsvi"}),
        ("-cd . env=mine learner=auto", {"kind": "auto"}),
        ("-cd . -cn own", {"kind": "search"}),
        ("-cd . -cn own learner=kernel", {"kind": "kernel"}),
        ("-cd . learner=plain", {"kind": "search", "novelty": 0}),
    ],
)
def test_each_way_to_name_a_learner(command, arguments, learner):
    presets = {
        "env/mine": "# @package _global_\ndefaults: [deep_sea, _self_]\nlearner: lsvi\n",
        "own": "defaults: [config, _self_]\nlearner: search\n",
        "learner/plain": "kind: search\nnovelty: 0\n",
    }
    for name, text in presets.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(f"{name}.yaml").write_text(text)
    assert checked(composed(arguments.split())).learner == learner


def test_the_group_has_a_file_for_each_built_in_learner():
    built_in = [each.name for each in LEARNERS]
    kinds = {path.stem: read_settings(path)["kind"] for path in CONF.glob("learner/*.yaml")}
    assert kinds == {name: name for name in ["auto", *built_in]}


@pytest.mark.slow
def test_learners_and_constants_sweep_resume_and_start_anew(command):
    task = (*SEA, "episodes=1")
    command("-m", *task, "learner=lsvi,search", "hydra.sweep.dir=a")
    assert [torchlbc.load(f"a/{job}").learner.name for job in "01"] == ["lsvi", "search"]
    command("-m", *task, "learner=search", "learner.novelty=0,0.5", "hydra.sweep.dir=b")
    command("resume=b/1", "episodes=2", "learner=search", "learner.novelty=0.5")
    for other in ("learner=lsvi", "learner.novelty=0"):
        assert f"{other} conflicts" in command("resume=b/1", other, fails=True)
    command("-cp", "b/1", "learner=lsvi", "hydra.run.dir=c")
    assert torchlbc.load("c").learner.name == "lsvi"
    Path("own.yaml").write_text("defaults: [config, _self_]\nlearner: search\n")
    own = ("-cd", ".", "-cn", "own", *task)
    command(*own, "hydra.run.dir=d/own")
    command("-m", *own, "learner=lsvi,search", "hydra.sweep.dir=d")
    names = [torchlbc.load(f"d/{job}").learner.name for job in ("own", "0", "1")]
    assert names == ["search", "lsvi", "search"]
    assert "Choose from auto, es, kernel" in command("learner=dqn", fails=True)


def test_a_stored_config_gets_todays_names_for_its_constants(tmp_path, monkeypatch):
    folder = RunFolder(shutil.copytree(STORED / "v3-further/neural_run", tmp_path / "run"))
    monkeypatch.setattr(
        neural, "CONSTANTS", {"width": "renamed", "model_width": None, "capacity": None}
    )
    assert folder.settings()["learner"] == {"kind": "neural", "renamed": 8}
    assert confirmed_origin(folder, folder.settings()).fixed["learner.renamed"] == "8"
