"""What evolution strategies learn, against optima that are found in other ways."""

import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torchlbc
from tests.learners.es.tasks import FORCE, Jobs, Mass, Match, Mixed, mass, start, trained
from tests.safety.tasks import Oven, SwitchedOven, too_hot
from torchlbc import InputError, evaluate_policy, make_agent
from torchlbc.envs import from_functions
from torchlbc.experience.rollout import EVALUATION_STREAM, episode_seed
from torchlbc.learners.es.features import Moments
from torchlbc.learners.es.learner import signed_ranks

SEEDS = [episode_seed(0, EVALUATION_STREAM, number) for number in range(10)]


def best_return_of_mass(seed):
    """A linear programme in the ten forces and the ten distances."""
    position, speed = (np.eye(11)[0] * x for x in start(np.random.default_rng(seed)))
    rows = []
    for force in np.eye(11)[1:]:
        speed = 0.8 * speed + 0.5 * force
        position = position + 0.5 * speed
        rows.append(position)
    free, effects = np.array(rows)[:, 0], np.array(rows)[:, 1:]
    below = np.block([[effects, -np.eye(10)], [-effects, -np.eye(10)]])
    bounds = [(-1, 1)] * 10 + [(0, None)] * 10
    return -linprog([0] * 10 + [1] * 10, below, np.r_[-free, free], bounds=bounds).fun


def test_it_nears_the_optimum_of_a_linear_programme():
    result = evaluate_policy(trained(mass(), 6000), mass(), baselines=True)
    best = np.mean(list(map(best_return_of_mass, SEEDS)))
    assert best >= result.mean > best - 0.05 * (best - result.baselines["zero"])


@pytest.mark.slow
def test_the_units_of_observations_actions_and_rewards_do_not_matter():
    plain, scaled = trained(Mass(), 300), trained(Mass(1e4, 3e7), 300)
    torch.testing.assert_close(plain.learner.mean, scaled.learner.mean)
    assert plain.learner.deployed_at == scaled.learner.deployed_at > 0


@pytest.mark.slow
def test_finite_actions_keep_to_their_mask_and_a_discrete_observation_is_one_hot():
    agent = trained(Match(), 1500)
    assert [agent.act(seen, 0, mask=[1, 1, 1, 0]) for seen in (5, 6, 7)] == [0, 1, 2]
    with pytest.raises(InputError, match="needs the mask"):
        agent.act(5, 0)


@pytest.mark.slow
def test_choices_and_amounts_in_one_action():
    assert evaluate_policy(trained(Mixed(), 25_000), Mixed()).mean > -0.3  # Doing nothing has -1.5.


@pytest.mark.slow
def test_lists_of_any_length_are_ordered_as_brute_force_orders_them():
    env, best = Jobs(), []
    for seed in SEEDS:
        durations = env.reset(seed=seed)[1]["action_candidates"][:, 0]
        best.append(-min(np.cumsum(order).sum() for order in itertools.permutations(durations)))
    assert evaluate_policy(trained(env, 2000), env).mean == pytest.approx(np.mean(best), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "limit", "seeds"), [(Oven, "margin", 1), (Oven, too_hot, 1), (SwitchedOven, "hot", 5)]
)
def test_a_limit_is_kept_at_a_cost_in_return(make, limit, seeds):
    """With finite actions some seeds stay at the best constant action, which earns 11.5."""
    agents = (trained(make(), 4000, limit=limit, seed=seed) for seed in range(seeds))
    results = [evaluate_policy(agent, make()) for agent in agents]
    assert not any(each.violations for each in results)
    assert 14 < np.median([each.mean for each in results]) < 20
    assert evaluate_policy(trained(make(), 300), make()).mean > 25


def test_the_discount_decides_between_a_near_and_a_far_reward():
    def step(x, action):
        return x + 1.0, float(x == 4) * 2 if action else 1.0, not action

    env = from_functions(lambda: 0.0, step, 2, horizon=5)
    assert evaluate_policy(trained(env, 600, discount=0.5), env, 1).mean == 1
    assert evaluate_policy(trained(env, 2000), env, 1).mean == 2


def test_the_average_reward_changes_nothing_if_episodes_are_equally_long():
    env = from_functions(start, lambda x, u: (x, -abs(x[0] - u[0])), FORCE, horizon=3)
    without = {"kind": "es", "average_reward_episodes": 0}
    torch.testing.assert_close(
        trained(env, 200).learner.mean, trained(env, 200, learner=without).learner.mean
    )


def test_the_average_reward_counts_at_first_where_returns_tie():
    def step(x, action):  # Each episode earns 1 in all, in one step or in two.
        return x + 1.0, 1.0 if action and not x else 0.5, bool(action or x)

    env = from_functions(lambda: 0.0, step, 2, horizon=2)
    assert trained(env, 200).act(0.0, step=0) == 1
    without = trained(env, 200, learner={"kind": "es", "average_reward_episodes": 0})
    assert not without.learner.velocity.any()


def test_leads_are_ranked_by_crashes_then_violations_then_returns():
    leads = [[0, 0, 1e9], [0, -1, 5], [0, 0, 0], [1, -9, -9], [0, 0, -2], [0, 3, -1e9]]
    assert signed_ranks(np.array(leads)).tolist() == [3, -4, 0, 6, -2, 5]


def test_pooled_moments_are_those_of_all_rows():
    groups = [1e8 + np.random.default_rng(size).normal(size=(size, 2)) for size in (1, 5, 40, 7)]
    moments = Moments(2)
    for batch in (groups[:3], groups[3:]):
        columns = zip(*((len(x), x.mean(0), x.var(0)) for x in batch), strict=True)
        moments.add(*(torch.tensor(np.array(each, float)) for each in columns))
    np.testing.assert_allclose(moments.mean, np.concatenate(groups).mean(0), rtol=1e-14)
    np.testing.assert_allclose(moments.std, np.concatenate(groups).std(0), rtol=1e-6)


def test_the_policy_needs_the_step_only_if_it_has_time_features():
    with pytest.raises(InputError, match="needs the step"):
        trained(mass(), 50).act(np.zeros(2))
    agent = trained(mass(), 300, learner={"kind": "es", "time_features": 0})
    assert agent.act(np.ones(2)) == agent.act(np.ones(2), step=7) != 0


@pytest.mark.slow
def test_ask_and_tell_learn_too():
    env = Mass()
    agent = make_agent(env, learner="es")
    for seed in range(1000):
        observation, ended = env.reset(seed=seed % 2)[0], False
        while not ended:
            observation, *results = env.step(agent.ask(observation))
            ended = agent.tell(observation, *results)
    assert agent.learner.updates > 10 and agent.learner.deployed_at


def test_what_it_cannot_take_is_refused():
    with pytest.raises(InputError, match="a constraint"):
        make_agent(mass(), learner="es", constraints={"A": [[1]], "ub": 0.5})
    agent = make_agent(mass(), learner="es")
    with pytest.raises(InputError, match="only from its own episodes"):
        agent.learn_from([[(np.zeros(2), np.zeros(1), 0.0, np.zeros(2), False)]])
    assert torchlbc.fit(agent, mass(), 3).episodes == [1, 1, 1]
