"""A file that is replaced keeps its permissions, and a full disk costs a run nothing."""

import os
import resource
import stat
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch

import torchlbc
from tests.commands.reading import assert_same_training, rows
from tests.commands.tasks import SEA
from torchlbc import InputError, fit, make_agent
from torchlbc.envs import DeepSea
from torchlbc.support.atomic import replace_text, replacing

pytestmark = pytest.mark.usefixtures("no_figure")


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@contextmanager
def files_of_at_most(size):
    """The system writes as much as fits and then fails, as it does on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def no_space(*_):
    raise OSError(28, "No space left on device")


@pytest.mark.parametrize("wanted", [0o600, 0o640, 0o400, 0o666])
def test_a_replaced_file_has_its_mode_from_the_first_byte(tmp_path, wanted):
    path = tmp_path / "file"
    path.write_text("old")
    path.chmod(wanted)
    (tmp_path / ".file.partial").write_text("left by a kill")
    with replacing(path) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == wanted
        file.write(b"new")
    assert (mode(path), path.read_text(), os.listdir(tmp_path)) == (wanted, "new", ["file"])  # noqa: PTH208


def test_a_new_file_has_the_usual_mode(tmp_path):
    (tmp_path / "usual").touch()
    replace_text(tmp_path / "new", "")
    assert mode(tmp_path / "new") == mode(tmp_path / "usual")


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_a_replaced_file_keeps_its_group_or_else_opens_to_no_other(tmp_path, monkeypatch):
    path = tmp_path / "file"
    path.touch(0o640)
    os.chown(path, 1234, 5678)
    replace_text(path, "")
    assert (path.stat().st_uid, path.stat().st_gid, mode(path)) == (1234, 5678, 0o640)
    monkeypatch.setattr(os, "chown", no_space)
    replace_text(path, "")
    assert mode(path) == 0o600


def test_saving_over_a_link_keeps_the_mode_and_writes_through_nothing(tmp_path):
    other = tmp_path / "other"
    other.write_text("precious")
    other.chmod(0o600)
    for name in ("agent.pt", ".agent.pt.partial"):
        (tmp_path / name).symlink_to(other)
    make_agent(DeepSea(3)).save(tmp_path / "agent.pt")
    assert torchlbc.load(tmp_path / "agent.pt").episodes == 0
    assert (mode(tmp_path / "agent.pt"), other.read_text()) == (0o600, "precious")


def test_resuming_keeps_each_file_private_and_follows_no_link(command):
    command(*SEA, "episodes=1", "hydra.run.dir=run")
    files = [path for path in Path("run").iterdir() if path.name != ".lock"]
    for path in files:
        path.chmod(0o600)
    command("resume=run", "episodes=2")
    assert {path.name: mode(path) for path in files} == {path.name: 0o600 for path in files}
    Path("other").write_text("precious")
    Path("run/.lock").unlink(missing_ok=True)
    for name in (".lock", "events.out.tfevents.1"):
        Path("run", name).symlink_to(Path("other").absolute())
    assert "is a link" in command("resume=run", "episodes=3", fails=True)
    assert Path("other").read_text() == "precious"


@pytest.mark.slow
@pytest.mark.parametrize("size", [1000, 9000])
@pytest.mark.parametrize("before", [0, 3])
def test_an_agent_goes_on_in_its_log_dir_after_the_disk_was_full(tmp_path, size, before):
    env = DeepSea(3)
    fit(make_agent(env), env, 60, log_dir=tmp_path / "whole")
    agent = make_agent(env)
    if before:
        fit(agent, env, before, log_dir=tmp_path / "broken")
    for _ in range(2):
        with (
            pytest.raises((OSError, InputError), match=r"too large|Cannot write"),
            files_of_at_most(size),
        ):
            fit(agent, env, 60 - agent.episodes, log_dir=tmp_path / "broken")
        size = 100
    fit(agent, env, 60 - agent.episodes, log_dir=tmp_path / "broken")
    assert_same_training(tmp_path / "whole", tmp_path / "broken")


@pytest.mark.slow
def test_an_agent_that_could_not_be_saved_goes_on_unless_another_has(tmp_path, monkeypatch):
    env = DeepSea(3)
    agent = make_agent(env)

    def fill_the_disk(outcome):
        monkeypatch.setattr(torch, "save", no_space)

    def fail_to_save():
        with pytest.raises(InputError, match="No space"):
            fit(agent, env, 3, log_dir=tmp_path, callback=fill_the_disk)
        monkeypatch.undo()

    fail_to_save()
    with pytest.raises(InputError, match="nothing is overwritten"):
        fit(make_agent(env, seed=1), env, 1, log_dir=tmp_path)
    fit(agent, env, 2, log_dir=tmp_path)
    assert len(rows(tmp_path)) == torchlbc.load(tmp_path).episodes == 5
    fail_to_save()
    fit(torchlbc.load(tmp_path), env, 1, log_dir=tmp_path)
    with pytest.raises(InputError, match="nothing is overwritten"):
        fit(agent, env, 1, log_dir=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("failing", ["checkpoint", "log"])
def test_a_run_resumes_after_a_write_failed(command, monkeypatch, failing):
    run = (*SEA, "episodes=40", "run.evaluate_every=7", "run.progress=false")
    command(*run, "hydra.run.dir=whole")
    with monkeypatch.context() as patch, files_of_at_most(14_000 if failing == "log" else 10**9):
        if failing == "checkpoint":
            patch.setattr(torch, "save", no_space)
        assert "go on with" in command(*run, "hydra.run.dir=broken", fails=True)
    command("resume=broken")
    assert_same_training(Path("whole"), Path("broken"))
