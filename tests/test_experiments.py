import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SCRIPTS = ["targets", "deep_sea", "norms", "theorems", "comparison", "catalog", "control"]
SCRIPTS += ["adaptive", "gentle", "small_tables", "feed", "text_games"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [*SCRIPTS, "random_walk", "speed", "survival", "interface", "scale", "bridge"]
)
def test_the_quick_mode_writes_its_table(name, tmp_path):
    arguments = [sys.executable, "-m", f"experiments.{name}", "--quick", "--out", tmp_path]
    subprocess.run(arguments, cwd=ROOT, check=True)
    assert "---" in (tmp_path / f"{name}.md").read_text("utf-8")
