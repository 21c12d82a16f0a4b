"""Each kind of policy as a module and as a file, against the agent's own episodes."""

import functools
import itertools
import os
import pickle
import subprocess
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from torch.utils._pytree import tree_leaves, tree_map

import torchlbc
from experiments.tasks.lists import Tour
from experiments.tasks.staged import Assignment
from tests.learners.lsvi.additive.test_large_actions import Thrusters
from tests.learners.neural.lists.test_lists import OneTour
from tests.learners.neural.test_neural_agent import TINY
from tests.learners.search.test_new_starts import SMALL, Corridor
from tests.offered_tasks import Commands, Items, masked_graph
from tests.processes import run_python
from tests.stored.kinds import Hurry, Ledge, net
from tests.support import Cart, Graph, Line, filmed, seen_as
from torchlbc import InputError, evaluate_policy, fit, make_agent
from torchlbc.envs import LQR, Catalog, DeepSea, LinearSystem
from torchlbc.experience.rollout import EVALUATION_STREAM, episode_seed
from torchlbc.policies import table as tables
from torchlbc.spaces.elements import batched, unbatched

pytestmark = pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")


def board():
    """Its observations are too long for a table's key to hold their numbers."""
    space = spaces.Dict(z=spaces.Box(0, 1, (5, 5), np.float32), a=spaces.Discrete(2))
    space = spaces.Dict(list(space.items())[::-1])
    cells = np.eye(25, dtype=np.float32).reshape(-1, 5, 5)
    lake = gym.make("FrozenLake-v1", is_slippery=False, max_episode_steps=12)
    return seen_as(lake, space, lambda at: {"z": cells[at] / 3, "a": int(at % 2)})


def pendulum():
    return gym.make("Pendulum-v1", max_episode_steps=15)


def pushed(observations, actions):
    return torch.cat([observations, observations * (actions[:, None] - 1)], dim=1)


#: The environment, the episodes, the agent's options, and the policy's further inputs.
KINDS = {
    "table": (lambda: gym.make("CliffWalking-v1"), 30, {"horizon": 20}, "step"),
    "masked table": (lambda: masked_graph(0), 9, {"horizon": 4}, "step mask"),
    "paper's table": (lambda: masked_graph(1), 9, {"horizon": 4, "noise": "tiered"}, "step mask"),
    "table by step": (Hurry, 15, {"share_layers": False}, "step"),
    "board": (board, 40, {"features": "tabular"}, "step"),
    "stand-in": (Corridor, 80, {"learner": SMALL}, "step memory"),
    "lqr": (lambda: LQR(3, 2, horizon=8, action_bound=0.3), 8, {}, "step"),
    "catalogue": (lambda: Catalog(50, 6, horizon=4), 30, {}, "step"),
    "masked catalogue": (lambda: Catalog(50, 6, horizon=4), 4, {}, "step mask"),
    "linear system": (lambda: LinearSystem(actions=30, horizon=4), 5, {}, "step"),
    "assignment": (lambda: Assignment(3), 10, {}, "step"),
    "offers": (Items, 10, {}, "step"),
    "module": (lambda: Cart(whole=False), 4, {"features": pushed}, "step"),
    "grid": (pendulum, 4, {"features": "rbf"}, "step"),
    "kernel": (Ledge, 60, {}, "step"),
    "kernel with a box": (pendulum, 10, {"learner": "kernel"}, "step"),
    "neural": (pendulum, 4, {"learner": TINY}, ""),
    "neural with a clock": (Line, 5, {"learner": TINY, "share_layers": False}, "step"),
    "neural, finite": (Ledge, 15, {"learner": TINY}, ""),
    "neural, mixed": (Thrusters, 6, {"learner": TINY}, "mask"),
    "pictures": (lambda: filmed(Line()), 5, {"learner": TINY}, "memory"),
    "lists": (lambda: Tour(6), 20, {"learner": {"list_round_steps": 30}}, "mask"),
    "one list": (lambda: OneTour(6), 8, {}, ""),
}


@functools.cache
def trained(kind):
    make, episodes, options, inputs = KINDS[kind]
    fit(agent := make_agent(make(), **options), make(), episodes)
    return agent, dict.fromkeys(inputs.split(), True)


def play(kind, policy, episodes=3):
    """The returns, and each call's inputs and outputs."""
    (agent, asked), env, returns, calls = trained(kind), KINDS[kind][0](), [], []
    for number in range(episodes):
        seen, info = env.reset(seed=episode_seed(0, EVALUATION_STREAM, number))
        memory, total = torch.zeros(1, policy.memory_size, dtype=torch.float64), 0.0
        for step in range(agent.horizon):
            offer = info.get("action_candidates")
            size = agent.features.actions.mask_size if offer is None else len(offer)
            given = {"step": [step], "mask": [np.bool_(info.get("action_mask", np.ones(size)))]}
            given = {name: np.array(each) for name, each in given.items() if name in asked}
            given = {"observations": batched(env.observation_space, [seen]), **given}
            given |= {} if offer is None else {"candidates": np.array([offer])}
            given = tree_map(
                torch.as_tensor, given | ({"memory": memory} if "memory" in asked else {})
            )
            calls.append((given, outputs := policy(**given)))
            actions, memory = outputs if "memory" in asked else (outputs, memory)
            (action,) = unbatched(env.action_space, tree_map(torch.Tensor.numpy, actions))
            seen, reward, *ends, info = env.step(action.item() if np.isscalar(action) else action)
            total += reward
            if any(ends):
                break
        returns.append(total)
    return returns, calls


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_module_earns_the_agents_own_returns(kind):
    agent, asked = trained(kind)
    expected = evaluate_policy(agent, KINDS[kind][0](), 3).returns
    assert play(kind, agent.policy(**asked))[0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "kind", [each for each in KINDS if each not in ("offers", "lists", "one list")]
)
def test_with_the_default_inputs_a_batch_is_what_act_and_predict_give(kind):
    agent, space = trained(kind)[0], trained(kind)[0].features.observation_space
    seen = agent.samples.observations()
    if isinstance(space, spaces.Discrete):
        seen = list(range(space.n))  # Some of these were never met.
    policy, count = agent.policy(), len(seen)
    mask = np.ones(agent.features.actions.mask_size) if "mask" in policy.input_names else None
    masks = None if mask is None else np.tile(mask, (count, 1))
    acted = [agent.act(each, 0 if agent.needs.step else None, mask, memory={}) for each in seen]
    expected, batch = batched(agent.features.actions.space, acted), batched(space, seen)
    given = {"observations": batch, "step": np.zeros(count, int), "mask": masks}
    given["memory"] = np.zeros((count, policy.memory_size))
    found = policy(**{name: tree_map(torch.as_tensor, given[name]) for name in policy.input_names})
    found = found[0] if "memory" in policy.input_names else found
    for each in (tree_map(torch.Tensor.numpy, found), agent.predict(batch, action_masks=masks)[0]):
        torch.testing.assert_close(each, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("kind", ["masked table", "paper's table", "masked catalogue", "stand-in"])
def test_any_mask_at_any_step_gives_acts_action(kind):
    agent, rng = trained(kind)[0], np.random.default_rng(0)
    seen, count = agent.samples.observations() * 4, agent.features.actions.count
    masks = (rng.random((len(seen), count)) < 0.4) | np.eye(count, dtype=bool)[
        rng.integers(count, size=len(seen))
    ]
    steps = rng.integers(agent.horizon, size=len(seen))
    given = tree_map(
        torch.as_tensor, (batched(agent.features.observation_space, seen), steps, masks)
    )
    policy = agent.policy(step=True, mask=True)
    if "memory" in policy.input_names:
        found = policy(*given, memory=torch.zeros(len(seen), policy.memory_size).double())[0]
    else:
        found = policy(*given)
    acted = [agent.act(*each, memory={}) for each in zip(seen, steps, masks, strict=True)]
    assert found.tolist() == acted


@pytest.mark.parametrize(
    "kind",
    ["table", "masked table", "board", "stand-in", "pictures", "offers", "lists", "one list"],
)
def test_predict_plays_several_episodes_in_one_pass_for_each_step(kind, monkeypatch):
    agent, envs = trained(kind)[0], [KINDS[kind][0]() for _ in range(3)]
    expected = evaluate_policy(agent, envs[0], 3).returns
    monkeypatch.setattr(agent, "act", None)
    now = [env.reset(seed=episode_seed(0, EVALUATION_STREAM, at)) for at, env in enumerate(envs)]
    state, returns, going = None, np.zeros(3), np.ones(3, dtype=bool)
    for step in range(agent.horizon):
        seen, infos = zip(*now, strict=True)
        keys = {"action_masks": "action_mask", "candidates": "action_candidates"}
        given = {name: [x[key] for x in infos] for name, key in keys.items() if key in infos[0]}
        batch = batched(envs[0].observation_space, seen)
        actions, state = agent.predict(batch, state, [step == 0] * 3, **given)
        for at in np.flatnonzero(going):
            seen, reward, *ends, info = envs[at].step(actions[at])
            returns[at], going[at] = returns[at] + reward, not any(ends)
            now[at] = (seen, info) if going[at] else now[at]
    assert returns == pytest.approx(expected, rel=1e-5)


#: For each ending, a program that repeats the calls with that library alone.
_ALONE = {
    "onnx": """
import pickle, sys
sys.modules.update(torchlbc=None, gymnasium=None, torch=None)
import numpy, onnxruntime
session = onnxruntime.InferenceSession("policy.onnx")
for given, expected in pickle.load(open("calls", "rb")):
    found = session.run(None, dict(zip([x.name for x in session.get_inputs()], given, strict=True)))
    for ours, own in zip(found, expected, strict=True):
        numpy.testing.assert_allclose(ours, own, rtol=1e-3, atol=1e-4, strict=True)
""",
    "pt2": """
import sys
sys.modules.update(torchlbc=None, gymnasium=None)
import torch
module = torch.export.load("policy.pt2").module()
for given, expected in torch.load("calls"):
    torch.testing.assert_close(module(*given), expected, rtol=1e-3, atol=1e-4)
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["pt2", "onnx"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_file_repeats_those_episodes_without_torchlbc(kind, ending, tmp_path):
    """PYTHON_FOR_ONNX and PYTHON_FOR_PT2 may name interpreters that have nothing else installed."""
    agent, asked = trained(kind)
    agent.export(path := tmp_path / f"policy.{ending}", **asked)
    calls = [([*given.values()], out) for given, out in play(kind, agent.policy(**asked), 2)[1]]
    if ending == "pt2":
        torch.save(calls, tmp_path / "calls")
    else:
        arrays = [[[x.numpy() for x in tree_leaves(each)] for each in call] for call in calls]
        (tmp_path / "calls").write_bytes(pickle.dumps(arrays))
    if python := os.environ.get(f"PYTHON_FOR_{ending.upper()}"):
        subprocess.run([python, "-I", "-c", _ALONE[ending]], check=True, cwd=tmp_path)
    else:
        run_python("-c", _ALONE[ending], cwd=tmp_path)
    assert b"torchlbc/deploying" not in path.read_bytes()


@pytest.mark.slow
def test_a_policy_is_small_and_later_training_leaves_it_alone():
    fit(agent := make_agent(Line(), learner=TINY), Line(), 4)
    policy, seen = agent.policy(), torch.linspace(-2, 2, 9)[:, None]
    before, size = policy(seen), sum(map(torch.numel, policy.state_dict().values()))
    fit(agent, Line(), 12)
    assert policy(seen).equal(before) and not agent.policy()(seen).equal(before)
    assert size < 1300 and before.dtype == torch.float32


@pytest.mark.parametrize("kind", ["table", "lqr", "neural", "kernel with a box"])
def test_a_trace_follows_its_inputs(kind):
    agent = trained(kind)[0]
    seen = torch.as_tensor(np.array(agent.samples.observations()))
    policy, steps = agent.policy(step=True), torch.arange(len(seen)) % agent.horizon
    with warnings.catch_warnings(action="ignore"):
        traced = torch.jit.trace(policy, (seen[:2] * 0, steps[:2] * 0))
    torch.testing.assert_close(traced(seen, steps), policy(seen, steps))


def test_a_file_that_disagrees_is_not_written(monkeypatch, tmp_path):
    (path := tmp_path / "policy.pt2").write_text("earlier")
    monkeypatch.setattr(tables.LookupPolicy, "encode", lambda self, observations: 0 * observations)
    with pytest.raises(InputError, match="acted unlike the agent"):
        trained("table")[0].export(path)
    assert path.read_text() == "earlier"


@pytest.mark.parametrize(
    ("env", "options", "asked", "message"),
    [
        (Commands(), {}, {}, "with text.*torchlbc.load"),
        (Cart(whole=False), {"features": {"encoder": net(2, 3)}}, {}, "a pretrained net"),
        (LinearSystem(2, 1, actions=None, horizon=3), {}, {}, "oracle/argmax=gradient"),
        (Assignment(3), {}, {"mask": True}, "oracle/argmax=milp"),
        (Line(), {}, {"mask": True}, "take no mask"),
        (DeepSea(3), {}, {"memory": True}, "remembers nothing"),
    ],
)
def test_what_cannot_be_exported_is_refused_by_name(env, options, asked, message):
    with pytest.raises(InputError, match=message):
        make_agent(env, **options).policy(**asked)


def test_wrong_uses_are_explained(tmp_path):
    agent = trained("neural")[0]
    for use, message in [
        (lambda: agent.export(tmp_path / "policy.pt"), "agent.save"),
        (lambda: agent(torch.zeros(1, 3)), "agent.policy"),
        (lambda: agent.policy()(torch.zeros(3)), r"expected \(n, 3\)|expected \(3, 3\)"),
        (lambda: agent.policy()(np.zeros((1, 3))), "takes tensors"),
        (lambda: agent.policy()(torch.zeros(1, 3), torch.zeros(1)), "nothing else"),
        (lambda: agent.predict(np.full((2, 3), np.nan)), "not finite"),
    ]:
        with pytest.raises(InputError, match=message):
            use()


def test_a_loaded_table_of_digests_is_found_again(tmp_path):
    agent = trained("board")[0]
    agent.save(tmp_path / "agent.pt")
    assert play("board", torchlbc.load(tmp_path / "agent.pt").policy(step=True))[0] == [1, 1, 1]


@pytest.mark.slow
def test_the_command_exports_a_run(tmp_path):
    run = functools.partial(run_python, "-m", "torchlbc", cwd=tmp_path)
    run("train", "env=lqr", "episodes=5", "hydra.run.dir=run")
    run("export", "run=run", "to=out/policy.pt2")
    found = torch.export.load(tmp_path / "out/policy.pt2").module()(torch.ones(1, 4).double())
    np.testing.assert_allclose(found[0], torchlbc.load(tmp_path / "run").act(np.ones(4)))


def test_a_tables_module_knows_its_states_in_any_float_type():
    chain = Graph([[0, 1], [0, 2], [0, 3], [0, -1]], [[0, 0], [0, 0], [0, 0], [0, 1]])
    env = seen_as(chain, spaces.Box(0, 1, (1,), np.float32), lambda x: np.float32([x / 10]))
    fit(agent := make_agent(env, "tabular", horizon=6), env, 12)
    rows = torch.arange(4, dtype=torch.float64)[:, None] / 10
    assert agent.policy()(rows).tolist() == agent.policy()(rows.float()).tolist() == [1] * 4


@pytest.mark.parametrize("kind", ["rlsvi", "lsvi_ucb"])
def test_a_baselines_table_breaks_ties_under_a_mask_as_act_does(kind):
    env = gym.make("FrozenLake-v1", is_slippery=False)
    fit(agent := make_agent(env, horizon=10, kind=kind), env, 15)
    masks = np.array(list(itertools.product([False, True], repeat=4))[1:] * 16)
    cells = np.arange(16).repeat(15)
    acted = [agent.act(cell, None, mask) for cell, mask in zip(cells, masks, strict=True)]
    assert agent.predict(cells, action_masks=masks)[0].tolist() == acted


def test_continuous_actions_with_data_for_each_step_take_the_step():
    agent = make_agent(Line(), {"kind": "rbf", "low": -9, "high": 9}, share_layers=False)
    fit(agent, Line(), 5)
    assert agent.policy().input_names == ("observations", "step")
