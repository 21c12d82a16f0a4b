"""The bookkeeping of the benchmarks of `neural`, on scripted runs and a scripted clock."""

from pkgutil import resolve_name
from statistics import fmean
from types import SimpleNamespace

import pytest
import torch

from experiments import neural_ablations, neural_costs, neural_exploration
from experiments.reporter import number
from experiments.runner import Runner
from tests.experiments.test_experiments import quick_runs
from torchlbc import make_agent


def test_the_race_stops_each_rival_at_the_level_and_times_only_the_turns_of_both(monkeypatch):
    steps = {"ours": 0, "SAC": 0}
    clock = [0.0]

    def train(who, turn, seconds):
        steps[who] += turn
        clock[0] += seconds
        return SimpleNamespace(steps=[turn])

    def judged(env, control, *_):
        clock[0] += 1000
        return {"mean": steps["SAC"] if control.__name__ == "<lambda>" else 2 * steps["ours"]}

    # SAC's turns take 1 second while it has a rival, and 50 afterwards.
    sac = SimpleNamespace(learn=lambda n, **_: train("SAC", n, 1 if steps["SAC"] < 200 else 50))
    monkeypatch.setattr(neural_costs, "zoo_agent", lambda *_: sac)
    monkeypatch.setattr(neural_costs, "fit", lambda agent, env, steps: train("ours", steps, 3))
    monkeypatch.setattr(neural_costs, "judged", judged)
    monkeypatch.setattr(neural_costs, "time", SimpleNamespace(process_time=lambda: clock[0]))
    assert neural_costs.race("Pendulum-v1", 400, 1000, 100) == {
        "ours ms": 30,
        "ours steps": 200,
        "ours seconds": 6,
        "SAC ms": 10,
        "SAC steps": 400,
        "SAC seconds": 102,
    }


@pytest.mark.slow
def test_the_table_has_the_ratio_of_the_times_and_the_agent_stays_small(tmp_path):
    race = {"ours ms": 30, "SAC ms": 10, "ours steps": 200, "ours seconds": 6}
    Runner("neural_costs", tmp_path).add("Pendulum-v1", **race)
    rows = quick_runs("neural_costs", tmp_path)["memory"]["rows"]
    page = (tmp_path / "neural_costs.md").read_text("utf-8")
    assert "| Pendulum-v1 | 30 | 10 | 3 | -2000 | 200; 6 | over 200 |" in page
    first, *_, last = (float(megabytes) for _, megabytes, _ in rows)
    assert 0 < first <= last < first + 0.5


@pytest.mark.slow
def test_a_short_run_from_the_controller_reports_the_controllers_return(tmp_path):
    pytest.importorskip("rotorpy")
    runs = quick_runs("safety", tmp_path, "--tasks", "quadrotor", "--parts", "usual")
    run = runs["quadrotor usual 61"]
    assert (run["crashes"], run["at 100"]) == (0, None)
    floor = number(fmean(runs["quadrotor usual"]["returns"]))
    page = (tmp_path / "safety.md").read_text("utf-8")
    assert f"| quadrotor (tuned) | {floor} | {floor} | {floor} | 0 of 1 |" in page


def test_null_space_noise_is_large_only_where_the_data_is_not():
    model = make_agent("Pendulum-v1", learner={"kind": "neural", "model_width": 4}).features.model
    generator, draws = torch.Generator().manual_seed(0), []
    for _ in range(200):
        hidden = torch.randn(1000, 4, generator=generator).double() * torch.tensor([1, 1, 1, 0])
        neural_exploration._fit_and_draw_noise(model, hidden)
        draws.append(neural_exploration._noise(model, torch.eye(4)))
    *covered, uncovered = torch.stack(draws).std(dim=0).tolist()
    # The data's eigenvalues are about 1,000, and the ridge is 0.1.
    assert [uncovered / each for each in covered] == pytest.approx([100] * 3, rel=0.25)


def test_each_switch_reaches_the_learner_or_its_target_and_is_then_undone(monkeypatch):
    large = [each for _, switches in neural_ablations.LARGE.values() for each in switches.values()]
    ways = neural_exploration.WAYS.values()

    def settings(learner, names):
        constants = make_agent("Pendulum-v1", learner=learner).learner.constants
        return {x: resolve_name(x) if "." in x else getattr(constants, x) for x in names}

    for switch in [*large, *neural_ablations.SMALL.values(), *ways]:
        monkeypatch.setattr(
            neural_ablations.neural,
            "measured",
            lambda *run, x=switch: {"mean": settings(run[-1], x)},
        )
        assert neural_ablations.measured("any", 1, 1, 0, switch) == switch
        assert all(value != switch[name] for name, value in settings("neural", switch).items())


@pytest.mark.parametrize("task", neural_ablations.DESIGN_TASKS)
def test_the_design_credits_a_gain_to_its_own_heuristic_alone(task):
    paying, *idle = neural_ablations.SMALL
    offs = [neural_ablations.turned_off(task, run) for run in range(neural_ablations.DESIGN_RUNS)]
    rows = {f"{task}/design/{n}": {"mean": paying not in x, "off": x} for n, x in enumerate(offs)}
    assert neural_ablations.chance_of_gain(rows, task, paying) == 1
    assert {neural_ablations.chance_of_gain(rows, task, name) for name in idle} == {0.5}
