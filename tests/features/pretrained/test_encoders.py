import functools

import gymnasium as gym
import numpy as np
import pytest
import torch
from torch import nn

from torchlbc import InputError, fit, load, make_agent
from torchlbc.envs import Catalog, LinearSystem
from torchlbc.features.base import FLOAT32_EPS


def with_random_weights(net, seed=0):
    generator = torch.Generator().manual_seed(seed)
    for weight in net.parameters():
        weight.data = torch.randn(weight.shape, generator=generator) / weight[0].numel() ** 0.5
    return net


def linear(*shape, seed=0):
    return with_random_weights(nn.Linear(*shape), seed)


@pytest.mark.slow
def test_an_image_encoder_with_random_weights_solves_the_rendered_lake(monkeypatch, tmp_path):
    pytest.importorskip("pygame", reason="rendering needs the render extra")
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.setenv("SDL_AUDIODRIVER", "dummy")
    lake = gym.make("FrozenLake-v1", is_slippery=False, render_mode="rgb_array")
    # Rendering is slow, so each square is drawn once.
    frame = functools.cache(lambda square: lake.render()[::8, ::8])
    space = gym.spaces.Box(0, 255, (32, 32, 3), np.uint8)
    env = gym.wrappers.TransformObservation(lake, frame, space)

    def options(seed=0):
        net = with_random_weights(nn.Sequential(nn.Conv2d(3, 8, 4, 4), nn.ReLU()), seed)
        return {"encoder": net, "projection": 48}

    def agent():
        return make_agent(env, options(), 8, memory="exact", reward_noise=0)

    whole, half = agent(), agent()
    returns = fit(whole.train(), env, 80).returns
    assert returns[-5:] == [1] * 5
    assert whole.features.precision == FLOAT32_EPS

    fit(half, env, 10)
    half.save(tmp_path / "agent.pt")
    resumed = load(tmp_path / "agent.pt", options())
    assert fit(resumed, env, 70).returns == returns[10:]
    assert torch.equal(resumed.weights(), whole.weights())
    with pytest.raises(InputError, match="frozen net is not the one"):
        load(tmp_path / "agent.pt", options(seed=1))


@pytest.mark.slow
def test_an_action_encoder_reads_the_items_and_its_table_is_saved(tmp_path):
    env = Catalog(200, dim=8)
    agent = make_agent(env, {"action_encoder": linear(8, 64), "projection": 16})
    # Four content coordinates, three for the centred categories, and the constant.
    assert agent.features.dim == 4 * 8
    regrets = fit(agent, env, 150).regrets
    assert np.mean(regrets[-30:]) < np.mean(regrets[:30]) / 2
    agent.save(tmp_path / "agent.pt")
    assert torch.equal(load(tmp_path / "agent.pt").weights(), agent.weights())


def test_an_action_encoder_is_given_plain_actions_as_the_environment_numbers_them():
    env = gym.Wrapper(Catalog())
    env.unwrapped.item_embeddings, env.action_space = None, gym.spaces.Discrete(3, start=-1)
    features = make_agent(env, {"action_encoder": nn.Identity()}).features
    assert features.items.tolist() == [[-1, 1], [0, 1], [1, 1]]


def test_continuous_actions_are_chosen_through_their_encoder():
    env = LinearSystem(actions=None, horizon=2)
    agent = make_agent(env, {"encoder": linear(4, 5), "action_encoder": linear(2, 3)})
    regrets = fit(agent, env, 25).regrets
    assert np.mean(regrets[-5:]) < np.mean(regrets[:5]) / 10


def test_other_action_embeddings_are_noticed_at_load(tmp_path):
    env, file = LinearSystem(actions=20), tmp_path / "items.npy"
    options = {"encoder": linear(4, 5), "file": str(file)}
    np.save(file, env.item_embeddings)
    make_agent(env, options).save(tmp_path / "agent.pt")
    load(tmp_path / "agent.pt", options)
    np.save(file, env.item_embeddings[::-1])
    with pytest.raises(InputError, match=r"learned with another features\.items"):
        load(tmp_path / "agent.pt", options)
    np.save(file, env.item_embeddings[:7])
    with pytest.raises(InputError, match="has 7 items"):
        make_agent(env, options)


@pytest.mark.parametrize(("kind", "message"), [("encoder", "needs a net"), ("sentence", "no text")])
def test_a_kind_with_nothing_to_embed_is_refused(kind, message):
    with pytest.raises(InputError, match=message):
        make_agent(Catalog(), kind)
