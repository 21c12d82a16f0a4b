import json
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

import torchlbc
from tests.commands.reading import rows, scalars
from tests.support import Faulty, Graph, random_graph, same_state
from torchlbc import InputError, fit, make_agent
from torchlbc.commands.config import ExportSettings
from torchlbc.commands.evaluating import export_run
from torchlbc.envs import DeepSea
from torchlbc.report import write_report
from torchlbc.reports.groups import group_runs
from torchlbc.reports.run_folders import find_runs


def test_an_id_stands_for_its_environment():
    by_id, env = make_agent("Taxi-v4", horizon=5), gym.make("Taxi-v4")
    assert fit(by_id, "Taxi-v4", 3) == fit(make_agent(env, horizon=5), env, 3)
    assert torchlbc.evaluate_policy(by_id, "Taxi-v4", 2).returns == [-5, -5]
    with pytest.raises(InputError, match=r"Cannot make env\.id=Taksi-v4"):
        make_agent("Taksi-v4")


@pytest.mark.parametrize(
    ("episodes", "steps", "played"), [(None, 8, 2), (None, 9, 3), (2, 99, 2), (None, 0, 0)]
)
def test_steps_end_with_the_episode_that_reaches_them(episodes, steps, played):
    assert fit(make_agent(DeepSea(4)), DeepSea(4), episodes, steps=steps).steps == [4] * played


def test_training_needs_an_end():
    with pytest.raises(InputError, match="Give episodes, steps"):
        fit(make_agent(DeepSea(4)), DeepSea(4))


@pytest.mark.parametrize(("answer", "played"), [(False, 3), (np.False_, 3), (None, 5), (0, 5)])
def test_a_callback_sees_each_episode_and_stops_with_false(answer, played):
    agent, seen = make_agent(DeepSea(4)), []

    def callback(outcome):
        seen.append(outcome)
        assert outcome.agent.episodes == outcome.episode
        return answer if outcome.total_steps == 12 else True

    history = fit(agent, DeepSea(4), 5, callback=callback)
    assert [each.episode for each in seen] == list(range(1, played + 1))
    assert [each.total_reward for each in seen] == history.returns
    assert [each.regret for each in seen] == history.regrets


def test_progress_off_a_terminal_is_a_few_whole_lines(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)  # The notebook's test imports it.
    fit(make_agent(DeepSea(2)), DeepSea(2), 300, progress=True)
    written = capsys.readouterr().err
    assert "\r" not in written and len(written.splitlines()) <= 4
    assert "300/300" in written and "return" in written


def test_the_curves_are_drawn(tmp_path):
    history = fit(make_agent(DeepSea(3)), DeepSea(3), 9)
    returns, _, total = (
        axes.lines[0].get_ydata() for axes in history.plot(tmp_path / "a.png").axes
    )
    assert list(returns) == history.returns and total[-1] == pytest.approx(sum(history.regrets))
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert len(torchlbc.History([1.0], [None]).plot().axes) == 1


@pytest.mark.slow
def test_a_log_dir_goes_on_with_its_own_agent_and_refuses_another(tmp_path):
    env, folder = random_graph(0), tmp_path / "logs" / "run"
    agent = make_agent(env, horizon=3)
    fit(agent, env, 2)
    returns = fit(agent, env, 3, log_dir=folder).returns
    returns += fit(torchlbc.load(folder), env, 2, log_dir=str(folder)).returns
    assert [(int(r["episode"]), float(r["return"])) for r in rows(folder)] == list(
        enumerate(returns, 3)
    )
    assert [step for step, _ in scalars(folder)["return/episode"]] == [3, 4, 5, 6, 7]
    with pytest.raises(InputError, match=r"nothing is overwritten\. Choose another log_dir"):
        fit(agent, env, 1, log_dir=folder)
    assert torchlbc.load(folder).episodes == 7
    write_report([folder], tmp_path)
    assert "Graph" in (tmp_path / "report.md").read_text("utf-8")


def test_a_log_dir_keeps_the_episodes_before_an_error(tmp_path):
    agent = make_agent(Faulty("raise"), horizon=3)
    with pytest.raises(ZeroDivisionError):
        fit(agent, Faulty("raise"), 60, log_dir=tmp_path)
    assert same_state(torchlbc.load(tmp_path).state_dict(), agent.state_dict())
    assert json.loads((tmp_path / "summary.json").read_text())["episodes"] == 49


def test_evaluation_gives_the_mean_and_its_interval_and_changes_nothing():
    env = Graph([[-1], [-1]], [[0.0], [1.0]], starts=(0, 1))
    agent = make_agent(env, horizon=1)
    fit(agent, env, 5)
    before = {key: value.clone() for key, value in agent.state_dict().items()}
    result = torchlbc.evaluate_policy(agent, env, 400)
    half_width = 1.96 * np.std(result.returns) / 20
    assert result.mean == np.mean(result.returns) and set(result.returns) == {0, 1}
    assert result.interval == pytest.approx(
        (result.mean - half_width, result.mean + half_width), abs=0.01
    )
    assert same_state(before, agent.state_dict())
    assert len(torchlbc.evaluate_policy(agent, env).returns) == 10


def test_the_package_lists_its_names_without_loading_torch():
    code = "import sys, torchlbc as t; print(t.__version__, 'torch' in sys.modules, *dir(t))"
    version, loaded, *names = subprocess.check_output(
        [sys.executable, "-c", code], text=True
    ).split()
    assert version[0].isdigit() and loaded == "False"
    assert {*torchlbc.__all__, "envs", "features", "__version__"} <= set(names)
    assert all(hasattr(torchlbc, name) for name in names)


def test_a_report_tells_logged_features_apart_and_a_failed_run_from_a_finished_one(tmp_path):
    for seed, kind in enumerate(("rbf", "fourier")):
        agent = make_agent("MountainCar-v0", kind, horizon=3, seed=seed)
        fit(agent, "MountainCar-v0", 1, log_dir=tmp_path / kind)
    with pytest.raises(ZeroDivisionError):
        fit(agent, "MountainCar-v0", 2, log_dir=tmp_path / kind, callback=lambda outcome: 1 / 0)
    groups, _ = group_runs(find_runs([tmp_path])[0])
    assert {"RBF" in group.label: group.runs[0].finished for group in groups} == {
        True: True,
        False: False,
    }


@pytest.mark.slow
def test_a_report_tells_apart_tasks_and_features_of_one_name(tmp_path):
    lakes = [gym.make("FrozenLake-v1", map_name=x, is_slippery=False) for x in ("4x4", "8x8")]
    runs = [(lake, None) for lake in (*lakes, lakes[0])]
    runs += [("MountainCar-v0", {"kind": "rbf", "width": width}) for width in (0.5, 2.0, 2.0)]
    for seed, (env, features) in enumerate(runs):
        fit(make_agent(env, features, horizon=3, seed=seed), env, 1, log_dir=tmp_path / str(seed))
    groups, _ = group_runs(find_runs([tmp_path])[0])
    assert sorted(len(group.runs) for group in groups) == [1, 1, 2, 2]


def test_a_run_that_began_at_its_best_gets_no_advice_in_a_new_folder(tmp_path):
    env = gym.make("FrozenLake-v1", is_slippery=False)
    env = gym.wrappers.TransformReward(env, float)  # So that its regret is unknown.
    fit(agent := make_agent(env, horizon=8, reward_noise=0), env, 60)
    fit(agent, env, 20, log_dir=tmp_path)
    assert "advice" not in json.loads((tmp_path / "summary.json").read_text("utf-8"))


@pytest.mark.slow
def test_the_home_folder_means_the_same_to_all_that_read_and_write(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    fit(agent := make_agent(env := DeepSea(3)), env, 2, log_dir="~/run")
    agent.save("~/sea.pt")
    export_run(ExportSettings(run="~/run", to="~/sea.pt2"))
    assert torchlbc.load("~/run").episodes == torchlbc.load("~/sea.pt").episodes == 2
    assert sorted(each.name for each in tmp_path.iterdir()) == ["run", "sea.pt", "sea.pt2"]


def test_the_best_known_return_is_undiscounted_as_all_returns_are():
    fit(agent := make_agent("CliffWalking-v1", horizon=30, discount=0.9), "CliffWalking-v1", 40)
    assert agent.best_known_return == -13
