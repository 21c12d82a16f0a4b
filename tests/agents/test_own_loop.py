"""ask and tell, act and predict."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import torchlbc
from tests.support import Graph, one_hot, random_graph, same_state
from torchlbc import InputError, fit, make_agent
from torchlbc.envs import LQR, DeepSea, LatentStates
from torchlbc.experience.rollout import ENVIRONMENT_STREAM, episode_seed

CASES = {
    "masked table": (lambda: gym.make("Taxi-v4"), {"horizon": 8}),
    "noisy table": (lambda: random_graph(0, noise=0.1), {"horizon": 4}),
    "tiered table": (lambda: DeepSea(4), {"noise": "tiered"}),
    "anchors": (lambda: LatentStates(4, 10, 6, horizon=4), {}),
    "lqr": (lambda: LQR(2, 1, horizon=4), {}),
    "replay": (lambda: gym.make("Pendulum-v1"), {"horizon": 3}),
}


def own_episode(agent, env, steps=None):
    observation, info = env.reset(seed=episode_seed(0, ENVIRONMENT_STREAM, agent.episodes))
    for _ in range(steps or agent.horizon):
        observation, *rest, info = env.step(agent.ask(observation, info.get("action_mask")))
        if agent.tell(observation, *rest, info):
            return True
    return False


@pytest.mark.parametrize("name", CASES)
def test_an_own_loop_learns_what_fit_does_whatever_it_abandons(name, tmp_path):
    make, options = CASES[name]
    env, fitted, asked = make(), make_agent(make(), **options), make_agent(make(), **options)
    fit(fitted, make(), 6)
    for episode in range(6):
        if episode % 2:
            observation, _ = env.reset(seed=episode)
            observation, reward, *_ = env.step(asked.ask(observation))
            asked.tell(observation, reward + 100, False, False)
            asked.ask(observation)
            asked.abandon()
        if episode == 4:
            asked.save(tmp_path / "agent.pt")
            asked = torchlbc.load(tmp_path / "agent.pt")
        assert own_episode(asked, env)
    assert same_state(fitted.state_dict(), asked.state_dict())


def test_saving_in_mid_episode_keeps_the_finished_ones(tmp_path):
    env, agent, twin = DeepSea(4), make_agent(DeepSea(4)), make_agent(DeepSea(4))
    for each in (agent, twin):
        own_episode(each, env)
    assert not own_episode(agent, env, steps=3)
    agent.save(tmp_path / "agent.pt")
    assert same_state(torchlbc.load(tmp_path / "agent.pt").state_dict(), twin.state_dict())


def test_calls_out_of_order_are_named_and_change_nothing():
    env = Graph([[1, 1], [0, 0]], [[0.0, 1.0], [0.0, 1.0]])
    agent = make_agent(env, horizon=2)
    with pytest.raises(InputError, match="Call ask before each step"):
        agent.tell(1, 0.0, False, False)
    agent.ask(0)
    for call, message in [
        (lambda: agent.ask(0), "twice in a row"),
        (lambda: fit(agent, env, 1), "middle of an episode"),
        (lambda: agent.learn_from([]), "middle of an episode"),
        (lambda: agent.tell(1, float("nan"), False, False), "expected a finite number"),
        (lambda: agent.tell(1, 0.0, False, {}), "expected True or False"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    assert agent.tell(1, 0.0, False, False) is False
    with pytest.raises(InputError, match="Call ask before each step"):
        agent.tell(1, 0.0, False, False)
    with pytest.raises(InputError, match="the last step led to 1"):
        agent.ask(0)
    agent.ask(1)
    assert agent.tell(0, 0.0, False, False) is True
    assert (agent.episodes, agent.rank) == (1, 2)


def test_a_mask_holds_whether_ask_or_tell_is_given_it():
    agent = make_agent(Graph([[1] * 9, [2] * 9, [0] * 9], np.zeros((3, 9))), horizon=3)
    assert agent.ask(0, candidates=[7]) == 7
    agent.tell(1, 0, False, False, {"action_mask": np.eye(9)[5]})
    assert agent.ask(1) == 5
    agent.tell(2, 0, False, False)
    assert agent.ask(2, np.eye(9)[3]) == 3
    assert agent.tell(0, 0, False, False, {"action_mask": np.zeros(9)})
    assert agent.act(2) == 3


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("dense", [True, False])
def test_acting_needs_no_step(shared, dense):
    env = Graph([[0, 1], [2, 1], [2, -1]], [[0, 0], [0, 0], [0, 1]])
    agent = make_agent(env, one_hot(env) if dense else None, 6, share_layers=shared, reward_noise=0)
    fit(agent, env, 40)
    assert [agent.act(state) for state in range(3)] == [1, 0, 1]


def test_predict_counts_each_episodes_steps():
    # With two steps left it pays to go on, and with one to cash in.
    env = Graph([[-1, 1], [-1, -1]], [[1, 0], [5, 5]])
    agent = make_agent(env, horizon=2, reward_noise=0)
    fit(agent, env, 10)
    actions, state = agent.predict(np.array([0, 0]))
    assert (actions.tolist(), state.tolist()) == ([1, 1], [1, 1])
    actions, state = agent.predict(np.array([0, 0]), state, np.array([True, False]))
    assert (actions.tolist(), state.tolist()) == ([1, 0], [1, 2])
    assert agent.predict(np.array([0, 0]), state)[0].tolist() == [0, 1]
    assert agent.predict(0)[0].shape == ()
    assert agent.predict(np.array([0]), action_masks=np.array([[1, 0]]))[0].tolist() == [0]
    with pytest.raises(InputError, match="3 observations, 2 states"):
        agent.predict(np.zeros(3, int), state)


@pytest.mark.parametrize("shape", [(2, 4), (4,), (4, 3)])
def test_predict_refuses_masks_that_are_not_one_for_each_observation(shape):
    with pytest.raises(InputError, match=f"3 observations and {shape[0]} action masks"):
        make_agent(lake()).predict(np.arange(3), action_masks=np.ones(shape))


def lake(observe=False):
    env = gym.make("FrozenLake-v1", is_slippery=False, max_episode_steps=10)
    space = spaces.Dict(row=spaces.Discrete(4), column=spaces.Box(0, 3, (1,), int))
    split = lambda cell: {"row": cell // 4, "column": np.array([cell % 4])}  # noqa: E731
    return gym.wrappers.TransformObservation(env, split, space) if observe else env


@pytest.mark.filterwarnings("ignore:Evaluation environment is not wrapped")
@pytest.mark.parametrize("name", ["cells", "dict", "lqr"])
def test_stable_baselines_evaluates_it(name):
    pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.vec_env import DummyVecEnv

    def make():
        return gym.wrappers.TimeLimit(LQR(2, 1), 5) if name == "lqr" else lake(name == "dict")

    agent = make_agent(make(), reward_noise=0)
    fit(agent, make(), 5 if name == "lqr" else 40)
    copies = DummyVecEnv([make] * 2)
    copies.seed(0)
    returns, lengths = evaluate_policy(agent, copies, 2, return_episode_rewards=True)
    if name == "lqr":
        best = [LQR(2, 1).optimal_value(make().reset(seed=seed)[0], 5) for seed in range(2)]
        assert returns == pytest.approx(best, rel=1e-5)
    else:
        assert (returns, lengths) == ([1, 1], [6, 6])
