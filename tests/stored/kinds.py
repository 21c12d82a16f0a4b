"""An agent of every kind that `agents.py` lacks, with what it did when it was stored.

`python -m tests.stored.kinds NEW_FOLDER` writes a set. Each is named after its format.
"""

import subprocess
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces

import torchlbc
from experiments.tasks.lists import Tour
from experiments.tasks.staged import Assignment, Dials
from tests.learners.lsvi.additive.test_large_actions import Thrusters
from tests.learners.neural.lists.test_lists import OneTour
from tests.offered_tasks import Commands, Items, Vault, masked_graph
from tests.support import Graph, Line, filmed, random_graph, seen_as
from torchlbc.envs import LQR, Catalog, DeepSea, Feed, LatentStates, LinearSystem


class Hurry(Graph):
    """The goal pays less the later it is reached."""

    horizon = 5

    def __init__(self):
        super().__init__([[0, 1], [1, -1]], [[0, 0], [0, 1]])

    def reset(self, **options):
        self.steps = 0
        return super().reset(**options)

    def step(self, action):
        observation, reward, ended, cut, _ = super().step(action)
        self.steps += 1
        return observation, reward * (1 - self.steps / 10), ended, cut, {}


class Ledge(gym.Env):
    """Keep near the middle and do not fall. Its observation is a Dict that has a float mask."""

    horizon, action_space = 12, spaces.Discrete(3)
    observation_space = spaces.Dict(x=spaces.Box(-2, 2, (1,)), action_mask=spaces.Box(0, 1, (3,)))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-0.8, 0.8)
        return self.look(), {}

    def step(self, action):
        self.x = 1.2 * self.x + 0.3 * (action - 1)
        return self.look(), 1 - self.x**2, abs(self.x) > 1, False, {}

    def look(self):
        return {"x": np.float32([self.x]), "action_mask": np.float32([1, self.x < 0.5, 1])}


def net(inputs, outputs):
    layer = torch.nn.Linear(inputs, outputs, bias=False)
    layer.weight.data = torch.arange(inputs * outputs * 1.0).sin().view(outputs, inputs)
    return layer


def state_times_item(states, items):
    one_hot = torch.nn.functional.one_hot(states, 4)
    return (one_hot[:, :, None] * items[:, None]).flatten(1).double()


def sea():
    return DeepSea(3)


def latent():
    return LatentStates(states=3, actions=6, dim=5, horizon=3)


def noisy():
    return random_graph(0, noise=0.1)


def car():
    return gym.make("MountainCar-v0", max_episode_steps=5)


def grey_line():
    return seen_as(filmed(Line()), spaces.Box(0, 255, (16, 32), np.uint8), lambda x: x[..., 0])


SENTENCES = {"kind": "sentence", "projection": 4}
#: The environment, the episodes, the options, and those of them that loading needs again.
KINDS = {
    "paper": (sea, 6, {"noise": "theorem", "reward_noise": "theorem", "share_layers": False}, {}),
    "flat_table": (noisy, 20, {"horizon": 3, "learner": "lsvi", "sigma": 1}, {}),
    "masked_table": (lambda: masked_graph(0), 8, {"horizon": 4, "noise": "tiered"}, {}),
    "step_rewards_tiered": (Hurry, 12, {"noise": "tiered"}, {}),
    "step_rewards_guided": (Hurry, 12, {}, {}),
    "noisy_guided": (noisy, 30, {"horizon": 3}, {}),
    "rlsvi_table": (noisy, 8, {"horizon": 3, "kind": "rlsvi"}, {}),
    "ucb_table": (sea, 6, {"kind": "lsvi_ucb"}, {}),
    "epsilon_table": (sea, 6, {"kind": "epsilon_greedy", "noise": "guided"}, {}),
    "rmax": (sea, 6, {"kind": "rmax", "known_after": 2}, {}),
    "rlsvi_dense": (latent, 6, {"kind": "rlsvi"}, {}),
    "ucb_dense": (latent, 6, {"kind": "lsvi_ucb", "share_layers": False}, {}),
    "constrained": (sea, 6, {"regression": "constrained"}, {}),
    "random_walk": (lambda: DeepSea(2), 3, {"regression": "random_walk"}, {}),
    "gradient": (lambda: LinearSystem(2, 1, actions=None, horizon=3), 4, {}, {}),
    "noisy_lqr": (lambda: LQR(2, 1, horizon=6, cost_noise=0.1), 6, {}, {}),
    "papers_lqr": (lambda: LQR(1, 1, horizon=3, Qf=[[2.0]]), 8, {"dither": 0}, {}),
    "parabolas": (lambda: gym.make("Pendulum-v1"), 4, {"features": "fourier", "horizon": 5}, {}),
    "encoder": (car, 4, {}, {"features": {"encoder": net(2, 6), "projection": 3}}),
    "adaptive_finite": (Ledge, 120, {"capacity": 60}, {}),
    "net_guide": (car, 4, {}, {"guide": net(2, 3)}),
    "hidden_state": (Vault, 12, {}, {}),
    "item_module": (Items, 6, {}, {"features": state_times_item}),
    "held_plan": (lambda: Feed(4, 6, 2, horizon=3), 110, {"capacity": 30}, {}),
    "rlsvi_items": (Items, 6, {"kind": "rlsvi"}, {}),
    "sentence_guide": (Commands, 4, {}, {"guide": SENTENCES}),
    "sentence_features": (Commands, 4, {}, {"features": SENTENCES}),
}
_SMALL = {"kind": "neural", "model_width": 8, "width": 8, "capacity": 40}
#: Those that format 2 did not have.
SINCE_3 = {
    "neural": (lambda: gym.make("Pendulum-v1"), 8, {"horizon": 20, "learner": _SMALL}, {}),
    "neural_finite": (Ledge, 30, {"learner": _SMALL}, {}),
    "neural_lists": (
        lambda: Tour(4),
        12,
        {"learner": {"list_width": 4, "list_round_steps": 15}},
        {},
    ),
    "neural_one_list": (lambda: OneTour(4), 6, {"learner": {"list_width": 4}}, {}),
    "neural_choices": (Thrusters, 8, {"learner": _SMALL}, {}),
    "dials": (lambda: Dials(9, 3, stages=2, noise=0.1), 12, {}, {}),
    "assignment": (lambda: Assignment(3), 8, {}, {}),
    "slates": (lambda: Catalog(12, 5, 2, 3, slate=2), 12, {}, {}),
    "index": (lambda: Catalog(40, 5, 2, 3), 12, {"argmax": "index"}, {}),
    "neural_pictures": (grey_line, 8, {"learner": _SMALL | {"capacity": 8}}, {}),
}
RUNS = {
    "adaptive_run": "env=gym env.id=Pendulum-v1 horizon=15 episodes=4 learner=kernel "
    "agent.capacity=30",
    "guided_run": "env=gym env.id=CliffWalking-v1 horizon=5 episodes=4 guide=linear",
}


def conduct(agent, env):
    """What a stored agent must still do: its weights, and its returns from five starts."""
    returns = torchlbc.evaluate_policy(agent, env, 5).returns
    return {"weights": agent.weights(), "returns": torch.tensor(returns, dtype=torch.float64)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    folder, expected = Path(sys.argv[1]), {}
    folder.mkdir()
    for name, (make, episodes, options, code) in (KINDS | SINCE_3).items():
        agent = torchlbc.make_agent(make(), **options, **code)
        torchlbc.fit(agent, make(), episodes)
        agent.save(folder / f"{name}.pt")
        expected[name] = conduct(agent, make())
    torch.save(expected, folder / "conduct.pt")
    for name, overrides in RUNS.items():
        run = [*overrides.split(), f"hydra.run.dir={folder / name}"]
        subprocess.run([sys.executable, "-m", "torchlbc.train", *run], check=True)
    agent = torchlbc.make_agent(sea(), noise="tiered")
    torchlbc.fit(agent, sea(), 4, log_dir=folder / "log_dir")
    for lock in folder.glob("*/.lock"):
        lock.unlink()
