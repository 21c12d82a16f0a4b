"""Each way to write an action or its mask is deployed as `evaluate_policy` plays it."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch.utils._pytree import tree_leaves, tree_map

from tests.deploying.generated_tasks import MaskedFloats
from tests.deploying.test_needed_inputs import runner_of, trained
from tests.learners.neural.test_neural_agent import TINY
from tests.stored.further_kinds import OneState
from tests.support import Line
from torchlbc import InputError, Slate, evaluate_policy, make_agent
from torchlbc.spaces.elements import batched

pytestmark = pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")
FLAGS = spaces.MultiBinary
#: The actions, the space of their masks, and a mask that leaves (0, 1) as the best action.
MASKS = {
    "axes": (FLAGS(2), FLAGS([2, 2]), np.int8([[1, 1], [1, 0]])),
    "tuple": (
        spaces.MultiDiscrete([3, 2]),
        spaces.Tuple([FLAGS(3), FLAGS(2)]),
        (np.int8([1, 0, 0]), np.int8([1, 1])),
    ),
    "dict": (
        spaces.Dict([("b", spaces.Discrete(3)), ("a", spaces.Discrete(2))]),
        spaces.Dict([("a", FLAGS(2)), ("b", FLAGS(3))]),
        {"a": np.int8([1, 1]), "b": np.int8([1, 0, 0])},
    ),
}


def entries_of(action):
    return np.hstack([np.asarray(each).T for each in tree_leaves(action)]).ravel().tolist()


class Levers(gym.Env):
    """The second of two levers pays twice as much as the first."""

    horizon = 1

    def __init__(self, layout, observed):
        self.action_space, masks, mask = MASKS[layout]
        self.observation_space, self.shown = spaces.Discrete(1), (0, {"action_mask": mask})
        if observed:
            self.observation_space = spaces.Dict(state=spaces.Discrete(1), action_mask=masks)
            self.shown = {"state": 0, "action_mask": mask}, {}

    def reset(self, *, seed=None, options=None):
        return self.shown

    def step(self, action):
        first, second = (action["b"], action["a"]) if isinstance(action, dict) else action
        return self.shown[0], float(first + 2 * second), True, False, self.shown[1]


@pytest.mark.parametrize("layout", MASKS)
def test_predict_takes_the_masks_that_act_does(layout):
    agent, mask = trained(Levers(layout, observed=False), 10), MASKS[layout][2]
    assert entries_of(agent.predict(0, action_masks=mask)[0]) == [0, 1]
    actions = agent.predict(np.zeros(2, np.int64), action_masks=[mask, mask])[0]
    assert entries_of(tree_map(lambda each: each[1], actions)) == [0, 1]


@pytest.mark.parametrize("layout", MASKS)
def test_a_mask_in_the_observation_holds_for_a_batch_and_the_module(layout):
    agent = trained(env := Levers(layout, observed=True), 10)
    batch = batched(env.observation_space, [env.shown[0]] * 2)
    for actions in (agent.predict(batch)[0], agent.policy()(tree_map(torch.as_tensor, batch))):
        assert entries_of(tree_map(lambda each: each[1], actions)) == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "ending", "impossible"),
    [
        (spaces.MultiBinary(3), "pt2", -128),
        (spaces.MultiDiscrete([3, 4, 5]), "onnx", -(2**63)),
        (spaces.Box(0, 3, (3,), np.uint8), "pt2", 255),
        (Slate(6, 3), "pt2", -(2**63)),
    ],
)
def test_actions_of_several_entries_are_exported(space, ending, impossible, tmp_path):
    agent = trained(OneState(space, lambda action: action[0] - 0.5 * action[1]), 10)
    agent.export(path := tmp_path / f"policy.{ending}")
    (actions,) = runner_of(path)(np.array([0, 5]))
    assert actions.tolist() == [agent.act(0).tolist(), [impossible] * 3]


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
def test_the_module_and_its_trace_take_their_inputs_in_the_order_of_their_names():
    policy = trained(MaskedFloats(0), 3, horizon=1).policy()
    assert policy.input_names == ("observations", "mask")
    observations, masks = torch.zeros(3, 2), torch.eye(3).bool()
    for module in (policy, torch.jit.trace(policy, (observations, masks))):
        assert module(observations, masks.flip(0)).tolist() == [2, 1, 0]
    assert policy(observations, None, masks).tolist() == [0, 1, 2]


def test_the_module_refuses_a_mask_that_holds_nan():
    policy = trained(MaskedFloats(0), 3).policy(step=True)
    masks = torch.tensor([[1, 1, 0], [1, 1, torch.nan]])
    with pytest.raises(InputError, match=r"Observation 1 .* mask that holds NaN"):
        policy(torch.zeros(2, 2), torch.zeros(2), masks)


def test_the_module_refuses_a_step_or_a_mask_of_the_wrong_shape():
    policy = trained(MaskedFloats(0), 3).policy(step=True)
    observations, steps, masks = torch.zeros(2, 2), torch.zeros(2), torch.ones(2, 3)
    for wrong in (masks[:, :1], masks[0], torch.ones(2, 4)):
        with pytest.raises(InputError, match=r"mask has shape .* expected \(2, 3\)"):
            policy(observations, steps, wrong)
    with pytest.raises(InputError, match=r"step has shape \(2, 1\), expected \(2,\)"):
        policy(observations, steps[:, None], masks)
    with pytest.raises(InputError, match="takes tensors"):
        policy(observations, 0, masks)


@pytest.mark.parametrize("table", [False, True])
def test_masks_that_only_an_evaluation_met_are_needed(table):
    env = MaskedFloats(0)
    agent, observations = make_agent(env, "tabular" if table else None), np.eye(2)
    log = {"observations": observations, "actions": [2], "rewards": [2.0], "terminations": [False]}
    agent.env_has_masks = False  # As if its first reset had shown none.
    agent.learn_from([log])
    assert "mask" not in agent.policy().input_names
    evaluate_policy(agent, env, 3)
    assert "mask" in agent.policy().input_names
    with pytest.raises(InputError, match="needs the mask"):
        agent.act(observations[1], 0, memory={})


def test_a_task_of_one_step_never_needs_the_step():
    agent = trained(Line(), 30, horizon=1, learner=TINY, share_layers=False)
    assert agent.policy().input_names == ("observations",)
