from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from experiments import ablations, bridge
from experiments.reporter import exponents, number
from experiments.runner import Runner
from experiments.tasks.control import Records
from experiments.tasks.lists import JobShop, Shop
from tests.processes import run_python

ROOT = Path(__file__).parents[2]


def quick_runs(name, out, *more):
    """Run an experiment at its tiny sizes, and return the results that it has kept."""
    run_python("-m", f"experiments.{name}", "--quick", "--out", out, *more, cwd=ROOT)
    return Runner(name, out).read()


def values(runs, *words, figure="value"):
    """Return one figure of all the runs whose names have these words."""
    found = [row[figure] for run, row in runs.items() if all(each in run for each in words)]
    assert found
    return np.array(found)


def test_a_result_is_measured_once_and_a_torn_line_is_passed_over(tmp_path):
    runner, calls = Runner("any", tmp_path), []
    assert runner.keep("first", lambda: calls.append(1) or np.arange(2)) == [0, 1]
    with (tmp_path / "any.jsonl").open("a") as file:
        file.write('{"run": "second", "mea')
    assert runner.keep("second", lambda x: {"mean": x, "steps": 2}, 0.5) == {
        "mean": 0.5,
        "steps": 2,
    }
    assert Runner("any", tmp_path).keep("first", calls.append, 2) == [0, 1]
    assert calls == [1]


@pytest.mark.slow
def test_the_presets_end_their_regret(tmp_path):
    runs = quick_runs("targets", tmp_path)
    solved = {run: row for run, row in runs.items() if not run.endswith("command")}
    assert 0 < values(solved, "deep_sea", figure="last").max() <= 20
    assert abs(values(runs, "env=lqr", figure="gaps")[:, 3:]).max() < 1e-6


@pytest.mark.slow
def test_deep_sea_is_solved_where_dithering_fails(tmp_path):
    runs = quick_runs("deep_sea", tmp_path)
    ours = {run: row for run, row in runs.items() if "agent=" not in run}
    assert values(ours, "/6/")[:, 0].mean() < 30
    assert values(runs, "rmax", "/6/")[:, 0].max() < 30
    assert np.isinf(values(runs, "epsilon_greedy", "/6/")[:, 0]).any()


@pytest.mark.slow
def test_the_step_ablations_switch_sooner_at_a_looser_level(tmp_path):
    runs = quick_runs("step_ablations", tmp_path)
    loose, usual = (runs[f"{x}/every pair/100"] for x in ("any evidence suffices", "defaults"))
    assert loose["switch"] < usual["switch"]


@pytest.mark.slow
def test_the_theorems_noise_blows_up_the_norms(tmp_path):
    runs = quick_runs("norms", tmp_path)
    for task in ("env.size=3", "horizon=3"):
        theorem = values(runs, task, "theorem")[:, 0].mean()
        others = {run: row for run, row in runs.items() if "theorem" not in run}
        assert theorem > values(others, task)[:, 0].max() + 8


@pytest.mark.slow
def test_regret_grows_faster_in_time_the_noisier_the_rewards(tmp_path):
    runs = quick_runs("theorems", tmp_path)
    totals = (values(runs, f"horizon=6 env.reward_noise={x} ").cumsum(1) for x in (0, 0.1, 1.0))
    exact, noisy, noisier = (exponents(range(2, 21), each[:, 1:]).mean() for each in totals)
    assert exact < 0.2 < noisy < noisier < 1
    few, many = (values(runs, f"env.actions={count} ").sum(1) for count in (20, 200))
    assert abs(np.log10(many / few).mean()) < 0.2


@pytest.mark.slow
def test_on_lqr_ours_lies_between_fitting_the_model_and_the_baselines(tmp_path):
    runs = quick_runs("comparison", tmp_path)

    def regret(agent):
        reported = {run: row for run, row in runs.items() if run.endswith(("/0", "/1"))}
        return values(reported, f"LQR (4, 2)/{agent}/", figure="regrets").sum()

    baselines = map(regret, ("RLSVI", "ε-greedy"))
    assert regret("fit the model, then Riccati") < regret("null-space") < min(baselines) / 10


@pytest.mark.slow
def test_a_level_counts_as_reached_after_ten_episodes_above_it(tmp_path):
    # In episodes of three steps, MountainCar always earns −3 and no car gets to the flag.
    quick_runs("control", tmp_path)
    presets = Records(Runner("control", tmp_path), "presets")
    for trial in presets.trials("mountain_car", range(2)):
        assert trial.steps[trial.reached(-120)] == 30 and trial.averages() == [-3]
    missed = presets.trials("mountain_car_continuous", range(2))
    assert [trial.reached(90) for trial in missed] == [None, None]


@pytest.mark.slow
def test_other_units_leave_the_return_as_it_was(tmp_path):
    rows = quick_runs("adaptive", tmp_path)
    own, other = (rows[f"{part} CartPole-v1 5"]["mean"] for part in ("kernel", "units"))
    assert own > 20 and other == pytest.approx(own)


@pytest.mark.slow
def test_exploring_lqr_costs_about_what_doing_nothing_does(tmp_path):
    runs = quick_runs("gentle", tmp_path)
    assert 0.5 < values(runs, "env=lqr", figure="ratio").mean() < 1.5
    ours, papers = (values(runs, "cost noise", figure=x) for x in ("ours", "`agent.dither=0`"))
    assert ours.sum() < papers.sum() / 10


@pytest.mark.slow
def test_a_feeds_regret_falls(tmp_path):
    (first, *_), (last, *_) = quick_runs("feed", tmp_path)["long 0"]["value"]
    assert last < first / 2


@pytest.mark.slow
def test_an_ablation_reports_the_ratio_of_the_steps_to_a_win(tmp_path):
    runs = quick_runs("ablations", tmp_path)
    without, own = (
        runs[f"text/{x}/(1, 2, 1) 100"]["figure"] for x in ("idle verbs go last", "defaults")
    )
    assert max(without, own) < 40
    row = f"| idle verbs go last | text | 1 | {number(np.log2(without / own))} |"
    assert row in ablations.report(runs)[1]


@pytest.mark.slow
def test_the_defaults_swing_the_pendulum_up(tmp_path):
    # Random play earns about −1,200.
    assert quick_runs("neural", tmp_path)["Pendulum-v1 31"]["mean"] > -700


def test_an_engineering_task_is_judged_beside_its_controller(tmp_path):
    # The rule that inverters ship with saves from 100 to 300 cents a day.
    assert 100 < quick_runs("engineering", tmp_path)["home_battery 51"]["its mean"] < 300


@pytest.mark.slow
def test_the_pendulum_is_swung_up_from_pixels(tmp_path):
    assert quick_runs("pictures", tmp_path)["one look/pixels/0"]["mean"] > -800


@pytest.mark.slow
def test_the_separation_calls_are_a_small_multiple_of_their_bound(tmp_path):
    calls = values(quick_runs("random_walk", tmp_path), "calls (8, 100000.0")
    assert 0.5 < calls.mean() / (8 * np.log(1e5)) < 3


@pytest.mark.slow
def test_tensor_memory_follows_the_actions_and_not_the_horizon(tmp_path):
    runs = quick_runs("speed", tmp_path)
    memories = (values(runs, key)[:, :, 1].mean(axis=0) for key in ("horizon", "env.actions"))
    longer, wider = (doubled / usual for usual, doubled in memories)
    assert longer < 1.2 and 1.5 < wider < 2.1


@pytest.mark.slow
def test_a_killed_run_resumes_exactly_and_a_long_one_does_not_drift(tmp_path):
    runs = quick_runs("survival", tmp_path)
    assert runs["dense"]["equal"] == 1
    assert values(runs, "long")[:, -1].mean() < 1e-3


@pytest.mark.slow
def test_the_steps_of_episodes_still_in_flight_count(tmp_path):
    # Two episodes of 30 steps take one copy 60. Eight copies have played 240 by then.
    runs = quick_runs("interface", tmp_path)
    assert [set(values(runs, f"{count} copies")[:, 0]) for count in (1, 8)] == [{60}, {240}]


@pytest.mark.slow
def test_the_large_graph_grows_to_its_size(tmp_path):
    assert 1000 <= quick_runs("scale", tmp_path)["growth"]["states"] < 1300


def test_bridge_finds_the_finished_results_of_its_published_tables():
    figures, tasks = ROOT / "docs/figures", list(bridge.tasks().values())
    medians = bridge.medians_of(tasks, bridge.steps_by_run(Runner("bridge", figures)))
    published = (figures / "bridge.md").read_text("utf-8")
    assert published.endswith("\n\n".join(bridge.report(tasks, medians)) + "\n")


@pytest.mark.slow
def test_a_minigrid_level_of_bridge_is_solved_long_before_the_published_agents(tmp_path):
    level = "MiniGrid-LavaGapS5-v0"
    steps = values(quick_runs("bridge", tmp_path), f"{level} guided", figure="steps")
    assert np.median(steps) < 150 and min(bridge.tasks()[level].published) > 30_000


@pytest.mark.slow
def test_the_text_games_are_played(tmp_path, minilm):
    pytest.importorskip("textworld")
    runs = quick_runs("text_games", tmp_path, "--model", minilm)
    assert all(values(runs, "(1, 2, 1)", figure="steps"))


@pytest.mark.slow
def test_the_pictures_first_episodes_are_mostly_new_steps(tmp_path):
    quick_runs("picture", tmp_path)
    pixels = np.array(Image.open(tmp_path / "how_it_works.png").convert("RGB"))
    new, known = ((pixels == colour).all(axis=2).sum() for colour in ((255, 127, 14), (0, 0, 128)))
    assert new > max(known, 500)


@pytest.mark.slow
def test_new_layouts_are_won_beside_the_peers(tmp_path):
    rows = quick_runs("new_starts", tmp_path)
    ours, ppo, dqn = (
        rows[f"{each} MiniGrid-Empty-Random-5x5 3"] for each in ("ours", "PPO", "DQN")
    )
    assert ours["won"] == 1 and ppo.keys() >= {"won", "won later"} and dqn["ratio"] > 0


@pytest.mark.slow
def test_lists_are_scored_better_than_by_chance_beside_the_peers(tmp_path):
    pytest.importorskip("sb3_contrib")
    rows = quick_runs("lists", tmp_path, "--part", "ours", "DQN")
    for task in ("tour", "tardiness"):
        assert rows[f"ours {task} 0"]["score"] < rows[f"rule {task} 0"]["random"]
    assert rows["ours la01 0"]["score"] < rows["rule la01 to la40 0"]["random"]


@pytest.mark.slow
def test_combinations_end_their_regret_within_d_episodes(tmp_path):
    rows = quick_runs("combinations", tmp_path)
    assert rows["dials 0"]["6"]["last"] <= rows["dials 0"]["6"]["d"]
    first, *_, last = rows["assignment null-space 0"]["fifths"]
    assert last < first / 10


@pytest.mark.slow
def test_the_index_finds_most_of_the_best_items(tmp_path):
    assert quick_runs("catalog", tmp_path)["1000 index 0"]["recall"] >= 0.9


@pytest.mark.slow
def test_acting_is_timed_beside_the_peer(tmp_path):
    pytest.importorskip("stable_baselines3")
    run = quick_runs("deploying", tmp_path)["Pendulum-v1"]
    assert run["peer"] == "SAC" and 50_000 < run["bytes"] < 200_000


def test_a_job_shops_rule_and_return_are_those_worked_out_by_hand():
    # Job 0 needs machine 0 for 3 and then 1 for 2. Job 1 needs machine 0 for 2 and then 1 for 4.
    env = JobShop(Shop(np.array([[0, 1], [0, 1]]), np.array([[3, 2], [2, 4]])))
    env.reset(seed=0)
    rewards, ends = zip(*(env.step(env.rule())[1:3] for _ in range(4)), strict=True)
    # Job 1 has more work, and runs from 0 to 6. Job 0 then has machine 1 from 6 to 8.
    assert (env.job_free.tolist(), ends) == ([8, 6], (False, False, False, True))
    assert sum(rewards) == pytest.approx(-8 / 6)


@pytest.mark.slow
def test_a_log_teaches_as_many_clicks_as_ridge_finds(tmp_path):
    pytest.importorskip("sklearn")
    (run,) = quick_runs("logs", tmp_path).values()
    assert run["ridge_clicks"] > 2 * run["logged_clicks"]
    assert min(run["clicks"], run["clicks_after_play"]) > 0.97 * run["ridge_clicks"]


@pytest.mark.slow
def test_the_cheap_benchmark_reports_each_method(tmp_path):
    pytest.importorskip("sb3_contrib")
    parts = ("PPO", "es", "budget", "overhead")
    runs = quick_runs("cheap", tmp_path, "--tasks", "crane", "--parts", *parts)
    assert runs["crane reference"]["return"] > runs["crane random"]["return"]
    assert runs["crane budget 71"]["leader"] in ("neural", "es")
    assert "| crane (tuned) |" in (tmp_path / "cheap.md").read_text("utf-8")
