import importlib.util
import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from PIL import Image

import torchlbc
from tests.commands.reading import rows, scalars
from torchlbc.commands.command import composed
from torchlbc.commands.composing import CONF
from torchlbc.commands.config import checked
from torchlbc.envs import LQR
from torchlbc.settings import options

SMALL = ("env=deep_sea", "env.size=4", "episodes=20")


def test_a_run_leaves_its_folder_and_says_where(command, tmp_path):
    output = command(*SMALL, "run.layer_norms_every=1").splitlines()
    (folder,) = tmp_path.glob("outputs/*/*")
    assert output[-1] == f"Curves: tensorboard --logdir {folder}"
    table, curves = rows(folder), scalars(folder)
    regrets = [float(row["regret"]) for row in table]
    assert [int(row["episode"]) for row in table] == list(range(1, 21))
    assert regrets == pytest.approx([0.99 - float(row["return"]) for row in table])
    assert [value for _, value in curves["regret/cumulative"]] == pytest.approx(np.cumsum(regrets))
    assert curves["span/rank"][-1] == curves["span/bound"][-1] == (20, 20)
    assert {"log10_norm_fitted/h1", "log10_norm_perturbed/h4", "log10_norm_tier/h2"} < set(curves)
    assert "_hparams_/session_start_info" in curves
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["total_regret"] == pytest.approx(sum(regrets))
    assert f"none after episode {np.flatnonzero(regrets)[-1] + 1}" in output[-3]
    stored = yaml.safe_load((folder / "config.yaml").read_text())
    assert (stored["horizon"], stored["env"]["instance"]) == (4, 0)
    assert Image.open(folder / "regret.png").width > 500


@pytest.mark.slow
@pytest.mark.parametrize("group", ["env", "agent"])
def test_every_preset_runs(command, tmp_path, group):
    skipped = {"gym"} if importlib.util.find_spec("textworld") else {"gym", "textworld"}
    for name in {path.stem for path in (CONF / group).glob("*.yaml")} - skipped:
        base = ("env=deep_sea", "env.size=3") if group == "agent" else ("horizon=3",)
        base = () if name == "deep_sea" else base
        command(*base, f"{group}={name}", "episodes=2", f"hydra.run.dir={name}")
        assert len(rows(tmp_path / name)) == 2


def test_a_users_environment_with_a_file_of_embeddings(command, tmp_path):
    Path("items.csv").write_text("id;x;y;z\nfoo;1,5;0;0\nbar;0;1;0\nbaz;0;0,5;1\n", "utf-16")
    gym = ("env=gym", "env.id=tests.support:RandomGraph-v0", "+env.kwargs.seed=1", "episodes=40")
    features = ("features=action_embedding", "features.file=items.csv", "agent.reward_noise=0")
    command(*gym, *features, "hydra.run.dir=run")
    assert sum(float(row["regret"]) for row in rows(tmp_path / "run")[30:]) == 0
    assert torchlbc.load("run").features.items[0].tolist() == [1.5, 0, 0, 1]


@pytest.mark.slow
def test_own_matrices_give_readable_gains(command, tmp_path):
    system = {"A": [[1.0, 0.2], [0, 1]], "B": [[0.0], [1]], "Q": [[1.0, 0], [0, 1]], "R": [[2.0]]}
    np.savez("system.npz", **system)
    given = [f"env.{name}={matrix}" for name, matrix in system.items()]
    for folder, overrides in (("file", ["env.file=system.npz"]), ("lists", given)):
        command("env=lqr", *overrides, "episodes=4", f"hydra.run.dir={folder}")
        gains = json.loads((tmp_path / folder / "summary.json").read_text())["gains"]
        np.testing.assert_allclose(gains, LQR(**system).optimal_gains(20), atol=1e-6)


def test_regret_is_absent_where_the_optimum_is_unknown(command, tmp_path):
    command("env=gym", "env.id=MountainCar-v0", "horizon=5", "episodes=2", "hydra.run.dir=run")
    assert {row["regret"] for row in rows(tmp_path / "run")} == {""}
    assert not any(tag.startswith("regret") for tag in scalars(tmp_path / "run"))


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [1e25, 1e300])
def test_huge_weights_give_finite_curves(command, tmp_path, sigma):
    command(*SMALL, "agent.noise=flat", f"agent.sigma={sigma}", "hydra.run.dir=run")
    curves = scalars(tmp_path / "run")
    assert curves["log10_norm_perturbed/h1"][0][1] != pytest.approx(0)
    assert max(v for _, v in curves["log10_norm_perturbed/h1"]) == pytest.approx(
        math.log10(sigma), abs=2
    )
    assert all(v is None or math.isfinite(v) for points in curves.values() for _, v in points)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("env=taxy", "There is no env=taxy. Choose from"),
        ("oracle/argmax=best", "Choose from auto, coordinate"),
        ("episode=3", "Did you mean episodes?"),
        ("env.size=3", "no option env.size with these presets"),
        ("episodes=many", "episodes=many"),
        ("episodes=0", "episodes must be a whole number, 1 or more"),
        ("+bogus=1", "bogus"),
        ("seed=-1", "seed must be"),
        ("seed=1.5", "seed=1.5"),
        ("seed=1,2", "multirun"),
        ("env=deep_sea seed=-1", "seed must be"),
        ("env=deep_sea env.size=0", "size"),
        ("agent.noise=loud", "agent.noise must be"),
        ("horizon=201", "exceeds the environment's time limit"),
        ("env=gym", "needs an id"),
        ("env=gym env.id=Nowhere-v0", "Cannot make env.id=Nowhere-v0"),
        ("env=gym env.id=missing:Thing-v0", "No module named 'missing'"),
        ("env=gym env.id=CliffWalking-v1", "give a horizon"),
        ("env=lqr oracle/argmax=enumerate", "oracle/argmax=lqr or oracle/argmax=gradient"),
        ("env=lqr env.file=none.npz", "none.npz"),
        ("env=catalog env.items=100000000000", "G"),
        ("features=tabular features.file=items.csv", "does not read features.file"),
        ("features=module", "features.module._target_"),
        ("features.module._target_=torch.nn.Nothing", "Cannot build features.module"),
        ("resume=nowhere", "is not a run folder"),
        ("episodes", "episodes"),
        *([] if torch.cuda.is_available() else [("device=cuda", "Use device=cpu")]),
    ],
)
@pytest.mark.slow
def test_a_mistake_gives_one_line_and_leaves_no_run(command, tmp_path, capsys, arguments, message):
    error = command(*arguments.split(), fails=True)
    assert message in error
    assert "\n" not in error
    assert not capsys.readouterr().err
    assert not list(tmp_path.glob("outputs/*/*"))


@pytest.mark.slow
def test_folders_are_never_shared_or_overwritten(command, tmp_path):
    command(*SMALL), command(*SMALL)
    first, _ = tmp_path.glob("outputs/*/*")
    before = {path: path.read_bytes() for path in first.iterdir()}
    assert "resume=" in command(*SMALL, "seed=1", f"hydra.run.dir={first}", fails=True)
    assert {path: path.read_bytes() for path in first.iterdir()} == before


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "cause"), [("nan", "reward nan"), ("raise", "simulator broke")])
def test_a_failing_environment_loses_nothing(command, tmp_path, fault, cause):
    faulty = ("env=gym", "env.id=tests.support:Faulty-v0", f"+env.kwargs.fault='{fault}'")
    error = command(*faulty, "episodes=60", "hydra.run.dir=run", fails=True)
    assert "Episode 49 failed" in error  # Making the agent took the first of the 50 resets.
    assert cause in error
    assert len(rows(tmp_path / "run")) == torchlbc.load("run").episodes == 48
    command("resume=run", "trust=tests")
    assert len(rows(tmp_path / "run")) == 60


@pytest.mark.slow
@pytest.mark.parametrize("name", ["train", "evaluate", "check", "report", "board"])
def test_help_answers_without_torch(name):
    arguments = [sys.executable, "-X", "importtime", "-m", f"torchlbc.{name}", "--help"]
    result = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert f"torchlbc.{name}" in result.stdout
    assert "torch" not in {line.split("|")[-1].strip() for line in result.stderr.splitlines()}


def test_every_option_has_help_and_a_row_in_the_manual(command):
    manual = (CONF.parent / "docs" / "options.md").read_text("utf-8")
    output = command("env=lqr", "--help")
    for key, _, text in options(checked(composed(["env=lqr"]))):
        assert f"{key}=" in output
        assert text in output
        assert key.startswith("env.") or f"`{key}`" in manual


@pytest.mark.slow
def test_evaluate_gives_the_greedy_return_and_a_gif(command, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.setenv("SDL_AUDIODRIVER", "dummy")
    command("env=cliff_walking", "episodes=30", "hydra.run.dir=run")
    output = command("run=run", "episodes=3", "gif=walk.gif", name="evaluate")
    assert "mean return -13 (95% interval -13 to -13)" in output
    assert "mean regret 0 " in output
    assert Image.open("walk.gif").n_frames == 14
    assert "new file" in command("run=run", "gif=walk.gif", name="evaluate", fails=True)
    assert "run=RUN_DIR" in command(name="evaluate", fails=True)
    assert "bogus" in command("run=run", "bogus=1", name="evaluate", fails=True)
