"""Constraints and action spaces that follow the state. Each environment asserts that they hold."""

import functools
import itertools

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from tests.learners.lsvi.additive.test_large_actions import Bandit
from tests.support import assert_resumes_exactly, slow
from torchlbc import InputError, check_problem, evaluate_policy, fit, make_agent

# Several tests need an agent that has met the constraints, and not one that is fully trained.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The run ended no better", "ignore:.*steps were in states that the agent knew nothing"
)


class Purse(gym.Env):
    """Two goods are bought from the cash that is left, which a property states."""

    observation_space, action_space, horizon = spaces.Discrete(7), spaces.MultiDiscrete([4, 4]), 3

    @property
    def action_constraints(self):
        return {"A": [[1, 1]], "ub": self.cash}

    def reset(self, *, seed=None, options=None):
        self.cash = 6
        return self.cash, {}

    def step(self, action):
        assert action.sum() <= self.cash
        self.cash -= int(action.sum())
        return self.cash, float(np.sqrt(action) @ [2, 1]), False, False, {}


class Dials(Purse):
    """Many goods are bought from the cash. If `totalled`, the last entry is their whole cost."""

    horizon = 2

    def __init__(self, goods, totalled=False, interest=0.0):
        self.prices, self.totalled, self.interest = np.arange(1, goods + 1), totalled, interest
        self.observation_space = spaces.Box(0, 9, (1,)) if interest else spaces.Discrete(4)
        self.action_space = spaces.MultiDiscrete([3] * goods + [4] * totalled)

    @property
    def action_constraints(self):
        ones = np.ones(len(self.prices))
        if not self.totalled:
            return {"A": [ones], "ub": self.cash}
        return {"A": [[*ones, -1], [*0 * ones, 1]], "lb": 0, "ub": [0, self.cash]}

    def reset(self, *, seed=None, options=None):
        self.cash = 3
        return np.float32([3]) if self.interest else 3, {}

    def step(self, action):
        bought = action[: len(self.prices)]
        self.cash = (self.cash - bought.sum()) * (1 + self.interest)
        observation = np.float32([self.cash]) if self.interest else int(self.cash)
        return observation, float(np.sqrt(bought) @ self.prices), False, False, {}


@pytest.mark.parametrize(
    ("env", "given"),
    [(Dials(9), None), (Dials(30, interest=0.1), None), (Purse(), {"A": [[1, 0]], "ub": 2})],
)
def test_a_budget_that_is_spent_on_unlisted_actions_is_refused(env, given):
    with pytest.raises(InputError, match=r"limit falls by what each action spends.*10,000"):
        make_agent(env, constraints=given)


@pytest.mark.parametrize("argmax", ["auto", "entries", "coordinate"])
def test_a_new_agent_asks_for_constraints_that_follow_the_state(argmax):
    with pytest.raises(InputError, match="needs the constraints"):
        make_agent(Purse(), argmax=argmax).ask(6)


@pytest.mark.slow
def test_a_budget_on_an_entry_for_the_total_is_planned_for():
    fit(agent := make_agent(env := Dials(9, totalled=True), reward_noise=0), env, 60)
    # The dearest good is bought at both steps, and the next dearest once.
    assert evaluate_policy(agent, env, 1).mean == 9 + 9 + 8 and not agent.contradictions


class Savings(gym.Env):
    """A budget of 1 is spent on goods whose prices change from day to day.

    An action counts in parts of 1/`units`, or is continuous. Its returns go with this `power`.
    """

    horizon = 3

    def __init__(self, goods, power=0.5, units=None):
        self.power, self.units = power, units or 1
        self.gains = np.random.default_rng(1).uniform(1, 2, (3, goods)) * [[1], [2], [1]]
        if units:
            self.observation_space = spaces.MultiDiscrete([units + 1, 4])
            self.action_space = spaces.Box(0, units, (goods,), np.int64)
        else:
            self.observation_space = spaces.Box(0, 3, (2,), np.float64)
            self.action_space = spaces.Box(0, 1, (goods,), np.float64)

    @property
    def action_constraints(self):
        return {"A": [np.ones(self.gains.shape[1])], "ub": self.cash}

    def reset(self, *, seed=None, options=None):
        self.cash, self.day = self.units, 0
        return np.array([self.cash, 0], self.observation_space.dtype), {}

    def step(self, action):
        reward = float(self.gains[self.day] @ (action / self.units) ** self.power)
        self.cash, self.day = max(0, self.cash - action.sum()), self.day + 1
        return np.array([self.cash, self.day]), reward, False, False, {}

    def best_return(self):
        spent = cp.Variable(self.gains.size, nonneg=True)
        earned = self.gains.ravel() @ cp.power(spent, self.power)
        return cp.Problem(cp.Maximize(earned), [cp.sum(spent) <= 1]).solve()


class SavingsWithASwitch(Savings):
    def __init__(self, goods):
        super().__init__(goods)
        self.action_space = spaces.Tuple([spaces.Discrete(2), self.action_space])

    @property
    def action_constraints(self):
        return {"A": [[0, *np.ones(self.gains.shape[1])]], "ub": self.cash}

    def step(self, action):
        return super().step(action[1])


@pytest.mark.parametrize(
    "env", [Savings(1), Savings(3), SavingsWithASwitch(1), Savings(1, units=20_000)]
)
def test_a_budget_that_is_spent_on_amounts_is_refused(env):
    with pytest.raises(InputError, match=r"falls by what each action spends.*units.*schedule"):
        make_agent(env)


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 0.5])
def test_a_budget_in_whole_units_comes_close_to_the_continuous_optimum(power):
    fit(agent := make_agent(env := Savings(1, power, units=12), reward_noise=0), env, 150)
    assert evaluate_policy(agent, env, 1).mean == pytest.approx(env.best_return(), rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 0.5])
def test_a_budget_whose_schedule_is_one_action_reaches_the_optimum(power):
    days = Savings(2, power)

    def play(schedule):
        days.reset()
        return sum(days.step(action)[1] for action in schedule.reshape(3, 2))

    env = Bandit(spaces.Box(0, 1, (6,), np.float64), play)
    agent = make_agent(env, constraints={"A": [np.ones(6)], "ub": 1})
    fit(agent, env, 14)
    assert play(agent.act(0)) == pytest.approx(days.best_return(), rel=1e-4)


class Days(gym.Env):
    """Each day has a budget and prices of its own, or on the first no budget. The environment
    states them in the way that `how` names."""

    observation_space, horizon = spaces.Discrete(3), 3
    budgets, prices = (np.inf, 0.2, 1.0), np.array([[1, 1], [1, 3], [2, 1]])

    def __init__(self, how="reassigned"):
        self.how, self.action_space = how, spaces.Box(0, 1, (2,))
        if how != "info":
            self.action_constraints = {"A": np.zeros((1, 2)), "ub": 1} if how == "mutated" else None

    def reset(self, *, seed=None, options=None):
        return self.show(0)

    def step(self, action):
        assert action @ self.prices[self.day] <= self.budgets[self.day]
        observation, info = self.show((self.day + 1) % 3)
        return observation, float(np.sqrt(action) @ [1, 2]), False, False, info

    def show(self, day):
        self.day, own = day, {"A": [self.prices[day]], "ub": self.budgets[day]}
        if self.how == "mutated":
            self.action_constraints["A"][0] = self.prices[day] / self.budgets[day]
        elif self.how == "reassigned":
            self.action_constraints = own if day else None
        return day, {"action_constraints": own} if self.how == "info" else {}


# By Cauchy-Schwarz, Σ w·√x under p·x ≤ b is at most √(b·Σ w²/p). On the last day x₂ is 8/9.
BEST_OF_DAYS = 3 + np.sqrt(0.2 * (1 + 4 / 3)) + np.sqrt(1 / 2 + 4)


def acted(agent, env, constraints_of):
    (observation, _), total = env.reset(seed=0), 0.0
    for step in range(env.horizon):
        action = agent.act(observation, step, constraints=constraints_of(env))
        observation, reward, *_ = env.step(action)
        total += reward
    return total


def own_constraints(env):
    return env.action_constraints or []


def test_a_budget_that_is_spent_is_planned_for():
    @functools.cache
    def best(cash, steps):
        affordable = [a for a in itertools.product(range(4), repeat=2) if sum(a) <= cash]
        later = (best(cash - sum(a), steps - 1) if steps > 1 else 0 for a in affordable)
        return max(np.sqrt(a) @ [2, 1] + rest for a, rest in zip(affordable, later, strict=True))

    fit(agent := make_agent(env := Purse()), env, 60)
    assert evaluate_policy(agent, env, 3, baselines=True).mean == pytest.approx(best(6, 3))
    assert acted(agent, env, own_constraints) == acted(agent, env, lambda _: None) == best(6, 3)
    assert agent.act(6, 0, constraints={"A": [[1, 1]], "ub": 0}).tolist() == [0, 0]
    policy, cash = agent.policy(step=True), torch.arange(7)
    assert (policy(cash, torch.full((7,), 2)).sum(dim=1) <= cash).all()


@pytest.mark.parametrize("how", ["reassigned", slow("mutated"), slow("info")])
def test_each_state_gets_the_best_action_that_it_allows(how):
    fit(agent := make_agent(env := Days(how), reward_noise=0), env, 12)
    result = evaluate_policy(agent, env, 2, baselines=True)
    assert result.mean == pytest.approx(BEST_OF_DAYS, rel=1e-4) and not agent.contradictions


class Doors(gym.Env):
    """The first dial picks a room. The one that pays less for a unit has the larger budget."""

    observation_space, horizon = spaces.Discrete(3), 2
    action_space = spaces.MultiDiscrete([2] + [4] * 7)

    def reset(self, *, seed=None, options=None):
        return self.enter(0), {}

    def step(self, action):
        assert action[1:].sum() <= self.action_constraints["ub"]
        reward = float(action[1:].sum() * [0, 3, 1][self.room])
        return self.enter(self.room or 1 + int(action[0])), reward, False, False, {}

    def enter(self, room):
        self.room, self.action_constraints = room, {"A": [[0] + [1] * 7], "ub": [0, 1, 5][room]}
        return room


@pytest.mark.slow
def test_a_next_state_is_worth_its_best_feasible_action():
    fit(agent := make_agent(env := Doors(), reward_noise=0), env, 36)
    assert agent.recipe.argmax.kind == "milp" and evaluate_policy(agent, env, 1).mean == 5


def test_deploying_takes_the_current_constraints_or_refuses(tmp_path):
    fit(agent := make_agent(env := Days()), env, 3)
    assert acted(agent, env, own_constraints) == evaluate_policy(agent, env, 1).mean
    each = [{"A": [[1, 1]], "ub": 0.01}, spaces.Box(0.5, 0.6, (2,))]
    first, second = agent.predict(np.array([1, 1]), episode_start=[1, 1], constraints=each)[0]
    assert first.sum() <= 0.01 and second in each[1]
    for call in (
        lambda: agent.act(1, 1),
        lambda: agent.predict(np.array([1, 2]), episode_start=[1, 1]),
        lambda: agent.ask(0),
        lambda: agent.export(tmp_path / "policy.pt2"),
        lambda: agent.learn_from([[(0, np.zeros(2), 0.0, 1, False)]]),
    ):
        with pytest.raises(InputError, match="needs the constraints"):
            call()
    with pytest.raises(InputError, match="No action meets this state's constraints"):
        agent.act(1, 1, constraints={"A": [[1, 1]], "ub": -1})


def test_ask_and_tell_and_logs_learn_as_fit_does():
    env, log = Days("info"), []
    fitted, asked, logged = (make_agent(env) for _ in range(3))
    fit(fitted, env, 3)
    for _ in range(3):
        (observation, info), steps = env.reset(), []
        first = info["action_constraints"]
        for step in range(3):
            action = asked.ask(observation, constraints=None if step else first)
            following, reward, *_, info = env.step(action)
            asked.tell(following, reward, False, False, info)
            steps.append((observation, action, reward, following, False, False, info))
            observation = following
        log.append(steps)
    logged.learn_from(log)
    torch.testing.assert_close(asked.weights(), fitted.weights())
    torch.testing.assert_close(logged.weights(), fitted.weights())


@pytest.mark.parametrize("vector", [gym.vector.SyncVectorEnv, slow(gym.vector.AsyncVectorEnv)])
@pytest.mark.parametrize("make", [Purse, slow(Days), slow(functools.partial(Days, "info"))])
def test_each_copy_keeps_to_its_own(vector, make):
    copies = gym.wrappers.vector.TransformReward(vector([make] * 2), np.positive)
    fit(agent := make_agent(copies), copies, 6)
    assert agent.constraints_vary and evaluate_policy(agent, copies, 2, baselines=True).mean > 0
    copies.close()


@pytest.mark.slow
def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    assert_resumes_exactly(Days, {}, 4, 4, tmp_path)


@pytest.mark.slow
def test_the_check_keeps_to_them():
    assert check_problem(Purse(), steps=100).verdict == "pass"


class Curfew(gym.Env):
    """It has no such attribute until its third episode, and then limits the action's sum."""

    observation_space, horizon, episodes = spaces.Discrete(1), 2, -1000

    def __init__(self, action_space):
        self.action_space = action_space

    def reset(self, *, seed=None, options=None):
        self.episodes += 1
        if self.episodes == 3:
            self.action_constraints = {"A": np.ones(self.action_space.shape), "ub": 1}
        return 0, {}

    def step(self, action):
        assert self.episodes < 3 or action.sum() <= 1
        return 0, float(action.sum()), False, False, {}


@pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")  # The observation hides it.
@pytest.mark.parametrize(
    "space", [spaces.MultiBinary(3), spaces.MultiBinary(20), spaces.Box(0, 1, (3,))]
)
def test_a_constraint_that_appears_later_holds_from_then_on(space):
    agent = make_agent(env := Curfew(space))
    env.episodes = 0
    fit(agent, env, 2)
    assert not agent.constraints_vary
    fit(agent, env, 6)
    assert agent.constraints_vary and evaluate_policy(agent, env, 2, baselines=True).mean <= 2


def test_given_constraints_hold_beside_the_environments_own():
    agent = make_agent(Days(), constraints={"A": [[1, 0]], "ub": 0})
    assert agent.act(0, 0, constraints={"A": [[1, 1]], "lb": 1}).tolist() == [0, 1]


class Battery(gym.Env):
    """Its Box is changed in place to the charge that is left."""

    observation_space, horizon = spaces.Box(0, 1, (1,), np.float64), 4

    def __init__(self):
        self.action_space = spaces.Box(0, 1, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        self.action_space.high[:] = 1.0
        return np.ones(1), {}

    def step(self, action):
        assert action in self.action_space
        self.action_space.high -= action
        return self.action_space.high.copy(), float(np.sqrt(action[0])), False, False, {}


@pytest.mark.slow
def test_a_box_that_shrinks_is_kept_to():
    agent = make_agent(env := Battery(), learner={"kind": "neural", "width": 16, "model_width": 16})
    for _ in range(2):
        fit(agent, env, 3)
    assert acted(agent, env, lambda env: env.action_space) == evaluate_policy(agent, env, 1).mean
    with pytest.raises(InputError, match="needs the constraints"):
        agent.act(np.ones(1), 0)


class Nim(gym.Env):
    """Its Discrete space has the given size at each step, and the last action pays most."""

    observation_space, horizon = spaces.Discrete(4), 3

    def __init__(self, sizes):
        self.sizes, self.action_space = sizes, spaces.Discrete(sizes[0])

    def reset(self, *, seed=None, options=None):
        self.turn, self.action_space = 0, spaces.Discrete(self.sizes[0])
        return 0, {}

    def step(self, action):
        assert action in self.action_space
        self.turn += 1
        self.action_space = spaces.Discrete(self.sizes[self.turn % 3])
        return self.turn, float(action), False, False, {}


def test_a_discrete_space_may_shrink_but_not_grow():
    fit(agent := make_agent(env := Nim([5, 2, 3])), env, 12)
    assert acted(agent, env, lambda _: None) == 4 + 1 + 2
    with pytest.raises(InputError, match=r"action space has become Discrete\(5\)"):
        fit(make_agent(env := Nim([2, 5, 3])), env, 1)


def test_one_large_choice_takes_candidates_beside_its_constraints():
    env = Curfew(spaces.Discrete(300))
    agent = make_agent(env, constraints={"A": [[1]], "ub": 100})
    assert agent.act(0, 0, candidates=[77, 200]) == 77


def test_beneath_a_wrapper_that_changes_the_actions_they_must_be_given():
    env = gym.wrappers.RescaleAction(Days(), np.float32(-1), np.float32(1))
    with pytest.raises(InputError, match="a wrapper changes its actions"):
        make_agent(env)
    fit(agent := make_agent(env, constraints={"A": np.eye(2), "ub": -0.95}), env, 2)
    assert not agent.constraints_vary and agent.act(1, 1).max() <= -0.95
