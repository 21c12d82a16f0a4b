"""`kernel` where rewards, dynamics or the end depend on the time step, or pay only late."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from tests.support import same_state
from torchlbc import InputError, evaluate_policy, fit, load, make_agent
from torchlbc.envs import from_functions


class Scheduled(gym.Env):
    """`pay` and `move` take the state, the action and the step. The observation has no clock."""

    def __init__(self, horizon, pay, move=lambda x, a, t: 0.9 * x, entries=1, actions=2, limit=0):
        self.horizon, self.pay, self.move, self.limit = horizon, pay, move, limit
        self.observation_space = spaces.Box(-np.inf, np.inf, (entries,), np.float64)
        self.action_space = spaces.Discrete(actions)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.x = 0, self.np_random.uniform(-1, 1, self.observation_space.shape)
        return self.x, {}

    def step(self, action):
        reward = float(self.pay(self.x, action, self.time))
        self.x, self.time = self.move(self.x, action, self.time), self.time + 1
        return self.x, reward, self.time == self.limit, False, {}

    def optimum(self, starts):
        """The mean best return by dynamic programming on a grid. Only entry 0 may matter."""
        grid = np.linspace(-10, 10, 2001)[None]
        values = np.zeros(grid.size)
        for t in reversed(range(self.limit or self.horizon)):
            q = [
                self.pay(grid, a, t) + np.interp(self.move(grid, a, t)[0], grid[0], values)
                for a in range(self.action_space.n)
            ]
            values = np.max(q, axis=0)
        return np.interp(starts, grid[0], values).mean()


def walk(x, action, step):
    return x + 0.25 * (action - 1)


def tariff():
    return Scheduled(10, lambda x, a, t: a == (t >= 3))


def trained(env, steps, **options):
    fit(agent := make_agent(env, **options), env, steps=steps)
    assert agent.learner.name == "kernel"
    return agent


def shortfall(agent, env):
    """How much less `act` earns than the best policy, from ten starts."""
    starts, total = [], 0.0
    for seed in range(10):
        observation = env.reset(seed=seed)[0]
        starts.append(observation[0])
        for step in range(env.limit or env.horizon):
            observation, reward, *_ = env.step(agent.act(observation, step))
            total += reward
    return env.optimum(starts) - total / 10


@pytest.mark.slow
def test_a_tariff_is_learned_and_every_way_to_deploy_follows_it():
    agent, wanted = trained(tariff(), 300), [0] * 3 + [1] * 7
    assert agent.learner.needs_step and evaluate_policy(agent, tariff(), 5).mean == 10
    assert [agent.act(np.array([0.3]), step) for step in range(10)] == wanted
    observations = torch.full((10, 1), 0.3, dtype=torch.float64)
    assert agent.policy(step=True)(observations, torch.arange(10)).tolist() == wanted


PRICES = np.random.default_rng(0).uniform(-0.5, 0.5, 24)
#: Each task, its budget of steps, and the shortfall to beat. Ignoring the step costs far more.
TASKS = {
    "four floats": (Scheduled(20, lambda x, a, t: a == (t >= 13), entries=4), 600, 0.01),
    "three rates": (Scheduled(12, lambda x, a, t: a == t // 4, actions=3), 600, 0.01),
    "a ramp": (Scheduled(20, lambda x, a, t: a * (t / 10 - 1) + x[0], entries=2), 600, 0.11),
    "a list of prices": (Scheduled(24, lambda x, a, t: a * PRICES[t]), 800, 0.1),
    "one paying step": (Scheduled(10, lambda x, a, t: a * (2 if t == 7 else -1)), 600, 0.01),
    "a moving setpoint": (
        Scheduled(20, lambda x, a, t: -abs(x[0] - (1 if t < 10 else -1)), walk, actions=3),
        800,
        0.5,
    ),
    "a terminal cost": (
        Scheduled(
            10,
            lambda x, a, t: -0.1 * abs(a - 1) - 10 * (x[0] - 0.5) ** 2 * (t == 9),
            lambda x, a, t: walk(x, a, t) - 0.1,
            actions=3,
            limit=10,
        ),
        800,
        0.3,
    ),
    "controls that reverse": (
        Scheduled(
            16,
            lambda x, a, t: -abs(x[0] - 1),
            lambda x, a, t: walk(x, a if t < 3 else 2 - a, t),
            actions=3,
        ),
        800,
        0.3,
    ),
    "an investment that is too late near the horizon": (
        Scheduled(20, lambda x, a, t: 0.2 * x[0] - a, lambda x, a, t: x + 0.5 * a),
        600,
        0.2,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TASKS)
def test_it_comes_near_the_optimum_and_knows_that_it_needs_the_step(name):
    env, steps, allowed = TASKS[name]
    agent = trained(env, steps)
    assert shortfall(agent, env) < allowed and agent.learner.needs_step


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [15, 40])
def test_a_time_limit_that_is_reported_as_terminated_is_not_blamed_on_the_state(horizon):
    env = Scheduled(horizon, lambda x, a, t: 5 - abs(x[0]), walk, actions=3, limit=15)
    agent = trained(env, 600)
    assert shortfall(agent, env) < 0.5 and not agent.learner.needs_step


@pytest.mark.slow
@pytest.mark.parametrize(("name", "steps"), [("CartPole-v1", 800), ("MountainCar-v0", 800)])
def test_where_the_step_explains_nothing_looking_for_it_changes_nothing(name, steps):
    agent = trained(name, steps)
    blind = trained(name, steps, learner={"kind": "kernel", "max_time_features": 0})
    assert same_state(agent.state_dict(), blind.state_dict()) and not agent.learner.needs_step


@pytest.mark.slow
def test_a_resumed_run_with_a_clock_equals_an_unbroken_one(tmp_path):
    whole, broken = (make_agent(tariff()) for _ in range(2))
    fit(whole, tariff(), 30)
    for episodes in (3, 17, 10):
        fit(broken, tariff(), episodes)
        broken.save(tmp_path / "agent.pt")
        broken = load(tmp_path / "agent.pt")
    assert whole.features.time_dependent and same_state(whole.state_dict(), broken.state_dict())


@pytest.mark.slow
@pytest.mark.parametrize(("distance", "horizon", "prize"), [(130, 200, 3.0), (180, 250, 1.5)])
def test_a_prize_beyond_the_usual_lookahead_is_preferred_to_a_small_one(distance, horizon, prize):
    class Wait(Scheduled):
        def step(self, action):
            self.x = self.x + 1
            won = bool(action == 1 and self.x[0] >= distance)
            return self.x, prize * won + (action == 0), won or action == 0, False, {}

    env, logs = Wait(horizon, None), []
    for seed in range(24):
        here, steps = env.reset(seed=seed)[0], []
        while not (steps and steps[-1][-1]):
            action = int(seed % 4 == 0 or len(steps) < 5 * seed)
            there, reward, ended, *_ = env.step(action)
            steps.append((here, action, reward, there, ended))
            here = there
        logs.append(steps)
    (agent := make_agent(env)).learn_from(logs)
    assert evaluate_policy(agent, env, 3).mean == prize


@pytest.mark.filterwarnings("ignore:.*knew nothing about")
@pytest.mark.parametrize("usual", [0.0, 0.1])
def test_an_entry_that_never_varied_is_unknown_at_another_value(usual):
    def with_setpoint(value):
        env = Scheduled(10, lambda x, a, t: -abs(x[0]), walk, actions=3)
        space = spaces.Box(-np.inf, np.inf, (2,), np.float64)
        return gym.wrappers.TransformObservation(env, lambda x: np.append(x, value), space)

    agent = trained(with_setpoint(usual), 100, horizon=10)
    assert evaluate_policy(agent, with_setpoint(usual), 5).unknown_share < 0.1
    assert evaluate_policy(agent, with_setpoint(usual + 0.01), 5).unknown_share == 1


@pytest.mark.slow
def test_a_huge_penalty_that_can_be_avoided_does_not_hide_the_other_rewards():
    def step(x, action):
        crashed = walk(x, action, 0) < -1.3
        return walk(x, action, 0), -1e6 if crashed else -abs(x - 0.5), crashed

    env = from_functions(lambda g: g.uniform(-1, 1), step, 3, horizon=8)
    # The best policy earns about -1.4 from these starts.
    assert evaluate_policy(trained(env, 400, seed=1), env, 10, seed=0).mean > -1.6


@pytest.mark.slow
@pytest.mark.parametrize(("penalty", "call", "seed"), [(1e3, 203, 1), (1e9, 400, 2)])
def test_one_stray_penalty_costs_no_return(penalty, call, seed):
    calls = itertools.count()

    def pay(x, action, step):
        return -abs(x[0] - 0.5)

    def faulty(x, action, step):
        return -penalty if next(calls) == call else pay(x, action, step)

    agent = trained(Scheduled(8, faulty, walk, actions=3), 500, seed=seed)
    assert agent.learner.replay.had_stray
    clean = trained(env := Scheduled(8, pay, walk, actions=3), 500, seed=seed)
    assert shortfall(agent, env) < shortfall(clean, env) + 0.02


def with_clock(shown, actions=2):
    """A tariff that changes at step 3, whose observation holds the numbers `shown` of the step."""
    env = Scheduled(8, lambda x, a, t: np.ravel(a)[0] * (1 if t >= 3 else -1))
    if actions != 2:
        env.action_space = actions
    space = spaces.Box(-np.inf, np.inf, (1 + len(shown(0)),), np.float32)
    seen = gym.wrappers.TransformObservation(
        env, lambda x: np.float32([*x, *shown(env.time)]), space
    )
    return gym.wrappers.TimeLimit(seen, 8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shown", "actions"),
    [
        (lambda t: [0.1 * t], 2),
        (lambda t: [t // 4 / 3, t % 4 / 3], spaces.Box(0, 1, (1,), np.float64)),
    ],
)
def test_an_observation_that_tells_the_step_spares_giving_it(shown, actions, tmp_path):
    agent = trained(env := with_clock(shown, actions), 320, learner="kernel")
    agent.export(tmp_path / "policy.pt2")
    exported = torch.export.load(tmp_path / "policy.pt2").module()
    observation, earned = env.reset(seed=1001)[0], 0.0
    for step in range(8):
        action = agent.act(observation)
        assert agent.act(observation, step) == pytest.approx(action)
        assert agent.predict(observation)[0] == pytest.approx(action)
        assert exported(torch.tensor(observation)[None])[0].numpy() == pytest.approx(action)
        observation, reward, *_ = env.step(action)
        earned += reward
    assert earned == pytest.approx(5, abs=0.1)


@pytest.mark.slow
def test_a_clock_that_repeats_within_an_episode_does_not_tell_the_step():
    agent = trained(env := with_clock(lambda t: [0.1 * (t % 2)]), 320)
    with pytest.raises(InputError, match="needs the step"):
        agent.act(env.reset(seed=0)[0])
