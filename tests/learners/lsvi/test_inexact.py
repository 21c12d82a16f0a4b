import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

import torchlbc
from tests.learners.lsvi.internals import planned
from tests.support import Graph, greedy_return, random_graph, same_state
from torchlbc.commands.building import build_agent, build_env
from torchlbc.commands.command import composed
from torchlbc.commands.config import checked


class OneHot(torch.nn.Module):
    """A user's features for one-hot observations and finite actions."""

    def __init__(self, actions, scale=1.0):
        super().__init__()
        self.register_buffer("eye", scale * torch.eye(actions, dtype=torch.float64))

    def forward(self, observations, actions):
        return (observations[:, :, None] * self.eye[actions][:, None]).flatten(1)


def on_a_box(graph):
    eye = np.eye(graph.observation_space.n, dtype=np.float32)
    return gym.wrappers.TransformObservation(graph, eye.__getitem__, spaces.Box(0, 1, (len(eye),)))


def chain(length, scale):
    """Only `length` costly steps in a row earn the prize; the other action starts over."""
    successors = [[0, state + 1] for state in range(length - 1)] + [[0, -1]]
    return Graph(successors, scale * np.array([[0, -0.01]] * (length - 1) + [[0, 1]]))


class Regulator(gym.Env):
    """x' = 0.9x + u at the cost x² + u², from x = 1."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,), dtype=np.float64)
    action_space = spaces.Box(-1.0, 1.0, (1,), dtype=np.float64)

    def reset(self, *, seed=None, options=None):
        self.x = np.ones(1)
        return self.x, {}

    def step(self, action):
        cost, self.x = self.x**2 + action**2, 0.9 * self.x + action
        return self.x, -float(cost[0]), False, False, {}


class Doubling(gym.Env):
    """x' = 2x until the episode is cut, so that a linear fit always extrapolates."""

    observation_space, action_space = spaces.Box(0.0, 2.0, (1,)), spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        return np.ones(1, dtype=np.float32), {}

    def step(self, action):
        return np.full(1, 2, dtype=np.float32), 1.0, False, True, {}


# Doubling is cut after one step on purpose.
cut_short = pytest.mark.filterwarnings("ignore:.*the environment truncated after")


def identity(observations, actions):
    return observations


@pytest.mark.slow
@pytest.mark.parametrize(("features", "rewards"), [(1, 1), (1e-6, 1e6), (1e6, 1e-6)])
def test_a_users_one_hot_module_explores_deeply_at_any_scale(features, rewards):
    env = on_a_box(chain(10, rewards))
    agent = torchlbc.make_agent(env, OneHot(2, features), horizon=10)
    assert agent.recipe.agent.memory == "replay"
    torchlbc.fit(agent, env, 40)
    assert greedy_return(agent, env) == pytest.approx(0.91 * rewards)


def test_without_noise_the_chain_is_not_solved():
    env = on_a_box(chain(10, 1))
    assert max(torchlbc.fit(torchlbc.make_agent(env, OneHot(2), 10, sigma=0), env, 40).returns) <= 0


def test_a_users_quadratic_module_nears_the_riccati_cost():
    def monomials(x, u):
        return 1e3 * torch.cat([x * x, x * u, u * u], dim=1)

    env, cost = Regulator(), 0.0
    for _ in range(4):
        cost = 1 + 0.81 * cost / (1 + cost)
    agent = torchlbc.make_agent(env, monomials, 4, argmax={"starts": 8, "refined": 1, "steps": 10})
    torchlbc.fit(agent, env, 6)
    assert greedy_return(agent, env) == pytest.approx(-cost, rel=0.01)


@pytest.mark.parametrize(("lookahead", "discount"), [(None, 1), (3, 1), (None, 0.5)])
def test_the_plan_is_dynamic_programming(lookahead, discount):
    graph = random_graph(0)
    env = on_a_box(graph)
    agent = torchlbc.make_agent(
        env, OneHot(3), 6, ridge=1e-9, lookahead=lookahead, discount=discount
    )
    torchlbc.fit(agent, env, 40)
    layers = [graph.rewards]
    for depth in range(1, 6):
        values = np.append(layers[-1].max(axis=1), 0.0)
        backup = graph.rewards + discount * values[graph.successors]
        layers.append(layers[-1] if lookahead and depth >= lookahead else backup)
    np.testing.assert_allclose(agent.weights().view(6, 5, 3), layers[::-1], atol=1e-6)


@pytest.mark.parametrize("known", [0, 1])
def test_the_deployed_policy_keeps_to_a_known_cost(known):
    env = on_a_box(Graph([[-1, -1]], [[-5.0, -5.0]]))
    for seed in range(20):
        agent = torchlbc.make_agent(env, OneHot(2), horizon=3, seed=seed)
        torchlbc.fit(agent, env, 1)
        if agent.learner.memories[0].store.actions.tolist() == [known]:
            break
    else:
        pytest.fail("No seed tried this action first.")
    assert [agent.act(env.reset()[0], step) for step in range(3)] == [known] * 3


@cut_short
def test_divergence_is_reported_early_and_leaves_the_agent_as_it_was():
    env = Doubling()
    agent = torchlbc.make_agent(env, identity, horizon=50, clip=False)
    torchlbc.fit(agent, env, 1)
    before = copy.deepcopy(agent.state_dict())
    with pytest.raises(torchlbc.DivergenceError, match=r"diverged: 1\d backups.*agent.clip=true"):
        torchlbc.fit(agent, env, 1)
    assert same_state(agent.state_dict(), before)


@cut_short
def test_clipping_holds_the_same_values_to_the_possible_returns():
    agent = torchlbc.make_agent(Doubling(), identity, horizon=50)
    torchlbc.fit(agent, Doubling(), 3)
    assert 40 < agent.weights().max() <= 50


@cut_short
def test_unclipped_rlsvi_may_blow_up():
    agent = torchlbc.make_agent(Doubling(), identity, horizon=50, kind="rlsvi", clip=False)
    torchlbc.fit(agent, Doubling(), 3)
    assert agent.weights().max() > 1e12


@pytest.mark.parametrize("kind", ["rlsvi", "lsvi_ucb", "epsilon_greedy"])
@cut_short
def test_baselines_on_smooth_features_are_clipped_too(kind):
    agent = torchlbc.make_agent(Doubling(), {"kind": "polynomial", "degree": 1}, 50, kind=kind)
    torchlbc.fit(agent, Doubling(), 2)
    assert planned(agent, np.full(1, 2.0), 0)[1] <= 60


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lookahead": 2, "memory": "exact"}, "agent.memory=replay"),
        ({"lookahead": 2, "share_layers": False}, "agent.share_layers=true"),
    ],
)
def test_a_shortened_plan_is_refused_where_it_cannot_work(options, message):
    with pytest.raises(torchlbc.InputError, match=message):
        torchlbc.make_agent(Doubling(), identity, horizon=5, **options)


@pytest.mark.parametrize(
    ("preset", "episodes", "level"),
    [("mountain_car", 14, -140), ("acrobot", 10, -150), ("pendulum", 13, -400)],
)
@pytest.mark.slow
def test_the_presets_learn(preset, episodes, level):
    config = checked(composed([f"env={preset}", "learner=lsvi", "seed=111"]))
    env = build_env(config)
    assert np.median(torchlbc.fit(build_agent(config, env), env, episodes).returns[-5:]) > level
