"""With the default inputs, every way to deploy a policy earns what `evaluate_policy` reports."""

import functools
import re

import numpy as np
import pytest
import torch

from tests.deploying import generated_tasks as tasks
from tests.support import slow
from torchlbc import InputError, evaluate_policy, fit, make_agent
from torchlbc.experience.rollout import EVALUATION_STREAM, episode_seed

pytestmark = pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")
EPISODES = 8
#: Their values are fitted or their actions continuous, so a loss of up to 2% counts as none.
FITTED = (tasks.regulator, tasks.harvesting, tasks.masked_offers)


@functools.cache
def trained(family, seed):
    env, options, episodes = family(np.random.default_rng(seed))
    agent = make_agent(env, seed=seed, **options)
    fit(agent, env, episodes)
    return env, agent


def returns_of(env, new_player):
    """`new_player()` gives one episode's function from (observation, step, info) to an action."""
    returns = []
    for number in range(EPISODES):
        observation, info = env.reset(seed=episode_seed(0, EVALUATION_STREAM, number))
        player, total = new_player(), 0.0
        for step in range(env.horizon):
            observation, reward, ended, _, info = env.step(player(observation, step, info))
            total += reward
            if ended:
                break
        returns.append(total)
    return returns


def acting(agent):
    """Gives `act` an input only once it has refused to go without it."""
    demanded = set()

    def new_player():
        memory = {}

        def player(observation, step, info):
            known = {"step": step, "mask": info.get("action_mask"), "memory": memory}
            offer = info.get("action_candidates")
            if offer is not None:  # To `act`, the candidates are the allowed actions.
                offer = offer[info["action_mask"]]
            while True:
                given = {name: known[name] for name in demanded}
                try:
                    return agent.act(observation, candidates=offer, **given)
                except InputError as error:
                    name = re.match(r"This policy needs the (\w+)", str(error))[1]
                    assert name not in demanded
                    demanded.add(name)

        return player

    return new_player


def predicting(agent, batched):
    def new_player():
        state = None

        def player(observation, step, info):
            nonlocal state
            given = [observation, info.get("action_mask"), info.get("action_candidates")]
            starts = [step == 0] * 2 if batched else None
            if batched:
                given = [None if each is None else np.array([each, each]) for each in given]
            actions, state = agent.predict(
                given[0], state, starts, action_masks=given[1], candidates=given[2]
            )
            action = actions[0] if batched else actions
            return action.item() if action.ndim == 0 else action

        return player

    return new_player


def calling(run, names, memory_size):
    """Gives a module or a file just the inputs that it declares, as NumPy arrays."""

    def new_player():
        memory = np.zeros((1, memory_size))

        def player(observation, step, info):
            nonlocal memory
            known = {"observations": observation, "step": step}
            known["candidates"] = info.get("action_candidates")
            known["mask"] = np.bool_(info.get("action_mask"))
            batches = [memory if name == "memory" else np.array([known[name]]) for name in names]
            actions, *rest = run(batches)
            memory = rest[0] if rest else memory
            return actions[0].item() if actions.ndim == 1 else actions[0]

        return player

    return new_player


def on_tensors(module):
    def run(batches):
        outputs = module(*map(torch.as_tensor, batches))
        return [each.numpy() for each in (outputs if isinstance(outputs, tuple) else [outputs])]

    return run


def assert_earns_the_same(family, seed, new_player):
    env, agent = trained(family, seed)
    found, reported = returns_of(env, new_player), evaluate_policy(agent, env, EPISODES).returns
    if family in FITTED:
        assert np.mean(found) == pytest.approx(np.mean(reported), rel=0.02)
    else:
        assert found == pytest.approx(reported)


SEEDS = dict.fromkeys(tasks.FAMILIES, 3) | {tasks.table: 30, tasks.exact_features: 20}
SEEDS[tasks.hidden_state] = 10
CASES = [
    slow(family, seed) if seed else (family, seed)
    for family, count in SEEDS.items()
    for seed in range(count)
]


@pytest.mark.parametrize(("family", "seed"), CASES)
def test_act_predict_and_the_module_earn_the_reported_returns(family, seed):
    agent = trained(family, seed)[1]
    policy = agent.policy()
    on_module = calling(
        on_tensors(lambda *inputs: policy(**dict(zip(policy.input_names, inputs, strict=True)))),
        policy.input_names,
        policy.memory_size,
    )
    for player in (acting(agent), predicting(agent, False), predicting(agent, True), on_module):
        assert_earns_the_same(family, seed, player)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seed"),
    [*((each, 0) for each in tasks.FAMILIES), (tasks.table, 1), (tasks.table, 2)],
)
def test_both_files_earn_the_reported_returns(family, seed, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    agent = trained(family, seed)[1]
    names, memory_size = agent.export(tmp_path / "policy.pt2"), agent.policy().memory_size
    program = torch.export.load(tmp_path / "policy.pt2")
    assert program.graph_signature.user_inputs == names == agent.export(tmp_path / "policy.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    assert tuple(each.name for each in session.get_inputs()) == names

    def on_onnx(batches):
        return session.run(None, dict(zip(names, batches, strict=True)))

    for run in (on_tensors(program.module()), on_onnx):
        assert_earns_the_same(family, seed, calling(run, names, memory_size))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_a_table_with_one_start_takes_the_step_only_where_that_changes_its_return(seed):
    rng = np.random.default_rng(seed)
    env = tasks.table(rng)[0]
    env.starts = (0,)
    fit(agent := make_agent(env, reward_noise=0), env, 60)
    stationary = returns_of(
        env, lambda: lambda observation, _, info: agent.act(observation, 0, info.get("action_mask"))
    )
    differs = stationary[0] != pytest.approx(evaluate_policy(agent, env, 1).mean)
    assert ("step" in agent.policy().input_names) == differs
