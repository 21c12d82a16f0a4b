"""The manual's commands run as they are printed, with the user's files that they name made here."""

import importlib
import importlib.util
import re
import shlex
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch

import torchlbc
from tests.docs.test_docs import blocks
from tests.support import Line, same_state
from torchlbc import board

DOCS = Path(__file__).parents[2] / "docs"
pytestmark = pytest.mark.usefixtures("no_figure", "users_files", "empty_cache")
MODULE = """
import gymnasium as gym
import numpy as np
from torchlbc.envs import DeepSea
from torchlbc.oracles import RegressionOracle


class Net(torch.nn.Conv2d):
    def __init__(self, width):
        super().__init__(3, width, 8)


class Pseudoinverse(RegressionOracle):
    def fit_values(self, data, targets, bound):
        return torch.linalg.pinv(data.rows) @ targets


def pixels():
    space = gym.spaces.Box(0, 255, (8, 8, 3), np.uint8)
    draw = lambda state: np.full(space.shape, 9 * state, np.uint8)
    return gym.wrappers.TransformObservation(DeepSea(3), draw, space)


gym.register("MyTask-v0", lambda size: gym.make("CliffWalking-v1").unwrapped)
gym.register("Pixels-v0", pixels)
gym.register("Shop-v0", lambda: DeepSea(3))
"""


def commands(page):
    text = "\n".join(re.findall(r"```sh\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    lines = (shlex.split(line, comments=True) for line in text.replace("\\\n", "").splitlines())
    return [words for words in lines if words]


@pytest.fixture
def users_files(tmp_path, monkeypatch):
    """my_module.py has the manual's own classes."""
    code = "\n".join(blocks(DOCS / "extending.md"))
    classes = re.sub(r"^(agent =|agent\.|torchlbc\.|assert).*", "", code, flags=re.MULTILINE)
    (tmp_path / "my_module.py").write_text(classes + MODULE, "utf-8")
    (tmp_path / "shop.py").write_text("import my_module")
    np.savetxt(tmp_path / "items.csv", [[0.5, 1.5], [1.5, 0.25]], delimiter=",")
    (tmp_path / "clicks.csv").write_text("user,stage,item,click\nann,0,7,1\n")
    np.savez(tmp_path / "system.npz", A=[[1.0]], B=[[1.0]], Q=[[1.0]], R=[[1.0]])
    monkeypatch.syspath_prepend(tmp_path)
    for package in filter(importlib.util.find_spec, ("minigrid", "ale_py")):
        importlib.import_module(package)  # Their levels must not go into the copy alone.
    monkeypatch.setattr("gymnasium.envs.registration.registry", dict(gym.registry))
    yield
    for name in ("my_module", "shop"):
        sys.modules.pop(name, None)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchlbc.AssumptionWarning")
@pytest.mark.parametrize(
    "page", [page for page in sorted(DOCS.glob("*.md")) if commands(page)], ids=lambda p: p.stem
)
def test_a_pages_commands_run_from_top_to_bottom(page, command, monkeypatch, request, tmp_path):
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    command("env=frozen_lake", "episodes=1", "hydra.run.dir=RUN_DIR")
    for words in commands(page):
        line = " ".join(words)
        for extra, package in (("minigrid",) * 2, ("atari", "ale_py"), ("textworld",) * 2):
            if f"env={extra}" in line:
                pytest.importorskip(package)
        program, name, *arguments = words
        assert program == "torchlbc"
        if "my_game.z8" in line:
            request.getfixturevalue("minilm")
            for made in tmp_path.glob("cache/torchlbc/textworld-*/*"):
                Path("my_game" + made.suffix).write_bytes(made.read_bytes())
        if name == "board":  # The flag makes TensorBoard read the runs, and serve nothing.
            assert board.main([*arguments, "--inspect"]) == 0
        else:
            shorter = {"train": ["episodes=2"], "check": ["steps=400"]}.get(name, [])
            assert command(*arguments, *shorter, name=name) or "-m" in arguments


CLIMBER = ("env=gym", "env.id=CartPole-v1", "learner._target_=my_module.HillClimber")


@pytest.mark.slow
def test_a_learner_from_outside_trains_saves_resumes_and_is_evaluated(command):
    printed = command(*CLIMBER, "learner.stride=0.5", "episodes=5", "hydra.run.dir=broken")
    assert "The learner is HillClimber" in printed
    command("resume=broken", "episodes=12", "trust=my_module")
    command(*CLIMBER, "learner.stride=0.5", "episodes=12", "hydra.run.dir=whole")
    climber = importlib.import_module("my_module").HillClimber
    broken, whole = (torchlbc.load(each, learner=climber) for each in ("broken", "whole"))
    assert (broken.episodes, broken.learner.constants.stride) == (12, 0.5)
    assert broken.learner.best.any()
    assert same_state(broken.state_dict(), whole.state_dict())
    assert "mean return" in command("run=broken", "episodes=2", "trust=my_module", name="evaluate")
    with pytest.raises(torchlbc.InputError, match="learner=HillClimber"):
        torchlbc.load("broken")


def test_a_named_learner_takes_constants(command):
    command(
        "env=deep_sea", "env.size=3", "learner=search", "learner.novelty=0", "hydra.run.dir=run"
    )
    assert torchlbc.load("run").learner.constants.novelty == 0
    assert '"learner": "search"' in Path("run/summary.json").read_text()


def test_a_typed_option_that_is_not_read_gets_a_warning(command):
    with pytest.warns(torchlbc.OptionWarning, match=r"agent\.capacity"):
        command("env=deep_sea", "env.size=3", "episodes=1", "agent.capacity=9")


@pytest.mark.slow
def test_a_regression_oracle_from_outside_finds_the_weights_that_ours_does(command):
    task = ("env=latent", "episodes=40", "agent.noise=flat")
    own = "oracle.regression.module._target_=my_module.Pseudoinverse"
    command(*task, "hydra.run.dir=ours")
    command(*task, own, "episodes=20", "hydra.run.dir=yours")
    command("resume=yours", "episodes=40", "trust=my_module")
    oracle = importlib.import_module("my_module").Pseudoinverse
    agent = torchlbc.load("yours", regression=oracle)
    assert any(isinstance(each, oracle) for each in agent.modules())
    torch.testing.assert_close(agent.weights(), torchlbc.load("ours").weights())


def test_the_manuals_argmax_oracle_comes_near_the_exact_one():
    def parabola(observations, actions):
        x, u = observations.double(), actions.double()
        return torch.cat([x**0, x * x, x * u, u * u], dim=1)

    sampler = importlib.import_module("my_module").BestOfSample(512)
    agent = torchlbc.make_agent(Line(), parabola, horizon=1, argmax=sampler)
    torchlbc.fit(agent, Line(), 30)
    for x in (-1.5, -0.2, 0.3):
        assert agent.act(np.array([x])).item() == pytest.approx(np.clip(-2 * x, -1, 1), abs=0.02)


def test_evaluate_says_plainly_when_a_policy_is_no_better_than_doing_nothing(command):
    command("env=gym", "env.id=Pendulum-v1", "horizon=10", "episodes=1", "hydra.run.dir=run")
    printed = command("run=run", "episodes=5", name="evaluate")
    for words in ("random actions from", "not clearly better than no input", "nothing about: 100%"):
        assert words in printed
    assert "random" not in command("run=run", "episodes=5", "baselines=false", name="evaluate")
