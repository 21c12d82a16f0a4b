"""Every kind of agent trains, acts, is saved and is exported on a real GPU, if there is one."""

import copy

import gymnasium as gym
import pytest
import torch

import torchlbc
from tests.migration.test_stored import SETS, STORED, libraries_of
from tests.safety.tasks import (
    ModedOven,
    Oven,
    SwitchedOven,
    cautious,
    episodes_of,
    moded,
    thermostat,
)
from tests.stored import agents
from tests.stored.further_kinds import Kind, logs_of
from tests.stored.kinds import conduct

GPU = "cuda"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"),
    pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning"),
]
KINDS = {
    name: Kind(make, 6, options, {"features": features})
    for name, (make, options, features) in (agents.AGENTS | agents.LATER_AGENTS).items()
} | {name: Kind(*kind) for name, kind in (SETS["v4-kinds"] | SETS["v4-further"]).items()}


def assert_same_conduct(there, here, make):
    """Networks compute in float32, whose last bits differ between devices."""
    found, expected = conduct(there, make()), conduct(here, make())
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3, check_device=False)


def exports(agent, path):
    """Whether the policy can be written to a file. Exporting checks the file against the agent."""
    try:
        agent.export(path)
    except torchlbc.InputError:
        return False
    return path.is_file()


@pytest.mark.parametrize("name", KINDS)
def test_an_agent_that_trained_there_acts_and_exports_as_its_copy_on_the_cpu(name, tmp_path):
    make, episodes, options, code, logged = KINDS[name]
    for library in libraries_of(name):
        pytest.importorskip(library)
    agent = torchlbc.make_agent(make(), **options, **copy.deepcopy(code), device=GPU)
    if logged:
        agent.learn_from(logs_of(make(), episodes))
    else:
        torchlbc.fit(agent, make(), episodes)
    assert agent.features.device.type == GPU
    agent.save(tmp_path / "agent.pt")
    here = torchlbc.load(tmp_path / "agent.pt", **copy.deepcopy(code))
    assert_same_conduct(agent, here, make)
    for ending in ("pt2", "onnx"):
        there = exports(agent, tmp_path / f"there.{ending}")
        assert there or not exports(here, tmp_path / f"here.{ending}")


@pytest.mark.parametrize(
    ("folder", "name"), [(folder, name) for folder in SETS for name in SETS[folder]]
)
def test_a_stored_agent_acts_there_as_on_the_cpu_and_trains_on(folder, name):
    make, episodes, _, code, *_ = SETS[folder][name]
    for library in libraries_of(name):
        pytest.importorskip(library)
    path = STORED / folder / f"{name}.pt"
    agent = torchlbc.load(path, **copy.deepcopy(code), device=GPU)
    assert_same_conduct(agent, torchlbc.load(path, **copy.deepcopy(code)), make)
    torchlbc.fit(agent, make(), 3)
    assert agent.episodes == episodes + 3


@pytest.mark.parametrize(
    ("task", "learner", "steps", "least"),
    [
        ("Pendulum-v1", "neural", 3000, -400),
        ("Pendulum-v1", "kernel", 3000, -400),
        ("CartPole-v1", "neural", 3000, 200),
    ],
)
def test_it_learns_there(task, learner, steps, least):
    """Random play earns about −1,200 on Pendulum and 22 on CartPole."""
    agent = torchlbc.make_agent(gym.make(task), learner=learner, device=GPU)
    torchlbc.fit(agent, gym.make(task), steps=steps)
    returns = torchlbc.evaluate_policy(agent, gym.make(task), 5).returns
    assert sum(returns) / len(returns) > least


@pytest.mark.parametrize(
    ("make", "controller"), [(Oven, cautious), (SwitchedOven, thermostat), (ModedOven, moded)]
)
def test_it_improves_on_a_controller_there_and_clones_its_logs(make, controller, tmp_path):
    agent = torchlbc.make_agent(make(), controller=controller, limit="margin", device=GPU)
    torchlbc.fit(agent, make(), steps=600)
    result = torchlbc.evaluate_policy(agent, make(), baselines=True)
    assert result.mean > result.baselines["controller"]
    clone = torchlbc.make_agent(make(), learner="neural", device=GPU)
    clone.learn_from(episodes_of(make(), controller, 5))
    cloned = torchlbc.evaluate_policy(clone, make()).mean
    assert cloned == pytest.approx(result.baselines["controller"], rel=0.03)
    assert exports(agent, tmp_path / "agent.pt2")
    assert exports(clone, tmp_path / "clone.pt2")


def test_a_run_from_the_command_line_is_evaluated_on_the_cpu(command, tmp_path):
    command(f"device={GPU}", "episodes=20", "hydra.run.dir=run")
    assert len((tmp_path / "run" / "episodes.csv").read_text().splitlines()) == 1 + 20
    assert "return" in command("run=run", name="evaluate")
