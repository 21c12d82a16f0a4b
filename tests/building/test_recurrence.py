"""Whether a task gets a table goes by whether its states recur, and not by how they are written."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from tests.support import assert_resumes_exactly, seen_as, slow
from torchlbc import evaluate_policy, fit, make_agent
from torchlbc.building.discreteness import lattice_size
from torchlbc.envs import from_functions

#: Ways to write an array of whole numbers.
SPELLINGS = {
    "whole": lambda x: x,
    "halves": lambda x: (x + 1) / 2,
    "tenths": lambda x: x * 0.1,
    "thirds in float32": lambda x: np.float32(x / 3),
    "standardised": lambda x: (x - 5) / 10**0.5,
    "tiny": lambda x: x * 1e-12,
    "thousands": lambda x: x * 1000 + 7,
}


def spelled(env, spelling):
    first = spelling(env.reset(seed=0)[0])
    return seen_as(env, spaces.Box(-np.inf, np.inf, first.shape, first.dtype), spelling)


def lock():
    """Eleven states in a row, in each of which the wrong action leads back to the first."""

    def step(place, action):
        place = place + 1 if action == (0, 1, 1, 0, 1, 0, 0, 0, 1, 1)[place] else 0
        return place, float(place == 10), place == 10

    return from_functions(lambda: 0, step, 2, horizon=12)


def positioner(entries=1, reach=2000, one_start=False, sparse=False):
    """Each action moves one axis by about a twentieth of its reach, towards or from its origin."""

    def start(rng):
        return np.full(entries, reach // 2) if one_start else rng.integers(-reach, reach, entries)

    def step(place, action):
        axis, sign = divmod(action, 2)
        place[axis] += (2 * sign - 1) * (reach // 20 + place[axis] ** 2 % 97 * reach // 9700)
        distance = np.abs(place).sum() / reach
        return place, float(distance < 0.05) if sparse else -distance

    return from_functions(start, step, 2 * entries, horizon=30)


def maze(side, numbered=False):
    """An open grid with a start anywhere, and a cost for the distance from one corner."""

    def step(cell, action):
        cell = np.clip(cell + [(0, 1), (1, 0), (0, -1), (-1, 0)][action], 0, side - 1)
        return cell, -float(cell.sum())

    env = from_functions(lambda rng: rng.integers(side, size=2), step, 4, horizon=50)
    if numbered:
        return seen_as(env, spaces.Box(0, side**2, (1,), int), lambda x: x[:1] * side + x[1])
    return env


def delivery(side):
    """As in Taxi, one number holds a cell and one of twenty errands, and rewards are rare."""

    def step(number, action):
        cell, errand = divmod(number, 20)
        place = np.array(divmod(cell, side)) + [(0, 1), (1, 0), (0, -1), (-1, 0)][action]
        row, column = np.clip(place, 0, side - 1).tolist()
        return (row * side + column) * 20 + errand, float(cell == errand)

    return from_functions(lambda rng: int(rng.integers(20 * side**2)), step, 4, horizon=50)


def with_a_constant(reward):
    """A counter, beside a number that is drawn for each episode."""

    def step(state, action):
        return ((state[0] + action) % 4, state[1]), reward(*state, action)

    return from_functions(lambda rng: (0, int(rng.integers(2000))), step, 3, horizon=6)


def cart_at_rest():
    """A double integrator from one start, whose states lie on a fine lattice."""

    def step(state, action):
        speed = state[1] + action - 1
        return (state[0] + speed, speed), -float(state[0] ** 2)

    return from_functions(lambda: (100, 0), step, 3, horizon=40)


def in_thousandths(name):
    return spelled(gym.make(name), lambda x: np.rint(1000 * x).astype(int))


PRICES = np.random.default_rng(0).normal(size=(2000, 3))
TASKS = {
    "lock": (lock, "search"),
    "maze": (lambda: maze(80), "search"),
    "numbered cells": (lambda: maze(80, numbered=True), "search"),
    "numbered errands": (lambda: delivery(8), "search"),
    "an id": (lambda: with_a_constant(lambda count, _, action: count * action), "search"),
    "a label": (lambda: with_a_constant(lambda _, label, action: PRICES[label, action]), "search"),
    "a setpoint": (lambda: with_a_constant(lambda _, x, action: -abs(x - 900 * action)), "kernel"),
    "one reading": (positioner, "kernel"),
    "one short reading": (lambda: positioner(reach=500), "kernel"),
    "one reading and one start": (lambda: positioner(one_start=True), "kernel"),
    "one reading and a sparse reward": (lambda: positioner(sparse=True), "kernel"),
    "two readings and one start": (lambda: positioner(2, one_start=True, sparse=True), "kernel"),
    "six readings": (lambda: positioner(6), "neural"),
    "a cart at rest": (cart_at_rest, "kernel"),
    "CartPole": (lambda: in_thousandths("CartPole-v1"), "kernel"),
    "MountainCar": (lambda: in_thousandths("MountainCar-v0"), "kernel"),
}


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.slow
def test_a_task_gets_the_same_learner_in_any_unit_and_type(task):
    make, learner = TASKS[task]
    found = {
        name: make_agent(spelled(make(), each)).learner.name for name, each in SPELLINGS.items()
    }
    assert found == dict.fromkeys(SPELLINGS, learner)


@pytest.mark.slow
@pytest.mark.parametrize(
    "spelling",
    [*SPELLINGS.values(), np.sqrt, lambda x: 10.0**-x, lambda x: np.sin(x * np.arange(600))],
)
def test_few_states_are_solved_however_they_are_written(spelling):
    fit(agent := make_agent(env := spelled(lock(), spelling)), env, 30)
    assert evaluate_policy(agent, env, 1).mean == 1


def test_fractions_in_a_dict_recur_beside_a_mask():
    space = spaces.Dict(
        b=spaces.Box(0, 9, (1,)), a=spaces.Discrete(3), action_mask=spaces.MultiBinary(2)
    )
    env = seen_as(lock(), space, lambda x: {"b": x / 7, "a": x[0] % 3, "action_mask": [1, 1]})
    fit(agent := make_agent(env), env, 30)
    assert (agent.learner.name, evaluate_policy(agent, env, 1).mean) == ("search", 1)


@pytest.mark.parametrize(
    ("space", "shown"),
    [
        (spaces.Discrete(12_001, start=-6000), lambda x: int(x[0])),
        (spaces.MultiDiscrete([12_001]), lambda x: x + 6000),
        (spaces.Box(-6000, 6000, (1,), np.int16), np.int16),
    ],
)
@pytest.mark.slow
def test_readings_that_never_recur_are_learned(space, shown):
    env = seen_as(positioner(), space, shown)
    fit(agent := make_agent(env), env, steps=500)
    found = evaluate_policy(agent, env, 20, baselines=True)
    assert found.mean > found.baselines["random"] / 3


@pytest.mark.parametrize("options", [slow({"learner": "lsvi"}), slow({"kind": "rlsvi"})])
def test_a_grid_is_laid_over_the_readings_and_not_over_their_type(options):
    fit(agent := make_agent(env := positioner(), **options), env, steps=900)
    found = evaluate_policy(agent, env, 20, baselines=True)
    assert found.mean > found.baselines["random"] / 2


def test_numbered_readings_with_continuous_actions_get_a_net():
    def step(place, push):
        return place + int(100 * push[0]), -abs(place)

    env = from_functions(lambda rng: rng.integers(-999, 999), step, {"low": [-1], "high": [1]}, 9)
    env = seen_as(env, spaces.Discrete(4000), lambda x: int(x[0]) + 2000)
    assert make_agent(env).learner.name == "neural"


def dial(unit, entries=1):
    """Steps of 1, 2 and −3 units between stops, which add up rounding errors in tenths."""

    def step(place, action):
        axis, turn = divmod(action, 3)
        place[axis] = np.clip(place[axis] + unit * (1, 2, -3)[turn], -5 * unit, 7 * unit)
        return place, -float(np.abs(np.rint(place / unit) + 4).sum())

    return from_functions(lambda: np.zeros(entries, type(unit)), step, 3 * entries, horizon=20)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [0.1, np.float32(0.1), 1e5 / 3])
def test_rounding_errors_make_no_new_states(unit, tmp_path):
    fit(whole := make_agent(dial(1)), dial(1), 30)
    fit(agent := make_agent(dial(unit)), dial(unit), 30)
    assert len(agent.features.keys) == len(whole.features.keys) == 13
    assert evaluate_policy(agent, dial(unit), 1).mean == evaluate_policy(whole, dial(1), 1).mean
    assert_resumes_exactly(lambda: dial(unit), {}, 3, 3, tmp_path)


class Counted(gym.Wrapper):
    resets = steps = 0

    def reset(self, **options):
        self.resets += 1
        return self.env.reset(**options)

    def step(self, action):
        self.steps += 1
        return self.env.step(action)


@pytest.mark.parametrize(
    ("make", "resets", "steps"),
    [
        (lambda: gym.make("Taxi-v4"), 1, 0),  # The one reset shows that it has masks.
        (lambda: gym.make("Pendulum-v1"), 1, 0),
        (lambda: gym.make("CartPole-v1"), 24, 0),
        (lambda: spelled(positioner(), SPELLINGS["tenths"]), 56, 256),
    ],
)
def test_the_choice_takes_few_steps(make, resets, steps):
    make_agent(env := Counted(make()))
    assert env.resets <= resets
    assert env.steps <= steps


def test_no_walk_is_longer_than_the_horizon_that_the_agent_is_given():
    class Day(gym.Env):
        observation_space, action_space = spaces.MultiDiscrete([6, 1000]), spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            self.hour = 0
            return np.array([0, 0]), {}

        def step(self, action):
            self.hour += 1
            return np.array([self.hour, action]), (3, 1, 4, 1, 5)[self.hour - 1], False, False, {}

    assert make_agent(Day(), horizon=5).learner.name == "search"


@pytest.mark.parametrize(
    ("space", "learner"),
    [
        (spaces.Box(-2000, 2000, (2,), int), "kernel"),
        (spaces.Box(0, 255, (128,), np.uint8), "search"),
        (spaces.Box(-np.inf, np.inf, (2,), int), "search"),
        (spaces.MultiDiscrete([4000, 4000]), "search"),
        (spaces.Box(0, 5, (2,)), "kernel"),
    ],
)
def test_the_space_decides_for_an_environment_that_cannot_be_played(space, learner):
    both = {"observation_space": space, "action_space": spaces.Discrete(3)}
    assert make_agent(type("Spaces", (gym.Env,), both)(), horizon=9).learner.name == learner


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_lattice_is_found_in_any_unit_and_not_among_random_numbers(dtype):
    rng = np.random.default_rng(0)
    for size in (3, 50, 4000):
        places = np.r_[0, 1, size - 1, rng.integers(size, size=30)]
        unit = 10 ** rng.uniform(-9, 3)
        assert lattice_size(np.float64(dtype((places - size / 3) * unit))) == size
    assert all(lattice_size(np.float64(dtype(row))) == np.inf for row in rng.normal(size=(50, 24)))
