"""The table for text actions."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from tests.offered_tasks import TEXT, Commands, Vault, deployed
from tests.support import same_state
from torchlbc import AssumptionWarning, InputError, fit, load, make_agent
from torchlbc.learners.search.text.novelty import CommandCounts


@pytest.mark.slow
@pytest.mark.parametrize("starts", [None, [0]])
@pytest.mark.parametrize("seed", range(8))
def test_each_episode_tries_a_new_command_or_has_no_regret(seed, starts):
    env = Commands(seed, states=9, starts=starts)
    history = fit(make_agent(env, seed=seed, reward_noise=0), env, 60)
    idle = ~np.array(history.out_of_span) & (np.array(history.regrets) > 1e-9)
    # Every second episode may try a short cut instead.
    assert not idle[::2].any() and idle.sum() <= 1
    assert not any(history.out_of_span[-10:])


@pytest.mark.filterwarnings("ignore::torchlbc.errors.AssumptionWarning")
@pytest.mark.parametrize("seed", range(8))
def test_a_win_is_deployed_before_hidden_state_has_shown_itself(seed):
    class OneWay(Vault):
        """The cellar cannot be entered twice, so no command has two results before the win."""

        def seen(self):
            view, info = super().seen()
            closed = ["go down"] if self.pulled else ["open vault"]
            offer = [each for each in info["action_candidates"] if each not in closed]
            return view, {"action_candidates": offer}

    agent = make_agent(OneWay(), seed=seed)
    fit(agent, OneWay(), 50, callback=lambda outcome: not outcome.total_reward)
    assert deployed(agent, OneWay())[0] == 1


def test_a_win_loses_its_detours_while_exploring_goes_on():
    agent = make_agent(Gallery())
    assert fit(agent, Gallery(), 2).steps[0] > Gallery.rooms
    for clock in (True, False):
        assert deployed(agent, Gallery(), clock=clock)[1] == [f"enter {n + 1}" for n in range(20)]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_a_game_that_hides_state_deploys_its_shortest_real_win(seed, tmp_path):
    whole, part = make_agent(Vault(), seed=seed), make_agent(Vault(), seed=seed)
    with pytest.warns(AssumptionWarning, match="hides part of the state"):
        fit(whole, Vault(), 60)
        for episodes in (3, 8, 49):
            fit(part, Vault(), episodes)
            part.save(tmp_path / "agent.pt")
            part = load(tmp_path / "agent.pt")
    assert same_state(whole.state_dict(), part.state_dict())
    assert deployed(part, Vault()) == (1, ["go down", "pull lever", "go up", "open vault"])
    assert part.best_known_return == 1


class Gallery(gym.Env):
    """A row of rooms, each with many things to look at and a door of its own name."""

    observation_space = action_space = TEXT
    horizon, rooms = 400, 20

    def reset(self, *, seed=None, options=None):
        self.room = 0
        return self.seen()

    def step(self, action):
        self.room += action.startswith("enter")
        observation, info = self.seen()
        return observation, float(self.room == self.rooms), self.room == self.rooms, False, info

    def seen(self):
        offer = [f"admire picture {self.room} {each}" for each in range(15)]
        return f"room {self.room}", {"action_candidates": [*offer, f"enter {self.room + 1}"]}


def test_a_verb_that_never_does_anything_is_soon_left_for_last():
    history = fit(make_agent(Gallery()), Gallery(), 1)
    # Trying the commands in any order would take 8.5 steps a room.
    assert history.returns == [1] and history.steps[0] <= Gallery.rooms + 2


def test_a_command_that_is_new_everywhere_comes_before_a_stale_one():
    class Corridor(Gallery):
        def step(self, action):
            self.room += action.endswith(str(self.room + 1)) or -self.room
            observation, info = self.seen()
            return observation, 0.0, self.room == self.rooms, False, info

        def seen(self):
            offer = ["go home", "go back", "go away", f"go to {self.room + 1}"]
            return f"room {self.room}", {"action_candidates": offer}

    # In any order, each room would send it home 1.5 times, which comes to about 300 steps.
    assert fit(make_agent(Corridor()), Corridor(), 1).steps[0] < 100


def test_observations_need_not_be_text():
    class Numbered(Commands):
        observation_space = spaces.Dict({"at": spaces.Box(0, 9, (2,), np.int64), "sign": TEXT})

        def view(self, state):
            return {"at": np.array([state, 1]), "sign": "hello"}

        def optimal_value(self, observation, horizon):
            return self.graph.optimal_value(observation["at"][0], horizon)

    history = fit(make_agent(Numbered(), reward_noise=0), Numbered(), 50)
    assert max(history.regrets[-10:]) < 1e-9


def test_a_list_that_does_not_follow_from_the_observation_gets_a_warning():
    class Fickle(Commands):
        def listed(self, allowed):
            return super().listed(allowed)[:2]

    with pytest.warns(AssumptionWarning, match="offered other commands"):
        fit(make_agent(Fickle()), Fickle(), 40)


def test_shared_memory_is_refused_for_text():
    copies = gym.vector.AsyncVectorEnv([Vault])
    with pytest.raises(InputError, match="shared_memory=False"):
        fit(make_agent(Vault()), copies, 1)
    copies.close()


def test_a_table_is_not_chosen_for_continuous_observations():
    env = Commands()
    env.observation_space = spaces.Box(0, 1, (2,))
    with pytest.raises(InputError, match="never recur"):
        make_agent(env)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_rewards_that_depend_on_the_step_are_not_taken_for_hidden_state(seed):
    class Hurried(gym.Wrapper):
        def reset(self, **options):
            self.steps = 0
            return self.env.reset(**options)

        def step(self, action):
            observation, reward, *rest = self.env.step(action)
            self.steps += 1
            return observation, reward - 0.01 * self.steps, *rest

    graph = (env := Hurried(Commands(seed, starts=[0]))).unwrapped.graph
    agent, values = make_agent(env, seed=seed), np.zeros(len(graph.masks) + 1)
    fit(agent, env, 120)
    for step in range(agent.horizon, 0, -1):
        q = np.where(graph.masks, graph.rewards - 0.01 * step + values[graph.successors], -np.inf)
        values = np.append(q.max(axis=1), 0.0)
    assert deployed(agent, env)[0] == pytest.approx(values[0])


class Farm(gym.Env):
    observation_space = action_space = TEXT
    horizon = 10

    def reset(self, *, seed=None, options=None):
        self.harvests = 0
        return "a farm", {"action_candidates": ["farm", "sell"]}

    def step(self, action):
        self.harvests += action == "farm"
        reward = 2.0 if action == "sell" else self.harvest()
        return "a farm", reward, action == "sell", False, {"action_candidates": ["farm", "sell"]}

    def harvest(self):
        return 1.0


def test_a_loop_that_pays_is_left_in_time_and_so_needs_the_step():
    agent = make_agent(Farm())
    fit(agent, Farm(), 30)
    assert deployed(agent, Farm())[0] == 11
    with pytest.raises(InputError, match="needs the step"):
        deployed(agent, Farm(), clock=False)


@pytest.mark.filterwarnings("ignore::torchlbc.errors.AssumptionWarning")
def test_predict_counts_steps_from_the_start_of_an_episode():
    env, agent = Vault(), make_agent(Vault())
    fit(agent, env, 60)
    (observation, info), state = env.reset(), None
    for step in range(4):
        offer = info["action_candidates"]
        action, state = agent.predict(observation, state, [step == 0], candidates=offer)
        observation, reward, *_, info = env.step(action)
    assert reward == 1


@pytest.mark.filterwarnings("ignore::torchlbc.errors.AssumptionWarning")
def test_the_best_known_return_is_finite_while_no_episode_was_whole():
    class Short(Vault):
        def step(self, action):
            self.steps = getattr(self, "steps", 0) + 1
            observation, _, _, _, info = super().step(action)
            return observation, 0.0, False, self.steps % 12 == 0, info

    agent = make_agent(Short())
    fit(agent, Short(), 10)
    assert agent.contradictions.keys() >= {"hidden"} and np.isfinite(agent.best_known_return)


@pytest.mark.filterwarnings("ignore::torchlbc.errors.AssumptionWarning")
def test_a_verb_that_only_changes_the_list_is_not_taken_for_idle():
    class Locked(Gallery):
        unlocked = -1

        def step(self, action):
            self.unlocked = self.room if action.startswith("unlock") else self.unlocked
            return super().step(action)

        def seen(self):
            view, info = super().seen()
            if self.unlocked != self.room:
                info["action_candidates"][-1] = f"unlock {self.room}"
            return view, info

    assert fit(make_agent(Locked()), Locked(), 1).steps[0] <= 2 * Gallery.rooms + 2


def test_the_same_words_in_other_sentences_are_new():
    guide, seen = CommandCounts(), "A hall. You carry a key and a red box."
    guide.cached("counts", None, lambda: np.zeros(2**22, dtype=np.int32))

    def score_after_a_try(tried, text):
        guide.add_pending(guide.describe(tried, tried), command := f"use {text}")
        return guide.scores(guide.describe(text, tried), [command]).item()

    # A quarter for the command itself, and the mean of a quarter for old parts and 1 for new ones.
    assert score_after_a_try(seen, seen) == 1 / 4 + 1 / 4
    assert score_after_a_try(seen, "A hall. You carry a red key and a box.") == 1 / 4 + 5 / 8
    assert score_after_a_try("hall with key", "hall with box") == 1 / 4 + 1 / 2
