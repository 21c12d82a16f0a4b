"""A large budget, which `neural` and `es` share."""

import itertools
import math
from contextlib import closing

import gymnasium as gym
import joblib
import numpy as np
import pytest

import torchlbc
from experiments.tasks.lists import Tardiness
from tests.learners.es.tasks import Mass, Pd, assert_same_state, mass, trained
from tests.safety.tasks import TINY, Maze, SwitchedOven, cautious, episodes_of
from tests.support import Line, filmed
from torchlbc import InputError, evaluate_policy, fit, make_agent
from torchlbc.training import loop

SMALL = TINY | {"kind": "race"}


@pytest.mark.parametrize(
    ("make", "options", "small", "large"),
    [
        (mass, {}, "neural", "race"),
        (SwitchedOven, {}, "kernel", "race"),
        (Tardiness, {}, "neural", "race"),
        (mass, {"controller": Pd(), "limit": lambda state: state[0]}, "neural", "race"),
        (mass, {"learner": "neural"}, "neural", "neural"),
        (mass, {"features": "learned"}, "neural", "neural"),
        (mass, {"kind": "rlsvi"}, "lsvi", "lsvi"),
        (Maze, {}, "search", "search"),
        (lambda: filmed(Line()), {}, "neural", "neural"),
    ],
)
def test_only_a_large_budget_changes_the_choice(make, options, small, large):
    names = [make_agent(make(), budget=x, **options).learner.name for x in (None, 199_999, 200_000)]
    assert names == [small, small, large]


def test_a_budget_must_be_a_count():
    with pytest.raises(InputError, match="budget"):
        make_agent(mass(), budget=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("handicap", "leader"), [({"actor_lr": 0.0}, "es"), ({"step_size": 0.0}, "neural")]
)
def test_the_learner_that_learns_is_deployed_and_neural_gets_its_share(handicap, leader, tmp_path):
    agent = make_agent(mass(), learner={"kind": "race", "width": 32, "grace_steps": 0} | handicap)
    steps = sum(fit(agent, mass(), steps=15_000).steps)
    race = agent.learner
    assert race.leader == leader
    result = evaluate_policy(agent, mass(), baselines=True)
    assert result.mean > 0.4 * result.baselines["zero"]
    share = race.neural_steps / math.sqrt(steps)
    assert share == pytest.approx({"es": 2, "neural": 6}[leader], abs=0.6)
    assert agent.export(tmp_path / "policy.pt2")[0] == "observations"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "code"), [(mass, {}), (Mass, {"controller": Pd()}), (lambda: Tardiness(5), {})]
)
def test_it_resumes_exactly_and_workers_change_nothing(make, code, tmp_path):
    whole = trained(make(), 240, learner=SMALL, **code)
    assert whole.learner.compared_at and whole.learner.es.updates
    agent = make_agent(make(), learner=SMALL, **code)
    for workers in (1, 1, 1, 1, 1, 3):
        with joblib.parallel_config("threading"):
            fit(agent, make(), 40, workers=workers)
        agent.save(tmp_path / "agent.pt")
        agent = torchlbc.load(tmp_path / "agent.pt", **code)
    assert_same_state(agent, whole)


@pytest.mark.slow
def test_it_trains_in_a_vector_environment():
    with closing(gym.vector.SyncVectorEnv([Mass] * 3)) as env:
        race = trained(env, 250, learner=SMALL).learner
    assert race.compared_at and race.es.updates and race.neural.deployed_at


@pytest.mark.slow
def test_logs_go_to_neural():
    agent = make_agent(Mass(), learner=SMALL)
    agent.learn_from(episodes_of(Mass(), lambda state: cautious(state[:1]) - 1, 8))
    assert agent.learner.neural.deployed_at and np.isfinite(agent.act(np.zeros(2), 0)).all()


@pytest.mark.parametrize(
    ("options", "seconds_a_call", "budget"),
    [({}, 100.0, True), ({}, 1e-6, False), ({"learner": "neural"}, 100.0, False)],
)
def test_a_run_that_hardly_waits_for_its_simulator_names_a_budget(
    options, seconds_a_call, budget, monkeypatch, capsys
):
    ticks = itertools.count()
    clock = {"monotonic": lambda: seconds_a_call * next(ticks), "perf_counter": lambda: next(ticks)}
    monkeypatch.setattr(loop, "time", type("Clock", (), clock))
    found = fit(make_agent(mass(), **options), mass(), 2).fitting_budget
    assert (found is not None) == budget
    assert (f"make_agent(env, budget={found})" in capsys.readouterr().err) == budget
    assert not budget or make_agent(mass(), budget=found).learner.name == "race"


def test_comparing_pauses_while_es_has_beaten_a_neural_that_no_longer_learns():
    idle = {"actor_lr": 0.0, "grace_steps": 0, "leading_share": 0.0, "trailing_share": 0.0}
    agent = make_agent(Mass(), learner=SMALL | idle)
    fit(agent, Mass(), steps=10_000)
    race, compared_at = agent.learner, agent.learner.compared_at
    fit(agent, Mass(), steps=10_000)
    assert (race.leader, race.compared_at) == ("es", compared_at)
    agent.learn_from(episodes_of(Mass(), lambda state: cautious(state[:1]) - 1, 8))
    fit(agent, Mass(), steps=1_000)
    assert race.compared_at > 20_000
