"""Agents on actions that are too many to list."""

import itertools
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env
from scipy.optimize import LinearConstraint

import torchlbc
from experiments.tasks.staged import Assignment, Dials
from tests.processes import run_python
from tests.support import assert_resumes_exactly, slow
from torchlbc import AssumptionWarning, InputError, Slate, evaluate_policy, fit, make_agent
from torchlbc.envs import Catalog

SMALL = {"kind": "neural", "model_width": 32, "width": 32}


class Bandit(gym.Env):
    """Pays some function of the action, and refuses one outside its space."""

    observation_space, horizon = spaces.Discrete(1), 4

    def __init__(self, action_space, pay, mask=None):
        self.action_space, self.pay, self.sent = action_space, pay, []
        self.info = {} if mask is None else {"action_mask": mask}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, self.info

    def step(self, action):
        assert action in self.action_space
        self.sent.append(action)
        return 0, float(self.pay(action)), False, False, self.info


def last_with_regret(history):
    return np.flatnonzero(np.array(history.regrets) > 1e-9).max() + 1


@pytest.mark.slow
@pytest.mark.parametrize("share_layers", [True, False])
def test_regret_ends_within_d_episodes(share_layers):
    env = Dials(12, 3, stages=2, horizon=3)
    agent = make_agent(env, share_layers=share_layers)
    bound = agent.learner.span_bound
    assert bound == 2 * (1 + 12 * 2) * (1 if share_layers else 3)
    assert last_with_regret(fit(agent, env, bound + 10)) <= bound
    assert evaluate_policy(agent, env).mean_regret < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    "space",
    [
        spaces.MultiBinary(40),
        spaces.Box(-3, 3, (3, 4), np.int64),
        spaces.Dict(a=spaces.MultiDiscrete([5] * 8), b=spaces.Discrete(3, start=-1)),
    ],
)
def test_large_spaces_need_no_option(space):
    weights = np.random.default_rng(0).normal(size=spaces.flatdim(space))
    env = Bandit(space, lambda action: weights @ spaces.flatten(space, action))
    fit(agent := make_agent(env), env, 40)
    best = env.pay(agent.act(0))
    assert agent.recipe.argmax.kind == "entries" and agent.rank == agent.learner.span_bound
    assert all(env.pay(each) <= best + 1e-9 for each in env.sent)


@pytest.mark.parametrize(
    ("kind", "huge"),
    [*itertools.product(["switches", "slate"], [1e12, -1e12]), slow("budget", 1e9)],
)
def test_weights_near_one_count_beside_a_huge_one(kind, huge):
    weights = np.r_[huge, np.random.default_rng(0).permutation(19) - 9.5]
    if kind == "slate":
        env = Bandit(Slate(20, 6), lambda action: weights[action].sum())
    else:
        env = Bandit(spaces.MultiBinary(20), lambda action: weights @ action)
    budget = {"A": [[1] * 20], "ub": 6} if kind == "budget" else None
    fit(agent := make_agent(env, constraints=budget), env, 25)
    best = weights[weights > 0] if kind == "switches" else np.sort(weights)[-6:]
    assert env.pay(agent.act(0)) == best.sum()


@pytest.mark.slow
def test_weights_that_depend_on_the_step_are_learned():
    weights = np.random.default_rng(0).normal(size=(4, 20))
    env = Bandit(spaces.MultiBinary(20), lambda action: weights[(len(env.sent) - 1) % 4] @ action)
    fit(agent := make_agent(env), env, 60)
    assert np.array_equal([agent.act(0, step) for step in range(4)], weights > 0)
    with pytest.raises(InputError, match="step"):
        agent.act(0)


def test_a_mask_for_each_entry_holds_in_training_and_when_deployed():
    mask = np.tile([1, 1, 1, 0, 0], 7)
    env = Bandit(spaces.MultiDiscrete([5] * 7), np.sum, mask)
    fit(agent := make_agent(env), env, 15)
    assert np.max(env.sent) == 2 and (agent.act(0, mask=mask) == 2).all()
    assert (agent.act(0, mask=[[1, 1, 0, 0, 0]] * 7) == 1).all()
    with pytest.raises(InputError, match="no value of entry 0"):
        agent.act(0, mask=np.r_[[0] * 5, mask[5:]])
    with pytest.raises(InputError, match=r"expected \(35,\)"):
        agent.act(0, mask=np.ones(5**7))


@pytest.mark.parametrize(
    ("mask", "options"),
    [(np.arange(2**14) < 3, {}), (None, {"kind": "rmax"}), (None, {"noise": "guided"})],
)
def test_what_needs_a_list_of_the_actions_still_gets_one(mask, options):
    env = Bandit(spaces.MultiBinary(14), np.sum, mask)
    fit(agent := make_agent(env, **options), env, 2)
    assert "on tabular features" in agent.reason


def neighbours(stages, actions):
    return torch.cat([actions, actions[:, 1:] * actions[:, :-1], 1 + stages[:, None]], 1).double()


@pytest.mark.slow
def test_entries_that_interact_are_reported_and_the_remedy_works():
    env = Bandit(spaces.MultiBinary(30), lambda a: a.sum() - 3 * (a[::2] * a[1::2]).sum())
    with pytest.warns(AssumptionWarning, match="interact.*their products"):
        fit(make_agent(env), env, 30)
    fit(agent := make_agent(env, neighbours), env, 40)
    assert agent.recipe.argmax.kind == "coordinate" and env.pay(agent.act(0)) == 15
    few = make_agent(Bandit(spaces.MultiBinary(4), np.sum), neighbours, argmax="coordinate")
    assert few.act(0).shape == (4,)


def test_moves_that_depend_on_two_entries_are_reported():
    class Parity(Dials):
        def step(self, action):
            results = super().step(action)[1:]
            self.stage = int(action[0] + action[1]) % 2
            return self.stage, *results

    env = Parity(14, 2, stages=2)
    with pytest.warns(AssumptionWarning, match="interact"):
        fit(make_agent(env), env, 30)


@pytest.mark.parametrize("chance", [0.03, 0.5, 0.97])
@pytest.mark.slow
def test_noise_is_not_taken_for_interaction(chance):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        env = Bandit(spaces.MultiBinary(14), lambda action, rng=rng: rng.random() < chance)
        fit(agent := make_agent(env, seed=seed), env, 50)
        assert not agent.contradictions


def test_an_assignment_is_learned_and_no_other_action_is_sent():
    env = Assignment(4, noise=0.0)
    agent = make_agent(env, reward_noise=0)
    assert agent.learner.span_bound == 2 * (3**2 + 1)
    assert last_with_regret(fit(agent, env, 30)) <= 20
    assert evaluate_policy(agent, env, 3, baselines=True).baselines.keys() == {"random"}


@pytest.mark.parametrize("kind", ["null_space", slow("rlsvi"), slow("epsilon_greedy")])
def test_a_budget_with_diminishing_returns(kind):
    gains, costs = np.array([3.0, 2.0, 1.0]), np.array([2, 1, 1])
    env = Bandit(spaces.MultiDiscrete([4] * 3), lambda action: gains @ np.sqrt(action))
    agent = make_agent(env, constraints={"A": [costs], "ub": 5}, kind=kind)
    fit(agent, env, 20)
    assert (np.array(env.sent) @ costs).max() == 5
    affordable = (each for each in itertools.product(range(4), repeat=3) if costs @ each <= 5)
    assert kind != "null_space" or tuple(agent.act(0)) == max(affordable, key=env.pay)


def test_shares_sum_to_one():
    env = Bandit(spaces.Box(0, 0.6, (3,)), lambda action: action @ [1.0, 3.0, 2.0])
    fit(agent := make_agent(env, constraints=LinearConstraint(np.ones(3), 1, 1)), env, 8)
    np.testing.assert_allclose(np.sum(env.sent, axis=1), 1, atol=1e-6)
    np.testing.assert_allclose(agent.act(0), [0, 0.6, 0.4], atol=1e-6)


@pytest.mark.parametrize(
    ("space", "options", "message"),
    [
        (spaces.MultiBinary(3), {"constraints": {"A": [[1, 1, 1]], "lb": 4}}, "No action in"),
        (spaces.MultiBinary(2), {"constraints": {"A": [[2, 2]], "lb": 1, "ub": 1}}, "No action in"),
        (spaces.MultiBinary(3), {"constraints": {"A": [[1, 1]], "ub": 1}}, "2 columns"),
        (spaces.MultiBinary(3), {"constraints": "sum <= 1"}, "LinearConstraint"),
        (spaces.MultiBinary(2), {"constraints": {"A": [[1, np.nan]]}}, "NaN"),
        (spaces.Box(0, np.inf, (2,)), {"constraints": {"A": [[1, 0]], "ub": 1}}, "Entry 1.*bound"),
        (Slate(5, 2), {"constraints": {"A": [[1, 1]]}}, "take no constraints"),
        (Slate(5, 2), {"learner": "neural"}, "a slate"),
        (Slate(5, 2), {"features": "tabular"}, "part by part"),
        (spaces.Tuple([Slate(5, 2)]), {}, "whole action"),
        (spaces.MultiBinary(40), {"kind": "lsvi_ucb"}, "agent=lsvi_ucb cannot"),
        (spaces.MultiBinary(40), {"argmax": "enumerate"}, "oracle/argmax=enumerate cannot"),
        (spaces.Discrete(5), {"argmax": "index", "learner": "lsvi"}, "catalogue of embeddings"),
    ]
    + [
        (spaces.MultiBinary(2), {"constraints": {"A": [[1, 1]], "ub": 1}} | options, message)
        for options, message in [
            ({"learner": "neural"}, "a constraint"),
            ({"learner": "search"}, "part by part"),
            ({"features": neighbours}, "No argmax oracle"),
        ]
    ],
)
def test_what_cannot_work_is_refused_before_the_first_step(space, options, message):
    with pytest.raises(InputError, match=message):
        make_agent(Bandit(space, np.sum), **options)


def test_logs_may_not_break_a_constraint():
    agent = make_agent(Bandit(spaces.MultiBinary(2), np.sum), constraints={"A": [[1, 1]], "ub": 1})
    agent.learn_from([[(0, [1, 0], 1.0, 0, False)]])
    with pytest.raises(InputError, match="breaks a constraint"):
        agent.learn_from([[(0, [1, 1], 2.0, 0, False)]])
    assert agent.episodes == 1


def test_a_slate_is_a_space_of_distinct_items():
    space = Slate(6, 3, seed=0)
    assert all(space.sample() in space for _ in range(20))
    assert np.array([1, 1, 2]) not in space and space != Slate(6, 3, ordered=True)
    assert sorted(space.sample(mask=[0, 1, 0, 1, 1, 0])) == [1, 3, 4]
    check_env(Catalog(20, 6, slate=3), skip_render_check=True)


def test_the_catalogues_best_slate_is_that_of_brute_force():
    env = Catalog(8, 6, stages=1, horizon=1, slate=3)
    env.reset(seed=0)
    means = [
        env.step(np.array(each))[4]["mean_reward"] for each in itertools.permutations(range(8), 3)
    ]
    assert env.optimal_value(0, 1) == pytest.approx(max(means))


def test_an_unordered_slate_takes_the_best_of_the_candidates():
    items = np.random.default_rng(0).normal(size=(500, 5))
    env = Bandit(Slate(500, 4), lambda action: items[action].sum())
    env.item_embeddings, ranked = items, np.argsort(-items.sum(axis=1))
    fit(agent := make_agent(env), env, 8)
    assert set(agent.act(0)) == set(ranked[:4])
    assert set(agent.act(0, candidates=ranked[10:30])) == set(ranked[10:14])
    with pytest.raises(InputError, match="a slate needs 4"):
        agent.act(0, candidates=[1, 2])


class Thrusters(gym.Env):
    """Bring a point to 0. A gear's number says nothing about its pull, and a lever trims it."""

    observation_space, horizon = spaces.Box(-5, 5, (1,)), 10
    action_space = spaces.Dict(gear=spaces.Discrete(3, start=1), trim=spaces.Box(-1, 1, (1,)))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-2, 2)
        return self.look()

    def step(self, action):
        assert action in self.action_space and self.look()[1]["action_mask"][action["gear"] - 1]
        self.x += [0.5, -0.5, 0.0][action["gear"] - 1] + 0.2 * action["trim"][0]
        observation, info = self.look()
        return observation, -abs(self.x), False, False, info

    def look(self):
        return np.float32([self.x]), {"action_mask": np.array([self.x < 1, self.x > -1, True])}


@pytest.mark.slow
def test_the_net_learns_a_masked_choice_beside_an_amount():
    agent = make_agent(Thrusters(), learner=SMALL | {"policy_updates_per_step": 2})
    fit(agent, Thrusters(), steps=500)
    result = evaluate_policy(agent, Thrusters(), 20, baselines=True)
    assert make_agent(Thrusters()).learner.name == "neural"
    assert result.mean > -1.5 > -5 > result.baselines["random"]


@pytest.mark.slow
def test_the_net_rounds_wide_integer_entries():
    env = Bandit(spaces.Box(0, 999, (3,), np.int32), lambda action: -abs(action - 700).sum())
    fit(agent := make_agent(env, learner=SMALL), env, steps=400)
    assert abs(agent.act(0) - 700).max() < 100 and agent.act(0).dtype == np.int32


RESUMED = {
    "dials": (lambda: Dials(5, noise=0.1), {}),
    "assignment": (lambda: Assignment(3), {}),
    "slate": (lambda: Catalog(30, 6, horizon=3, slate=2), {}),
    "index": (lambda: Catalog(900, 12, horizon=4), {"argmax": {"kind": "index", "probes": 1}}),
    "neural": (Thrusters, {"learner": SMALL}),
}


@pytest.mark.parametrize("name", RESUMED)
@pytest.mark.slow
def test_a_resumed_run_equals_an_unbroken_one(name, tmp_path):
    assert_resumes_exactly(*RESUMED[name], 9, 7, tmp_path)


@pytest.mark.parametrize("name", RESUMED)
@pytest.mark.slow
def test_copies_train_together(name):
    make, options = RESUMED[name]
    envs = gym.vector.SyncVectorEnv([make] * 2)
    assert len(fit(make_agent(envs, **options), envs, 8).returns) == 8


@pytest.mark.parametrize("env", [Dials(5, 7, stages=2), slow(Assignment(5, noise=0.0))])
def test_the_check_passes_additive_tasks(env):
    with warnings.catch_warnings(action="error"):
        assert torchlbc.check_problem(env, steps=300).verdict == "pass"


gym.register("Switches-v0", lambda: Bandit(spaces.MultiBinary(3), lambda a: a @ [1, 3, 2]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("env=catalog env.slate=5 env.dim=6 horizon=3 episodes=3", "3 episodes"),
        ("env=catalog env.items=100000 episodes=1", "oracle/argmax=index would be faster"),
        ("env=catalog oracle/argmax=index oracle.argmax.probes=2 episodes=3", "3 episodes"),
        (
            "env=gym env.id=tests.learners.lsvi.additive.test_large_actions:Switches-v0 "
            "episodes=30 constraints={A:[[1,1,1]],ub:2} agent.reward_noise=0",
            "mean return 20 ",
        ),
    ],
)
def test_the_command_line_runs_and_resumes(overrides, words, tmp_path):
    def run(*arguments):
        return "".join(run_python("-m", "torchlbc.train", *arguments))

    assert words in run(*overrides.split(), f"hydra.run.dir={tmp_path}")
    assert "32 episodes" in run(f"resume={tmp_path}", "episodes=32", "trust=tests")


class Budget(gym.Env):
    observation_space, action_space, horizon = spaces.Discrete(1), spaces.MultiDiscrete([5] * 3), 4
    action_constraints = LinearConstraint([[2, 1, 1]], ub=7)

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        assert action @ [2, 1, 1] <= 7
        return 0, float(action**0.5 @ [3, 2, 1]), False, False, {}


def test_constraints_hold_beneath_a_vector_wrapper_unless_it_changes_the_actions():
    copies, wrappers = gym.vector.SyncVectorEnv([Budget] * 2), gym.wrappers.vector
    fit(agent := make_agent(env := wrappers.TransformReward(copies, np.positive)), env, 12)
    assert agent.act(0).tolist() == [2, 2, 1]
    with pytest.raises(InputError, match="a wrapper changes its actions"):
        make_agent(wrappers.TransformAction(copies, np.flip))
