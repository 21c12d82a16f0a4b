"""A user's controller as a baseline of `evaluate_policy`."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from tests.support import Cart, Line
from torchlbc import AssumptionWarning, InputError, evaluate_policy, make_agent
from torchlbc.experience.rollout import EVALUATION_STREAM, episode_seed

pytestmark = pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")
STARTS = 4


class Integral:
    """A PI controller, which is wrong unless it is reset."""

    total = 100.0

    def reset(self):
        self.total = 0.0

    def __call__(self, observation):
        self.total += observation[0]
        return -observation[0] - 0.3 * self.total


def by_hand(env, controller, clip=True):
    total = 0.0
    for start in range(STARTS):
        observation, _ = env.reset(seed=episode_seed(0, EVALUATION_STREAM, start))
        getattr(controller, "reset", lambda: None)()
        for _ in range(env.horizon):
            action = controller(observation)
            observation, reward, *_ = env.step(np.clip(action, -1, 1) if clip else action)
            total += reward
    return total / STARTS


def earned(env, controller, played=None):
    result = evaluate_policy(make_agent(env), played or env, STARTS, controller=controller)
    return result.baselines["controller"]


def gain(dtype):
    module = torch.nn.Linear(1, 1, bias=False, dtype=dtype)
    torch.nn.init.constant_(module.weight, -2.0)
    return module


def in_place(observation):
    observation *= -2
    return observation


@pytest.mark.parametrize(
    "controller",
    [lambda x: -2 * x[0], lambda x: [-2 * x[0]], in_place, gain(torch.float32), gain(torch.double)],
    ids=["number", "list", "in place", "float32 module", "float64 module"],
)
def test_a_controller_plays_the_same_starts_and_saturates(controller):
    expected = by_hand(Line(), lambda x: -2 * x)
    assert expected < by_hand(Line(), lambda x: -2 * x, clip=False)
    assert earned(Line(), controller) == pytest.approx(expected, rel=1e-5)


def test_a_controller_with_state_is_reset_for_each_episode_even_if_they_overlap():
    expected = pytest.approx(by_hand(Line(), Integral()), rel=1e-5)
    assert earned(Line(), Integral()) == expected
    assert earned(Line(), Integral(), gym.vector.SyncVectorEnv([Line] * 3)) == expected


def test_a_rule_for_finite_actions():
    def rule(observation):
        return 1 - int(np.sign(observation[0] + 3 * observation[1]))

    assert earned(Cart(whole=False), rule) == pytest.approx(by_hand(Cart(whole=False), rule, False))


def test_it_stands_beside_the_other_baselines_and_a_policy_behind_it_is_doubted():
    with pytest.warns(AssumptionWarning, match="not clearly better than the controller"):
        result = evaluate_policy(make_agent(Line()), Line(), baselines=True, controller=gain(None))
    assert list(result.baselines) == ["controller", "random", "zero"]


@pytest.mark.parametrize(
    ("make", "controller", "message"),
    [
        (Line, "pid", "expected a function or a torch module"),
        (Line, Integral, "Give an instance"),
        (Line, lambda x: None, "The controller gave None"),
        (Line, lambda x: [0.0, 1.0], r"gave \[0.0, 1.0\] .* expected one action of Box"),
        (Line, lambda x: np.nan, "The controller gave nan"),
        (Cart, lambda x: 3, r"gave 3 .* expected one action of Discrete\(3\)"),
        (Cart, lambda x: 0.5, "The controller gave 0.5"),
    ],
)
def test_a_bad_controller_is_named_and_never_scored(make, controller, message):
    with pytest.raises(InputError, match=message):
        earned(make(), controller)


def test_a_controller_must_keep_to_the_mask():
    agent = make_agent("Taxi-v4", horizon=5)
    with pytest.raises(InputError, match=r"chose 5 for the observation.*action mask"):
        evaluate_policy(agent, "Taxi-v4", 1, controller=lambda observation: 5)
