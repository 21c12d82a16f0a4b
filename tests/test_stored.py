"""What users stored with a release opens whole, acts as it did, and trains on."""

import shutil
from pathlib import Path

import pytest
import torch

import torchlbc
from tests.stored.kinds import KINDS, SINCE_3, conduct
from torchlbc.envs import DeepSea

STORED = Path(__file__).parent / "stored"
FOLDERS = ["v2-kinds", "v3-kinds"]


@pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")
@pytest.mark.parametrize(
    ("folder", "name"),
    [
        pytest.param(folder, name, marks=[pytest.mark.slow] * ("sentence" in name))
        for folder, kinds in zip(FOLDERS, (KINDS, KINDS | SINCE_3), strict=True)
        for name in kinds
    ],
)
def test_an_agent_of_each_kind_acts_as_it_did_and_trains_on(folder, name, request, tmp_path):
    make, episodes, _, code = (KINDS | SINCE_3)[name]
    if "sentence" in name:
        request.getfixturevalue("minilm")
    expected = torch.load(STORED / folder / "conduct.pt", weights_only=True)[name]
    agent = torchlbc.load(STORED / folder / f"{name}.pt", **code)
    agent.save(tmp_path / "today.pt")
    for each in (agent, torchlbc.load(tmp_path / "today.pt", **code)):
        # A sentence model's last bits differ between processors.
        loosely = {"atol": 0.05, "rtol": 0.05} if "sentence" in name else {}
        loosely = {"atol": 1e-3, "rtol": 1e-3} if "neural" in name else loosely  # float32
        torch.testing.assert_close(conduct(each, make()), expected, **loosely)
        torchlbc.fit(each, make(), 3)
        assert each.episodes == episodes + 3


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_log_dir_goes_on(folder, tmp_path):
    log = shutil.copytree(STORED / folder / "log_dir", tmp_path / "log")
    torchlbc.fit(torchlbc.load(log), DeepSea(3), 2, log_dir=log)
    assert len((log / "episodes.csv").read_text().splitlines()) == 1 + 6
