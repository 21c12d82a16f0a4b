"""With new starts, the policy goes for the best return within the horizon."""

import numpy as np
import pytest
import torch

from experiments.tasks.new_starts import Timetable, chain, corridor, named, wages
from tests.support import same_state
from torchlbc import InputError, evaluate_policy, fit, load, make_agent
from torchlbc.envs import from_functions
from torchlbc.learners.search.fitted_q.targets import knots_for

pytestmark = pytest.mark.filterwarnings("ignore:.*knew nothing about")


def trained(env, steps, **options):
    fit(agent := make_agent(env, **options), env, steps=steps)
    assert agent.learner.generalises
    return agent


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "options", "best"),
    [
        (chain(10, 1.3, 10), {}, 1.3),
        (chain(25, 4, 50), {}, 4),
        (chain(8, 3, 12, cost=0.15), {}, 1.8),
        (corridor(12, 2, 20), {}, 2),
    ],
    ids=["a little more", "far", "worth its cost", "corridor"],
)
def test_it_takes_the_reward_with_the_best_return(env, options, best):
    assert evaluate_policy(trained(env, 900, **options), env, 20).mean == pytest.approx(best)


@pytest.mark.slow
@pytest.mark.parametrize(("cost", "discount"), [(0.35, 1.0), (0.0, 0.8)])
def test_it_leaves_a_reward_that_is_not_worth_its_cost_or_the_users_discount(cost, discount):
    agent = trained(env := chain(8, 3, 12, cost), 400, discount=discount)
    assert evaluate_policy(agent, env, 20).mean == 1


@pytest.mark.slow
def test_it_takes_the_small_reward_just_where_the_large_one_is_out_of_reach():
    agent = trained(env := chain(12, 20, 7, starts=10), 900)
    for seed in range(40):
        observation, earned, ended = env.reset(seed=seed)[0], 0.0, False
        best = 20 if observation[0] >= 5 else 1
        for step in range(7):
            if not ended:
                observation, earned, ended, *_ = env.step(agent.act(observation, step, memory={}))
        assert earned == best


@pytest.mark.slow
def test_where_the_time_left_decides_every_way_to_deploy_takes_the_step():
    agent, rows = trained(env := wages(10), 1200), torch.tensor([[0, 5], [0, 6]])
    assert evaluate_policy(agent, env, 10).mean == 14
    with pytest.raises(InputError, match="needs the step"):
        agent.act(np.array([0, 5]), memory={})
    policy, memory, own = agent.policy(), torch.zeros(2, 20, dtype=torch.float64), [{}, {}]
    for step in range(10):
        actions, memory = policy(rows, torch.tensor([step] * 2), memory=memory)
        pairs = zip(rows.numpy(), own, strict=True)
        assert actions.tolist() == [agent.act(row, step, memory=each) for row, each in pairs]
        rows[:, 0] = (rows[:, 0] + actions).clamp(max=3)


@pytest.mark.slow
def test_a_tariff_is_learned_from_new_starts():
    agent = trained(env := Timetable(lambda place, a, t: a == (t >= 5), 1, 10**6), 2000)
    # A policy that ignores the step earns 5. The net may put the switch one step off.
    assert evaluate_policy(agent, env, 10).mean >= 9 and agent.needs.step


def test_a_table_that_has_met_no_reward_finds_one_that_is_paid_at_one_step_only():
    env = Timetable(lambda place, action, step: (place, action, step) == (2, 1, 7), 4, 1)
    fit(agent := make_agent(env), env, 150)
    assert evaluate_policy(agent, env, 1).mean == 1


@pytest.mark.slow
def test_a_table_for_each_step_finds_a_better_reward_that_is_paid_at_one_step_only():
    env = Timetable(lambda place, a, t: 20 if (place, a, t) == (2, 1, 7) else a == 0, 4, 1)
    fit(agent := make_agent(env, share_layers=False), env, 150)
    # Three steps move, and the last of them wins the reward. The other seven earn 1 each.
    assert evaluate_policy(agent, env, 1).mean == 27


@pytest.mark.slow
def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    env, small = chain(6, 3, 8, cost=0.1), {"width": 16, "first_updates": 5}
    whole, broken = (make_agent(env, learner=small) for _ in range(2))
    fit(whole, env, 90)
    for episodes in (10, 50, 30):
        fit(broken, env, episodes)
        broken.save(tmp_path / "agent.pt")
        broken = load(tmp_path / "agent.pt")
    assert whole.learner.fitted_q.finite_horizon
    assert same_state(whole.state_dict(), broken.state_dict())


@pytest.mark.slow
def test_a_huge_fine_does_not_hide_the_other_rewards():
    def step(state, action):
        fined = action == 0 and state[0] == 2
        return (state[0] + (action > 0), state[1]), -1e9 if fined else float(action == 2)

    env = from_functions(named(lambda g: 0), step, 3, horizon=6)
    assert evaluate_policy(trained(env, 900), env, 20).mean == 6


@pytest.mark.parametrize(("horizon", "count"), [(2, 2), (15, 15), (33, 32), (1000, 32), (50, 2)])
def test_the_knots_rise_from_one_step_to_the_horizon(horizon, count):
    found = knots_for(horizon, count)
    assert (found[0], found[-1], len(found)) == (1, horizon, count) and (np.diff(found) > 0).all()
