"""Many actions, long lists and wide observations get a fitting learner, or a refusal by a limit."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from tests.building.test_choice_of_learner import floats, only
from tests.support import seen_as
from torchlbc import AssumptionWarning, InputError, evaluate_policy, fit, make_agent
from torchlbc.envs import from_functions
from torchlbc.learners.neural.lists.features import ListScorer


@pytest.mark.parametrize(("entries", "actions"), [(8, 300), (2, 100), (2, 300), (8, 2048)])
def test_floats_with_many_actions_get_a_net(entries, actions):
    agent = make_agent(env := only(floats(entries), spaces.Discrete(actions, start=5))())
    assert agent.learner.name == "neural"
    mask = np.arange(actions) == 77
    assert agent.ask(env.observation_space.sample(), mask) == 82


@pytest.mark.slow
def test_the_best_of_300_actions_is_learned():
    pushes = np.linspace(-1, 1, 300)

    def step(state, action):
        state = 0.9 * state + 0.5 * pushes[action]
        return state, -float(state @ state)

    env = from_functions(lambda rng: rng.uniform(-2, 2) + rng.uniform(-0.3, 0.3, 8), step, 300, 15)
    fit(agent := make_agent(env), env, steps=400)
    found = evaluate_policy(agent, env, 20, baselines=True)
    assert found.mean > found.baselines["random"] / 2


@pytest.mark.parametrize(
    ("observations", "actions", "options", "limit"),
    [
        (floats(8), spaces.Discrete(2049), {}, "more than 2,048 actions.*features.file"),
        (floats(1), spaces.Discrete(10**6), {}, "more than 2,048 actions"),
        (floats(100_000), floats(1), {"learner": "neural"}, "at most 4,096 entries"),
        (floats(100_000), spaces.Discrete(2), {"learner": "kernel"}, "at most 4,096 entries"),
        (floats(2), floats(100_000), {}, "actions of at most 4,096"),
    ],
)
def test_a_size_past_a_limit_is_refused_by_that_limit(observations, actions, options, limit):
    with pytest.raises(InputError, match=limit):
        make_agent(only(observations, actions)(), **options)


class Queue(gym.Env):
    """Jobs wait to be done one by one, and each job's own numbers never change."""

    observation_space = action_space = floats(2)

    def __init__(self, jobs, horizon):
        self.count, self.horizon = jobs, horizon

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.jobs = self.np_random.random((self.count, 2))
        return np.zeros(2), {"action_candidates": self.jobs}

    def step(self, job):
        self.jobs = self.jobs[(self.jobs != job).any(axis=1)]
        reward = -job[0] * len(self.jobs) / self.count
        return job, reward, not len(self.jobs), False, {"action_candidates": self.jobs}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("jobs", "horizon", "learner"),
    [(520, 520, "neural"), (5200, 5200, "neural"), (5200, 30, "lsvi")],
)
def test_a_list_is_work_at_any_length_if_an_episode_uses_it_up(jobs, horizon, learner):
    assert make_agent(Queue(jobs, horizon)).learner.name == learner


@pytest.mark.slow
def test_a_list_of_work_whose_episode_would_not_fit_in_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("torchlbc.support.machine.machine_bytes", lambda: 1e9)
    with pytest.raises(InputError, match="8,000 steps with lists of 8,000 items"):
        make_agent(Queue(8000, 8000))


@pytest.mark.slow
def test_a_long_list_of_work_is_learned_in_batches_of_bounded_size(monkeypatch):
    sizes, forward = [], ListScorer.forward

    def counted(net, lists):
        sizes.append(lists.offered.numel())
        return forward(net, lists)

    monkeypatch.setattr(ListScorer, "forward", counted)
    fit(agent := make_agent(env := Queue(520, 520)), env, 7)
    assert max(sizes) < 34_000
    # In any order the cost is about a quarter of the jobs, and with the shortest first a sixth.
    assert evaluate_policy(agent, env, 1).mean > -520 / 5


@pytest.mark.slow
def test_the_work_of_a_plan_on_lists_does_not_grow_with_the_horizon():
    def numbers_read(jobs):
        fit(agent := make_agent(env := Queue(jobs, jobs), learner="lsvi"), env, 1)
        stored = agent.state_dict()
        lists = sum(each.numel() for key, each in stored.items() if key.endswith("list_entries"))
        return lists * agent.recipe.agent.lookahead

    assert numbers_read(1500) < 2 * numbers_read(750)


@pytest.mark.slow
def test_the_net_for_lists_counts_a_new_value_of_a_constant_entry_as_unknown():
    def at(level):
        return seen_as(Queue(10, 10), floats(3), lambda job: np.append(job, level))

    fit(agent := make_agent(at(0.25), learner={"list_round_steps": 40}), at(0.25), 6)
    assert evaluate_policy(agent, at(0.25), 2).unknown_share == 0
    with pytest.warns(AssumptionWarning, match="knew nothing about"):
        assert evaluate_policy(agent, at(0.5), 2).unknown_share == 1
