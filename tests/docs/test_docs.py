"""The manual's examples run, and its links and test names lead somewhere."""

import functools
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import torchlbc
from docs.api_page import PUBLIC_NAMES
from docs.generate import GENERATED
from torchlbc.oracles import feasibility

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def promised(code):
    return re.findall(r"print\(.*\)  # ([^:\n]+)", code)


TUTORIALS = ("tutorial", "quadrotor")
WITH_CODE = [page for page in PAGES[1:] if blocks(page) and page.stem not in TUTORIALS]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.stem)
@pytest.mark.slow
def test_a_pages_code_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page)), {"__name__": "__main__"})


def test_the_manual_uses_public_names_only():
    code = "\n".join(block for page in PAGES for block in blocks(page))
    used = set(re.findall(r"(?<!from )\btorchlbc\.\w+", code))
    for home, names in re.findall(r"^from (torchlbc\S*) import (.+)$", code, re.MULTILINE):
        used |= {f"{home}.{name}" for name in names.split(", ")}
    assert len(used) > 10
    assert used <= set(PUBLIC_NAMES)
    assert not re.search(r"\._[a-z]", code)


@pytest.mark.slow
def test_the_tutorial_prints_what_it_says_and_its_schedule_is_the_best(
    capsys, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(ROOT / "docs" / "tutorial.md"))
    exec(code, names := {})
    assert capsys.readouterr().out.splitlines() == promised(code)

    @functools.cache
    def best(hour, charge):
        results = (names["step"]((hour, charge), move) for move in names["MOVES"])
        return 0 if hour == 24 else max(cents + best(*after) for after, cents, _ in results)

    assert names["earned"] == best(0, 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")
def test_the_quadrotors_tutorial_ships_the_agents_policy_after_a_short_run(tmp_path, monkeypatch):
    pytest.importorskip("rotorpy")
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(ROOT / "docs" / "quadrotor.md"))
    exec(code.replace("steps=4000", "steps=450").replace("episodes=20", "episodes=2"), names := {})
    observation = names["flight"][5]
    assert names["improved"](observation, 5) == pytest.approx(names["agent"].act(observation, 5))
    assert (tmp_path / "quadrotor.png").is_file()


@pytest.mark.slow
def test_the_notebook_runs(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", 4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    printed = "".join(each.text for each in outputs if each.get("name") == "stdout")
    assert printed.splitlines() == promised("\n".join(cell.source for cell in notebook.cells))
    assert any("image/png" in each.get("data", ()) for each in outputs)


@pytest.mark.parametrize("name", GENERATED)
def test_the_generated_files_are_up_to_date(name):
    assert (ROOT / "docs" / name).read_text("utf-8") == GENERATED[name](), "run make docs"


def test_the_reference_has_every_public_name():
    packages = [torchlbc, torchlbc.features, torchlbc.envs, torchlbc.files, feasibility]
    packages += [torchlbc.learners, torchlbc.oracles]
    homes = ("torchlbc.oracles.design.", "torchlbc.oracles.linear.", "torchlbc.agents.theorem.")
    exported = {f"{each.__name__}.{name}" for each in packages for name in each.__all__}
    assert {name for name in PUBLIC_NAMES if not name.startswith(homes)} == exported


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            assert not anchor or anchor in anchors(target), f"{page.name} links to {path}#{anchor}"


def test_the_papers_table_names_real_code_and_tests():
    text = (ROOT / "docs" / "paper.md").read_text("utf-8")
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    for name in re.findall(r"`(test_\w+)`", text):
        assert f"def {name}(" in tests
    for path in re.findall(r"`([\w/]+\.py|\w+/)`", text):
        assert any((ROOT / top / path).exists() for top in ("torchlbc", "tests", "."))
