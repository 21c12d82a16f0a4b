"""Agents on a simulated GPU do what they do on the CPU."""

import copy

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import torchlbc
from tests.migration.test_stored import STORED
from tests.simulated_cuda import CUDA, SimulatedCuda, on_cuda
from tests.stored import agents, further_kinds, kinds
from tests.support import Listed, low_rank_graph, slow
from torchlbc.agents import exporting
from torchlbc.deploying.export import export
from torchlbc.envs import Catalog
from torchlbc.features import Frozen, Product
from torchlbc.features.pretrained.image_model import ImageModel
from torchlbc.features.pretrained.text import PassageEncoder, SentenceModel
from torchlbc.features.pretrained.vision import ImageEncoder

pytestmark = pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")


@pytest.mark.parametrize(
    "mix",
    [
        lambda there: there + torch.ones(2),
        lambda there: there[:1].numpy(),
        lambda there: nn.Parameter(there) @ torch.ones(2),
        lambda there: nn.Linear(2, 2).to(CUDA)(torch.ones(2)),
        lambda there: torch.ones(2)[there.long()],
        lambda there: there.normal_(generator=torch.Generator()),
    ],
)
def test_the_simulation_objects_to_mixing(mix):
    with SimulatedCuda():
        there = torch.ones(2).to(CUDA)
        assert on_cuda(there * torch.tensor(2.0)) and not on_cuda(there.cpu())
        with pytest.raises((RuntimeError, TypeError), match="device"):
            mix(there)


def closure(table):
    table = torch.tensor(table).to(CUDA)
    return lambda observations, actions: table[observations, actions]


def product(env, states=None, actions=None):
    return Product(env.observation_space, env.action_space, states, actions)


def embedding(count):
    return nn.Embedding.from_pretrained(torch.eye(count, dtype=torch.float64)).to(CUDA)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"memory": "replay"}])
@pytest.mark.parametrize(
    "features",
    [
        lambda env, table: Listed(table).to(CUDA),
        lambda env, table: closure(table),
        lambda env, table: product(env, embedding(4), embedding(6)),
        lambda env, table: product(env, Frozen(embedding(4))),
        lambda env, table: product(env, actions=torch.eye(6).to(CUDA)),
        lambda env, table: {"encoder": embedding(4), "action_encoder": embedding(6)},
    ],
)
def test_features_that_are_already_on_the_device(features, options, tmp_path):
    env, table = low_rank_graph(0)
    with SimulatedCuda():
        agent = torchlbc.make_agent(env, features(env, table), 3, device=CUDA, **options)
        torchlbc.fit(agent, env, 4)
        agent.save(tmp_path / "agent.pt")
        agent = torchlbc.load(tmp_path / "agent.pt", features(env, table), device=CUDA)
        assert on_cuda(agent.weights())
        assert agent.act(0, 0, torch.eye(6)[4].to(CUDA)) == 4
        assert agent.act(torch.tensor(1).to(CUDA), 0, candidates=torch.tensor([2]).to(CUDA)) == 2


#: The stored folder, the environment, the options and the user's parts of every kind of agent.
KINDS = {
    **{
        name: ("v3", make, options, {"features": features})
        for name, (make, options, features) in agents.AGENTS.items()
    },
    **{
        name: ("v3-kinds", make, options, code)
        for name, (make, _, options, code) in (kinds.KINDS | kinds.SINCE_3).items()
    },
    **{
        name: ("v3-further", kind.make, kind.options, kind.code)
        for name, kind in further_kinds.KINDS.items()
    },
    **{
        name: ("v4-further", kind.make, kind.options, kind.code)
        for name, kind in further_kinds.SINCE_4.items()
        if name.startswith(("es", "race"))
    },
}


def first_actions(agent, env):
    """What `act`, `predict` and the policy module choose at a start."""
    observation, info = env.reset(seed=0)
    mask, candidates = info.get("action_mask"), info.get("action_candidates")
    actions = [agent.act(observation, 0, mask, candidates=candidates, memory={})]
    actions.append(agent.predict(observation, action_masks=mask, candidates=candidates)[0])
    return repr(actions)


def life_on(device, name, folder):
    """A new agent's returns, and those of a stored one as it acts, exports and trains on."""
    stored, make, options, code = KINDS[name]
    code = copy.deepcopy(code)
    agent = torchlbc.make_agent(make(), **options, **code, device=device)
    returns = torchlbc.fit(agent, make(), 2).returns
    agent = torchlbc.load(STORED / stored / f"{name}.pt", **code, device=device)
    assert agent.features.device == torch.device(device)
    actions = first_actions(agent, make())
    try:
        policy = agent.policy()
    except torchlbc.InputError:  # Some policies have no module.
        pass
    else:
        assert all(each.device == agent.features.device for each in policy.buffers())
    returns += torchlbc.evaluate_policy(agent, make(), 1, baselines=True).returns
    returns += torchlbc.fit(agent, make(), 2).returns
    agent.save(folder / "agent.pt")
    agent = torchlbc.load(folder / "agent.pt", **code)
    return actions, returns + torchlbc.evaluate_policy(agent, make(), 1).returns


#: These cover each learner, kind of features, kind of action and oracle with tensors of its own.
SLOW_KINDS = (
    "replay catalog constrained random_walk gradient parabolas encoder net_guide hidden_state "
    "held_plan adaptive_finite kernel_logs stand_in neural neural_lists neural_choices "
    "neural_pictures neural_own_net bounded_lqr amounts dials slates plain_ordered_slates index "
    "es es_lists es_gains race"
)


@pytest.mark.parametrize("name", ["table", "anchors", "quadratic", *map(slow, SLOW_KINDS.split())])
def test_an_agent_does_there_what_it_does_on_the_cpu(name, tmp_path):
    with SimulatedCuda():
        there = life_on(CUDA, name, tmp_path)
    here = life_on("cpu", name, tmp_path)
    assert there[0] == here[0]
    np.testing.assert_allclose(there[1], here[1], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["table", "neural_pictures"])
def test_a_file_exported_from_there_runs_on_the_cpu(name, tmp_path, monkeypatch):
    """Tracing replaces tensors by fake ones, so it runs outside the simulation."""
    stored = KINDS[name][0]
    calls = []
    monkeypatch.setattr(exporting, "export", lambda *arguments: calls.append(arguments))
    with SimulatedCuda():
        agent = torchlbc.load(STORED / stored / f"{name}.pt", device=CUDA)
        agent.export(tmp_path / "policy.pt2")
        assert agent.features.device == CUDA
    policy = calls[0][0]
    assert not any(map(on_cuda, [*tensors_in(policy), *tree_leaves(calls[0][1:])]))
    export(*calls[0])
    assert (tmp_path / "policy.pt2").is_file()


def tensors_in(module):
    """Its parameters and buffers, and the tensors in its plain attributes."""
    return tree_leaves([dict(vars(each)) for each in module.modules()])


@pytest.mark.slow
@pytest.mark.usefixtures("empty_cache")
def test_a_folder_of_pictures_is_embedded_there(image_model, tmp_path, monkeypatch):
    (folder := tmp_path / "items").mkdir()
    for number in range(12):
        Image.new("RGB", (8, 8), (20 * number, 0, 0)).save(folder / f"{number}.png")
    outputs = outputs_of(ImageModel, monkeypatch)
    features = {"file": str(folder), "model": str(image_model)}
    with SimulatedCuda():
        torchlbc.make_agent(Catalog(items=12, dim=6), features, device=CUDA)
    assert on_cuda(outputs[-1])


@pytest.mark.slow
@pytest.mark.usefixtures("empty_cache")
def test_sentences_are_embedded_there(minilm, tmp_path, monkeypatch):
    (file := tmp_path / "items.txt").write_text("\n".join(f"item {x}" for x in range(12)))
    outputs = outputs_of(SentenceModel, monkeypatch)
    with SimulatedCuda():
        features = {"kind": "sentence", "file": str(file)}
        torchlbc.make_agent(Catalog(items=12, dim=6), features, device=CUDA)
        assert on_cuda(PassageEncoder(minilm, 8).to(CUDA)(["go north"]))
    assert list(map(on_cuda, outputs)) == [True, True]


def outputs_of(kind, monkeypatch):
    """A list that gets each output of the modules of this kind."""
    outputs, forward = [], kind.forward

    def noted(*arguments):
        outputs.append(forward(*arguments))
        return outputs[-1]

    monkeypatch.setattr(kind, "forward", noted)
    return outputs


class TensorFloat32(TorchFunctionMode):
    """Convolutions keep 10 bits of their inputs while cuDNN is allowed to."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.conv2d and torch.backends.cudnn.conv.fp32_precision == "tf32":
            args = (args[0].half().float(), args[1].half().float(), *args[2:])
        return function(*args, **(kwargs or {}))


def test_a_frozen_net_computes_without_tf32_and_leaves_the_setting_alone():
    net, pictures = nn.Conv2d(1, 2, 3), torch.arange(25.0).sin().view(1, 1, 5, 5)
    with TensorFloat32():
        frozen, rounded = Frozen(net)(pictures), net(pictures).flatten(1)
    assert torch.equal(frozen, net(pictures).flatten(1)) and not torch.equal(frozen, rounded)
    assert torch.backends.cudnn.allow_tf32


@pytest.mark.slow
def test_tf32_leaves_an_image_models_fingerprint_as_it_is(image_model):
    with TensorFloat32():
        there = ImageEncoder(image_model, 32).state_dict()
    torch.testing.assert_close(there, ImageEncoder(image_model, 32).state_dict(), atol=0, rtol=0)
