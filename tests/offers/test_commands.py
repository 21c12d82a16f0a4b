"""The table for text actions."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from tests.offers.tasks import TEXT, Commands, Vault, deployed
from tests.support import same_state
from torchlbc import AssumptionWarning, fit, load, make_agent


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
