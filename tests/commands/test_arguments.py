"""Text and paths stay as they were typed, and configs are found where they are said to be."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf

from tests.commands.reading import assert_same_training, rows
from tests.commands.tasks import ROOM, SEA, made
from torchlbc.commands.arguments import parse_arguments, resume_argument, resumed_folder
from torchlbc.commands.config import escaped
from torchlbc.training.folder import read_settings, write_settings

pytestmark = pytest.mark.usefixtures("no_figure")
TEXTS = {
    r"Go to \${room}": "Go to ${room}",
    r"'Go to \${room}'": "Go to ${room}",
    r"'\${seed}'": "${seed}",
    r"'open \${'": "open ${",
    r"'a\\\${b}'": r"a\${b}",
    r"'C:\new\table'": r"C:\new\table",
    "???": "???",
    "'???'": "???",
    "'what ??? now'": "what ??? now",
    "[a,???,{b:???}]": ["a", "???", {"b": "???"}],
    "['1e3','007','no','null','1:30','2020-01-01']": "1e3 007 no null 1:30 2020-01-01".split(),  # noqa: SIM905
}
NAMES = ["my run", "0.10", "1e3", "007", "Null", "true", "é海", "a=b", "(1)", "[a]", "it's", "???"]
AWKWARD = st.text("\\${}?'\", :=#()~1e.\n\x85é", max_size=8)


@pytest.mark.slow
def test_text_reaches_the_environment_unchanged_in_every_command(command):
    typed = [f"+env.kwargs.text{number}={text}" for number, text in enumerate(TEXTS)]
    expected = {f"text{number}": text for number, text in enumerate(TEXTS.values())}
    for name, *arguments in [
        ("train", *ROOM, *typed, "env.name=???", "hydra.run.dir=run"),
        ("train", "resume=run", "episodes=3", "trust=tests", *typed),
        ("evaluate", "run=run", "episodes=1", "trust=tests"),
        ("check", *ROOM, *typed, "steps=30"),
        ("train", "--config-path=run", "trust=tests", "hydra.run.dir=again"),
        ("train", "-m", *ROOM, *typed, "hydra.sweep.dir=sweep"),
        ("train", "-m", "resume=sweep/0", "episodes=3", "trust=tests", *typed),
    ]:
        made.clear()
        command(*arguments, name=name)
        assert made[-1] == expected
    stored = read_settings(Path("again/config.yaml"))["env"]
    assert (stored["name"], stored["kwargs"]) == ("???", expected)
    command(*ROOM, "+env.kwargs.text0=other", "hydra.run.dir=other")
    command(".", name="report")
    assert "Go to ${room}" in Path("report.csv").read_text("utf-8")


@pytest.mark.slow
@settings(deadline=None, derandomize=True, database=None, max_examples=60)
@given(AWKWARD)
@example("a\x85b")
@example("1e3")
@example("\\\\${a}\\")
def test_any_text_is_stored_and_any_folder_can_be_pasted(tmp_path_factory, text):
    file = tmp_path_factory.getbasetemp() / "text.yaml"
    write_settings(file, {"text": text})
    assert OmegaConf.create(escaped(read_settings(file))).text == text
    folder = Path(f"/runs/a{text}")
    pasted = parse_arguments(shlex.split(resume_argument(folder)))
    assert Path(resumed_folder(pasted.overrides)) == folder


@pytest.mark.slow
def test_folders_stay_as_typed(command):
    for name in NAMES:
        command(*SEA, "episodes=1", f"hydra.run.dir={name}")
        assert "after 1 episodes" in command(f"run={name}", "episodes=1", name="evaluate")
    command("-m", f"resume={','.join(NAMES)}", "episodes=2")
    assert [len(rows(Path(name))) for name in NAMES] == [2] * len(NAMES)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("a,b", "a,b"),
        ("'a b'", "a b"),
        (r"a\=b", "a=b"),
        (r"a\b", r"a\b"),
        ("null", "null"),
        ("seed ${seed}", "seed 0"),
        (r"\${seed}", "${seed}"),
        ("~/run", "home/run"),
    ],
)
def test_the_advice_to_go_on_works_when_pasted(command, monkeypatch, tmp_path, typed, name):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    start = (*SEA, "episodes=1", f"hydra.run.dir={typed}")
    command(*start)
    advice = command(*start, fails=True).partition("go on with that run: ")[2]
    command(*shlex.split(advice), "episodes=2", start[-1])
    assert len(rows(Path(name))) == 2


def test_files_stay_as_typed(command):
    name = "1e3 (é=1), b"
    np.save(f"{name}.npy", np.random.default_rng(0).normal(size=(2, 2)))
    features = (f"features.file={name}.npy", "agent.memory=replay")
    command(*ROOM, *features, "env.name=007", "resume=null", "hydra.run.dir=run")
    assert read_settings(Path("run/config.yaml"))["env"]["name"] == "007"
    command("run=run", "episodes=1", f"gif={name}.gif", "trust=tests", name="evaluate")
    assert Path(f"{name}.gif").exists()


@pytest.mark.slow
def test_text_options_still_sweep_and_name_folders(command):
    by_overrides = "hydra.sweep.subdir=${env.name}"
    command("-m", *SEA, "episodes=1", "env.name=0.10,'a,b'", "hydra.sweep.dir=1e3", by_overrides)
    command("-m", *SEA, "episodes=1", "env.name=choice(c,d)", "hydra.sweep.dir=1e3", by_overrides)
    assert {path.parent.name for path in Path("1e3").glob("*/config.yaml")} == {
        "0.10",
        "a,b",
        *"cd",
    }
    assert parse_arguments(["env.id=Taxi-v4"]).overrides == ["env.id=Taxi-v4"]


@pytest.mark.slow
def test_a_preset_of_ones_own_works_in_every_command(command):
    Path("my conf/env").mkdir(parents=True)
    Path("my conf/env/pond.yaml").write_text(
        "# @package _global_\ndefaults: [deep_sea, _self_]\nenv: {size: 2}\nepisodes: 3\n"
    )
    own = ("--config-dir", "my conf", "env=pond")
    for name in ("train", "check"):
        listed = command(*own, "--help", name=name)
        assert "env.size=2 " in listed
        assert ", pond," in listed
    assert "verdict" in command("steps=50", *own, name="check")
    command("seed=1", *own, "hydra.run.dir=run")
    command(*own, "resume=run", "episodes=4")
    assert len(rows(Path("run"))) == 4
    assert "pond" in command(*own[:2], "env=pnd", fails=True)
    Path("my conf/env/bare.yaml").write_text("id: Taxi-v4\n")
    assert "no schema" in command(*own[:2], "env=bare", fails=True)


@pytest.mark.slow
def test_a_runs_config_starts_a_new_run_with_its_settings(command):
    command(*SEA, "agent=rlsvi", "seed=3", "episodes=4", "hydra.run.dir=run")
    shutil.copy("run/config.yaml", "kept.yaml")
    for number, flags in enumerate(
        [
            "--config-dir run --config-name config",
            "--config-path run --config-name config.yaml",
            f"-cp {shlex.quote(str(Path('run').absolute()))}",
            "--config-name run/config.yaml",
            "-cd . -cn kept",
        ]
    ):
        command(*shlex.split(flags), f"hydra.run.dir=new{number}")
        assert Path(f"new{number}/config.yaml").read_text() == Path("kept.yaml").read_text()
    assert_same_training(Path("run"), Path("new0"))
    command("-cp", "run", "-m", "agent=rmax", "seed=4,5", "hydra.sweep.dir=sweep")
    swept = read_settings(Path("sweep/1/config.yaml"))
    assert (swept["agent"]["kind"], swept["seed"], swept["env"]["size"]) == ("rmax", 5, 3)
    command("resume=sweep/1", "episodes=5", "agent=rmax")
    assert "agent.kind=rlsvi" in command("-cp", "run", "--help")
    assert "env= cannot replace" in command("-cp", "run", "env=taxi", fails=True)
    assert "no config lost" in command("-cd", "run", "-cn", "lost", fails=True)
    assert "not a folder" in command("-cp", "lost", fails=True)


def test_a_config_of_ones_own_builds_on_ours(command):
    Path("mine.yaml").write_text("defaults: [config, _self_]\nseed: 7\n")
    assert "seed=7 " in command("-cd", ".", "-cn", "mine", "--help")
    Path("part.yaml").write_text("seed: 7\n")
    assert "defaults: [config" in command("-cd", ".", "-cn", "part", fails=True)


def test_an_edited_copy_of_a_config_may_write_a_number_with_an_exponent(tmp_path):
    (tmp_path / "mine.yaml").write_text("a: 1e-3\nb: 2.5E3\nc: '1e3'\nd: 1e3x\n")
    assert read_settings(tmp_path / "mine.yaml") == {"a": 0.001, "b": 2500, "c": "1e3", "d": "1e3x"}
