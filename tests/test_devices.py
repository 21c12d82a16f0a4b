"""A simulated accelerator: tensors marked as lying on it may not meet those that are not."""

import itertools

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import torchlbc
from experiments.list_tasks import Tour
from tests.neural.test_lists import OneTour
from tests.neural.test_neural_agent import TINY
from tests.support import Cart, Graph, Line, Listed, low_rank_graph
from torchlbc.envs import LQR
from torchlbc.features import Frozen, Product

REMOTE = torch.device("mps")


def remote(value):
    return isinstance(value, torch.Tensor) and getattr(value, "lies_remote", False)


class Accelerator(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        attribute = getattr(getattr(function, "__self__", None), "__name__", "")
        if (name, attribute) == ("__get__", "device") and remote(args[0]):
            return REMOTE
        if (name, attribute) == ("__set__", "data"):
            args[0].lies_remote = remote(args[1])
            return function(*args)
        if name in ("to", "cpu"):
            return self.moved(function, args, kwargs)
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        there = any(map(remote, tensors))
        assert not (there and name in ("numpy", "__array__")), "NumPy cannot read the device"
        if name in ("__getitem__", "__setitem__") and remote(args[0]):
            tensors = [each for each in args[2:] if isinstance(each, torch.Tensor)]
        # A deep copy is handed all that has been copied so far.
        if there and name not in ("copy_", "_has_compatible_shallow_copy_type", "__deepcopy__"):
            assert all(remote(each) or not each.ndim for each in tensors), f"{name} mixes devices"
        if kwargs.get("device") is not None:
            there, kwargs["device"] = torch.device(kwargs["device"]) == REMOTE, "cpu"
        result = function(*args, **kwargs)
        for each in result if isinstance(result, tuple | list) else [result]:
            if there and isinstance(each, torch.Tensor):
                each.lies_remote = True
        return result

    def moved(self, function, args, kwargs):
        tensor, *rest = args
        there, dtype = remote(tensor) and function.__name__ == "to", tensor.dtype
        for each in [*rest, *kwargs.values()]:
            if isinstance(each, torch.Tensor):
                there, dtype = remote(each), each.dtype
            elif isinstance(each, torch.device | str):
                there = torch.device(each) == REMOTE
            elif isinstance(each, torch.dtype):
                dtype = each
        result = tensor.to(dtype, copy=there != remote(tensor))
        result.lies_remote = there
        return result


def test_the_simulation_objects_to_mixing():
    with Accelerator(), pytest.raises(AssertionError, match="mixes devices"):
        torch.ones(2).to(REMOTE) + torch.ones(2)


def closure(table):
    table = torch.tensor(table).to(REMOTE)
    return lambda observations, actions: table[observations, actions]


def product(env, states=None, actions=None):
    return Product(env.observation_space, env.action_space, states, actions)


def embedding(count):
    return torch.nn.Embedding.from_pretrained(torch.eye(count, dtype=torch.float64)).to(REMOTE)


@pytest.mark.parametrize("options", [{}, {"memory": "replay"}])
@pytest.mark.parametrize(
    "features",
    [
        lambda env, table: Listed(table).to(REMOTE),
        lambda env, table: closure(table),
        lambda env, table: product(env, embedding(4), embedding(6)),
        lambda env, table: product(env, Frozen(embedding(4))),
        lambda env, table: product(env, actions=torch.eye(6).to(REMOTE)),
    ],
)
def test_features_that_are_already_on_the_device(features, options):
    env, table = low_rank_graph(0)
    with Accelerator():
        agent = torchlbc.make_agent(env, features(env, table), 3, device=REMOTE, **options)
        torchlbc.fit(agent, env, 4)
        assert remote(agent.weights())
        assert agent.act(0, 0, torch.eye(6)[4].to(REMOTE)) == 4
        assert (
            agent.act(torch.tensor(1).to(REMOTE), 0, candidates=torch.tensor([2]).to(REMOTE)) == 2
        )


@pytest.mark.parametrize("env", [LQR(2, 1, horizon=3), Graph([[0, 0]], [[0, 1]], masks=[[1, 1]])])
def test_our_own_features_give_the_same_episodes_there(env):
    with Accelerator():
        there = torchlbc.fit(torchlbc.make_agent(env, horizon=3, device=REMOTE), env, 4)
    here = torchlbc.fit(torchlbc.make_agent(env, horizon=3), env, 4)
    np.testing.assert_allclose(there.returns, here.returns)


@pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")
@pytest.mark.parametrize(
    ("make", "learner"),
    [
        *itertools.product([Line, Cart], ["kernel", TINY]),
        (lambda: Tour(5), {"list_round": 8}),
        (lambda: OneTour(5), {"first_draws": 2}),
    ],
)
@pytest.mark.slow
def test_learned_features_give_the_same_episodes_there(make, learner):
    with Accelerator():
        agent = torchlbc.make_agent(make(), learner=learner, device=REMOTE)
        there = torchlbc.fit(agent, make(), 6)
        assert remote(agent.weights())
        assert torchlbc.evaluate_policy(agent, make(), 1, baselines=True).baselines
    here = torchlbc.fit(torchlbc.make_agent(make(), learner=learner), make(), 6)
    np.testing.assert_allclose(there.returns, here.returns, rtol=1e-3)
