"""A budget of time, on a clock that advances by one second with each step."""

import types

import gymnasium as gym
import pytest

from tests.support import Line
from torchlbc import InputError, fit, make_agent

pytestmark = pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")


class Slow(Line):
    now = 0.0

    def step(self, action):
        Slow.now += 1
        return super().step(action)


gym.register("Slow-v0", Slow, disable_env_checker=True)


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    ticking = types.SimpleNamespace(monotonic=lambda: Slow.now, perf_counter=lambda: Slow.now)
    monkeypatch.setattr("torchlbc.training.loop.time", ticking)


@pytest.mark.parametrize("learner", ["lsvi", "kernel", "neural"])
def test_time_ends_the_same_run_as_episodes_do(learner):
    timed, counted = (make_agent(Slow(), learner=learner) for _ in range(2))
    assert fit(timed, Slow(), seconds=25).returns == fit(counted, Slow(), 3).returns


def test_the_first_budget_to_be_reached_ends_it():
    assert len(fit(make_agent(Slow()), Slow(), 2, seconds=100).steps) == 2
    assert len(fit(make_agent(Slow()), Slow(), steps=100, seconds=5).steps) == 1


def test_it_ends_a_long_episode():
    assert fit(make_agent(Slow(), horizon=5000), Slow(), seconds=30).steps == [30]


@pytest.mark.parametrize("seconds", [0, -1, "ten", float("nan")])
def test_a_bad_time_is_refused(seconds):
    with pytest.raises(InputError, match="seconds must be a number above 0"):
        fit(make_agent(Slow()), Slow(), seconds=seconds)


@pytest.mark.slow
@pytest.mark.usefixtures("no_figure")
def test_the_command_line_counts_the_seconds_in_all(command):
    task = ("env=gym", "env.id=Slow-v0", "hydra.run.dir=run")
    assert "Result: 3 episodes" in command(*task, "seconds=25")
    assert "Result: 3 episodes" in command("resume=run")
    assert "Result: 5 episodes" in command("resume=run", "seconds=45")
    assert "Result: 7 episodes" in command("resume=run", "episodes=7")
