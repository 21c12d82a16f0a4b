"""`neural` maximises the reported return, however the task states its end and its bounds."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

from experiments.tasks.heater import Heater
from tests.learners.kernel.test_hard_inputs import logs_of, pushing
from tests.support import Line
from torchlbc import InputError, evaluate_policy, fit, make_agent
from torchlbc.envs import from_functions

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")]
SHARE = {"low": [0.0], "high": [1.0]}


def trained(env, steps, **options):
    fit(agent := make_agent(env, learner="neural", **options), env, steps=steps)
    return agent


def grown(stock, share):
    left = (1 - share) * stock
    return left + 0.5 * left * (1 - left)


def harvest(clock, actions=SHARE):
    """A stock regrows for 8 steps, and whatever is left at the end is lost."""

    def step(state, action):
        share = action[0] if actions is SHARE else action
        return np.array([grown(state[0], share), clock * (state[1] + 1)]), share * state[0]

    return from_functions(lambda g: np.array([g.uniform(0.59, 0.61), 0]), step, actions, horizon=8)


def best_harvest(actions):
    def loss(shares):
        stock, total = 0.6, 0.0
        for share in shares:
            total += share * stock
            stock = grown(stock, share)
        return -total

    if actions is not SHARE:
        return -min(map(loss, itertools.product(actions, repeat=8)))
    return -minimize(loss, np.full(8, 0.2), bounds=[(0, 1)] * 8).fun


@pytest.mark.parametrize("actions", [SHARE, [0.0, 0.2, 1.0]], ids=["continuous", "finite"])
@pytest.mark.parametrize("clock", [True, False], ids=["clock", "no clock"])
def test_the_stock_is_taken_at_the_horizon_and_the_step_is_needed_only_without_a_clock(
    clock, actions
):
    env = harvest(clock, actions)
    agent = trained(env, 1000)
    # A policy that plans past the horizon earns under three quarters.
    assert evaluate_policy(agent, env, 10).mean > 0.92 * best_harvest(actions)
    if clock:
        agent.act(env.reset(seed=0)[0])
    else:
        with pytest.raises(InputError, match="Pass step="):
            agent.act(env.reset(seed=0)[0])


class Paid(Line):
    """Every step pays, so an ending looks like a loss. The 10th is reported as `terminated`."""

    def reset(self, **options):
        self.at = 0
        return super().reset(**options)

    def step(self, action):
        observation, reward, *_ = super().step(action)
        self.at += 1
        return observation, 20 + reward, self.at == 10, False, {}


@pytest.mark.parametrize("horizon", [10, 25])
def test_a_time_limit_that_is_reported_as_terminated_is_not_blamed_on_the_state(horizon):
    agent = trained(Paid(), 500, horizon=horizon)
    assert evaluate_policy(agent, Paid(), 40).mean > 199
    assert not agent.features.model.terminates


@pytest.mark.parametrize("bounds", [(-100, 100, 0), (0, 100, 0), (0, 100, 70)], ids=str)
def test_wide_bounds_do_no_harm_wherever_in_them_the_right_input_lies(bounds):
    # An input that ignores the setpoint earns about -11. One run in eight is below -7.
    agents = (trained(Heater(*bounds), 750, seed=seed) for seed in range(3))
    assert np.median([evaluate_policy(each, Heater(*bounds), 30).mean for each in agents]) > -7


@pytest.mark.parametrize("played", [7, 14])
def test_good_logs_after_poor_play_are_deployed(played):
    agent = make_agent(Line(), learner={"kind": "neural", "min_round_steps": 10 * played - 10})
    fit(agent, Line(), played)
    before = evaluate_policy(agent, Line(), 30).mean
    agent.learn_from(logs_of(pushing(1, 0.3), Line(), 60))
    assert evaluate_policy(agent, Line(), 30).mean > max(before, -1.1)


def test_poor_logs_after_good_play_are_not():
    agent = trained(Line(), 600)
    before = evaluate_policy(agent, Line(), 30).returns
    agent.learn_from(logs_of(pushing(-1, 0), Line(), 30))
    assert evaluate_policy(agent, Line(), 30).returns == before


def test_at_a_horizon_of_one_the_state_that_an_action_leads_to_is_worth_nothing():
    def step(state, action):  # Action 1 costs a little, and leads where rewards would be high.
        return state + 2 * action - 1, 3 * state[0] - 0.5 * action

    env = from_functions(lambda g: g.uniform(-1, 1, 1), step, [0, 1], horizon=1)
    agent = trained(env, 300)
    assert [agent.act(np.array([x])) for x in (-0.5, 0.0, 0.5)] == [0, 0, 0]
