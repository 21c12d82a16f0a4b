"""A table's policy in states that it has never met."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from experiments.tasks.new_starts import Corner, Corridor
from tests.support import same_state
from torchlbc import AssumptionWarning, InputError, evaluate_policy, fit, load, make_agent
from torchlbc.experience.rollout import Rollout
from torchlbc.learners.search.fitted_q.features import (
    Vocabulary,
    binary_features,
    multi_hot,
    padded,
)
from torchlbc.learners.search.fitted_q.policy import NetworkActor

pytestmark = pytest.mark.filterwarnings("ignore:.*knew nothing about")
SMALL = {
    "kind": "search",
    "width": 32,
    "batch_size": 64,
    "updates_per_pair": 0.5,
    "learning_rate": 5e-3,
}


class Errand(gym.Env):
    """Go to the colour that is asked for, and then take it. The other words are noise."""

    horizon = 4
    observation_space = action_space = spaces.Text(80)
    colours = ("red", "green", "blue", "pink")

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.wanted, self.there = self.np_random.choice(self.colours), False
        self.noise = " ".join(f"w{each}" for each in self.np_random.integers(30, size=4))
        return self.view()

    def view(self):
        offer = ["take it", "leave it"] if self.there else [f"go {each}" for each in self.colours]
        text = f"{'found' if self.there else 'fetch'} {self.wanted} {self.noise}"
        return text, {"action_candidates": [*offer, f"look {self.noise[:3]}"]}

    def step(self, command):
        right = command in (f"go {self.wanted}", "take it")
        self.there |= right
        ended = command == "take it" or not (right or command.startswith("look"))
        text, info = self.view()
        return text, float(command == "take it"), ended, False, info


def trained(env, steps=1500, **constants):
    fit(agent := make_agent(env, learner=SMALL | constants), env, steps=steps)
    return agent


@pytest.fixture(scope="module")
def walker():
    return trained(Corridor())


def test_it_wins_from_starts_that_it_has_never_met_where_a_table_alone_does_not(walker):
    found = evaluate_policy(walker, Corridor(), 100)
    assert (found.mean, found.unknown_share, found.doubts) == (1, 0, ())
    with pytest.warns(AssumptionWarning, match="Starts do not recur"):
        table = trained(Corridor(), min_starts=0)
    assert evaluate_policy(table, Corridor(), 100).mean < 0.6


@pytest.mark.parametrize(
    ("env", "least"),
    [(Corridor(-1e3, -1e3), -2.3e3), (Corridor(masked=True), 0.99), (Errand(), 0.99)],
    ids=["costs", "masks", "text"],
)
@pytest.mark.slow
def test_it_takes_costs_masks_and_commands(env, least):
    # The corridor's goal is two steps away on average.
    assert evaluate_policy(trained(env), env, 100).mean > least


class Lever(gym.Env):
    """Each step flips the lever. Raising it pays 1, every time or only the first."""

    horizon, action_space = 8, spaces.Discrete(1)
    observation_space = spaces.MultiDiscrete([2, 1000])

    def __init__(self, once):
        self.once = once

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.flips, self.label = 0, self.np_random.integers(1000)
        return np.array([0, self.label]), {}

    def step(self, action):
        self.flips += 1
        raised = self.flips % 2
        pays = self.flips == 1 if self.once else raised
        return np.array([raised, self.label]), float(pays), False, False, {}


@pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")
@pytest.mark.parametrize(("once", "mean_reward"), [(True, 0.0), (False, 0.5)])
def test_a_reward_that_is_paid_once_does_not_make_a_loop_worth_repeating(once, mean_reward):
    assert trained(Lever(once), 80).learner.fitted_q.returns.best_loop == mean_reward


def test_a_feature_that_it_was_never_fitted_on_counts_as_unknown(walker):
    shift = np.array([0] * 9 + [7])
    odd = gym.wrappers.TransformObservation(Corridor(), lambda x: x + shift, None)
    found = evaluate_policy(walker, odd, 20)
    assert found.unknown_share == 1 and "knew nothing" in found.doubts[0]


def test_the_values_of_tried_pairs_satisfy_bellmans_equation(walker):
    fitted, graph = walker.learner.fitted_q, walker.learner.graph
    dataset, (lowest, highest) = fitted.features.dataset(), fitted.returns.bounds[0]
    assert list(fitted.features.states) == list(range(graph.states))
    exact = fitted.compute_targets(dataset)[0, 0]
    predicted = fitted.net(dataset, slice(None), fitted.contexts)[0].detach().sigmoid().numpy()
    values = lowest + (highest - lowest) * np.where(np.isfinite(exact), exact, predicted)
    for pair in np.flatnonzero(graph.visits):
        ahead = values[graph.successor[pair]].max() if graph.successor[pair] >= 0 else 0
        assert values.flat[pair] == pytest.approx(graph.reward[pair] + 0.9 * ahead, abs=1e-3)
    assert np.isfinite(exact).sum() == graph.tried


def test_act_and_predict_remember_as_an_evaluation_does(walker):
    stuck = np.array([0, 3] + [0] * 8)
    memory, state, by_act, by_predict = {}, None, [], []
    for step in range(12):
        by_act.append(walker.act(stuck, step, memory=memory))
        action, state = walker.predict(stuck, state, [step == 0])
        by_predict.append(int(action))
    rollout = Rollout(
        walker.features,
        walker.horizon,
        walker.deployed_policy.for_episode(walker.features.actions),
        stuck,
        {},
    )
    for _ in range(12):
        rollout.choose()
        rollout.take(stuck, 0.0, False, False, {})
    assert by_act == by_predict == rollout.episode.env_actions
    assert by_act[0] == 1 and len(set(by_act)) > 1 and state.tolist() == [12]
    assert (
        walker.act(stuck, 0, memory=memory) == 1
        and walker.act(stuck, 1, memory=memory) == by_act[1]
    )


def test_a_training_episode_without_noise_chooses_as_the_deployed_policy_does(walker):
    fitted, actions = walker.learner.fitted_q, walker.features.actions
    targets = fitted.compute_targets(fitted.features.dataset())
    known = [np.array(key) for key in walker.features.keys[:20]]
    for observation in [*known, *(Corridor().reset(seed=seed)[0] for seed in range(20))]:
        state = walker.features.perceive(observation, {})
        actor = NetworkActor(fitted, lambda: targets)
        deployed = walker.deployed_policy.for_episode(actions)
        for step in range(8):  # It stays in one state, so that repeats count.
            assert actor.choose(state, step) == deployed.choose(state, step)


def test_acting_without_the_memory_is_refused(walker):
    start = Corridor().reset(seed=0)[0]
    for call in (lambda: walker.act(start, 0), lambda: walker.predict(start, np.array([3]))):
        with pytest.raises(InputError, match="remembers its episode"):
            call()
    with pytest.raises(InputError, match="Pass a dict"):
        walker.act(start, memory=[])


@pytest.mark.parametrize("env", [Corridor(masked=True), Errand()], ids=["numbers", "text"])
@pytest.mark.slow
def test_a_resumed_run_equals_an_unbroken_one_and_no_global_seed_is_touched(env, tmp_path):
    whole, broken = (make_agent(env, learner=SMALL) for _ in range(2))
    before = torch.get_rng_state()
    fit(whole, env, 120)
    for episodes in (5, 70, 45):
        fit(broken, env, episodes)
        evaluate_policy(broken, env, 2)
        broken.save(tmp_path / "agent.pt")
        broken = load(tmp_path / "agent.pt")
    assert whole.learner.fitted_q.net is not None and torch.equal(before, torch.get_rng_state())
    assert same_state(whole.state_dict(), broken.state_dict())
    assert evaluate_policy(whole, env, 30).returns == evaluate_policy(broken, env, 30).returns


class FewStarts(Corridor):
    def __init__(self, starts):
        super().__init__()
        self.starts = starts

    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed % self.starts)

    def optimal_value(self, observation, horizon):
        return 1.0


def test_with_one_start_nothing_is_fitted_and_only_the_first_episode_is_kept():
    env = FewStarts(1)
    agent = make_agent(env, learner=SMALL | {"min_new_pairs": 1})
    steps = fit(agent, env, 50).steps
    assert agent.learner.fitted_q.net is None
    assert len(agent.learner.fitted_q.features.states) <= steps[0] + 1


def test_each_episode_still_tries_a_new_pair_or_has_no_regret():
    env = FewStarts(12)
    agent = make_agent(env, learner=SMALL | {"min_new_pairs": 8}, reward_noise=0)
    history = fit(agent, env, 250)
    assert agent.learner.fitted_q.net is not None and not any(history.out_of_span[-50:])
    assert all(
        new or not lost for new, lost in zip(history.out_of_span, history.regrets, strict=True)
    )
    assert agent.learner.graph.untried == 0 and evaluate_policy(agent, env, 40).mean == 1


def test_features_tell_places_values_and_words_apart_whatever_their_type():
    def features(observation):
        return set(binary_features(observation).tolist())

    grids = [{"a": np.array([x, y]), "b": z} for x in range(9) for y in range(9) for z in range(9)]
    assert len(set().union(*map(features, grids))) == 27
    assert (
        features(np.array([1, 0], np.uint8)) == features(np.array([1.0, -0.0])) == features([1, 0])
    )
    assert features(np.float32([0.1])) == features((0.1,))
    assert len(features("Red key.") & features("a red box")) == 1


def test_a_vocabulary_numbers_features_until_it_is_full():
    vocabulary = Vocabulary(3)
    for features in ([7, -2, 7], [5, 9, -2]):
        vocabulary.add(np.array(features))
    numbers = vocabulary.indices(np.array([9, 5, 7, -2, 6]))
    assert numbers.tolist() == [-1, 2, 1, 0, -1]
    assert multi_hot(padded([numbers[:3], numbers[3:4]]), 2).tolist() == [[0, 1], [1, 0]]


@pytest.mark.slow
def test_an_experts_logs_outweigh_predictions_that_no_play_has_tested():
    env = Corner()

    def played(choose, seed):
        (cell, _), steps = env.reset(seed=seed), []
        while len(steps) < env.horizon and not (steps and steps[-1][-1]):
            after, reward, won, *_ = env.step(action := choose(cell, len(steps)))
            steps.append((cell, action, reward, after, won))
            cell = after
        return steps

    agent, memory = make_agent(env), {}
    agent.learn_from([played(lambda cell, _: 2 + int(cell[0] >= cell[1]), s) for s in range(40)])
    for _ in range(2):
        assert agent.learner.fitted_q.net is not None
        ends = [played(lambda *x: agent.act(*x, memory=memory), seed)[-1] for seed in range(40)]
        assert all(won for *_, won in ends)
        fit(agent, env, 1)
