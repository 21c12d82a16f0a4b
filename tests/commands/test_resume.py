import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from tests.commands.reading import assert_same_training, rows
from torchlbc.support.signals import held, raising_on_signals
from torchlbc.training.folder import RunFolder

pytestmark = pytest.mark.usefixtures("no_figure")
RUNS = {
    "tabular": ["env=taxi", "horizon=8"],
    "dense": ["env=latent", "env.actions=20", "horizon=5"],
    "inexact": [
        "env=mountain_car_grid",
        "horizon=10",
        "agent.capacity=120",
        "features.low=[-0.7,-0.02]",
        "features.high=[-0.3,0.02]",
    ],
    "paper": ["env=deep_sea", "env.size=3", "agent=paper"],
    "module": [
        "env=gym",
        "env.id=tests.support:RandomGraph-v0",
        "+env.kwargs={seed:0,states:2,actions:1}",
        "features.module._target_=tests.support.Listed",
        "+features.module.table=[[[1.0,0.0]],[[1.0,1.0]]]",
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", RUNS)
def test_ten_and_ten_equal_twenty_at_another_evaluation_interval(command, tmp_path, kind):
    command(*RUNS[kind], "episodes=20", "hydra.run.dir=whole")
    command(*RUNS[kind], "episodes=10", "run.evaluate_every=4", "hydra.run.dir=broken")
    command(
        "resume=broken",
        "episodes=20",
        "run.evaluate_every=5",
        RUNS[kind][0],
        "seed=0",
        "trust=tests",
    )
    assert_same_training(tmp_path / "whole", tmp_path / "broken", greedy=False)
    evaluated = [row["episode"] for row in rows(tmp_path / "broken", "evaluations.csv")]
    assert evaluated == ["4", "8", "10", "15", "20"]


@pytest.mark.parametrize(
    ("stop", "interval"),
    [(signal.SIGKILL, 0.1), (signal.SIGKILL, 999), (signal.SIGTERM, 999), (signal.SIGINT, 999)],
)
@pytest.mark.slow
def test_a_stopped_process_resumes_to_the_unbroken_run(command, tmp_path, stop, interval):
    run = [*RUNS["dense"], "episodes=500", "run.evaluate_every=50"]
    broken = tmp_path / "broken"
    arguments = [*run, f"run.checkpoint_seconds={interval}", "hydra.run.dir=broken"]
    process = subprocess.Popen([sys.executable, "-m", "torchlbc.train", *arguments])
    while not ((broken / "episodes.csv").exists() and len(rows(broken)) > 60):
        assert process.poll() is None
        time.sleep(0.005)
    process.send_signal(stop)
    assert process.wait() in (-stop, 128 + stop)
    if stop != signal.SIGKILL:
        summary = json.loads((broken / "summary.json").read_text())
        assert summary["status"] == "interrupted"
        assert summary["episodes"] == len(rows(broken))
    command("resume=broken")
    command(*run, "hydra.run.dir=whole")
    assert_same_training(tmp_path / "whole", broken)
    assert rows(tmp_path / "whole", "evaluations.csv") == rows(broken, "evaluations.csv")


@pytest.mark.slow
@pytest.mark.parametrize(
    "override",
    [
        "seed=1",
        "env=taxi",
        "env.size=5",
        "agent=rlsvi",
        "horizon=2",
        "bogus=1",
        "hydra.run.dir=x",
        "seed=x",
        "seed=0,1",
    ],
)
def test_a_conflicting_override_is_refused_by_name(command, tmp_path, override):
    command("env=deep_sea", "env.size=3", "episodes=3", "hydra.run.dir=run")
    assert f"{override.split('=')[0]}=" in command("resume=run", "episodes=5", override, fails=True)
    assert len(rows(tmp_path / "run")) == 3


def test_resuming_guards_what_is_stored(command, tmp_path):
    np.savez("system.npz", A=[[1.0]], B=[[1.0]], Q=[[1.0]], R=[[1.0]])
    command("env=lqr", "env.file=system.npz", "episodes=3", "hydra.run.dir=run")
    assert "already has 3" in command("resume=run", "episodes=2", fails=True)
    with RunFolder(tmp_path / "run").locked():
        assert "Another process" in command("resume=run", "episodes=5", fails=True)
    np.savez("system.npz", A=[[2.0]], B=[[1.0]], Q=[[1.0]], R=[[1.0]])
    assert "has changed" in command("resume=run", "episodes=5", fails=True)
    assert len(rows(tmp_path / "run")) == 3


def test_an_edited_config_and_a_missing_checkpoint_are_refused(command, tmp_path):
    command("env=deep_sea", "env.size=3", "episodes=9", "hydra.run.dir=run")
    config = tmp_path / "run" / "config.yaml"
    original = config.read_text()
    config.write_text(original.replace("seed: 0", "seed: 7"))
    assert "made with seed=0" in command("resume=run", "episodes=12", fails=True)
    config.write_text(original)
    (tmp_path / "run" / "checkpoint.pt").unlink()
    assert "no checkpoint.pt" in command("resume=run", "episodes=12", fails=True)
    assert len(rows(tmp_path / "run")) == 9


def test_evaluation_leaves_an_environment_with_its_own_counter_alone(command, tmp_path):
    # This environment raises in its 50th episode, which evaluation on it would bring forward.
    faulty = ("env=gym", "env.id=tests.support:Faulty-v0", "+env.kwargs.fault=raise")
    command(*faulty, "episodes=45", "run.evaluate_every=20", "hydra.run.dir=run")
    assert len(rows(tmp_path / "run")) == 45


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_a_stored_run_folder_resumes_evaluates_and_reports(command, tmp_path, version):
    folder = shutil.copytree(Path(__file__).parents[1] / f"stored/{version}/run", tmp_path / "run")
    before = rows(folder)
    command("resume=run", "episodes=20")
    assert rows(folder)[:4] == before
    assert "mean regret 0 " in command("run=run", name="evaluate")
    command("run", name="report")
    assert "20" in (folder / "report.csv").read_text()


def test_a_signal_waits_for_the_end_of_a_held_block():
    finished = False
    with pytest.raises(KeyboardInterrupt), raising_on_signals(), held():
        signal.raise_signal(signal.SIGINT)
        finished = True
    assert finished


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [f"v{n}-kinds/{name}_run" for n in (2, 3) for name in ("adaptive", "guided")]
)
def test_a_stored_run_goes_on_with_the_learner_that_it_had(command, tmp_path, name):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored" / name, tmp_path / "run")
    before = rows(folder)
    command("resume=run", "episodes=6")
    assert rows(folder)[:4] == before and len(rows(folder)) == 6
    assert "mean return" in command("run=run", "episodes=2", name="evaluate")
