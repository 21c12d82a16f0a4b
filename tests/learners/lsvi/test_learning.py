"""Whole runs, to the optimum."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from bsuite.environments.deep_sea import DeepSea as BsuiteDeepSea

import torchlbc
from experiments.tasks.bsuite_env import BsuiteEnv
from tests.support import Graph, Listed, greedy_return, low_rank_graph, one_hot, random_graph, slow
from torchlbc import AssumptionWarning, InputError
from torchlbc.envs import LQR, Catalog, DeepSea, LatentStates, LinearSystem


def regrets(env, episodes, *arguments, **options):
    agent = torchlbc.make_agent(env, *arguments, **options)
    return np.array(torchlbc.fit(agent, env, episodes).regrets)


@pytest.mark.parametrize(
    ("masked", "noise"), [(True, "tiered"), (True, "guided"), (False, "guided")]
)
@pytest.mark.slow
def test_taxi_reaches_the_optimum_from_all_300_starts(masked, noise):
    env = gym.make("Taxi-v4")
    taxi = env.unwrapped
    if not masked:
        taxi.action_mask = lambda state: np.ones(6, dtype=np.int8)
    agent = torchlbc.make_agent(env, horizon=30, noise=noise)
    assert not any(torchlbc.fit(agent, env, 400).regrets[300:])
    total = 0
    for state in np.flatnonzero(taxi.initial_state_distrib):
        for step in range(30):
            ((_, state, reward, done),) = taxi.P[state][agent.act(state, step)]
            total += reward
            if done:
                break
    assert total / 300 == pytest.approx(7.93)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("make", "horizon", "settled"),
    [
        (lambda: gym.make("FrozenLake-v1", map_name="8x8", is_slippery=False), 30, 60),
        (lambda: gym.make("CliffWalking-v1"), 30, 30),
        (lambda: DeepSea(10), None, 50),
    ],
)
def test_regret_stops(make, horizon, settled, seed):
    found = regrets(make(), 2 * settled, horizon=horizon, seed=seed)
    assert found[:settled].any()
    assert not found[settled:].any()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_deep_sea_with_badly_conditioned_dense_features(dtype):
    env = DeepSea(12)
    mixed = torchlbc.make_agent(env, {"kind": "dense_one_hot", "condition": 1e3}).features.table
    assert torch.linalg.cond(mixed.flatten(0, 1)) == pytest.approx(1e3)
    assert not regrets(env, 80, Listed(mixed.to(dtype)))[60:].any()


def test_bsuites_own_deep_sea():
    env = BsuiteEnv(BsuiteDeepSea(10, mapping_seed=42))
    returns = torchlbc.fit(torchlbc.make_agent(env, horizon=10), env, 70).returns
    assert returns[50:] == pytest.approx([0.99] * 20)


@pytest.mark.parametrize("env", [LatentStates(), Catalog(items=200, dim=8)], ids=type)
@pytest.mark.slow
def test_regret_flattens_under_noisy_rewards(env):
    found = regrets(env, 400)
    assert found[300:].sum() < found[:100].sum() / 3


@pytest.mark.parametrize("actions", [1000, None])
@pytest.mark.parametrize("radius", [0.9, 1.5])
def test_linear_dynamics_are_solved_once_spanned(actions, radius):
    env = LinearSystem(actions=actions, spectral_radius=radius)
    found = regrets(env, 8)
    assert found[0] > 0.01
    np.testing.assert_allclose(found[5:], 0, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "settled"),
    [
        ({}, 4),
        ({"state_dim": 12, "action_dim": 4}, 10),
        ({"system": "double_integrator"}, 3),
        ({"system": "cart_pole"}, 4),
        ({"action_bound": None, "state_dim": 2, "action_dim": 1}, 6),
    ],
)
def test_lqr_learns_the_riccati_gains(options, settled):
    env = LQR(**options)
    agent = torchlbc.make_agent(env)
    history = torchlbc.fit(agent, env, settled + 2)
    relative = np.abs(np.divide(history.regrets, history.returns))
    assert relative[settled - 1 :].max() < 1e-6
    gains, offsets = agent.gains()
    np.testing.assert_allclose(gains, env.optimal_gains(agent.horizon), atol=1e-5)
    np.testing.assert_allclose(offsets, 0, atol=1e-5)


def test_lqr_with_noisy_costs_comes_within_one_percent():
    env = LQR(cost_noise=0.1)
    agent = torchlbc.make_agent(env)
    regrets = torchlbc.fit(agent, env, 20).regrets[9:]
    typical = -np.mean([env.optimal_value(env.reset(seed=seed)[0], 20) for seed in range(100)])
    assert 0 < max(regrets) < 0.01 * typical


def test_lqr_by_gradient_ascent():
    env = LQR(horizon=8)
    history = torchlbc.fit(torchlbc.make_agent(env, argmax="gradient"), env, 7)
    assert abs(history.regrets[-1] / history.returns[-1]) < 1e-3


@pytest.mark.parametrize("regression", ["constrained", slow("random_walk")])
def test_the_constrained_oracles_solve_deep_sea(regression):
    found = regrets(DeepSea(3), 40, regression=regression, reward_noise=0)
    assert found[:10].any()
    assert not found[-10:].any()


@pytest.mark.parametrize("regression", ["constrained", "random_walk"])
def test_the_constrained_oracles_learn_noisy_rewards(regression):
    env = Graph([[0, 0, 0]], [[0.2, 0.8, 0.4]], noise=0.1)
    agent = torchlbc.make_agent(env, horizon=2, regression=regression)
    torchlbc.fit(agent, env, 25)
    assert agent.weights()[-1, 1] == pytest.approx(0.8, abs=0.08)
    assert agent.act(0, 0) == 1


def test_the_reward_bound_binds():
    env = Graph([[0, 0]], [[0.5, 3.0]])
    agent = torchlbc.make_agent(env, horizon=1, regression="constrained", reward_bound=1)
    torchlbc.fit(agent, env, 15)
    assert agent.weights()[0].tolist() == pytest.approx([0.5, 1.0])


def test_the_theorems_schedule_works_where_float64_carries_it():
    options = {"noise": "theorem", "share_layers": False, "reward_noise": 0}
    assert not regrets(DeepSea(2), 60, "dense_one_hot", **options)[40:].any()


def test_a_schedule_beyond_float64_is_announced_before_running():
    with pytest.warns(AssumptionWarning, match=r"σ_1 is \d\.\de\d\d, .*agent.noise=tiered"):
        torchlbc.make_agent(DeepSea(6), "dense_one_hot", noise="theorem")
    with pytest.raises(InputError, match=r"σ_1 is \d\.\de\d\d\d, which overflows.*tiered"):
        torchlbc.make_agent(DeepSea(60), noise="theorem")


def test_tiered_noise_takes_the_theorems_reward_noise():
    assert torchlbc.make_agent(DeepSea(5), reward_noise="theorem").learner.rewards.given > 1000


@pytest.mark.parametrize("dense", [True, False])
def test_per_layer_data_learns_a_task_that_changes_with_the_step(dense):
    class Alternating(Graph):
        def reset(self, **options):
            self.rewards = np.array([[0.0, 1.0]])
            return super().reset(**options)

        def step(self, action):
            result = super().step(action)
            self.rewards = self.rewards[:, ::-1]
            return result

    env = Alternating([[0, 0]], [[0.0, 1.0]])
    features = one_hot(env) if dense else None
    agent = torchlbc.make_agent(env, features, 4, share_layers=False, reward_noise=0)
    torchlbc.fit(agent, env, 30)
    assert [agent.act(0, step) for step in range(4)] == [1, 0, 1, 0]


def test_features_that_do_not_span_their_space():
    env, table = low_rank_graph(4)
    padded = np.concatenate([table, 2 * table[:, :, :3], 0 * table[:, :, :2]], axis=2)
    agent = torchlbc.make_agent(env, Listed(padded), 4, reward_noise=0)
    assert not any(torchlbc.fit(agent, env, 30).regrets[15:])
    assert agent.rank == table.shape[2]


@pytest.mark.parametrize("dense", [True, False])
def test_fitting_twice_goes_on_exactly(dense):
    env = random_graph(1, noise=0.3)
    whole, split = (torchlbc.make_agent(env, one_hot(env) if dense else None, 4) for _ in range(2))
    first = torchlbc.fit(split, env, 7).returns
    greedy_return(split, env)
    assert first + torchlbc.fit(split, env, 13).returns == torchlbc.fit(whole, env, 20).returns


def test_nothing_touches_the_global_generators():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    for env in (LatentStates(), LQR(), DeepSea(3)):
        regrets(env, 2)
    assert torch.equal(torch.get_rng_state(), before[0])
    assert np.array_equal(np.random.get_state()[1], before[1])
