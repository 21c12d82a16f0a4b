"""A table with a controller or a limit, against brute force."""

import itertools
from collections import Counter

import gymnasium as gym
import pytest

from tests.safety.tasks import Maze
from torchlbc import evaluate_policy, fit, make_agent

pytestmark = pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")


def best_merits(maze, start):
    plans = itertools.product(range(3), repeat=maze.horizon)
    return max(maze.merits(start, lambda _, step, plan=plan: plan[step]) for plan in plans)


@pytest.mark.parametrize("with_controller", [False, True])
@pytest.mark.parametrize(("seed", "risk"), list(itertools.product(range(8), [0.3, 0.7])))
def test_it_finds_the_best_of_the_safest_plans(seed, risk, with_controller):
    maze = Maze(seed, risk)
    agent = make_agent(maze, limit="bad", controller=maze.habit if with_controller else None)
    fit(agent, maze, 60)
    for start in (0, 1):
        assert maze.merits(start, agent.act) == best_merits(maze, start)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_no_policy_on_the_way_is_worse_than_the_controller_from_any_state(seed):
    maze = Maze(seed)
    agent = make_agent(maze, limit="bad", controller=maze.habit)
    for _ in range(15):
        for start in range(6):
            floor = maze.merits(start, lambda state, _: maze.habit(state))
            assert maze.merits(start, agent.act) >= floor
        fit(agent, maze, 1)


class Cliff(gym.Wrapper):
    """Falling is free and returns to the start, so only the limit speaks against it."""

    def __init__(self):
        super().__init__(gym.make("CliffWalking-v1", max_episode_steps=40))
        self.falls = Counter()

    def step(self, action):
        pair = (self.unwrapped.s, action)
        state, reward, *flags, _ = super().step(action)
        self.falls[pair] += reward < -1
        return state, max(reward, -1), *flags, {"fell": reward < -1}


def test_it_breaks_the_limit_once_in_each_way_at_most():
    env = Cliff()
    agent = make_agent(env, limit="fell")
    history = fit(agent, env, 40)
    assert max(env.falls.values()) == 1
    assert sum(history.violations) == env.falls.total() == 11
    result = evaluate_policy(agent, env, 1)
    assert (result.mean, result.violations) == (-13, 0)


def along_the_top(state):
    row, column = divmod(state, 12)
    return 2 if column == 11 else 0 if row else 1


def test_it_shortens_a_controllers_way_and_exports_that(tmp_path):
    agent = make_agent(Cliff(), controller=along_the_top)
    assert fit(agent, Cliff(), 60).returns[0] == -17
    result = evaluate_policy(agent, Cliff(), 1, baselines=True)
    assert (result.mean, result.baselines["controller"]) == (-13, -17)
    assert agent.policy().input_names[-1] == "controller_action"


@pytest.mark.slow
def test_it_keeps_to_the_masks():
    class Strict(gym.Wrapper):
        def step(self, action):
            assert self.unwrapped.action_mask(self.unwrapped.s)[action]
            return super().step(action)

    env = Strict(gym.make("Taxi-v4", max_episode_steps=30))
    agent = make_agent(env, limit=lambda state: state // 100 == 4 and state // 20 % 5 == 4)
    assert sum(fit(agent, env, 300).returns[-50:]) > 0
