"""The bookkeeping of the benchmarks of `neural`, on scripted runs and a scripted clock."""

import sys
from types import SimpleNamespace

import pytest

from experiments import neural_ablations, neural_costs
from experiments.common import Results
from tests.experiments.test_experiments import quick_tables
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
    Results(tmp_path / "neural_costs.jsonl").add("Pendulum-v1", **race)
    times, memory = quick_tables("neural_costs", tmp_path)
    assert times["Pendulum-v1"] == ["30", "10", "3", "-2000", "200; 6", "over 200"]
    first, *_, last = (float(megabytes) for megabytes, _ in memory.values())
    assert 0 < first <= last < first + 0.5


def test_each_ablation_changes_all_the_constants_that_it_names(monkeypatch, tmp_path):
    def constants_of(learner):
        return vars(make_agent("Pendulum-v1", learner=learner).learner.constants)

    defaults = constants_of("neural")

    def measured(task, steps, starts, seed, learner):
        changed = {name for name, value in constants_of(learner).items() if value != defaults[name]}
        assert changed == learner.keys() - {"kind"}
        return {"mean": -len(changed)}

    monkeypatch.setattr(neural_ablations.neural, "measured", measured)
    monkeypatch.setattr(neural_ablations, "SEEDS", [0])
    monkeypatch.setattr(neural_ablations.neural, "SEEDS", [0])
    monkeypatch.setattr(sys, "argv", ["neural_ablations", "--out", str(tmp_path)])
    neural_ablations.main()
    table = (tmp_path / "neural_ablations.md").read_text("utf-8")
    assert "| he1 | 1,500 | 0 (0) | -1 (-1) |" in table
