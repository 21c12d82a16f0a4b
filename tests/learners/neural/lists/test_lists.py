"""`neural` on offered lists that are the work that is left."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch

from experiments.lists import earned
from experiments.tasks.lists import JobShop, Tardiness, Tour, random_shop
from tests.offered_tasks import Items
from tests.support import assert_resumes_exactly
from torchlbc import AssumptionWarning, InputError, evaluate_policy, fit, load, make_agent
from torchlbc.envs import Feed
from torchlbc.learners.neural.lists.features import Lists, ListScorer

QUICK = {"list_round_steps": 30, "list_width": 8}


class OneTour(Tour):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=7)


class Gusty(gym.RewardWrapper):
    def reward(self, reward):
        self.count = getattr(self, "count", 0) + 1
        return reward + np.sin(self.count)


class Unseeded(Tour):
    def reset(self, *, seed=None, options=None):
        self.count = getattr(self, "count", 0) + 1
        return super().reset(seed=self.count)


def chooser(agent):
    return lambda env, seen: agent.act(seen, candidates=env.rows)


@pytest.mark.parametrize(
    ("env", "learner"),
    [
        (Tour(6), "neural"),
        (Tardiness(6), "neural"),
        (JobShop([(3, 3)]), "neural"),
        (Feed(items=8, dim=6), "lsvi"),
        (Items(), "lsvi"),
        (Unseeded(6), "lsvi"),
    ],
)
def test_auto_takes_a_net_only_where_the_choices_decide_the_lists(env, learner):
    assert make_agent(env).learner.name == learner


def test_scores_depend_on_the_other_items_but_not_on_their_order_or_on_padding():
    generator = torch.Generator().manual_seed(0)
    net, items = ListScorer(2, 3, 8, generator), torch.randn(5, 3, generator=generator)
    net.gate.data.normal_(generator=generator)

    def scores(rows, real):
        offered = torch.arange(len(rows))[None] < real
        return net(Lists(torch.ones(1, 2), items[None, rows], offered))[0][0, :real]

    whole = scores([0, 1, 2, 3, 4], 5)
    torch.testing.assert_close(scores([4, 2, 0, 1, 3, 4, 4], 5), whole[[4, 2, 0, 1, 3]])
    assert (scores([0, 1, 2], 3).diff() - whole[:3].diff()).abs().min() > 1e-3


@pytest.mark.slow
def test_it_tours_new_cities_about_as_well_as_the_rule_and_at_any_length():
    agent = make_agent(Tour(8))
    fit(agent, Tour(8), steps=5000)
    for env in (Tour(8), Tour(30)):
        ours, rule = (
            sum(earned(env, choose, seed) for seed in range(20))
            for choose in (chooser(agent), lambda env, _: env.rule())
        )
        assert ours > 1.15 * rule


def test_with_one_start_it_deploys_its_best_episode_which_brute_force_cannot_beat():
    agent = make_agent(env := OneTour(6))
    history = fit(agent, env, 80)
    tours = (env.cities[[0, *order, 0]] for order in itertools.permutations(range(1, 6)))
    shortest = min(np.linalg.norm(np.diff(each, axis=0), axis=1).sum() for each in tours)
    assert earned(env, chooser(agent)) == pytest.approx(max(history.returns))
    assert agent.best_known_return == pytest.approx(-shortest)
    assert evaluate_policy(agent, env, 1).unknown_share == 0
    with pytest.warns(AssumptionWarning, match="knew nothing"):
        evaluate_policy(agent, Tour(6), 3)


def test_a_lucky_episode_is_not_kept_once_rewards_prove_noisy():
    agent = make_agent(env := Gusty(OneTour(6)), learner=QUICK)
    fit(agent, env, 40)
    assert agent.best_known_return is None and agent.learner.trainer.trained_steps


@pytest.mark.slow
@pytest.mark.parametrize("make", [lambda: Tour(6), lambda: OneTour(6)])
def test_a_resumed_run_equals_an_unbroken_one(make, tmp_path):
    assert_resumes_exactly(make, {"learner": QUICK}, 22, 18, tmp_path)


def logged(env, seed, choose, steps):
    observation, info = env.reset(seed=seed)
    log = {"observations": [observation], "infos": [info]}
    for _ in range(steps):
        step = (action := choose(), *env.step(action))
        names = ("actions", "observations", "rewards", "terminations", "truncations", "infos")
        for name, value in zip(names, step, strict=True):
            log.setdefault(name, []).append(value)
    return log


def test_it_learns_from_logs_of_a_rule():
    env = Tour(8)
    episodes = [logged(env, seed, env.rule, env.horizon) for seed in range(40)]
    (agent := make_agent(env)).learn_from(episodes)
    starts = ((env.reset(seed=seed)[0], env.rule(), env.rows) for seed in range(100, 150))
    assert sum((agent.act(seen, candidates=rows) == best).all() for seen, best, rows in starts) > 40


def test_copies_of_a_shop_train_together():
    shop = random_shop(3, 3, np.random.default_rng(0))
    envs = gym.vector.SyncVectorEnv([lambda: Unstacked(JobShop(shop))] * 2)
    agent = make_agent(envs)
    best = max(fit(agent, envs, 30).returns)
    assert earned(JobShop(shop), chooser(agent)) == pytest.approx(best)


class Unstacked(gym.Wrapper):
    """A vector environment cannot stack arrays of different lengths."""

    def reset(self, **options):
        observation, info = self.env.reset(**options)
        return observation, {"action_candidates": list(info["action_candidates"])}

    def step(self, action):
        *results, info = self.env.step(action)
        return *results, {"action_candidates": list(info["action_candidates"])}


def test_a_net_of_ones_own_is_refused_and_not_ignored():
    with pytest.raises(InputError, match="takes no net"):
        make_agent(Tour(4), torch.nn.Linear(2, 3), learner="neural")


def test_one_item_alone_has_no_features():
    with pytest.raises(InputError, match="whole list"):
        make_agent(Tour(4)).features(torch.zeros(1, 2), torch.zeros(1, 4))


def test_a_log_that_stops_early_is_not_taken_for_the_best_tour():
    fit(agent := make_agent(env := OneTour(6)), env, 10)
    best, (start, offered) = agent.best_known_return, env.reset()
    action = offered["action_candidates"][-1]
    after, reward, *_, info = env.step(action)
    log = {"observations": [start, after], "actions": [action], "rewards": [reward]}
    agent.learn_from([log | {"terminations": [False], "infos": [offered, info]}])
    assert reward > best == agent.best_known_return
    assert evaluate_policy(agent, env, 1).mean == pytest.approx(best)


class Overdue(Tardiness):
    """Every job takes as long and is due at once, so the heaviest should come first."""

    def draw(self):
        super().draw()
        self.jobs[:, :2] = (1.0, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("has_last_list", [True, False])
def test_logs_that_were_cut_off_do_not_make_their_choices_look_cheap(has_last_list):
    env = Overdue(6)

    def lightest():
        return env.rows[env.rows[:, 2].argmin()]

    whole = [logged(env, seed, env.rule, env.horizon) for seed in range(20)]
    whole += [logged(env, seed, lightest, env.horizon) for seed in range(20, 30)]
    aborted = [logged(env, seed, lightest, 3) for seed in range(30, 50)]
    if not has_last_list:
        for log in aborted:
            log["infos"][-1] = {}
    (agent := make_agent(env)).learn_from(whole + aborted)
    starts = ((env.reset(seed=seed)[0], env.rule(), env.rows) for seed in range(100, 150))
    assert sum((agent.act(seen, candidates=rows) == best).all() for seen, best, rows in starts) > 40


def test_a_late_second_start_loses_neither_the_best_episode_nor_the_scores(tmp_path):
    agent = make_agent(env := OneTour(12), learner={"list_round_steps": 100})
    searched = fit(agent, env, 40).returns
    fit(agent, Tour(12), 1)
    agent.save(tmp_path / "agent.pt")
    later = fit(agent := load(tmp_path / "agent.pt"), env, 20).returns
    assert agent.learner.trainer.trained_steps and agent.best_known_return is None
    assert earned(env, chooser(agent)) == pytest.approx(max(searched + later))
    generator = np.random.default_rng(0)
    by_chance = np.mean([earned(env, lambda env, _: generator.choice(env.rows)) for _ in range(20)])
    assert np.mean(later) > (by_chance + max(searched)) / 2


def test_an_early_second_start_keeps_nothing_of_the_first_few_draws():
    agent = make_agent(env := OneTour(12))
    best = max(fit(agent, env, 3).returns)
    fit(agent, Tour(12), 1)
    assert not agent.weights().any() and earned(env, chooser(agent)) != pytest.approx(best)
