import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from tests.commands.reading import assert_same_training

# The job at horizon 500 exceeds the time limit and fails, ahead of the others.
SWEEP = ["-m", "env=taxi", "episodes=5", "horizon=500,10,12"]
TRAIN = [sys.executable, "-m", "torchlbc.train"]
LOOPBACK_ONLY = ["unshare", "-n", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


def assert_equals_the_serial_sweep(command, tmp_path, arguments, **options):
    arguments = [*arguments, "hydra.sweep.dir=parallel"]
    result = subprocess.run(arguments, capture_output=True, text=True, timeout=280, **options)
    assert result.returncode == 1
    # Ray forwards its workers' lines at any time, so ours need not be the last.
    assert "Error: The horizon 500 exceeds the environment's time limit" in result.stderr
    assert "Traceback" not in result.stderr
    assert "time limit" in command(*SWEEP, "hydra.sweep.dir=serial", fails=True)
    for job in ("1", "2"):
        assert_same_training(tmp_path / "serial" / job, tmp_path / "parallel" / job)


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
@pytest.mark.slow
def test_a_launcher_gives_the_serial_results_despite_a_failed_job(command, tmp_path, launcher):
    assert_equals_the_serial_sweep(command, tmp_path, [*TRAIN, *SWEEP, f"launcher={launcher}"])


@pytest.mark.slow
def test_ray_gives_the_serial_results(command, tmp_path):
    if importlib.util.find_spec("ray") is None:
        pytest.skip("the ray extra is not installed")
    # A local Ray looks for outside addresses by itself, so it only ever starts without a network.
    if not shutil.which("unshare") or subprocess.run([*LOOPBACK_ONLY, "true"]).returncode:
        pytest.skip("cannot make a loopback-only network namespace")
    Path("ray_bootstrap_config.yaml").write_text("{}")
    quiet = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    local = ["launcher=ray", "+hydra.launcher.ray.init._node_ip_address=127.0.0.1"]
    environment = os.environ | quiet | {"HOME": str(tmp_path)}
    arguments = [*LOOPBACK_ONLY, *TRAIN, *SWEEP, *local]
    assert_equals_the_serial_sweep(command, tmp_path, arguments, env=environment)


def test_the_slurm_preset_composes(command):
    launcher = OmegaConf.create(command("launcher=slurm", "--cfg", "hydra")).hydra.launcher
    assert launcher._target_.endswith("SlurmLauncher")
    assert launcher.timeout_min > 60


@pytest.mark.slow
def test_the_task_returns_the_score_for_sweepers(command, tmp_path):
    callback = "+hydra.callbacks.score._target_=tests.commands.reading.PrintScore"
    output = command(
        "-m", "env=deep_sea", "env.size=3", "episodes=20", "hydra.sweep.dir=s", callback
    )
    score = json.loads((tmp_path / "s/0/summary.json").read_text())["score"]
    assert score == pytest.approx(0.99)
    assert f"returned {score}" in output
