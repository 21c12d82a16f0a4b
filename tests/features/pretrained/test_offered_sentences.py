"""A sentence model for observations and commands that arrive during a run."""

import numpy as np
import pytest
import torch

from tests.offered_tasks import TEXT, VERBS, Commands, Items
from tests.support import same_state
from torchlbc import InputError, evaluate_policy, fit, load, make_agent
from torchlbc.features.pretrained.text import PassageEncoder

pytestmark = pytest.mark.usefixtures("empty_cache")


@pytest.mark.slow
@pytest.mark.parametrize("use", ["guide", "features"])
def test_each_text_is_embedded_once_and_a_loaded_agent_goes_on_exactly(use, embedded, tmp_path):
    whole, part = (make_agent(Commands(), **{use: "sentence"}) for _ in range(2))
    embedded.clear()
    fit(whole, Commands(), 30)
    assert len(embedded) == len(set(embedded))
    assert set(embedded) >= {"It is dark.", "You are in room 3.", VERBS[0]}
    fit(part, Commands(), 4)
    part.save(tmp_path / "agent.pt")
    part = load(tmp_path / "agent.pt", **{use: "sentence"})
    fit(part, Commands(), 26)
    assert same_state(whole.state_dict(), part.state_dict())


def test_a_guide_keeps_the_table_exact_and_is_not_needed_to_deploy(embedded, tmp_path):
    agent = make_agent(Commands(), guide="sentence", reward_noise=0)
    fit(agent, Commands(), 60)
    agent.save(tmp_path / "agent.pt")
    assert max(evaluate_policy(load(tmp_path / "agent.pt"), Commands(), 20).regrets) < 1e-9


def test_another_model_is_refused(embedded, tmp_path):
    make_agent(Commands(), "sentence").save(tmp_path / "agent.pt")
    with pytest.raises(InputError, match="sentence model"):
        load(tmp_path / "agent.pt", {"kind": "sentence", "model": "another/model"})


@pytest.mark.slow
def test_minilm_gives_the_same_numbers_in_any_batch(minilm):
    texts = ["look", "You are in a kitchen. " * 300 + "A key!", "", *VERBS]
    together = PassageEncoder(minilm, 128)(texts)
    alone = PassageEncoder(minilm, 128)
    assert torch.equal(together, torch.cat([alone([each]) for each in texts]))


@pytest.mark.parametrize("kind", ["auto", "sentence"])
def test_a_net_for_items_joins_the_model_for_observations(kind, embedded):
    env = Items()
    env.observation_space = TEXT
    features = make_agent(env, {"kind": kind, "action_encoder": torch.nn.Linear(7, 2)}).features
    assert features.dim == (12 + 1) * (2 + 1)


class Pantry(Commands):
    """Eat the food and not the tool, in a room that is new each time."""

    horizon = 1
    foods = ("apple", "bread", "cheese", "carrot", "soup", "rice", "cake", "sausage")
    tools = ("hammer", "wrench", "nail", "saw", "drill", "bolt", "shovel", "chisel")

    def reset(self, *, seed=None, options=None):
        rng = np.random.default_rng(seed)
        offer = [f"eat the {rng.choice(each)}" for each in (self.foods, self.tools)]
        return f"Room {rng.integers(10**6)}.", {
            "action_candidates": rng.permutation(offer).tolist()
        }

    def step(self, action):
        return "Done.", float(action.split()[-1] in self.foods), True, False, {}

    def optimal_value(self, observation, horizon):
        return 1.0


def share_of_new_foods_eaten(agent):
    foods, tools = ["pasta", "banana", "pizza", "potato"], ["screwdriver", "pliers", "axe", "screw"]
    pairs = [[f"eat the {tool}", f"eat the {food}"] for food in foods for tool in tools]
    return np.mean([agent.act("Room 1.", candidates=pair, memory={}) == pair[1] for pair in pairs])


@pytest.mark.slow
@pytest.mark.parametrize("use", ["features", "guide"])
def test_minilm_chooses_well_among_commands_never_seen(use, minilm):
    agent = make_agent(Pantry(), **{use: {"kind": "sentence", "model": minilm}})
    fit(agent, Pantry(), 300)
    assert share_of_new_foods_eaten(agent) >= 0.9


@pytest.mark.slow
def test_a_stand_in_that_was_fitted_with_a_guide_says_so_when_loaded_without(embedded, tmp_path):
    fit(agent := make_agent(Pantry(), guide="sentence"), Pantry(), 200)
    agent.save(tmp_path / "agent.pt")
    assert evaluate_policy(load(tmp_path / "agent.pt", guide="sentence"), Pantry(), 20).mean == 1
    with pytest.raises(InputError, match="guide='sentence'"):
        evaluate_policy(load(tmp_path / "agent.pt"), Pantry(), 20)
