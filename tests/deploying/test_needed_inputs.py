"""An input is demanded where it matters and nowhere else, and bad input gets no ordinary action."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces

from tests.deploying import generated_tasks as tasks
from tests.learners.lsvi.additive.test_large_actions import Thrusters
from tests.learners.neural.test_neural_agent import TINY
from tests.offered_tasks import Vault
from tests.stored.further_kinds import Door, OneState
from tests.support import Cart, Graph, Line, filmed, slow
from torchlbc import InputError, evaluate_policy, fit, load, make_agent
from torchlbc.deploying import export
from torchlbc.envs import LQR, DeepSea, from_functions

pytestmark = pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")


def trained(env, episodes, **options):
    fit(agent := make_agent(env, **options), env, episodes)
    return agent


def investor():
    return trained(tasks.investing(np.random.default_rng(0))[0], 100)


def lake():
    return gym.make("FrozenLake-v1", map_name="8x8", is_slippery=False)


@pytest.mark.parametrize(
    ("make", "episodes", "options"),
    [
        (lake, 60, {"horizon": 30}),
        (lambda: gym.make("CliffWalking-v1"), 3, {"horizon": 30}),
        (lambda: gym.make("CliffWalking-v1"), 60, {"horizon": 20, "noise": "tiered"}),
        (lambda: DeepSea(4), 40, {"share_layers": False}),
        (lambda: DeepSea(4), 40, {"features": "dense_one_hot"}),
        (LQR, 5, {}),
        (Line, 4, {"learner": TINY}),
        slow(lambda: gym.make("Taxi-v4"), 1500, {"horizon": 25}),
        slow(lambda: gym.make("CartPole-v1"), 30, {"horizon": 50}),
        slow(lambda: Cart(whole=False), 30, {}),
    ],
)
def test_a_policy_that_loses_nothing_takes_only_observations(make, episodes, options):
    assert trained(make(), episodes, **options).policy().input_names == ("observations",)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "name"),
    [
        (investor, "step"),
        (lambda: trained(Line(), 4, learner=TINY, share_layers=False), "step"),
        (lambda: trained(tasks.MaskedFloats(0), 10), "mask"),
        (lambda: trained(Door(), 60), "memory"),
        (lambda: trained(filmed(Line()), 3, learner=TINY), "memory"),
    ],
)
def test_a_needed_input_is_included_and_cannot_be_left_out(build, name, tmp_path):
    built = build()
    built.save(tmp_path / "agent.pt")
    for agent in (built, load(tmp_path / "agent.pt")):
        assert name in agent.policy().input_names
        given = {"step": 0, "memory": {}, "mask": [1, 1, 0] if agent.masked else None}
        observation = agent.samples.observations()[0]
        agent.act(observation, **given)
        with pytest.raises(InputError, match=f"needs the {name}.*Pass"):
            agent.act(observation, **given | {name: None})
        with pytest.raises(InputError, match=f"needs the {name}.*Leave {name}=False out"):
            agent.policy(**{name: False})


@pytest.mark.slow
def test_export_says_which_input_it_added(tmp_path, capsys):
    agent = investor()
    assert agent.export(tmp_path / "policy.pt2") == ("observations", "step")
    assert "policy.pt2 takes the step too" in capsys.readouterr().err
    agent.export(tmp_path / "policy.pt2", step=True)
    assert not capsys.readouterr().err


@pytest.mark.parametrize("observations", [0, np.array([[0], [0]])])
def test_predict_refuses_a_loop_that_drops_its_state(observations):
    agent = investor()
    _, state = agent.predict(observations)
    agent.predict(observations, state)
    agent.predict(observations)
    with pytest.raises(InputError, match=r"needs the step.*the state that its last call"):
        agent.predict(observations)
    assert np.all(agent.predict(observations, episode_start=True)[0] == agent.act(0, 0))


def test_predict_refuses_a_state_that_has_lost_its_memory():
    agent, batch = trained(Door(), 60), np.array([[0, 1], [0, 2]])
    for observations in (batch, list(batch)):
        _, state = agent.predict(observations, episode_start=True)
        with pytest.raises(InputError, match="needs the memory"):
            agent.predict(observations, np.array(state))


def test_a_game_with_hidden_state_needs_the_step():
    agent = trained(Vault(), 60)
    assert evaluate_policy(agent, Vault(), 1).mean == 1
    with pytest.raises(InputError, match="needs the step"):
        agent.act("hall", candidates=Vault.offers["hall"])


@pytest.mark.slow
def test_a_table_goes_by_the_masks_that_it_has_met_and_guesses_no_other(tmp_path):
    env = Graph([[1, 1], [-1, -1], [0, 0]], [[0, 1], [1, 2], [0, 0]], masks=[[1, 0]] * 3)
    agent = trained(env, 30, horizon=2)
    assert agent.export(tmp_path / "policy.pt2") == ("observations",)
    found = torch.export.load(tmp_path / "policy.pt2").module()(torch.arange(3))
    assert found.tolist() == [agent.act(0), agent.act(1), -(2**63)]
    for use in (lambda: agent.act(2), lambda: agent.predict(np.arange(3))):
        with pytest.raises(InputError, match="needs the mask"):
            use()


def runner_of(path):
    """The file as a function from NumPy batches to a list of them."""
    if path.suffix == ".pt2":
        module = torch.export.load(path).module()
        leaves = torch.utils._pytree.tree_leaves
        return lambda *inputs: [x.numpy() for x in leaves(module(*map(torch.as_tensor, inputs)))]
    session = pytest.importorskip("onnxruntime").InferenceSession(path)
    names = [each.name for each in session.get_inputs()]
    return lambda *inputs: session.run(None, dict(zip(names, inputs, strict=True)))


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["pt2", "onnx"])
def test_a_file_gives_bad_rows_an_action_outside_the_space(ending, tmp_path):
    path, impossible = tmp_path / f"policy.{ending}", -(2**63)
    trained(tasks.MaskedFloats(0), 10).export(path, step=True)
    observations = np.array([[0.5, 0.5], [np.nan, 0.5], [0.5, np.inf], [0.5, 0.5]])
    masks = np.array([[True, False, False]] * 3 + [[False] * 3])
    (actions,) = runner_of(path)(observations, np.zeros(4, np.int64), masks)
    assert actions.tolist() == [0, impossible, impossible, impossible]

    trained(Line(), 4, learner=TINY).export(path)
    assert np.isnan(runner_of(path)(np.array([[1.0], [np.nan]]))[0][:, 0]).tolist() == [False, True]

    trained(lake(), 3, horizon=5).export(path)
    assert runner_of(path)(np.array([64, -1]))[0].tolist() == [impossible] * 2

    trained(tasks.MaskedOffers(), 10).export(path)
    offers = np.array([[[0.5, 0.5], [np.nan, 1.0]]] * 2)
    masks = np.array([[True, False], [True, True]])
    (actions,) = runner_of(path)(np.zeros(2, np.int64), masks, offers)
    np.testing.assert_array_equal(actions, [[0.5, 0.5], [np.nan, np.nan]])


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["pt2", "onnx"])
def test_a_file_fails_on_bad_input_if_every_value_is_an_action(ending, tmp_path):
    env = OneState(spaces.Box(0, 255, (1,), np.uint8), lambda level: level[0])
    trained(env, 3).export(path := tmp_path / f"policy.{ending}")
    assert runner_of(path)(np.array([0]))[0].dtype == np.uint8
    with pytest.raises(Exception, match="index"):
        runner_of(path)(np.array([0, 5]))


def test_the_module_names_bad_input():
    agent = trained(Thrusters(), 3, learner=TINY)
    observations = torch.as_tensor(np.array(agent.samples.observations()[:2]))
    masks = torch.ones(2, agent.features.actions.mask_size)
    masks[1, : agent.features.actions.sizes[0]] = 0
    with pytest.raises(InputError, match=r"Observation 1 .* allows no action"):
        agent.policy()(observations, mask=masks)
    with pytest.raises(InputError, match=r"Observation 0 .* NaN"):
        agent.policy()(observations * torch.nan, mask=masks)


@pytest.mark.slow
def test_a_pt2_file_takes_a_dict_in_any_order_and_holds_no_observation(tmp_path):
    def look(x):
        return {"z": np.array([x, 2 * x, 0.123456789]), "a": np.array([x])}

    env = from_functions(
        lambda g: look(g.uniform()), lambda s, a: (look(s["a"][0] / 2 + a / 7), s["a"][0]), 3, 5
    )
    agent = trained(env, 10)
    agent.export(tmp_path / "policy.pt2", step=True)
    module = torch.export.load(tmp_path / "policy.pt2").module()
    batch = {key: torch.as_tensor(part)[None] for key, part in look(0.3).items()}
    for ordered in (batch, dict(sorted(batch.items()))):
        assert module(ordered, torch.tensor([0])).item() == agent.act(look(0.3), 0)
    examples = torch.export.load(tmp_path / "policy.pt2").example_inputs
    assert not any(each.any() for each in torch.utils._pytree.tree_leaves(examples))


def test_a_policy_too_large_for_onnx_is_refused_by_that_limit(tmp_path, monkeypatch):
    pytest.importorskip("onnxruntime")
    monkeypatch.setattr(export, "_LARGEST_ONNX_FILE", 10)
    with pytest.raises(InputError, match=r"at most 2 GB.*pt2"):
        trained(lake(), 3, horizon=5).export(tmp_path / "policy.onnx")
