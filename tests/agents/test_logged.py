import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from tests.support import Graph, greedy_return, one_hot, random_graph, same_state
from torchlbc import InputError, evaluate_policy, fit, make_agent
from torchlbc.envs import LQR


def random_steps(env, seed, most=6):
    env.action_space.seed(seed + 1000)
    observation, steps = env.reset(seed=seed)[0], []
    while len(steps) < most and not (steps and steps[-1][4]):
        action = env.action_space.sample()
        following, reward, terminated, *_ = env.step(action)
        steps.append((observation, action, reward, following, terminated))
        observation = following
    return steps


def as_dict(steps):
    here, actions, rewards, there, ended = map(list, zip(*steps, strict=True))
    return {
        "observations": [here[0], *there],
        "actions": actions,
        "rewards": rewards,
        "terminations": ended,
    }


@pytest.mark.parametrize("form", [list, as_dict])
@pytest.mark.parametrize(
    "options", [{}, {"noise": "tiered"}, {"features": one_hot(random_graph(0))}]
)
def test_logs_that_cover_the_task_leave_nothing_to_explore(form, options):
    env = random_graph(0)
    agent = make_agent(env, horizon=3, reward_noise=0, **options)
    agent.learn_from([form(random_steps(env, seed)) for seed in range(100)])
    assert (agent.episodes, agent.rank) == (100, 15)
    assert fit(agent, env, 10).regrets == [0] * 10


def test_logged_inputs_give_the_riccati_gains():
    env = LQR(2, 1, action_bound=1)
    agent = make_agent(env)
    agent.learn_from(random_steps(env, seed) for seed in range(3))
    np.testing.assert_allclose(agent.gains()[0], env.optimal_gains(20), atol=1e-6)


def test_logged_masks_hold():
    env = Graph([[0, 0, 0]], [[0.0, 1.0, 2.0]], masks=[[1, 1, 0]])
    agent = make_agent(env, horizon=2)
    logged = as_dict([(0, 0, 0.0, 0, False), (0, 1, 1.0, 0, False)])
    agent.learn_from([logged | {"infos": {"action_mask": np.array([[1, 1, 0]] * 3)}}])
    assert agent.act(0) == 1 and agent.masked


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observations": [0, 1, 9]}, r"observation .*9.* is not in Discrete\(5\)"),
        ({"observations": [0, 1, 1.5]}, "is not in Discrete"),
        ({"observations": [0, 1, [1, 2]]}, "is not in Discrete"),
        ({"observations": [0, 1]}, "2 observations, 2 actions"),
        ({"actions": [0, 3]}, r"action .*3.* is not in Discrete\(3\)"),
        ({"rewards": [0.0, np.nan]}, "expected a finite number"),
        ({"terminations": [True, False]}, "goes on after a step that ended it"),
        ({"terminations": False}, "no entry for each step"),
        ({"infos": [{"action_mask": [1]}] * 3}, r"shape \(1,\), expected \(3,\)"),
        ([(0, 0, 0.0, 1, False), (2, 0, 0.0, 1, False)], "does not start where"),
        ([(0, 0, 0.0)], "as a list of"),
    ],
)
def test_one_bad_episode_refuses_them_all(change, message):
    agent, good = (
        make_agent(random_graph(0), horizon=3),
        as_dict([(0, 0, 0.0, 1, False), (1, 0, 0.0, 2, False)]),
    )
    with pytest.raises(InputError, match=f"episode 1 .*nothing was learned.*{message}"):
        agent.learn_from([good, good | change if isinstance(change, dict) else change])
    assert same_state(agent.state_dict(), make_agent(random_graph(0), horizon=3).state_dict())


def test_data_by_step_has_no_room_for_a_longer_episode():
    agent = make_agent(Graph([[0]], [[0.0]]), horizon=2, share_layers=False)
    with pytest.raises(InputError, match="has 3 steps"):
        agent.learn_from([[(0, 0, 0.0, 0, False)] * 3])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_minari_data_set(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    space = spaces.Dict(cell=spaces.Discrete(5), place=spaces.Box(0, 1, (2,), np.float32))
    observe = lambda s: {"cell": s, "place": np.full(2, s / 7, np.float32)}  # noqa: E731
    env, buffers = gym.wrappers.TransformObservation(random_graph(0), observe, space), []
    for seed in range(100):
        logged = as_dict(random_steps(env, seed))
        logged["observations"] = {key: [o[key] for o in logged["observations"]] for key in space}
        cut = [False] * (len(logged["actions"]) - 1) + [not logged["terminations"][-1]]
        buffers.append(minari.data_collector.EpisodeBuffer(id=seed, truncations=cut, **logged))
    both = {"observation_space": space, "action_space": env.action_space}
    minari.create_dataset_from_buffers("graph/random-v0", buffers, data_format="hdf5", **both)
    data, agent = minari.load_dataset("graph/random-v0"), make_agent(env, "tabular", 3)
    agent.learn_from(data)
    best = env.unwrapped.optimal_value(env.reset(seed=0)[0]["cell"], 3)
    assert agent.rank == 15 and greedy_return(agent, env) == pytest.approx(best)
    with pytest.raises(InputError, match="The data set has Dict"):
        make_agent(random_graph(0), horizon=3).learn_from(data)


@pytest.mark.parametrize("use", ["guide", "features"])
def test_nothing_is_learned_from_logs_if_a_module_fails_on_one_state(use):
    env = Graph([[1, 1], [2, 2], [3, 3], [3, 3]], [[0, 1]] * 4)
    module = one_hot(env)
    fit(agent := make_agent(env, horizon=2, **{use: module}), env, 1)
    module.table[3] = torch.nan
    before = {key: each.nan_to_num().clone() for key, each in agent.state_dict().items()}
    logs = [[(0, 1, 1.0, 1, False)], [(2, 0, 0.0, 3, False), (3, 0, 0.0, 3, False)]]
    with pytest.raises(InputError, match="NaN"):
        agent.learn_from(logs)
    assert same_state(before, {key: each.nan_to_num() for key, each in agent.state_dict().items()})
    fit(agent, env, 8)
    assert evaluate_policy(agent, env, 1).mean == 2
