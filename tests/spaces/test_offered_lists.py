"""What holds for lists of texts and of vectors alike."""

import copy

import gymnasium as gym
import numpy as np
import pytest

from tests.offered_tasks import Commands, Items, deployed
from tests.support import same_state
from torchlbc import InputError, check_problem, evaluate_policy, fit, load, make_agent

both = pytest.mark.parametrize("task", [Commands, Items])


@pytest.mark.slow
@both
@pytest.mark.parametrize("seed", range(4))
def test_the_deployed_policy_is_optimal_among_what_each_state_offers(task, seed):
    env = task(seed)
    agent = make_agent(env, seed=seed, reward_noise=0)
    fit(agent, env, 80)
    assert max(evaluate_policy(agent, env, 30).regrets) < 1e-9


@pytest.mark.slow
@both
def test_a_loaded_agent_trains_on_exactly(task, tmp_path):
    whole, part = make_agent(task()), make_agent(task())
    fit(whole, task(), 70)
    for episodes in (0, 2, 55, 13):
        fit(part, task(), episodes)
        part.save(tmp_path / "agent.pt")
        part = load(tmp_path / "agent.pt")
    assert same_state(whole.state_dict(), part.state_dict())
    assert deployed(part, task())[0] == deployed(copy.deepcopy(whole), task())[0]


@both
def test_ask_and_tell_learn_what_fit_does_and_an_abandoned_episode_leaves_no_trace(task):
    class SameStart(gym.Wrapper):
        def reset(self, **_):
            return self.env.reset(seed=0)

    env = SameStart(task())
    fitted, asked = make_agent(env), make_agent(env)
    fit(fitted, env, 6)
    while asked.episodes < 6:
        for most in (1, asked.horizon):
            (observation, info), ended = env.reset(), False
            for _ in range(most):
                action = asked.ask(observation, candidates=info["action_candidates"])
                observation, reward, *flags, info = env.step(action)
                if most == 1 and flags[0]:
                    break
                if ended := asked.tell(observation, reward, *flags, info):
                    break
            if not ended:
                asked.abandon()
    assert same_state(fitted.state_dict(), asked.state_dict())


@pytest.mark.slow
@both
@pytest.mark.parametrize("mode", ["Disabled", "NextStep", "SameStep"])
def test_copies_may_offer_lists_of_unlike_length(task, mode):
    copies = gym.vector.SyncVectorEnv([task] * 3, autoreset_mode=mode)
    agent = make_agent(copies, reward_noise=0)
    fit(agent, copies, 100)
    assert max(evaluate_policy(agent, copies, 12).regrets) < 1e-9


@pytest.mark.slow
@both
def test_copies_may_be_processes(task):
    copies = gym.vector.AsyncVectorEnv([task] * 2, shared_memory=False)
    agent = make_agent(copies, reward_noise=0)
    fit(agent, copies, 100)
    copies.close()
    assert max(evaluate_policy(agent, task(), 12).regrets) < 1e-9


@both
def test_the_check_passes_them(task):
    report = check_problem(task(), steps=600)
    assert (report.verdict, report.deterministic) == ("pass", True)


@both
def test_logged_episodes_teach_the_optimum(task):
    env, rng, episodes = task(), np.random.default_rng(0), []
    for seed in range(120):
        observation, info = env.reset(seed=seed)
        log = {"observations": [observation], "infos": [info], "actions": [], "rewards": []}
        log["terminations"] = []
        while len(log["actions"]) < env.horizon and not any(log["terminations"]):
            offer = log["infos"][-1]["action_candidates"]
            action = offer[rng.integers(len(offer))]
            observation, reward, ended, _, info = env.step(action)
            for column, value in zip(
                log.values(), (observation, info, action, reward, ended), strict=True
            ):
                column.append(value)
        episodes.append(log)
    agent = make_agent(env, reward_noise=0)
    agent.learn_from(episodes)
    assert max(evaluate_policy(agent, env, 30).regrets) < 1e-9
    episodes[0]["infos"][0] = {
        "action_candidates": ["wait"] if task is Commands else np.ones((1, 7))
    }
    with pytest.raises(InputError, match="not among that step's candidates"):
        agent.learn_from(episodes)


@both
def test_the_chosen_action_is_the_one_that_was_given(task):
    env = task()
    agent = make_agent(env)
    fit(agent, env, 20)
    observation, info = env.reset(seed=0)
    offer = list(info["action_candidates"])
    best = agent.act(observation, 0, candidates=offer)
    assert any(best is each for each in offer)
    unseen = "dance" if task is Commands else [0.5] * 7
    assert agent.act(observation, 0, candidates=[unseen]) is unseen
    mask = [1] + [0] * len(offer)
    assert agent.act(observation, 0, mask=mask, candidates=[unseen, *offer]) is unseen
    actions, _ = agent.predict([observation] * 2, candidates=[offer, [unseen]])
    assert np.array_equal(actions[0], best) and np.array_equal(actions[1], unseen)


@both
@pytest.mark.parametrize(
    ("offer", "message"),
    [
        (None, "No actions were offered"),
        ([], "is empty"),
        ("look", "does not fit"),
        (3, "does not fit"),
        ([1, 2], "does not fit"),
        ([np.zeros(3)], "does not fit"),
    ],
)
def test_a_bad_list_is_named_and_changes_nothing(task, offer, message):
    class Broken(gym.Wrapper):
        def step(self, action):
            observation, reward, *_ = self.env.step(action)
            return observation, reward, False, False, {"action_candidates": offer}

    agent = make_agent(task())
    fit(agent, task(), 3)
    before = copy.deepcopy(agent.state_dict())
    with pytest.raises(InputError, match=message):
        agent.act(task().reset(seed=0)[0], candidates=offer)
    with pytest.raises(InputError, match=message):
        fit(agent, Broken(task()), 1)
    assert same_state(before, agent.state_dict())


@pytest.mark.parametrize(
    ("task", "options", "message"),
    [
        (Commands, {"kind": "rlsvi"}, "agent=rlsvi cannot"),
        (Commands, {"noise": "tiered"}, "agent.noise=tiered cannot"),
        (Commands, {"features": "rbf"}, "features=rbf cannot"),
        (Items, {"features": "tabular"}, "features=tabular cannot"),
        (Items, {"memory": "exact"}, "agent.memory=exact cannot"),
        (Items, {"argmax": "gradient"}, "oracle/argmax=gradient cannot"),
    ],
)
def test_options_that_cannot_work_are_refused(task, options, message):
    with pytest.raises(InputError, match=message):
        make_agent(task(), **options)
