"""The monitor sees every episode, and warns once about each broken assumption."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from tests.diagnostics.test_doubts import quiet
from tests.support import Graph, seen_as
from torchlbc import (
    AssumptionWarning,
    check_problem,
    evaluate_policy,
    fit,
    load,
    make_agent,
)
from torchlbc.envs import DeepSea


def by_fit(agent, env):
    fit(agent, env, 8)


def by_ask_and_tell(agent, env):
    for _ in range(8):
        observation, _ = env.reset()
        ended = False
        while not ended:
            observation, *results = env.step(agent.ask(observation))
            ended = agent.tell(observation, *results)


def by_logs(agent, env):
    agent.learn_from([[(0, 0, 0.0, following, False)] for following in (0, 1, 0, 1)])


@pytest.mark.parametrize("train", [by_fit, by_ask_and_tell, by_logs])
def test_each_way_to_train_warns_once_and_a_checkpoint_keeps_the_evidence(train, tmp_path):
    # Action 0 looks the same in states 0 and 1, but leads on to what looks different.
    hidden = Graph([[1], [2], [2]], [[0.0]] * 3)
    env = seen_as(hidden, spaces.Discrete(2), lambda state: state // 2)
    agent = make_agent(env, horizon=3)
    with pytest.warns(AssumptionWarning, match="not deterministic") as caught:
        train(agent, env)
    assert [str(each.message) for each in caught] == [agent.contradictions["dynamics"]]
    agent.save(tmp_path / "agent.pt")
    opened = load(tmp_path / "agent.pt")
    with quiet():
        train(opened, env)
    assert opened.contradictions == agent.contradictions


def test_an_early_truncation_is_named_at_the_users_call_but_a_log_may_stop_anywhere():
    env = Graph([[0]], [[0.0]])
    agent = make_agent(env, horizon=5)
    with quiet():
        agent.learn_from([[(0, 0, 0.0, 0, False)]])

    class Truncating(gym.Wrapper):
        def step(self, action):
            return *self.env.step(action)[:3], True, {}

    with pytest.warns(AssumptionWarning, match="In episode 2.*use horizon=1") as caught:
        fit(agent, Truncating(env), 1)
    assert caught[0].filename == __file__


class Tagged(gym.Wrapper):
    """Adds to the observation a number that is drawn at each reset, or that holds the history."""

    def __init__(self, drawn):
        super().__init__(Graph([[1, 0, 0], [0, 1, 1]], [[0, 0.5, 0], [1, 0, 0]]))
        self.observation_space, self.drawn = spaces.MultiDiscrete([2, 2**62]), drawn

    def reset(self, **options):
        state, info = self.env.reset(**options)
        self.tag = int(self.np_random.integers(2**60)) if self.drawn else 0
        return np.array([state, self.tag]), info

    def step(self, action):
        state, *rest = self.env.step(action)
        self.tag = self.tag if self.drawn else 3 * self.tag + action + 1
        return np.array([state, self.tag]), *rest


@pytest.mark.parametrize(("drawn", "cause"), [(True, "Starts do not"), (False, "States do not")])
@pytest.mark.slow
def test_fit_and_check_name_what_does_not_recur(drawn, cause):
    with pytest.warns(AssumptionWarning, match=f"{cause} recur.*features that generalise"):
        learner = {"kind": "search", "min_starts": 0} if drawn else "auto"
        fit(make_agent(Tagged(drawn), horizon=20, learner=learner), Tagged(drawn), 60)
    report = check_problem(Tagged(drawn), horizon=20)
    assert report.verdict == "no recurrence"
    assert f"{cause} recur" in " ".join(str(report).split())


@pytest.mark.slow
def test_an_id_in_the_observation_does_no_harm_until_it_fills_the_vocabulary():
    agent = make_agent(Tagged(True), horizon=20, learner={"max_features": 100, "width": 16})
    with quiet():
        fit(agent, Tagged(True), 90)
    with pytest.warns(AssumptionWarning, match="knew nothing about"):
        assert evaluate_policy(agent, Tagged(True)).mean == 10  # The best is a loop.
    with pytest.warns(AssumptionWarning, match="no room for more words.*such as an id"):
        fit(agent, Tagged(True), 20)


@pytest.mark.parametrize(
    "make", [lambda: gym.make("Taxi-v4"), lambda: gym.wrappers.FlattenObservation(DeepSea(25))]
)
@pytest.mark.slow
def test_many_states_that_do_recur_get_no_warning(make):
    with quiet():
        fit(agent := make_agent(make(), horizon=25), make(), 500)
        assert evaluate_policy(agent, make(), 30, baselines=True).doubts == ()
    assert check_problem(make(), horizon=25).verdict == "pass"
