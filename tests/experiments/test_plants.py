"""The engineering tasks and the maze repeat from a seed, and their controllers beat random play.

A test skips if its task's simulator is not installed.
"""

from contextlib import closing

import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from experiments.tasks import plants, point_maze
from experiments.tasks.plants import crane, home_battery

SIMULATORS = {
    "quadrotor": "rotorpy",
    "storm": "pystorms",
    "pumps": "wntr",
    "aircraft": "jsbsim",
    "combustor": "cantera",
    "car": "vehiclemodels",
    "pmsm": "gym_electric_motor",
    "reactor": "pcgym",
}
TASKS = [
    pytest.param(name, marks=pytest.mark.slow) if name in SIMULATORS else name
    for name in plants.NAMES
]


def opened(name):
    if name in SIMULATORS:
        pytest.importorskip(SIMULATORS[name])
    return closing(plants.make(name))


def play(env, seed, control=None):
    """Return the results of an episode's steps. With no controller, the actions are random."""
    observation, _ = env.reset(seed=seed)
    env.action_space.seed(seed)
    if hasattr(control, "reset"):
        control.reset()
    steps = []
    while True:
        action = env.action_space.sample() if control is None else control(observation)
        assert env.action_space.contains(np.asarray(action, env.action_space.dtype))
        observation, reward, terminated, truncated, info = env.step(action)
        assert observation in env.observation_space
        steps.append({"observation": observation, "reward": reward, **info})
        if terminated or truncated:
            return steps


def total(steps, key="reward"):
    return sum(step.get(key, 0) for step in steps)


def assert_repeats(env, control):
    first = play(env, 0, control)
    other = play(env, 1, control)
    assert total(other) != total(first)
    assert data_equivalence(play(env, 0, control), first, exact=True)


@pytest.mark.parametrize("name", TASKS)
def test_an_episode_repeats_from_its_seed_after_another_episode(name):
    with opened(name) as env:
        assert_repeats(env, None)
        assert_repeats(env, plants.controller(name))


@pytest.mark.parametrize("name", TASKS)
def test_the_controller_beats_random_play_and_does_not_crash(name):
    with opened(name) as env:
        controlled = [step for seed in (0, 1) for step in play(env, seed, plants.controller(name))]
        random = [step for seed in (0, 1) for step in play(env, seed)]
    if name == "oven":  # Random play earns more there, by overheating.
        assert total(controlled, "violation") == 0 < total(random, "violation")
    else:
        assert total(controlled) > total(random)
    assert total(controlled, "failed") == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", SIMULATORS)
def test_the_margin_is_above_zero_in_violations_and_only_then(name):
    with opened(name) as env:
        steps = [step for seed in range(3) for step in play(env, seed)]
    assert {step["violation"] for step in steps} == {False, True}
    assert all(step["violation"] is (step["margin"] > 0) for step in steps)


def test_dynamic_programming_beats_the_self_consumption_rule():
    env = plants.make("home_battery")
    planned = play(env, 0, home_battery.dynamic_programming())
    assert total(planned) > total(play(env, 0, plants.controller("home_battery")))


@pytest.mark.slow
def test_the_tariff_rule_is_cheaper_than_the_level_rule():
    with opened("pumps") as env:
        from experiments.tasks.plants.pumps import level_rule, tariff_rule

        assert total(play(env, 0, tariff_rule)) > total(play(env, 0, level_rule))


def test_an_unknown_task_is_refused_with_the_names():
    with pytest.raises(ValueError, match="quadrotor, storm"):
        plants.make("submarine")


@pytest.mark.slow
def test_the_maze_repeats_and_its_goal_is_a_third_of_the_horizon_away():
    pytest.importorskip("gymnasium_robotics")
    with closing(point_maze.make()) as env:
        assert_repeats(env, point_maze.follow_waypoints)
        rewards = [step["reward"] for step in play(env, 0, point_maze.follow_waypoints)]
        assert sum(rewards) > total(play(env, 0))
    assert len(rewards) == point_maze.HORIZON
    assert 40 <= np.flatnonzero(rewards)[0] <= 55


def test_the_forms_for_one_state_and_for_a_batch_agree():
    generator = np.random.default_rng(0)
    states, actions = generator.uniform(0, 1, (50, 4)), generator.uniform(-4, 4, (50, 1))
    singly = zip(*map(crane.step, states, actions), strict=True)
    for found, expected in zip(crane.batched_step(states, actions), singly, strict=True):
        np.testing.assert_allclose(found, expected)
    for state, action in zip(states[:, :3] * [24, 10, 1], actions, strict=True):
        (_, stored, _), saving, _ = home_battery.step(state, action)
        np.testing.assert_allclose((stored, saving), home_battery.charge(*state, action[0]))
