import csv
import subprocess
import sys

import numpy as np
import pytest
from omegaconf import OmegaConf

from torchlbc.report import main
from torchlbc.reports import figure, tables
from torchlbc.reports.groups import group_runs
from torchlbc.reports.run_folders import find_runs
from torchlbc.reports.tables import caveats

HEADER = (
    "episode,steps,return,regret,out_of_span,seconds,rank,bellman_residual,"
    "log10_norm_fitted,log10_norm_perturbed,added_later\n"
)


def write_run(folder, regrets, seed=0, env="sea", finished=True, tail="", **agent):
    config = {
        "env": {"name": env, "instance": seed},
        "agent": {"noise": "tiered", **agent},
        "episodes": len(regrets),
        "seed": seed,
        "resume": None,
        "run": {"checkpoint_every": seed + 1},
    }
    for place in (folder, folder / ".hydra"):
        place.mkdir(parents=True)
        OmegaConf.save(config, place / "config.yaml")
    rows = [f"{n},3,{n},{regret},0,0.5,2,0,1.5,,x\n" for n, regret in enumerate(regrets, start=1)]
    (folder / "episodes.csv").write_text(HEADER + "".join(rows) + tail)
    if finished:
        (folder / "summary.json").write_text("{}")


def analyse(*roots):
    runs, notes = find_runs(roots)
    groups, repeats = group_runs(runs)
    rows = list(csv.DictReader(tables.csv_report(groups).splitlines()))
    return groups, rows, " ".join([*notes, *repeats, *caveats(groups)])


def test_groups_follow_the_settings_and_not_the_seeds(tmp_path):
    for seed in range(3):
        write_run(tmp_path / f"a/{seed}", [seed] * 20, seed, scale=10)
        write_run(tmp_path / f"b/deep/{seed}", [1] * 20, seed, scale=2 if seed else 2.0)
    _, rows, notes = analyse(tmp_path, tmp_path / "a")
    assert [float(row["agent.scale"]) for row in rows] == [2, 10]
    assert [row["seeds"] for row in rows] == ["3", "3"]
    assert [float(rows[1][f"total_regret{part}"]) for part in ("_low", "", "_high")] == [0, 20, 40]
    assert float(rows[0]["final_return"]) == 19.5
    assert float(rows[0]["seconds"]) == 10
    assert "left out" not in notes


def test_a_label_names_what_was_chosen_and_not_the_noise_that_a_preset_adds(tmp_path):
    write_run(tmp_path / "ours", [1], kind="null_space", sigma=None)
    write_run(tmp_path / "flat", [1], kind="null_space", sigma=None, noise="flat")
    write_run(tmp_path / "rlsvi", [1], kind="rlsvi", sigma=None)
    write_run(tmp_path / "scaled", [1], kind="rlsvi", sigma=2, noise="auto")
    groups, rows, _ = analyse(tmp_path)
    assert {group.runs[0].folder.name: group.label for group in groups} == {
        "ours": "agent.kind=null_space, agent.sigma=null, agent.noise=tiered",
        "flat": "agent.kind=null_space, agent.sigma=null, agent.noise=flat",
        "rlsvi": "agent.kind=rlsvi, agent.sigma=null",
        "scaled": "agent.kind=rlsvi, agent.sigma=2",
    }
    assert [row["agent.noise"] for row in rows if row["agent.kind"] == "rlsvi"] == ["", ""]
    groups, *_ = analyse(tmp_path / "rlsvi", tmp_path / "scaled")
    assert {group.label for group in groups} == {"agent.sigma=null", "agent.sigma=2"}


def test_unequal_runs_are_compared_over_the_episodes_that_all_have(tmp_path):
    write_run(tmp_path / "long", [1] * 10, seed=0)
    write_run(tmp_path / "killed", [3] * 4, seed=1, finished=False, tail="5,3,5,3,0,0.5,2,0,1.5,,")
    groups, (row,), notes = analyse(tmp_path)
    assert (row["episodes"], row["unfinished"], row["total_regret"]) == ("4", "1", "8.0")
    assert "4 to 10 episodes" in notes
    solid, dotted = figure.draw(groups).subfigs[0].axes[0].lines
    np.testing.assert_array_equal(solid.get_xydata(), [[1, 2], [2, 4], [3, 6], [4, 8]])
    np.testing.assert_array_equal(dotted.get_ydata(), [5, 6, 7, 8, 9, 10])
    assert dotted.get_linestyle() == ":"


def test_long_runs_are_thinned_without_moving_the_curves(tmp_path):
    write_run(tmp_path / "run", [2] * 1003)
    regret, returns = figure.draw(analyse(tmp_path)[0]).subfigs[0].axes[:2]
    assert regret.lines[0].get_xydata()[-1].tolist() == [1003, 2006]
    episodes, means = returns.lines[0].get_data()
    assert len(episodes) <= 100
    np.testing.assert_allclose(means, episodes)


def test_a_repeated_seed_counts_once(tmp_path):
    write_run(tmp_path / "a", [1] * 3)
    write_run(tmp_path / "b", [1] * 5)
    _, (row,), notes = analyse(tmp_path)
    assert (row["seeds"], row["episodes"], row["total_regret_low"]) == ("1", "5", "")
    assert "repeats" in notes


def test_unknown_regret_is_never_silently_zero(tmp_path):
    write_run(tmp_path / "a", ["", ""], env="a")
    write_run(tmp_path / "b", [1, "", 2], env="b")
    _, rows, notes = analyse(tmp_path)
    assert [row["total_regret"] for row in rows] == ["", "3.0"]
    assert "regret of 1 of 3 episodes is unknown" in notes


def test_the_cells_that_a_short_row_lacks_are_unknown(tmp_path):
    write_run(tmp_path / "run", [1], tail="2,3\n")
    _, (row,), notes = analyse(tmp_path)
    assert (row["total_regret"], row["final_return"], row["seconds"]) == ("1.0", "", "")
    assert "return of 1 of 2 episodes is unknown" in notes


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("episodes.csv", "", "no episodes"),
        ("episodes.csv", HEADER, "no episodes"),
        ("episodes.csv", "episode,return,seconds,episodes\n", "no episodes"),
        ("episodes.csv", "episode,return,seconds,episodes\n4,1,1,\n", "is damaged"),
        ("episodes.csv", None, "no episodes"),
        ("episodes.csv", "a,b\n1,2\n", "no column 'episode'"),
        ("episodes.csv", "episode,return\n1,2\n1,2\n", "line 3"),
        ("episodes.csv", "episode,return\n1,x\n", "'x'"),
        ("episodes.csv", "episode,return\n1,0\n2,03,0\n", "line 3"),
        ("config.yaml", "a: [", "cannot be read"),
        ("config.yaml", "", "no settings"),
        ("config.yaml", None, "no config.yaml"),
    ],
)
def test_a_broken_run_is_named_and_left_out(tmp_path, name, content, cause):
    write_run(tmp_path / "good", [1], seed=0)
    write_run(tmp_path / "bad", [1], seed=1)
    (tmp_path / "bad" / name).unlink()
    if content is not None:
        (tmp_path / "bad" / name).write_text(content)
    runs, (note,) = find_runs([tmp_path])
    assert [run.folder.name for run in runs] == ["good"]
    assert "bad is left out" in note
    assert cause in note


def test_users_text_stays_text(tmp_path):
    write_run(tmp_path / "a", [1], env="=SUM(A1)", tag=r"$\broken{$|<b>")
    write_run(tmp_path / "b", [1], env="=SUM(A1)", tag="_hidden_ 海", shift=-1)
    write_run(tmp_path / "c", [1], env="=SUM(A1)", tag="@x")
    groups, rows, _ = analyse(tmp_path)
    assert {row["environment"] for row in rows} == {"'=SUM(A1)"}
    assert {row["agent.shift"] for row in rows} == {"-1", ""}
    assert "'@x" in {row["agent.tag"] for row in rows}
    markdown = tables.markdown_report(groups, [])
    assert r"\$\\broken{\$\|\<b\>" in markdown
    assert r"\_hidden\_" in markdown
    assert len(figure.draw(groups).subfigs[0].legends[0].get_texts()) == 3
    assert figure.render_png(groups).startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_command_runs_without_torch_and_replaces_only_its_own_files(tmp_path, capsys):
    write_run(tmp_path / "run", [1, 0])
    code = "import sys, torchlbc.report as r; sys.exit(r.main() or 'torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)
    write_run(tmp_path / "other", [1, 0], seed=1)
    assert main([str(tmp_path)]) == 0
    assert "| 2 | 0 | 2 |" in (tmp_path / "report.md").read_text()

    (tmp_path / "report.md").write_text("My own notes")
    assert main([str(tmp_path)]) == 1
    assert (tmp_path / "report.md").read_text() == "My own notes"
    assert "--out" in capsys.readouterr().err


@pytest.mark.parametrize("folder", ["missing", "."])
def test_an_error_is_one_line(tmp_path, capsys, folder):
    assert main([str(tmp_path / folder)]) == 1
    assert capsys.readouterr().err.count("\n") == 1
    assert not list(tmp_path.iterdir())
