"""A log is fitted in one batch, and no capacity loses a reward, whether logged or played."""

from functools import partial

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch

import torchlbc
from tests.agents.test_logged import random_steps
from tests.support import Line, Listed, low_rank_graph, same_state, slow
from torchlbc import AssumptionWarning, InputError, fit, make_agent
from torchlbc.envs import Catalog, Feed
from torchlbc.experience import columns
from torchlbc.learners import Learner
from torchlbc.oracles import RegressionOracle

ITEMS = np.random.default_rng(0).normal(size=(6, 3))


class Clicks(gym.Env):
    """A bandit, or a few of its rounds, which records what it is sent."""

    observation_space = gym.spaces.Box(-1, 1, (2,), np.float64)
    action_space = gym.spaces.Discrete(len(ITEMS))
    item_embeddings = ITEMS

    def __init__(self):
        self.sent = []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.user = self.np_random.uniform(-1, 1, 2)
        return self.user, {}

    def step(self, action):
        click = float(self.np_random.normal() < self.user @ ITEMS[action, :2])
        self.sent.append((self.user, action, click))
        return self.user, click, False, False, {}


class Outer(torch.nn.Module):
    def forward(self, users, actions):
        return (users[:, :, None] * torch.tensor(ITEMS)[actions][:, None]).flatten(1)


class Solving(RegressionOracle):
    def fit_rewards(self, data, targets, bound):
        return torch.linalg.lstsq(data.rows, targets).solution

    def fit_values(self, data, targets, bound):
        return data.solve(targets)


def assert_fits_all(agent, rows):
    users, actions, clicks = (torch.tensor(np.array(each)) for each in zip(*rows, strict=True))
    phi = agent.features(users, actions).numpy()
    expected = phi @ np.linalg.lstsq(phi, clicks.numpy())[0]
    np.testing.assert_allclose(phi @ agent.weights()[0].numpy(), expected, atol=1e-5)


def one_hot_product():
    return torchlbc.features.Product(Clicks.observation_space, Clicks.action_space)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("features", "options"),
    [
        (lambda: "action_embedding", {}),
        (lambda: "action_embedding", {"regression": Solving}),
        (one_hot_product, {}),
        (Outer, {}),
    ],
)
def test_rewards_are_fitted_to_all_rows_before_and_after_play(features, options, monkeypatch):
    monkeypatch.setattr("torchlbc.learners.lsvi.pair_ridge._PAIRS_PER_BATCH", 64)
    env = Clicks()
    agent = make_agent(env, features(), 1, memory="replay", capacity=10, ridge=1e-9, **options)
    for seeds in (range(200), range(200, 300)):
        agent.learn_from([random_steps(env, seed, most=1) for seed in seeds])
        assert_fits_all(agent, env.sent)
        fit(agent, env, 5)
        assert agent.learner.layers[0].store.size == 10
        assert_fits_all(agent, env.sent)


@pytest.mark.slow
@pytest.mark.parametrize("features", [lambda: "action_embedding", one_hot_product, Outer])
def test_play_alone_forgets_no_reward_and_resumes_exactly(features):
    env = Clicks()
    make = partial(make_agent, env, horizon=1, memory="replay", capacity=20, ridge=1e-9)
    agent, resumed = make(features()), make(features())
    fit(agent, env, 40)
    resumed.load_state_dict(agent.state_dict())
    fit(agent, env, 20)
    fit(resumed, Clicks(), 20)
    assert agent.learner.layers[0].store.size == 20
    assert_fits_all(agent, env.sent)
    assert same_state(agent.state_dict(), resumed.state_dict())


def test_a_log_is_factorised_once(monkeypatch):
    agent, calls = make_agent(Clicks(), "action_embedding", 1, memory="replay"), []
    eigh = torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda *args: calls.append(1) or eigh(*args))
    agent.learn_from([random_steps(Clicks(), seed, most=1) for seed in range(100)])
    agent.act(np.zeros(2))
    assert len(calls) == 1 and agent.rank == 9


@pytest.mark.parametrize("played_before", [0, 2])
def test_a_subsampled_log_is_reported_and_resumes_exactly(played_before, tmp_path):
    make = partial(make_agent, Clicks(), "action_embedding", 3, memory="replay", capacity=20)
    whole, other = make(), make()
    whole.learn_from([random_steps(Clicks(), seed, most=3) for seed in range(50)])
    with pytest.warns(AssumptionWarning, match="cut to agent.capacity=20"):
        fit(whole, Clicks(), played_before)
        whole.save(tmp_path / "agent.pt")
        resumed = torchlbc.load(tmp_path / "agent.pt")
        for agent in (whole, resumed):
            fit(agent, Clicks(), 3)
    assert same_state(whole.state_dict(), resumed.state_dict())
    whole.load_state_dict(other.state_dict())
    assert same_state(whole.state_dict(), other.state_dict())


ROLES = {"observation": "x*", "action": "item", "reward": "click", "episode": "user"}


def click_table(lengths):
    rng, count = np.random.default_rng(0), sum(lengths)
    table = pd.DataFrame(rng.uniform(-1, 1, (count, 2))).add_prefix("x")
    users = np.arange(len(lengths)).repeat(lengths)
    return table.assign(item=rng.integers(6, size=count), click=rng.normal(size=count), user=users)


@pytest.mark.parametrize("memory", ["replay", "dual"])
def test_a_longer_table_builds_no_more_episode_objects(memory, monkeypatch):
    built, episode, counts = [], columns.Episode, []
    monkeypatch.setattr(columns, "Episode", lambda *args: built.append(1) or episode(*args))
    monkeypatch.setattr(columns, "_RECENT_EPISODES", 4)
    for rows in (100, 400):
        agent = make_agent(Clicks(), "action_embedding", 1, memory=memory)
        agent.learn_from(click_table([1] * rows).assign(click=1.0), ROLES)
        counts.append(len(built))
        built.clear()
    assert 0 < counts[0] == counts[1] < 20


def test_columns_leave_the_state_that_a_list_of_their_episodes_does(monkeypatch):
    lengths = [2, 3] * 20 + [1, 5] + [2, 3] * 600
    table = click_table(lengths)
    table["cut"] = (table.user % 4 == 3) & (table.user != table.user.shift(-1))
    table.loc[70, "click"] = -40
    agents = [make_agent(Clicks(), "action_embedding", 4, memory="replay") for _ in range(2)]
    for agent in agents:
        agent.learn_from(table, ROLES | {"truncated": "cut"})
        as_list = lambda *args: list(columns.EpisodeColumns(*args))  # noqa: E731
        monkeypatch.setattr("torchlbc.agents.logged.table.EpisodeColumns", as_list)
        monkeypatch.setattr("torchlbc.agents.logged.table.LoggedTable._report", lambda *_: None)
    assert same_state(*(agent.state_dict() for agent in agents))
    assert agents[0].largest_reward == 40 and agents[0].one_step_episodes


@pytest.mark.parametrize(("length", "click", "cause"), [(3, 0, "has 3 steps"), (2, 1e30, "large")])
def test_an_early_episode_of_a_long_table_is_checked(length, click, cause):
    table = click_table([2] * 5 + [length] + [2] * 1500)
    table.loc[11, "click"] = click
    agent = make_agent(Clicks(), "action_embedding", 2, memory="replay", share_layers=False)
    with pytest.raises(InputError, match=f"begins in row 10 .*{cause}"):
        agent.learn_from(table, ROLES)


def logs_with_infos(env, count):
    """Random episodes, each as a dict with its infos."""
    rng, episodes = np.random.default_rng(0), []
    for seed in range(count):
        env.action_space.seed(seed)
        observation, info = env.reset(seed=seed)
        log = {"observations": [observation], "actions": [], "rewards": [], "infos": [info]}
        for _ in range(env.horizon):
            offer = info.get("action_candidates")
            action = env.action_space.sample() if offer is None else rng.choice(offer)
            observation, reward, _, _, info = env.step(action)
            for name, value in zip(log, (observation, action, reward, info), strict=True):
                log[name].append(value)
        episodes.append(log | {"terminations": [False] * env.horizon})
    return episodes


def graph(rewards_by_step=False):
    env, table = low_rank_graph(0)
    env.horizon = 3
    episodes = logs_with_infos(env, 80)
    for log in episodes if rewards_by_step else ():
        log["rewards"] = [reward * (1 + step) for step, reward in enumerate(log["rewards"])]
    return env, episodes, Listed(table)


def played(env, features=None):
    return env, logs_with_infos(env, 80), features


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")
@pytest.mark.parametrize(
    ("task", "options"),
    [
        (graph, {}),
        (graph, {"share_layers": False}),
        (graph, {"memory": "replay", "share_layers": False}),
        (partial(graph, rewards_by_step=True), {}),
        (lambda: played(Catalog(12, 6, 2, 2)), {"reward_noise": 0.5}),
        (lambda: played(Catalog(12, 6, 2, 2, slate=2)), {"reward_noise": 0.5}),
        (
            lambda: played(Feed(8, 6, 2, horizon=2), "action_embedding"),
            {"reward_noise": 0.5, "memory": "replay"},
        ),
    ],
)
def test_groups_of_episodes_teach_what_single_ones_do(task, options):
    env, episodes, features = task()
    grouped, single = (make_agent(env, features, learner="lsvi", **options) for _ in range(2))
    single.learner.commit_batch = partial(Learner.commit_batch, single.learner)
    commit, commits = grouped.learner.commit, []
    grouped.learner.commit = lambda *args: commits.append(1) or commit(*args)
    for agent in (grouped, single):
        agent.learn_from(episodes)
    assert len(commits) < len(episodes) / 2 and grouped.rank == single.rank
    assert grouped.learner.rewards.by_step == single.learner.rewards.by_step
    torch.testing.assert_close(grouped.weights(), single.weights(), atol=1e-6, rtol=1e-6)


def test_noise_shows_in_a_log_that_is_sorted_by_its_actions():
    env, table = low_rank_graph(0)
    rows = [[(0, 0, 0.0, 0, True)]] * 40 + [[(1, 1, reward, 0, True)] for reward in (0.0, 1.0)]
    (agent := make_agent(env, Listed(table), 1)).learn_from(rows)
    assert agent.learner.rewards.noisy


@pytest.mark.parametrize("name", ["kernel", slow("neural")])
def test_a_raw_buffer_keeps_a_whole_log_until_the_agent_plays(name):
    if name == "kernel":
        agent = make_agent(Line(), learner=name, capacity=30)
    else:
        agent = make_agent(Line(), learner={"kind": name, "capacity": 30})
    episodes = [random_steps(Line(), seed) for seed in range(10)]
    agent.learn_from(episodes)
    replay = agent.learner.replay
    assert replay.rewards.tolist() == [step[2] for steps in episodes for step in steps]
    fit(agent, Line(), 1)
    assert replay.size == len(replay.rewards) == 30
