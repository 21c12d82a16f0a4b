"""However a generation is played, the agent is the same."""

import csv
import json
import threading
from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils import EzPickle

import torchlbc
from tests.learners.es.tasks import (
    FORCE,
    Jobs,
    Mass,
    Match,
    Mixed,
    assert_same_state,
    mass,
    start,
    step,
    trained,
)
from torchlbc import AssumptionWarning, InputError, evaluate_policy, fit, make_agent
from torchlbc.envs import from_functions
from torchlbc.reports.run_folders import find_runs
from torchlbc.training.generations import Generations


def assert_same_weights(first, second):
    assert first.learner.updates == second.learner.updates > 2
    torch.testing.assert_close(first.learner.mean, second.learner.mean)
    torch.testing.assert_close(first.learner.best, second.learner.best)


@pytest.mark.slow
@pytest.mark.parametrize("make", [mass, Mass, Match, Mixed, Jobs])
def test_lockstep_gives_what_one_episode_after_another_does(make, monkeypatch):
    together = make_agent(make(), learner="es", discount=0.5)
    assert max(fit(together, make(), 170).episodes) > 10
    monkeypatch.setattr(Generations, "play", lambda *_: None)
    assert_same_weights(together, trained(make(), 170, discount=0.5))


@pytest.mark.parametrize("make", [mass, Match, Jobs])
def test_a_run_that_is_saved_inside_a_generation_resumes_exactly(make, tmp_path):
    trained(make(), 71).save(tmp_path / "agent.pt")
    resumed = torchlbc.load(tmp_path / "agent.pt")
    fit(resumed, make(), 99)
    assert_same_state(resumed, trained(make(), 170))


def test_a_budget_of_steps_is_passed_by_less_than_one_episode():
    history = fit(make_agent(mass(), learner="es"), mass(), steps=1234)
    assert 1234 <= sum(history.steps) < 1244


def in_torch():
    return from_functions(lambda g: torch.tensor(start(g)), step, FORCE, 10, batched=True)


def in_parts():
    def step_parts(state, action):
        whole, *others = step(np.stack([state["x"], state["v"]], axis=-1), action)
        return {"v": whole[:, 1], "x": whole[:, 0]}, *others

    def start_parts(generator):
        return dict(zip("xv", start(generator), strict=True))

    return from_functions(start_parts, step_parts, FORCE, 10, batched=True)


def in_a_tuple():
    def step_tuple(state, action):
        whole, *others = step(np.stack(state, axis=-1), action)
        return tuple(whole.T), *others

    return from_functions(lambda g: tuple(start(g)), step_tuple, FORCE, 10, batched=True)


def in_one_buffer():
    buffer = np.zeros(2)

    def step_into_buffer(state, action):
        buffer[:], reward, ended = step(state, action)
        return (buffer, reward, True) if ended else (buffer, reward)

    return from_functions(start, step_into_buffer, FORCE, 10)


class Changed(Mass, EzPickle):
    """As with MuJoCo's tasks, a copy is made from the constructor's arguments alone."""

    def __init__(self):
        Mass.__init__(self, offset=5.0)
        EzPickle.__init__(self)
        self.action_space = Mass().action_space


def changed():
    env = Changed()
    env.offset = 0.0
    return env


class Shared(Mass):
    """All copies drive one simulator."""

    simulator = threading.local()
    state = property(lambda self: self.simulator.x, lambda self, x: setattr(self.simulator, "x", x))


def locked():
    env = Mass()
    env.lock = threading.Lock()
    return env


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        *(Mass, lambda: mass(batched=True), in_torch, in_parts, in_a_tuple, in_one_buffer),
        *(changed, Shared, locked),
    ],
)
def test_each_way_to_write_a_task_gives_the_same_agent(make, capsys):
    agent = make_agent(make(), learner="es")
    assert max(fit(agent, make(), 170).episodes) > 20
    assert ("one at a time" in capsys.readouterr().err) == (make in (changed, Shared, locked))
    assert_same_weights(agent, trained(mass(), 170))


def test_a_batched_step_gets_a_whole_generation_and_gives_the_limit_its_info():
    sizes = []

    def watched(state, action):
        sizes.append(len(state))
        state, reward, _ = step(state, action[:, None])
        return state, reward, False, {"fast": state[:, 1] - 0.3}

    def single(state, action):
        state, reward, _ = step(state, action)
        return state, reward, {"fast": state[1] - 0.3}

    forces = [-1.0, 0.0, 1.0]
    batched = trained(from_functions(start, watched, forces, 10, batched=True), 170, limit="fast")
    assert max(sizes) > 20
    assert_same_weights(
        batched, trained(from_functions(start, single, forces, 10), 170, limit="fast")
    )


def test_a_batched_step_that_gives_one_reward_is_refused():
    with pytest.raises(InputError, match="a row for every state"):
        from_functions(start, lambda state, action: (state, 0.0), FORCE, 10, batched=True)


def test_a_wrapper_around_functions_is_not_passed_over():
    env = gym.wrappers.TransformReward(mass(), lambda reward: -reward)
    assert min(fit(make_agent(env, learner="es"), env, 60).returns) > 0


@pytest.mark.slow
def test_a_vector_environment_gives_the_same_weights():
    with closing(gym.vector.SyncVectorEnv([Mass] * 3)) as env:
        agent = make_agent(env, learner="es")
        fit(agent, env, callback=lambda outcome: agent.learner.updates < 4)
    alone = make_agent(Mass(), learner="es")
    fit(alone, Mass(), callback=lambda outcome: alone.learner.updates < 4)
    assert_same_weights(agent, alone)


class Stiff(Mass):
    """It goes wrong from one start in twenty, though never in the first two episodes."""

    resets = 0

    def __init__(self, fault):
        super().__init__()
        self.fault = fault

    def reset(self, **options):
        self.resets += 1
        observation, info = super().reset(**options)
        self.is_doomed = observation[0] > 0.9 and self.resets > 20
        return observation, info

    def step(self, action):
        observation, reward, *others = super().step(action)
        if self.is_doomed and self.fault == "raises" and self.doomed_steps():
            raise ArithmeticError("too stiff")
        if self.is_doomed and self.fault == "observation":
            observation = observation * np.nan
        return observation, np.inf if self.is_doomed and self.fault == "reward" else reward, *others

    def doomed_steps(self):
        self.is_first = not getattr(self, "is_first", False)
        return not self.is_first


def stiff(fault):
    env = Stiff(fault)
    agent = trained(env, 2, failure_reward=-50 if fault == "tolerated" else None)
    env.resets, env.fault = 20, fault.replace("tolerated", "raises")
    return agent, env


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        ("raises", ArithmeticError, "too stiff"),
        ("observation", InputError, "not finite"),
        ("reward", InputError, "gave the reward inf"),
    ],
)
def test_an_episode_that_goes_wrong_gets_its_usual_error_and_the_others_are_kept(
    fault, error, message
):
    agent, env = stiff(fault)
    with pytest.raises(error, match=message) as caught:
        fit(agent, env, 2000)
    assert agent.episodes == 2 + sum(caught.value.history.episodes) > 4
    assert agent.consistent and agent.learner.mean.isfinite().all()


def test_with_a_failure_reward_training_goes_on():
    agent, env = stiff("tolerated")
    with pytest.warns(AssumptionWarning, match="too stiff"):
        history = fit(agent, env, 400)
    assert agent.episodes == 402 and min(history.returns) < -50 and max(history.episodes) > 20


def test_the_history_and_the_run_folder_have_a_row_for_each_generation(tmp_path):
    agent = make_agent(mass(), learner="es", limit=lambda state: state[1] - 0.5)
    history = fit(agent, mass(), 1000, log_dir=tmp_path)
    rows = list(csv.DictReader((tmp_path / "episodes.csv").read_text().splitlines()))
    assert len(rows) == len(history.returns) < 40
    assert [int(row["episode"]) for row in rows] == np.cumsum(history.episodes).tolist()
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["episodes"], summary["steps"]) == (1000, sum(history.steps))
    assert summary["violations"] == sum(history.violations) > 0
    (run,), _ = find_runs([tmp_path])
    assert run.episodes == 1000
    assert run.metrics["return"].sum() == pytest.approx(np.dot(history.returns, history.episodes))
    assert run.metrics["seconds"].sum() == pytest.approx(summary["seconds"])


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["pt2", "onnx"])
@pytest.mark.parametrize("make", [Mass, Match, Mixed, Jobs])
def test_each_kind_of_action_exports(make, ending, tmp_path):
    """Exporting refuses a file that does not act as the agent does."""
    agent = trained(make(), 300)
    assert agent.learner.deployed_at and evaluate_policy(agent, make(), 1).unknown_share == 0
    assert "step" in agent.export(tmp_path / f"policy.{ending}")
