import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

import torchlbc
from torchlbc import InputError, check_problem
from torchlbc.envs import LQR, Catalog, DeepSea, LatentStates, LinearSystem
from torchlbc.features import Lookup, Quadratic


class Sealed(gym.Env):
    """Shows nothing of an environment but its spaces, reset, step and masks."""

    def __init__(self, env):
        self.observation_space, self.action_space = env.observation_space, env.action_space

        def public(result):
            return *result[:-1], {k: v for k, v in result[-1].items() if k == "action_mask"}

        self.reset = lambda seed: public(env.reset(seed=seed))
        self.step = lambda action: public(env.step(action))


class Shaken(gym.Wrapper):
    """Adds noise from the environment's own generator to its state."""

    def __init__(self, env, attribute, size):
        super().__init__(env)
        self.attribute, self.size = attribute, size

    def step(self, action):
        state = np.array(getattr(self.unwrapped, self.attribute))
        noise = self.size * self.np_random.standard_normal(len(state))
        setattr(self.unwrapped, self.attribute, state + noise)
        return self.env.step(action)


class Ring(gym.Env):
    """Five states, whose move and reward are functions of (self, action)."""

    observation_space, action_space, horizon = spaces.Discrete(5), spaces.Discrete(3), 6

    def __init__(self, move=lambda env, a: a, reward=lambda env, a: 1.0, mask=lambda env: None):
        self.move, self.reward, self.mask = move, reward, mask

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.time = int(self.np_random.integers(5)), 0
        return self.state, {"action_mask": self.mask(self)}

    def step(self, action):
        assert self.allows(action)
        reward = self.reward(self, action)
        self.state, self.time = int(self.state + self.move(self, action)) % 5, self.time + 1
        return self.state, reward, False, False, {"action_mask": self.mask(self)}

    def allows(self, action):
        return self.mask(self) is None or self.mask(self)[action]


def test_taxi_passes_from_reset_and_step_alone():
    report = check_problem(Sealed(gym.make("Taxi-v4")), horizon=30)
    assert (report.verdict, report.overrides) == ("pass", ("agent.reward_noise=0",))
    assert report.deterministic and report.reward_noise == 0


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"system": "cart_pole"}, {"spectral_radius": 2.0}])
def test_lqr_passes(options):
    report = check_problem(Sealed(LQR(**options)), "quadratic", horizon=20, steps=1000)
    assert report.verdict == "pass"
    assert report.rank == report.dim and report.bellman_error < 1e-9


def test_lqr_needs_the_unbounded_backup(monkeypatch):
    from torchlbc.oracles.argmax.base import ArgmaxOracle
    from torchlbc.oracles.argmax.continuous import ClosedForm

    monkeypatch.setattr(ClosedForm, "backup", ArgmaxOracle.backup)
    env = LQR(action_bound=0.5)
    features = Quadratic(env.observation_space, env.action_space)
    assert check_problem(env, features, steps=500).verdict == "inexact"


@pytest.mark.parametrize("name", ["FrozenLake-v1", "Blackjack-v1"])
def test_stochastic_tables_are_shown_with_evidence(name):
    report = check_problem(gym.make(name), horizon=20, steps=1000)
    assert report.verdict == "stochastic" and report.deterministic is False
    assert "led to" in report.evidence and "and also to" in report.evidence
    assert report.rank <= report.dim


@pytest.mark.slow
def test_mountain_car_with_rbfs_is_deterministic_but_inexact():
    report = check_problem(gym.make("MountainCar-v0"), {"kind": "rbf", "centres": 6})
    assert report.verdict == "inexact" and report.deterministic
    assert "agent.memory=replay" in report.overrides
    assert 1e-3 < report.bellman_error < 0.5


@pytest.mark.parametrize("items", [1000, 50_000])
@pytest.mark.slow
def test_the_catalogue_passes_with_noisy_clicks(items):
    report = check_problem(Catalog(items, dim=12), steps=2000)
    assert report.verdict == "pass"
    assert 0.3 < report.reward_noise <= 0.52


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_the_linear_system_passes_and_its_reward_noise_is_measured(noise):
    report = check_problem(LinearSystem(state_dim=2, reward_noise=noise), steps=2000)
    assert report.verdict == "pass" and report.deterministic
    assert report.reward_noise == pytest.approx(noise, rel=0.15)


@pytest.mark.slow
def test_process_noise_is_found_though_no_state_repeats():
    report = check_problem(Shaken(LQR(2, 1, spectral_radius=0.9), "_state", 1e-3), steps=2000)
    assert report.verdict == "stochastic" and "scatters" in report.evidence
    car = Shaken(gym.make("MountainCar-v0"), "state", 1e-4)
    assert check_problem(car, "linear", steps=2000).verdict == "stochastic"


@pytest.mark.slow
def test_the_bellman_error_follows_the_environments_own():
    dial = [0.0, 0.001, 0.01, 0.03, 0.1, 0.3]
    reports = [check_problem(LatentStates(bellman_error=each), steps=1500) for each in dial]
    errors = [report.bellman_error for report in reports]
    assert [report.verdict for report in reports] == ["pass"] + ["inexact"] * 5
    assert errors == sorted(errors)
    ratios = [error / size for error, size in zip(errors[1:], dial[1:], strict=True)]
    assert 0.2 < min(ratios) <= max(ratios) < min(1, 1.5 * min(ratios))
    assert all(report.reward_error == 0 for report in reports)


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_rewards_that_are_not_linear_are_told_from_noise(noise):
    env = gym.wrappers.TransformReward(LatentStates(reward_noise=0), lambda r: np.sin(9 * r))
    generator = np.random.default_rng(0)
    env = gym.wrappers.TransformReward(env, lambda r: r + noise * generator.standard_normal())
    report = check_problem(env, steps=1500)
    assert report.verdict == "inexact"
    assert report.reward_error > 0.1 and report.bellman_error < 1e-9
    assert report.reward_noise == pytest.approx(noise, rel=0.15)


def test_a_fit_that_would_interpolate_is_not_trusted():
    env = LatentStates(bellman_error=0.3, dim=100)
    report = check_problem(env, steps=120)
    assert (report.verdict, report.overrides) == ("not enough data", ())
    assert report.bellman_error is None and "not enough data" in str(report)
    assert check_problem(env, steps=1000).verdict == "inexact"


@pytest.mark.parametrize("env", [gym.make("Taxi-v4"), LQR(), Catalog()], ids=str)
def test_one_step_says_nothing(env):
    assert check_problem(env, steps=1).verdict == "not enough data"


def test_one_hot_features_pass_though_they_interpolate():
    assert check_problem(DeepSea(12), "dense_one_hot", steps=500).verdict == "pass"


def test_termination_is_part_of_the_target():
    class Ending(gym.Wrapper):
        def step(self, action):
            state, reward, _, truncated, info = self.env.step(action)
            return state, reward, bool(state[0] > 0.5), truncated, info

    assert check_problem(Ending(LinearSystem()), steps=500).verdict == "inexact"


def test_masks_are_honoured_in_acting_and_in_backups():
    # Action 2 alone has a feature that depends on the state, and so alone makes V vary.
    table = torch.zeros(5, 3, 2, dtype=torch.float64)
    table[:, :, 0], table[:, 2, 1] = 1, torch.arange(5.0)
    features = Lookup(Ring.observation_space, Ring.action_space, table)
    masked = Ring(mask=lambda env: np.array([1, 1, 0]))
    assert check_problem(masked, features, steps=500).verdict == "pass"
    assert check_problem(Ring(), features, steps=500).verdict == "inexact"


@pytest.mark.parametrize(
    "rule", [{"move": lambda env, a: a + env.time}, {"reward": lambda env, a: env.time}]
)
def test_dependence_on_the_step_is_not_mistaken_for_noise(rule):
    report = check_problem(Ring(**rule), steps=1000)
    assert report.verdict == "pass" and report.reward_noise == 0
    assert report.depends_on_step
    assert ("agent.share_layers=false" in report.overrides) == ("move" in rule)


def test_rare_slips_are_not_mistaken_for_dependence_on_the_step():
    env = Ring(move=lambda env, a: a + (env.np_random.random() < 0.005))
    report = check_problem(env, steps=1000)
    assert report.verdict == "stochastic" and not report.depends_on_step


def test_rewards_that_were_always_zero_are_not_declared_exact():
    report = check_problem(Ring(reward=lambda env, a: 0.0), steps=200)
    assert report.overrides == ("agent.reward_noise=auto",)


def test_a_seed_decides_the_report_and_the_global_generator_is_left_alone():
    before = torch.get_rng_state()
    first, again, other = (check_problem(LatentStates(), seed=s, steps=300) for s in (1, 1, 2))
    assert first == again != other
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (gym.Env, {}, "expected a gymnasium.Env"),
        (gym.make("CliffWalking-v1"), {}, "give a horizon"),
        (Ring(), {"steps": 0}, "steps must be"),
        (Ring(), {"seed": -1}, "seed must be"),
        (Ring(reward=lambda env, a: np.nan), {}, "reward nan"),
    ],
)
def test_bad_input_is_named(env, options, message):
    with pytest.raises(InputError, match=message):
        torchlbc.check_problem(env, **options)
