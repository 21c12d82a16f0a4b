"""`learner=neural`, as its user sees it."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from tests.learners.kernel.test_hard_inputs import CHOICES, Choice, logs_of, pushing
from tests.support import Cart, Line, filmed, same_state, seen_as, slow
from torchlbc import InputError, evaluate_policy, fit, load, make_agent
from torchlbc.experience.scales import symlog
from torchlbc.oracles.argmax.enumerate import Enumerate
from torchlbc.oracles.heads import LinearHead

pytestmark = pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")
SMALL = {"kind": "neural", "model_width": 32, "width": 32, "random_steps": 100}
TINY = SMALL | {
    "random_steps": 20,
    "min_round_steps": 20,
    "model_updates_per_step": 0.2,
    "policy_updates_per_step": 0.2,
}


def trained(env, steps=500, features=None, seed=0, **constants):
    fit(agent := make_agent(env, features, seed=seed, learner=SMALL | constants), env, steps=steps)
    return agent


def in_other_units():
    env = seen_as(Line(), Line.observation_space, lambda x: 1e-4 * x + 50)
    env = gym.wrappers.TransformAction(env, lambda u: (u - 700) / 300, spaces.Box(400, 1000, (1,)))
    return gym.wrappers.TransformReward(env, lambda reward: 1e5 * reward + 3e6)


def nested():
    parts = spaces.Dict(idle=spaces.Discrete(3), x=spaces.Tuple([Line.observation_space]))
    env = seen_as(Line(), parts, lambda x: {"idle": 1, "x": (x,)})
    return gym.wrappers.TransformAction(env, lambda u: u["u"], spaces.Dict(u=env.action_space))


def coded():
    return seen_as(Line(), Line.observation_space, lambda x: np.where(x < -1.7, -9999.0, x))


@pytest.mark.parametrize(
    ("make", "least"),
    [(Line, -1), slow(in_other_units, 3e7 - 1e5), slow(nested, -1), slow(coded, -1.5)],
)
def test_it_controls_a_system_however_that_is_written(make, least):
    assert evaluate_policy(trained(make()), make(), 40).mean > least


@pytest.mark.slow
def test_bounds_that_are_far_too_wide():
    # Without bounds the optimum is 0, and idling earns -13.
    assert evaluate_policy(trained(Line(1000.0), 2500), Line(1000.0), 40).mean > -1


class Masked(gym.Wrapper):
    """Pushing to the right is forbidden beyond 1."""

    def reset(self, **options):
        return self.masked(*super().reset(**options))

    def step(self, action):
        assert self.mask[action]
        return self.masked(*super().step(action))

    def masked(self, observation, *rest):
        self.mask = np.array([1, 1, observation[0] < 1])
        return observation, *rest[:-1], {"action_mask": self.mask}


@pytest.mark.parametrize("make", [Cart, lambda: Masked(Cart())], ids=["plain", "masked"])
@pytest.mark.slow
def test_finite_actions(make):
    agents = (trained(make(), 800, seed=seed) for seed in range(3))
    results = [evaluate_policy(each, make(), 30, baselines=True) for each in agents]
    assert np.median([each.mean for each in results]) > -12 > -40 > results[0].baselines["random"]


@pytest.mark.parametrize("name", CHOICES)
@pytest.mark.slow
def test_endings(name):
    env = Choice(*CHOICES[name])
    assert evaluate_policy(trained(env, 700), env, 100).mean > 0.9


@pytest.mark.parametrize(
    "policy", [pushing(1, 0), pushing(0.2, 0.5), pushing(0, 1)], ids=["good", "poor", "random"]
)
@pytest.mark.slow
def test_logs_give_a_policy_as_good_as_a_controllers_and_better_than_a_poor_ones(policy):
    agent = make_agent(Line(), learner=SMALL)
    agent.learn_from(logs_of(policy, Line(), 60))
    assert evaluate_policy(agent, Line(), 60).mean > -1.1


@pytest.mark.slow
def test_a_target_that_moves_at_a_fixed_step_makes_the_step_an_input():
    class Moving(Line):
        def reset(self, **options):
            self.at = 0
            return super().reset(**options)

        def step(self, action):
            observation, _, *rest = super().step(action)
            self.at += 1
            return observation, -((observation.item() - (self.at > 5) * 1.5) ** 2), *rest

    agent = trained(Moving(), 1500)
    assert agent.act(np.array([0.5]), 1) < -0.5 < 0.5 < agent.act(np.array([0.5]), 8)
    with pytest.raises(InputError, match="Pass step="):
        agent.act(np.array([0.5]))
    assert not trained(Line()).features.model.time_dependent


@pytest.mark.slow
@pytest.mark.parametrize("make", [Line, Cart, lambda: gym.make("CartPole-v1")])
def test_a_resumed_run_equals_an_unbroken_one_and_no_global_seed_is_touched(make, tmp_path):
    before = torch.get_rng_state()
    whole, broken = (make_agent(make(), learner=TINY | {"capacity": 70}) for _ in range(2))
    returns = fit(whole, make(), 14).returns
    fit(broken, make(), 7)
    broken.save(tmp_path / "agent.pt")
    broken = load(tmp_path / "agent.pt")
    with torch.no_grad():
        assert fit(broken, make(), 7).returns == returns[7:]
    assert same_state(whole.state_dict(), broken.state_dict())
    assert (whole.learner.replay.size, whole.learner.name) == (70, "neural")
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.slow
def test_asking_learns_what_fit_does_and_copies_train():
    class Seen(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            seeds.append(seed)
            return super().reset(seed=seed)

    seeds, env, (fitted, asked) = [], Line(), (make_agent(Line(), learner=TINY) for _ in range(2))
    fit(fitted, Seen(env), 6)
    for seed in seeds:
        seen, ended = env.reset(seed=seed)[0], False
        while not ended:
            seen, *rest = env.step(asked.ask(seen))
            ended = asked.tell(seen, *rest)
    assert same_state(fitted.state_dict(), asked.state_dict())
    copies = gym.vector.SyncVectorEnv([Line] * 3)
    assert evaluate_policy(trained(copies), Line(), 40).mean > -1


@pytest.mark.parametrize("make", [Line, lambda: gym.make("CartPole-v1")])
@pytest.mark.slow
def test_q_is_linear_in_the_features_and_is_the_reward_and_the_next_value(make):
    agent = trained(env := make(), 200)
    features, model = agent.features, agent.features.model
    codes = torch.stack([features.encode(env.reset(seed=seed)[0]) for seed in range(9)])
    actions, steps = features.sample_actions(9), torch.zeros(9, dtype=torch.long)
    states, normalised = model.scale(codes), features.normalised_actions(actions)
    prediction = model.step(states, symlog(states), normalised, steps)
    observed = symlog(prediction.states)
    rewards, continuation = model.outcome(model.transitions(prediction.inputs, observed, steps))
    inputs = features.clock.inputs(observed, steps + features.needs_step)
    spread, centre = model.reward_scale.spread, model.reward_scale.centre
    values = features.values(features.critic_inputs(inputs)) * spread
    if not model.terminates:
        values = values + (centre + model.median_reward * spread) * features.effective_horizon
    rewards = rewards + min(features.bonus_weight, 0) * model.uncertainty(prediction.hidden)
    expected = rewards * spread + centre + features.discount * continuation * values
    found = features.pair(codes, actions) @ agent.weights()[0]
    torch.testing.assert_close(found, expected.detach(), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_a_net_of_ones_own_is_trained_saved_and_needed_again(tmp_path):
    def net():
        return torch.nn.Sequential(torch.nn.Linear(2, 24), torch.nn.ReLU())

    torch.manual_seed(0)
    first = (own := net())[0].weight.clone()
    agent = trained(Cart(), 800, own)
    assert agent.features.dim == 24 + 5
    assert not torch.equal(own[0].weight, first)
    agent.save(path := tmp_path / "agent.pt")
    returns = evaluate_policy(agent, Cart()).returns
    assert evaluate_policy(load(path, net()), Cart()).returns == returns
    assert np.mean(returns) > -15
    with pytest.raises(InputError, match="features=module"):
        load(path)


@pytest.mark.slow
def test_a_net_of_ones_own_serves_continuous_actions_too():
    torch.manual_seed(0)
    net = torch.nn.Sequential(torch.nn.Linear(1, 16), torch.nn.Tanh())
    assert evaluate_policy(trained(Line(), features=net), Line(), 40).mean > -1


class Unstable(Line):
    """Beyond ±2.5 no input can bring it back, and a random episode ends near a million."""

    horizon = 60

    def reset(self, **options):
        self.x = super().reset(**options)[0] / 4
        return self.x, {}

    def step(self, action):
        self.x = 1.2 * self.x
        return super().step(action)


@pytest.mark.slow
def test_runaway_episodes_do_not_hide_the_setpoint():
    agent = make_agent(Unstable(), learner=SMALL)
    assert fit(agent, Unstable(), 20).returns[0] < -1e6
    assert evaluate_policy(agent, Unstable()).mean > -0.5


class Brink(Line):
    """Every step costs 1, so a policy would gladly end an episode if that seemed to be free."""

    horizon = 30

    def reset(self, **options):
        self.x = super().reset(**options)[0] / 4
        return self.x, {}

    def step(self, action):
        observation, *_ = super().step(action / 2)
        fallen = abs(observation.item()) > 1
        return observation, -60.0 if fallen else -1.0, fallen, False, {}


@pytest.mark.slow
def test_where_an_end_is_in_doubt_its_penalty_counts_by_its_chance():
    features = trained(Brink(), 400).features
    codes = torch.linspace(0.3, 1, 200, dtype=torch.float64)[:, None]
    found = features.pair(codes, torch.ones_like(codes))
    continuation, rewards = found[:, -3], found[:, -1]
    assert continuation[0] > 0.9 > 0.1 > continuation[-1]
    torch.testing.assert_close(rewards, -60 + 59 * continuation, atol=0.01, rtol=0)


@pytest.mark.slow
def test_it_does_not_end_an_episode_to_be_spared_its_costs():
    assert evaluate_policy(trained(Brink(), 1000), Brink(), 40).mean == -30


@pytest.mark.slow
def test_a_reward_that_follows_from_the_action_alone_is_maximised_in_the_end():
    env = Choice(spaces.Box(-1, 1, (1,)), 10, lambda x, at, a: (-((a[0] - 0.5) ** 2), False))
    assert evaluate_policy(trained(env, 1200), env).mean > -0.4  # Idling: -2.5.


@pytest.mark.slow
def test_it_finds_a_goal_that_costs_fuel_to_look_for():
    name = "MountainCarContinuous-v0"
    agent = make_agent(name, seed=100)
    assert fit(agent, name, steps=4000).returns[0] < 0
    assert evaluate_policy(agent, name).mean > 85


@pytest.mark.slow
def test_a_prize_that_was_met_once_by_chance_is_not_lost_to_idling():
    name = "MountainCarContinuous-v0"
    agent = make_agent(name, seed=5)
    assert fit(agent, name, steps=1500).returns[0] > 0
    assert evaluate_policy(agent, name).mean > 85


class OneStart(Line):
    def reset(self, **options):
        return super().reset(seed=0)


@pytest.mark.slow
def test_from_one_start_more_training_never_leaves_a_much_worse_policy():
    agent, returns = trained(OneStart(), 200), []
    for _ in range(10):
        returns.append(evaluate_policy(agent, OneStart(), 1).mean)
        fit(agent, OneStart(), steps=50)
    # Idling earns -3, and the optimum is just below 0.
    assert np.all(returns > np.maximum.accumulate(returns) - 0.1) and returns[-1] > -0.1


@pytest.mark.slow
def test_a_policy_that_has_done_badly_is_not_deployed():
    agent = trained(Line())
    good = evaluate_policy(agent, Line(), 40).mean
    with torch.no_grad():
        trainer = agent.learner.trainer
        for actor in (trainer.actor, trainer.features.actor, agent.learner.candidate.actor):
            actor.bias[0] = 1e3
    assert np.median(fit(agent, Line(), 20).returns) < -20
    assert evaluate_policy(agent, Line(), 40).mean == good


@pytest.mark.slow
def test_the_models_error_on_new_episodes_is_reported_and_falls():
    errors = []
    agent = make_agent("Pendulum-v1", horizon=50, learner=SMALL)
    fit(agent, "Pendulum-v1", 14, callback=lambda each: errors.append(each.diagnostics.model_error))
    assert errors[:2] == [None, None]
    assert np.mean(errors[-3:]) < np.mean(errors[2:5])


def test_an_episode_in_flight_follows_the_nets_when_another_ends_a_round():
    fit(agent := make_agent(env := Line(), learner=TINY), env, steps=40)
    early, twin = (agent.learner.explorer(0, agent.episodes) for _ in range(2))
    state = agent.features.perceive(*env.reset(seed=0))
    assert early.choose(state, 0).equal(twin.choose(state, 0))
    before = twin.choose(state, 1)
    fit(agent, env, steps=20)
    late = agent.learner.explorer(0, agent.episodes)
    late.choose(state, 0)
    after = early.choose(state, 1)
    assert after.equal(late.choose(state, 1)) and not after.equal(before)


@pytest.mark.parametrize("make", [Cart, slow(lambda: filmed(Cart(whole=False)))])
def test_an_argmax_oracle_of_ones_own_chooses_the_deployed_actions(make):
    class Worst(Enumerate):
        def forward(self, prepared, head):
            return super().forward(prepared, LinearHead(-head.weights))

    def actions(argmax):
        fit(agent := make_agent(env, learner=TINY, argmax=argmax), env, steps=20)
        memory = {}
        return [agent.act(each, memory=memory) for each in observations]

    env = make()
    observations = [env.reset(seed=0)[0], *(env.step(step // 4)[0] for step in range(8))]
    usual = actions("auto")
    assert actions(Enumerate()) == usual
    assert all(np.not_equal(actions(Worst()), usual))
