"""`neural` learns from a long episode while it lasts."""

import json
import signal

import gymnasium as gym
import numpy as np
import pytest
import torch

from tests.learners.neural.test_neural_agent import SMALL, TINY
from tests.support import Line, assert_resumes_exactly, filmed, same_state
from torchlbc import InputError, fit, load, make_agent
from torchlbc.learners.neural import learner
from torchlbc.learners.neural.training import Trainer
from torchlbc.training import loop, run_log

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::torchlbc.AssumptionWarning")]
CHEAP = TINY | {"model_updates_per_step": 0.01, "policy_updates_per_step": 0.005}


class Plant(Line):
    """It forgets its state, pays best for a push of 1/2, and calls `at[n]` before its step n."""

    def __init__(self, horizon=100_000, at=None):
        super().__init__()
        self.horizon, self.at, self.rewards = horizon, at or {}, []

    def step(self, action):
        reward = self.at.get(len(self.rewards), lambda: None)()
        self.x = 0.9 * self.x + 0.1 * action
        self.rewards.append(reward or -abs(action.item() - 0.5))
        return self.x, self.rewards[-1], False, False, {}


def new_agent(horizon=100_000, constants=CHEAP):
    return make_agent(Plant(horizon), learner=constants)


def drive(agent, env, steps):
    observation, _ = env.reset(seed=0)
    for _ in range(steps):
        action = agent.ask(observation)
        observation, *result = env.step(action)
        agent.tell(observation, *result)


def test_it_learns_as_it_goes_and_steps_ends_the_episode():
    agent, env = new_agent(constants=SMALL), Plant()
    history = fit(agent, env, steps=650)
    assert history.steps == [650] == [len(env.rewards)]
    assert history.returns == [pytest.approx(sum(env.rewards))]
    assert np.mean(env.rewards[:200]) < -0.5 < -0.3 < np.mean(env.rewards[-100:])
    assert agent.act(np.array([0.4])) == pytest.approx(0.5, abs=0.15)
    assert agent.learner.replay.time_steps.tolist() == list(range(650))


def test_a_truncation_by_the_environment_still_gets_its_warning():
    with pytest.warns(UserWarning, match="truncated after 250 steps"):
        agent, env = new_agent(), Plant()
        drive(agent, env, 249)
        agent.ask(env.x)
        agent.tell(env.x, 0.0, False, True)


def test_act_save_and_export_have_what_was_learned_so_far(tmp_path):
    agent, env, probe = make_agent(Plant(), learner=CHEAP), Plant(), np.array([0.4])
    before, stale = agent.act(probe), agent.deployed_policy
    drive(agent, env, 250)
    assert agent.episodes == 0 and agent.deployed_policy is not stale
    action = agent.act(probe)
    assert action != before
    agent.save(tmp_path / "agent.pt")
    assert load(tmp_path / "agent.pt").act(probe) == action
    agent.export(tmp_path / "policy.pt2")
    exported = torch.export.load(tmp_path / "policy.pt2").module()
    assert exported(torch.tensor(probe)[None]).item() == pytest.approx(action.item(), abs=1e-5)


@pytest.mark.parametrize(("horizon", "kept"), [(1000, 0), (1001, 200)])
def test_abandon_leaves_a_trace_only_of_a_long_episode(horizon, kept):
    agent = new_agent(horizon)
    drive(agent, Plant(horizon), 399)
    agent.abandon()
    assert agent.learner.replay.total_steps == kept
    assert same_state(agent.state_dict(), new_agent(horizon).state_dict()) == (not kept)


def test_a_huge_reward_is_refused_and_the_steps_before_its_part_stay():
    agent = new_agent()
    with pytest.raises(InputError, match=r"reward at step 250 .* after step 200"):
        drive(agent, Plant(at={250: lambda: -1e30}), 400)
    assert agent.consistent and agent.learner.replay.total_steps == 200
    assert fit(agent, Plant(), steps=10).steps == [10]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_undoes_only_the_round_that_it_stops(stop, tmp_path, monkeypatch):
    expected, agent, run_round = new_agent(), new_agent(), Trainer.run_round
    with pytest.raises(KeyboardInterrupt):
        fit(expected, Plant(at={450: lambda: signal.raise_signal(signal.SIGINT)}), episodes=1)

    def interrupted(trainer, replay, *rest):
        run_round(trainer, replay, *rest)
        if replay.total_steps == 600:
            signal.raise_signal(stop)

    monkeypatch.setattr(Trainer, "run_round", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit(agent, Plant(), episodes=1, log_dir=tmp_path)
    assert agent.learner.deployed_at == 400
    assert same_state(agent.state_dict(), expected.state_dict())
    assert same_state(load(tmp_path).state_dict(), expected.state_dict())


def test_a_command_saves_and_shows_progress_midway_and_resumes_with_the_steps_left(
    command, tmp_path, monkeypatch
):
    save, saved, shown = run_log.RunLog.save, [], []

    def save_then_stop(log):
        save(log)
        saved.append(log.agent.learner.deployed_at)
        if len(saved) == 2:
            raise KeyboardInterrupt

    class Bar:
        n, disable, close = 0, True, staticmethod(lambda: None)

        def update(self, steps):
            self.n += steps
            shown.append(self.n)

    monkeypatch.setattr(run_log.RunLog, "save", save_then_stop)
    monkeypatch.setattr(loop, "progress_bar", lambda *args, **options: Bar())
    command(
        *("env=gym", "env.id=Pendulum-v1", "+env.kwargs.max_episode_steps=100000", "steps=550"),
        *("learner=neural", "learner.model_updates_per_step=0.01"),
        *("learner.policy_updates_per_step=0.005", "run.checkpoint_seconds=0", "hydra.run.dir=run"),
        fails=True,
    )
    assert saved[:2] == [200, 400] and shown == [200]
    command("resume=run")
    assert load(tmp_path / "run").learner.replay.total_steps == 550
    assert json.loads((tmp_path / "run/summary.json").read_text())["steps"] == 550


def test_a_stopped_episode_is_not_in_the_score_beside_a_whole_one(tmp_path):
    history = fit(new_agent(1001), Plant(1001), steps=1005, log_dir=tmp_path)
    assert history.steps == [1001, 4]
    assert json.loads((tmp_path / "summary.json").read_text())["score"] == history.returns[0]


def test_copies_stop_together_and_their_episodes_stay_apart():
    agent = new_agent()
    history = fit(agent, gym.vector.SyncVectorEnv([Plant] * 3), steps=1400)
    # The second copy's step spends the budget, so the first stops at its next one.
    assert history.steps == [467, 467, 468]
    replay = agent.learner.replay
    for episode, steps in zip(replay.episodes.unique(), [468, 467, 467], strict=True):
        rows = replay.episodes == episode
        assert replay.time_steps[rows].tolist() == list(range(steps))
        assert replay.codes[rows][1:].equal(replay.reached_codes[rows][:-1])


def test_each_picture_is_stored_with_its_previous_frame():
    agent = make_agent(filmed(Plant()), horizon=100_000, learner=CHEAP)
    fit(agent, filmed(Plant()), steps=210)
    replay = agent.learner.replay
    assert replay.codes.equal(agent.features.in_sequence(replay.codes))


def test_whole_long_episodes_resume_exactly(tmp_path):
    assert_resumes_exactly(lambda: Plant(1001), {"learner": CHEAP}, 1, 1, tmp_path)


def test_the_gate_waits_for_twelve_horizons_and_its_episodes_are_not_stopped(monkeypatch):
    monkeypatch.setattr(learner, "_LONG_HORIZON", 20)
    agent, env = new_agent(30), Plant(30)
    for _ in range(24):  # These are more than the twelve episodes that the gate itself waits for.
        assert not agent.learner.evaluation_seeds()
        assert fit(agent, env, steps=15).steps == [15]
    assert agent.learner.evaluation_seeds()
    assert fit(agent, env, steps=15).steps == [30]


def test_an_empty_log_changes_nothing():
    agent = new_agent()
    agent.learn_from([])
    assert same_state(agent.state_dict(), new_agent().state_dict())
