"""Rewards that depend on the step are learned, and noise is not taken for them."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

import torchlbc
from experiments.tasks.step_rewards import RandomGraph
from tests.learners.lsvi.additive.test_large_actions import Bandit
from tests.support import Graph, greedy_return, one_hot, random_graph, same_state, slow
from torchlbc.envs import LQR, Catalog
from torchlbc.experience.step_rewards import StepRewards


class Timed(Graph):
    """A corridor with a way out at its second cell and at its end, each paying by the step."""

    def __init__(self, near, far):
        super().__init__([[0, 1, 0], [0, 2, -1], [1, 3, 2], [2, -1, 3]], np.zeros((4, 3)))
        self.pay = {(1, 2): near, (3, 1): far}

    def reset(self, **options):
        self.steps = 0
        return super().reset(**options)

    def step(self, action):
        reward = self.pay.get((self.state, action), lambda step: 0.0)(self.steps)
        self.steps += 1
        state, _, terminated, truncated, _ = super().step(action)
        return state, reward, terminated, truncated, {}

    def optimal_value(self, observation, horizon):
        near, far = self.pay.values()
        return max(0, *map(near, range(1, horizon)), *map(far, range(3, horizon)))


RULES = {
    "falling": (lambda h: 1 - h / 20, lambda h: 1 - h / 20),
    "farther_is_better": (lambda h: 0.5 - h / 40, lambda h: 1 - h / 20),
    "rising": (lambda h: h / 20, lambda h: 0.3),
    "halving": (lambda h: 0.5**h, lambda h: 10 * 0.5**h),
    "peak": (lambda h: 0.2, lambda h: 1 - abs(h - 6) / 5),
    "float32": (lambda h: np.float32(1 - h / 13), lambda h: 0.01),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, *({"noise": each, "reward_noise": 0} for each in ("tiered", "flat"))]
)
@pytest.mark.parametrize("rule", RULES)
def test_a_table_learns_them(rule, options):
    env = Timed(*RULES[rule])
    agent = torchlbc.make_agent(env, horizon=12, **options)
    history = torchlbc.fit(agent, env, 60)
    assert greedy_return(agent, env) == pytest.approx(env.optimal_value(0, 12))
    assert np.median(history.regrets[-10:]) < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_a_goal_that_was_reached_only_late_is_tried_again_early(seed):
    env = Timed(lambda h: 1 - h / 4, lambda h: 0.1)
    agent = torchlbc.make_agent(env, horizon=12, seed=seed)
    assert torchlbc.fit(agent, env, 40).returns[-1] == greedy_return(agent, env) == 0.75


@pytest.mark.parametrize("kind", ["guided", "tiered", slow("dense")])
def test_learning_them_survives_a_checkpoint(kind, tmp_path):
    env = Timed(*RULES["peak"])
    options = {"features": one_hot(env)} if kind == "dense" else {"reward_noise": 0, "noise": kind}
    whole, broken = (torchlbc.make_agent(env, horizon=12, **options) for _ in range(2))
    episodes = 60 if kind == "dense" else 30  # Dense features first have to rule out noise.
    for _ in range(episodes // 5):
        torchlbc.fit(broken, env, 5)
        broken.save(tmp_path / "agent.pt")
        broken = torchlbc.load(tmp_path / "agent.pt", features=options.get("features"))
    torchlbc.fit(whole, env, episodes)
    assert same_state(whole.state_dict(), broken.state_dict())
    assert broken.learner.rewards.by_step == (kind == "dense")


@pytest.mark.parametrize(
    "size, steps, episodes",
    [(5, 5, 40), (6, 7, 40), (8, 11, 40)],
)
@pytest.mark.slow
def test_minigrid_ends_on_its_shortest_route(size, steps, episodes):
    pytest.importorskip("minigrid")
    env = gym.make(f"MiniGrid-Empty-{size}x{size}-v0")
    agent = torchlbc.make_agent(env)
    assert torchlbc.fit(agent, env, episodes).steps[-1] == steps
    assert greedy_return(agent, env) == pytest.approx(1 - 0.9 * steps / (4 * size**2))


@pytest.mark.parametrize(
    ("rule", "seed", "options"),
    [
        ("farther_is_better", 0, {}),
        ("rising", 0, {}),
        # Here exploration reaches the goal only at two steps that pay the same.
        ("peak", 1, {}),
        ("halving", 0, {"reward_noise": 0}),
        ("peak", 0, {"memory": "replay"}),
        ("peak", 0, {"memory": "replay", "lookahead": 4}),
        ("peak", 0, {"kind": "rlsvi"}),
    ],
)
@pytest.mark.slow
def test_dense_features_learn_them(rule, seed, options):
    env = Timed(*RULES[rule])
    agent = torchlbc.make_agent(env, one_hot(env), 8, seed, **options)
    torchlbc.fit(agent, env, 100)
    assert greedy_return(agent, env) == pytest.approx(env.optimal_value(0, 8))


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.slow
def test_a_horizon_too_long_to_plan_in_full_gets_a_warning_for_them(noisy, recwarn):
    rng = np.random.default_rng(0)
    env = Timed(lambda h: 0.1, lambda h: float(rng.random() < 0.8) if noisy else 1 - h / 10)
    learner = {"kind": "lsvi", "smooth_lookahead": 6}
    agent = torchlbc.make_agent(env, one_hot(env), 8, memory="replay", lookahead=5, learner=learner)
    torchlbc.fit(agent, env, 90)
    assert agent.learner.rewards.noisy
    assert any("agent.lookahead" in str(each.message) for each in recwarn) != noisy
    assert not agent.learner.rewards.by_step


@pytest.mark.slow
def test_additive_features_learn_them():
    weights = np.random.default_rng(0).normal(size=(4, 16))
    env = Bandit(
        gym.spaces.MultiBinary(16), lambda action: weights[(len(env.sent) - 1) % 4] @ action
    )
    agent = torchlbc.make_agent(env, "additive")
    torchlbc.fit(agent, env, 60)
    assert [agent.act(0, step).tolist() for step in range(4)] == (weights > 0).tolist()


@pytest.mark.slow
def test_noise_that_shows_late_ends_the_data_by_step():
    rng, deviation = np.random.default_rng(0), 0.0
    env = Timed(lambda h: 0.1, lambda h: 1 - h / 20 + deviation * rng.normal())
    agent = torchlbc.make_agent(env, one_hot(env), 8)
    torchlbc.fit(agent, env, 60)
    assert agent.learner.rewards.by_step and not agent.learner.rewards.noisy
    deviation = 0.1
    torchlbc.fit(agent, env, 30)
    assert agent.learner.rewards.noisy and not agent.learner.rewards.by_step
    assert greedy_return(agent, env) > 0.3


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("draw", ["normal", "coin", "die"])
@pytest.mark.slow
def test_noise_is_not_taken_for_them(dense, draw, seed=0):
    rng = np.random.default_rng(seed)
    noise = {
        "normal": lambda h: 0.8 + 0.3 * rng.normal(),
        "coin": lambda h: float(rng.random() < 0.8),
        "die": lambda h: rng.integers(2, 7) / 5,
    }[draw]
    env = Timed(lambda h: 0.3, noise)
    agent = torchlbc.make_agent(env, one_hot(env) if dense else None, 12, seed)
    torchlbc.fit(agent, env, 80)
    assert agent.learner.rewards.noisy and not agent.contradictions
    assert not torchlbc.check_problem(env, horizon=12, seed=seed, steps=1000).depends_on_step


@pytest.mark.parametrize(
    ("task", "seeds", "options"),
    [
        ("catalog", 24, {}),
        ("coin", 8, {}),
        ("die", 4, {}),
        ("rare", 12, {}),
        ("rare", 4, {"memory": "replay"}),
    ],
)
@pytest.mark.slow
def test_plans_never_go_by_step_under_discrete_noise(task, seeds, options):
    def until_noise_is_proved(outcome):
        assert not outcome.agent.learner.rewards.by_step
        return not outcome.agent.learner.step_memories.record.noisy

    for seed in range(seeds):
        env = Catalog(items=200, dim=8) if task == "catalog" else RandomGraph(task, seed)
        features = None if task == "catalog" else "dense_one_hot"
        agent = torchlbc.make_agent(env, features, seed=seed, **options)
        torchlbc.fit(agent, env, 100, callback=until_noise_is_proved)
        assert agent.episodes < 100 and agent.learner.rewards.noisy


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "options"), [(0, {}), (8, {"dither": 0})])
def test_an_ill_conditioned_steps_data_does_not_vouch_for_noisy_costs(seed, options):
    # Near the optimal gains, each step's few features are almost collinear.
    env = LQR(cost_noise=0.1, instance=seed)
    agent = torchlbc.make_agent(env, "quadratic", seed=seed, **options)
    history = torchlbc.fit(agent, env, 40)
    assert max(history.regrets[10:]) < 0.1


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_a_step_that_pays_less_is_retested_and_then_avoided(seed):
    env = RandomGraph("too early", seed)
    torchlbc.fit(agent := torchlbc.make_agent(env, "dense_one_hot", seed=seed), env, 60)
    assert greedy_return(agent, env) == 1


def test_the_chance_of_repeats_is_the_share_of_orders_that_give_each_step_one_reward():
    steps, rewards = [0, 0, 1, 1, 2, 2], [1.0, 1.0, 0.0, 0.0, 1.0, 1.0]
    record = StepRewards()
    for step, reward in zip(steps, rewards, strict=True):
        record.add(0, step, reward)
    pure = [len(set(zip(steps, x, strict=True))) == 3 for x in itertools.permutations(rewards)]
    assert np.exp(-record.repeat_evidence(0)) == pytest.approx(np.mean(pure))


class Offers(gym.Env):
    """Each step offers fresh items, and has a taste of its own."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Box(-1, 1, (2,), float)
    horizon, tastes = 2, np.array([[1.0, 0.2], [-1.0, 0.5]])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return 0, self.offer()

    def step(self, action):
        reward, self.time = self.tastes[self.time] @ action, self.time + 1
        return 0, reward, False, False, self.offer()

    def offer(self):
        return {"action_candidates": self.np_random.uniform(-1, 1, (5, 2))}


@pytest.mark.slow
def test_offered_actions_learn_them():
    torchlbc.fit(agent := torchlbc.make_agent(env := Offers()), env, 60)
    items = np.array([[0.9, 0.0], [0.0, 0.9], [-0.9, 0.0]])
    assert [agent.act(0, step, candidates=items)[0] for step in range(2)] == [0.9, -0.9]


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.slow
def test_the_check_names_them(rule):
    env = Timed(*RULES[rule])
    report = torchlbc.check_problem(env, horizon=12, steps=1500)
    assert report.depends_on_step and report.reward_noise == 0
    assert "rewards depend on the step" in " ".join(str(report).split())
    assert report.overrides == ("agent.reward_noise=auto",)
    dense = torchlbc.check_problem(env, one_hot(env), horizon=12, steps=1500)
    assert "agent.share_layers=false" in dense.overrides


@pytest.mark.slow
@pytest.mark.parametrize("level", ["Empty-5x5", "Empty-8x8", "Empty-Random-6x6"])
def test_the_check_names_minigrids(level):
    pytest.importorskip("minigrid")
    assert torchlbc.check_problem(gym.make(f"MiniGrid-{level}-v0"), steps=3000).rewards_by_step


def test_the_check_names_them_where_no_state_repeats():
    class Impatient(gym.Wrapper):
        def reset(self, **options):
            self.weight = 1.0
            return self.env.reset(**options)

        def step(self, action):
            state, reward, *rest = self.env.step(action)
            self.weight *= 1.2
            return state, self.weight * reward, *rest

    report = torchlbc.check_problem(Impatient(LQR(2, 1, horizon=5)), steps=500)
    assert report.rewards_by_step and "agent.share_layers=false" in report.overrides
    assert not torchlbc.check_problem(random_graph(0), horizon=5, steps=500).depends_on_step
