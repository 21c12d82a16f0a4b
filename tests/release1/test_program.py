import hashlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = Path(__file__).with_name("program.py")


def run(parts, folder):
    printed = subprocess.check_output([sys.executable, PROGRAM, *parts], cwd=folder, text=True)
    assert printed.splitlines() == [f"{part} works" for part in parts]


@pytest.mark.parametrize(
    "parts",
    ["agents feature_maps environments solvers", pytest.param("commands", marks=pytest.mark.slow)],
)
def test_a_program_for_release_1_still_runs(parts, tmp_path):
    run(parts.split(), tmp_path)


@pytest.mark.slow
def test_its_text_part_still_runs(minilm, tmp_path, monkeypatch):
    from sentence_transformers import SentenceTransformer

    # The program looks for a model folder in a package of this name, so the hub's is put there.
    package = tmp_path / "site" / "gt_all_minilm_l6_v2"
    SentenceTransformer(minilm).save(str(package / "model"), create_model_card=False)
    (package / "__init__.py").touch()
    monkeypatch.setenv("PYTHONPATH", str(package.parent), prepend=os.pathsep)
    run(["text"], tmp_path)


def test_the_program_is_as_it_was_written():
    digest = hashlib.sha256(PROGRAM.read_text("utf-8").encode()).hexdigest()
    assert digest == "c17b2b871186463f226e1b71f67e1b19a49138fa2b0a4c00fc12ee00c4130c4c"
