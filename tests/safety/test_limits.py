"""Reading a limit, showing its violations, and the command line."""

import json

import numpy as np
import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.safety.tasks import TINY, Oven, cautious, too_hot
from torchlbc import AssumptionWarning, InputError, evaluate_policy, fit, make_agent
from torchlbc.envs import Feed

pytestmark = pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")


class Counted(Oven):
    count = 0

    def step(self, action):
        result = super().step(action)
        self.count += result[4]["hot"]
        return result


@pytest.mark.parametrize("limit", ["margin", "hot", too_hot, lambda x: np.array([-5, x[0] - 1])])
def test_violations_are_counted_in_training_and_in_evaluation(limit):
    agent, env = make_agent(Oven(), limit=limit, controller=lambda heat: 1.05), Counted()
    assert sum(fit(agent, env, 2).violations) == env.count > 0
    env = Counted()
    assert evaluate_policy(agent, env, 3).violations == env.count > 0


def test_without_a_limit_nothing_is_counted_unless_the_evaluation_has_one():
    agent = make_agent(Oven())
    assert fit(agent, Oven(), 1).violations == [None]
    assert evaluate_policy(agent, Oven(), 1).violations is None
    with pytest.warns(AssumptionWarning, match="broke the limit in .* and the controller in 0"):
        result = evaluate_policy(agent, Oven(), 1, controller=cautious, limit="hot")
    assert result.violations > 10


def test_a_baseline_that_earns_more_by_breaking_the_limit_raises_no_doubt():
    agent = make_agent(Oven(), controller=cautious, limit="hot")
    result = evaluate_policy(agent, Oven(), baselines=True)
    assert result.baselines["random"] > result.mean
    assert not any("random" in doubt for doubt in result.doubts)


@pytest.mark.slow
def test_a_run_folder_shows_them(tmp_path):
    agent = make_agent(Oven(), limit="hot", learner=TINY)
    counts = [x for _ in range(2) for x in fit(agent, Oven(), 2, log_dir=tmp_path).violations]
    assert pd.read_csv(tmp_path / "episodes.csv")["violations"].tolist() == counts
    assert json.loads((tmp_path / "summary.json").read_text())["violations"] == sum(counts) > 0
    events = EventAccumulator(str(tmp_path)).Reload().Scalars("violations/total")
    assert [event.value for event in events] == np.cumsum(counts).tolist()


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        (1.0, "expected a key of the environment's info"),
        ("marign", r"no such key, only \['margin', 'hot'\]"),
        (lambda x: None, "The limit gave None"),
        (lambda x: np.nan, "The limit gave nan"),
        (lambda x: "no", "The limit gave 'no'"),
    ],
)
def test_a_bad_limit_is_named(limit, message):
    with pytest.raises(InputError, match=message):
        fit(make_agent(Oven(), limit=limit), Oven(), 1)


@pytest.mark.parametrize(
    ("env", "options"),
    [(Oven(), {"learner": "kernel"}), (Oven(), {"features": "grid"}), (Feed(5, 5), {})],
)
def test_an_agent_that_could_not_keep_a_limit_refuses_it(env, options):
    with pytest.raises(InputError, match="a limit cannot be used"):
        make_agent(env, limit=too_hot, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "code",
    [
        "controller._target_=tests.safety.tasks.cautious limit=margin",
        "controller._target_=tests.safety.tasks.Integrator controller.gain=0.1 "
        "limit._target_=tests.safety.tasks.too_hot",
    ],
)
def test_the_command_line_trains_resumes_evaluates_and_exports(code, command, tmp_path):
    task = ("env=gym", "env.id=tests.safety.tasks:Oven-v0", "hydra.run.dir=run")
    assert "0 steps beyond the limit" in command(*task, *code.split(), "episodes=3")
    assert "only code that you name" in command("resume=run", "episodes=4", fails=True)
    trust = "trust=tests.safety.tasks"
    assert "4 episodes" in command("resume=run", "episodes=4", trust)
    shown = command("run=run", "episodes=2", "plot=episode.png", trust, name="evaluate")
    assert "the controller from the same starts" in shown
    assert (tmp_path / "episode.png").is_file()
    assert "controller_action" in command("run=run", "to=policy.pt2", trust, name="export")
