"""Acting, saving, resuming and exporting with a controller and a limit."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import torchlbc
from tests.safety.tasks import (
    TINY,
    Integrator,
    Maze,
    ModedOven,
    Oven,
    Proportional,
    SwitchedOven,
    Thermostat,
    cautious,
    moded,
    thermostat,
    too_hot,
)
from torchlbc import InputError, evaluate_policy, fit, make_agent
from torchlbc.experience.rollout import EVALUATION_STREAM, episode_seed

pytestmark = pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")
KINDS = {
    "function": (Oven, lambda: cautious, "margin"),
    "integrator": (Oven, Integrator, too_hot),
    "module": (Oven, Proportional, None),
    "choices": (SwitchedOven, lambda: thermostat, "hot"),
    "module of choices": (SwitchedOven, Thermostat, None),
    "mixed": (ModedOven, lambda: moded, "margin"),
    "table": (Maze, lambda: Maze().habit, "bad"),
}


def new_agent(kind, **options):
    make, controller, limit = KINDS[kind]
    learner = "auto" if make is Maze else TINY
    return make_agent(make(), controller=controller(), limit=limit, learner=learner, **options)


def trained(kind, **options):
    """An agent that deploys its own policy, whether or not that has won a trial."""
    agent = new_agent(kind, **options)
    fit(agent, KINDS[kind][0](), 6)
    if kind != "table":
        agent.learner._deploy(agent.learner.trainer.features, 1)
        agent.revise()
    return agent


def played(env, policy, episodes=2):
    returns = []
    for number in range(episodes):
        observation, _ = env.reset(seed=episode_seed(0, EVALUATION_STREAM, number))
        returns.append(0.0)
        for step in range(env.horizon):
            observation, reward, ended, *_ = env.step(policy(observation, step))
            returns[-1] += reward
            if ended:
                break
    return returns


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_run_resumes_exactly(kind, tmp_path):
    make, controller, limit = KINDS[kind]
    whole, first = new_agent(kind), new_agent(kind)
    expected = fit(whole, make(), 12).returns
    fit(first, make(), 5)
    first.save(tmp_path / "agent.pt")
    code = {"limit": limit} if callable(limit) else {}
    resumed = torchlbc.load(tmp_path / "agent.pt", controller=controller(), **code)
    assert fit(resumed, make(), 7).returns == expected[5:]
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["pt2", "onnx"])
@pytest.mark.parametrize("is_trained", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_an_exported_file_earns_what_the_agent_does(kind, is_trained, ending, tmp_path):
    make, controller, _ = KINDS[kind]
    agent, controller = trained(kind) if is_trained else new_agent(kind), controller()
    names = agent.export(path := tmp_path / f"policy.{ending}")
    assert ("controller_action" in names) == ("module" not in kind)
    if ending == "onnx":  # Exporting has run it on ONNX Runtime, and compared it with the agent.
        return
    module = torch.export.load(path).module()

    def batch(value, space):
        if isinstance(space, gym.spaces.Tuple):
            return tuple(map(batch, value, space.spaces))
        return torch.as_tensor(np.asarray(value, space.dtype).reshape(1, *space.shape))

    def policy(observation, step):
        inputs = {"observations": batch(observation, make.observation_space)}
        inputs["step"] = torch.tensor([step])
        if "controller_action" in names:
            if step == 0 and hasattr(controller, "reset"):
                controller.reset()
            inputs["controller_action"] = batch(controller(observation), make.action_space)
        actions = module(*(inputs[name] for name in names))
        if isinstance(actions, tuple):
            return int(actions[0]), actions[1][0].numpy()
        return actions[0].numpy() if actions.ndim > 1 else int(actions)

    expected = evaluate_policy(agent, make(), 2).returns
    assert played(make(), policy) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_every_way_to_act_keeps_a_controllers_state_apart():
    agent = trained("integrator")
    expected = pytest.approx(evaluate_policy(agent, Oven(), 2).returns, rel=1e-5)
    assert played(Oven(), agent.act) == expected
    memory = {}
    assert played(Oven(), lambda x, step: agent.act(x, step, memory=memory)) == expected
    copies = gym.vector.SyncVectorEnv([Oven] * 2)
    assert evaluate_policy(agent, copies, 2).returns == expected

    observations, _ = copies.reset(seed=[episode_seed(0, EVALUATION_STREAM, n) for n in range(2)])
    state, returns = None, np.zeros(2)
    for _ in range(Oven.horizon):
        actions, state = agent.predict(observations, state)
        observations, rewards, *_ = copies.step(actions)
        returns += rewards
    assert returns.tolist() == expected
    agent.predict(observations)
    with pytest.raises(InputError, match="state that its last call returned"):
        agent.predict(observations)


@pytest.mark.slow
def test_it_trains_in_copies_and_in_a_loop_of_the_users():
    agent = new_agent("integrator")
    history = fit(agent, gym.vector.SyncVectorEnv([Oven] * 3), 3)
    assert history.violations == [0, 0, 0]
    assert all(7 < each < 10 for each in history.returns)  # A shared integrator would be reset.
    env = Oven()
    for seed in range(6):
        observation, ended = env.reset(seed=seed)[0], False
        while not ended:
            observation, *results = env.step(agent.ask(observation))
            ended = agent.tell(observation, *results)
    assert agent.learner.trainer.trained_steps


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, r"load\(path, controller=function\)"),
        ({"controller": Integrator(0.21)}, "not the controller that the agent was trained with"),
        ({"controller": Integrator(), "limit": "margin"}, "made with limit=a function"),
    ],
)
def test_loading_refuses_other_code(given, message, tmp_path):
    agent = new_agent("integrator")
    fit(agent, Oven(), 1)
    agent.save(tmp_path / "agent.pt")
    with pytest.raises(InputError, match=message):
        torchlbc.load(tmp_path / "agent.pt", **given)


def test_only_training_needs_the_limits_function_again(tmp_path):
    new_agent("integrator").save(tmp_path / "agent.pt")
    agent = torchlbc.load(tmp_path / "agent.pt", controller=Integrator())
    assert evaluate_policy(agent, Oven(), 1).violations is None
    with pytest.raises(InputError, match=r"load\(path, limit=function\)"):
        fit(agent, Oven(), 1)


def test_a_module_refuses_an_action_that_is_none_of_the_controllers():
    policy = new_agent("choices").policy()
    with pytest.raises(InputError, match=r"Observation 1 .* controller's action"):
        policy(torch.zeros(2, 1), torch.tensor([2, 3]))
