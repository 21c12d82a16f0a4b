"""A program written against release 2: every public name, option, command and column that it added.

It must run on every later release, so it is never edited. It needs the dev extra, and its text
part the text and textworld extras: `python program.py [PART ...]`, in an empty folder.
"""

import csv
import gzip
import json
import logging
import runpy
import shutil
import subprocess
import sys
import warnings
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import gymnasium as gym
import numpy as np
import torch
from gymnasium import spaces
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchlbc
from torchlbc import envs, files

OPTIONS = """
steps=null guide=null agent.dither=null agent.share_layers=auto agent.noise=guided
features.columns=null vector.copies=1 vector.mode=async vector.autoreset=disabled
""".split()
PRESETS = {"env": "atari feed minigrid textworld", "features": "adaptive grid"}
TASKS = [
    "env=minigrid env.level=Empty-5x5 env.layout=1",
    "env=atari env.game=pong env.frames=4",
    "env=feed env.items=5 env.dim=6 env.stages=2 env.reward_noise=0.1 env.instance=1",
    "env=lqr env.A=[[1]] env.B=[[1]] env.Q=[[1]] env.R=[[1]] env.N=[[0.1]] env.Qf=[[2]]",
    "env=lqr env.file=system.mat agent.dither=0.01",
    "env=catalog env.file=items.csv env.columns=x..y",
    "env=gym env.id=FrozenLake-v1 +env.kwargs.is_slippery=false features=action_embedding "
    "features.file=items.csv features.columns=[x,y] agent.memory=replay",
    "env=gym env.id=Pendulum-v1 features=adaptive",
    "env=gym env.id=Pendulum-v1 features=grid",
    "env=deep_sea env.size=3 guide=linear",
    "env=gym env.id=MountainCar-v0 guide={kind:rbf,centres:3}",
    "env=gym env.id=MountainCar-v0 guide={_target_:torch.nn.Linear,in_features:2,out_features:3}",
    "env=taxi vector.copies=2 vector.mode=sync vector.autoreset=next_step",
    "env=taxi vector.copies=2 vector.mode=sync vector.autoreset=same_step",
    "env=taxi vector.copies=2 vector.mode=async",
]
TAGS = (
    "1_learning/1_return 1_learning/2_total_regret 1_learning/3_return_when_deployed "
    "2_exploring/1_directions_covered"
)
NORM_TAGS = "2_exploring/2_log10_largest_norm 2_exploring/3_log10_blow_up"
BEST_TAGS = "return/best_known 1_learning/4_best_known_return"
ITEMS = np.array([[0.5, 0.25], [1.5, -0.75], [-2.5, 0.125], [0.75, 3.5]])
PATH = [1, 1, 2, 1, 2, 2]


class Corridor(gym.Env):
    observation_space, action_space = spaces.Discrete(6), spaces.Discrete(2)


class Cellar(gym.Env):
    observation_space = action_space = spaces.Text(40, charset="abcdefghijklmnopqrstuvwxyz ")
    horizon = 5
    offers = {"a shut chest": ["sing", "open chest"], "an open chest": ["sing", "take gold"]}

    def reset(self, *, seed=None, options=None):
        self.view = "a shut chest"
        return self.view, {"action_candidates": self.offers[self.view]}

    def step(self, command):
        self.view = "an open chest" if command == "open chest" else self.view
        won = command == "take gold"
        return self.view, float(won), won, False, {"action_candidates": self.offers[self.view]}


class Dials(gym.Env):
    """Actions of several entries, which pay the first one, with a mask as sb3-contrib gives it."""

    observation_space, horizon = spaces.Discrete(1), 1

    def __init__(self, action_space, mask=None):
        self.action_space = action_space
        if mask is not None:
            self.action_masks = lambda: mask

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        first = action["a"] if isinstance(action, dict) else action[0]
        return 0, float(np.ravel(first)[0]), True, False, {}


class CellAndMove(torch.nn.Module):
    def forward(self, observations, actions):
        return torch.nn.functional.one_hot(4 * observations + actions, 64).double()


def lake():
    return gym.make("FrozenLake-v1", is_slippery=False)


def trains(env, *arguments, **options):
    agent = torchlbc.make_agent(env, *arguments, **options)
    assert len(torchlbc.fit(agent, env, 2).returns) == 2
    assert np.isfinite(torchlbc.evaluate_policy(agent, env, 1).mean)
    return agent


def write_inputs():
    import scipy.io

    rows = "".join(f"{n},a,{x},{y}\n" for n, (x, y) in enumerate(ITEMS))
    Path("items.csv").write_text("id,title,x,y\n" + rows)
    scipy.io.savemat("system.mat", {name: [[1.0]] for name in ("A", "B", "Q", "R", "Qf")})


def command(*arguments):
    """What `torchlbc ...` prints. It runs in this process, which saves the imports."""
    sys.argv, printed = ["torchlbc", *arguments], StringIO()
    with redirect_stdout(printed):
        try:
            runpy.run_module("torchlbc", run_name="__main__")
        except SystemExit as stop:
            assert not stop.code, f"{arguments}: {stop.code}"
    return printed.getvalue()


def tags(folder):
    return set(EventAccumulator(folder).Reload().Tags()["scalars"])


def training():
    assert torchlbc.__version__ and "evaluate_policy" in dir(torchlbc)
    env, seen = lake(), []
    agent = torchlbc.make_agent(env, horizon=10, guide=None, noise="guided", share_layers="auto")
    history = torchlbc.fit(
        agent, env, episodes=60, steps=10_000, callback=seen.append, progress=False, log_dir="log"
    )
    last = seen[-1]
    assert isinstance(last, torchlbc.Outcome) and last.agent is agent and last.seconds > 0
    assert (last.episode, last.steps, last.total_steps) == (60, 6, sum(history.steps))
    assert (last.total_reward, last.regret, last.out_of_span) == (1, 0, False)
    assert last.best_known_return == agent.best_known_return == 1
    assert history.plot(path="history.png").axes and Path("history.png").exists()
    assert len(torchlbc.fit(agent, env, callback=lambda outcome: False, log_dir="log").steps) == 1
    assert torchlbc.fit(torchlbc.load("log"), env, steps=1, log_dir="log").returns == [1]
    assert set(BEST_TAGS.split()) <= tags("log")
    assert json.loads(Path("log/summary.json").read_text())["best_known_return"] == 1

    result = torchlbc.evaluate_policy(agent=agent, env=env, episodes=2, seed=1, progress=False)
    assert isinstance(result, torchlbc.Evaluation) and "mean=1" in repr(result)
    assert (result.returns, result.regrets) == ([1, 1], [0, 0])
    assert (result.mean, result.interval, result.mean_regret) == (1, (1, 1), 0)
    assert torchlbc.Evaluation([1.0, 3.0], None).mean == 2
    assert agent.act(14) == agent.act(14, step=None) == 2
    action, state = agent.predict(
        observations=np.array([14, 14]),
        state=None,
        episode_start=np.array([True, True]),
        deterministic=True,
        action_masks=np.array([[1, 1, 1, 1], [0, 1, 0, 0]]),
    )
    assert (action.tolist(), state.tolist()) == ([2, 1], [1, 1])
    assert agent.predict(14, candidates=[2, 3])[0] == 2

    trains("CliffWalking-v1", horizon=5, discount=0.9)
    trains(gym.make_vec("Taxi-v4", 2, vectorization_mode="sync"), horizon=5)
    report = torchlbc.check_problem("CliffWalking-v1", horizon=5, steps=200, progress=False)
    assert report.rewarded and report.rewards_by_step is None and not report.outcomes_depend_on_step


def own_loop():
    agent = torchlbc.make_agent(Corridor(), horizon=10)
    for _ in range(30):
        at, ended = 0, False
        while not ended:
            at = max(0, at + (1 if agent.ask(observation=at, mask=None, candidates=None) else -1))
            ended = agent.tell(
                observation=at, reward=float(at == 5), terminated=at == 5, truncated=False, info={}
            )
    assert [agent.act(at) for at in range(5)] == [1] * 5
    assert agent.ask(0, [0, 1]) == 1
    agent.abandon()
    assert agent.episodes == 30

    env = lake()
    seen, rewards, ended = [env.reset()[0]], [], []
    for action in PATH:
        for series, value in zip((seen, rewards, ended), env.step(action)):
            series.append(value)
    columns = {"observations": seen, "actions": PATH, "rewards": rewards, "terminations": ended}
    steps = list(zip(seen, PATH, rewards, seen[1:], ended))
    more = {"truncations": [False] * 6, "infos": [{"action_mask": [1] * 4}] * 7}
    for logged in (columns | more, SimpleNamespace(**columns), steps, [(*s, False, {}) for s in steps]):
        agent = torchlbc.make_agent(env, horizon=10)
        agent.learn_from(data=[logged])
        assert agent.episodes == 1 and torchlbc.evaluate_policy(agent, env, 1).mean == 1


def kinds():
    pendulum = gym.make("Pendulum-v1")
    options = {"sigma": 1, "discount": 0.9, "lookahead": 5, "ridge": 0.1, "capacity": 50}
    adaptive = trains(pendulum, "adaptive", 25, argmax="parabola", **options)
    assert adaptive.weights().shape == (25, adaptive.features.dim)
    adaptive.save("adaptive.pt")
    assert torch.equal(torchlbc.load("adaptive.pt").weights(), adaptive.weights())
    twin = torchlbc.make_agent(pendulum, "adaptive", 25, **options)
    twin.load_state_dict(adaptive.state_dict())
    assert torch.equal(twin.weights(), adaptive.weights())
    trains(pendulum, "grid", 3)
    trains(envs.LQR(1, 1, horizon=3), dither=0.01)
    trains(envs.LQR(1, 1, horizon=3), dither=0)

    for guide in ("linear", {"kind": "dense_one_hot"}, CellAndMove(), torch.nn.Embedding(16, 3)):
        trains(lake(), horizon=5, guide=guide).save("guided.pt")
        torchlbc.fit(torchlbc.load("guided.pt", guide=guide), lake(), 1)

    cellar = torchlbc.make_agent(Cellar())
    torchlbc.fit(cellar, Cellar(), 5)
    assert cellar.act("a shut chest", candidates=["sing", "open chest"]) == "open chest"
    assert cellar.ask("a shut chest", candidates=["sing"]) == "sing"
    feed = envs.Feed(items=5, dim=6, stages=2, reward_noise=0.1, horizon=3, instance=1)
    assert feed.metadata["action_candidates"] and feed.optimal_value(0, 3) is not None
    offered = feed.reset(seed=0)[1]["action_candidates"]
    assert {"mean_reward", "offer_luck"} <= set(feed.step(offered[0])[4])
    for chosen in ({}, {"features": "linear"}, {"kind": "rlsvi"}, {"kind": "epsilon_greedy"}):
        action = trains(feed, **chosen).act(0, 0, candidates=offered)
        assert any(np.array_equal(action, each) for each in offered)

    two = spaces.Discrete(2)
    for space, mask in (
        (spaces.MultiDiscrete([2, 2]), [1, 1, 1, 0]),
        (spaces.Tuple([two, two]), ([1, 1], [1, 0])),
        (spaces.Dict(a=two, b=spaces.MultiBinary(1)), None),
    ):
        agent = torchlbc.make_agent(Dials(space, mask))
        torchlbc.fit(agent, Dials(space, mask), 10)
        assert torchlbc.evaluate_policy(agent, Dials(space, mask), 1).mean == 1
    box = spaces.Box(-1, 1, (1,))
    trains(Dials(spaces.Tuple([box, box])))
    masked = spaces.Dict(cell=spaces.Discrete(16), action_mask=spaces.MultiBinary(4))
    shown = lambda cell: {"cell": cell, "action_mask": np.int8([0, 0, 0, 1])}
    agent = trains(gym.wrappers.TransformObservation(lake(), shown, masked), horizon=3)
    assert agent.act(shown(0)) == 3


def environments():
    import pyarrow.parquet
    import safetensors.numpy
    import scipy.io

    write_inputs()
    one = [[1.0]]
    ending = envs.LQR(A=one, B=one, Q=one, R=one, N=[[0.1]], Qf=[[2.0]], horizon=2)
    assert ending.metadata["depends_on_step"] and ending.optimal_gains(2).shape == (2, 1, 1)
    trains(ending)
    trains(envs.LQR(file="system.mat", horizon=2))
    trains(envs.Catalog(file="items.csv", columns=["x", "y"]))
    trains(lake(), {"file": "items.csv", "columns": "x..y"}, 3, memory="replay")
    for env in (
        envs.MiniGrid(level="Empty-5x5", layout=1, horizon=4, render_mode="rgb_array"),
        envs.Atari(game="pong", horizon=2, frames=4, render_mode="rgb_array"),
    ):
        trains(env)
        assert env.render().ndim == 3

    table = {"id": range(4), "embedding": ITEMS.tolist()}
    for suffix in ("parquet", "pq"):
        pyarrow.parquet.write_table(pyarrow.table(table), f"items.{suffix}")
    safetensors.numpy.save_file({"embeddings": ITEMS}, "items.safetensors")
    scipy.io.savemat("items.mat", {"embeddings": ITEMS})
    words = "".join(f"w{n} {x} {y}\n" for n, (x, y) in enumerate(ITEMS))
    Path("items.vec").write_text("4 2\n" + words)
    Path("items.txt").write_text(words)
    Path("items.csv.gz").write_bytes(gzip.compress(Path("items.csv").read_bytes()))
    for suffix in ("parquet", "pq", "safetensors", "mat", "vec", "txt", "csv.gz"):
        assert np.array_equal(files.read_embeddings(f"items.{suffix}"), ITEMS)
    for columns in ("x..y", ["x", "y"], ["x*", "y"]):
        assert np.array_equal(files.read_embeddings(path="items.csv", columns=columns), ITEMS)


def text():
    game = envs.TextWorld(rooms=1, objects=2, quest=1, instance=0, file=None, horizon=10)
    offered = game.reset()[1]["action_candidates"]
    assert {"won", "command", "action_candidates"} <= set(game.step(offered[0])[4])
    trains(Cellar(), guide="sentence").save("guided.pt")
    torchlbc.fit(torchlbc.load("guided.pt", guide="sentence"), Cellar(), 1)
    sentence = {"kind": "sentence", "projection": 4}
    trains(Cellar(), sentence).save("sentence.pt")
    assert torchlbc.load("sentence.pt", features=sentence).episodes == 2
    logging.shutdown = lambda *handlers: None  # Hydra would close them after the first command.
    sizes = "env.rooms=1 env.objects=2 env.quest=1 env.instance=0 env.file=null".split()
    printed = command("train", "env=textworld", *sizes, "episodes=5", "hydra.run.dir=game")
    summary = json.loads(Path("game/summary.json").read_text())
    assert "Winning commands: " in printed and summary["won"] and summary["commands"]


def commands():
    write_inputs()
    logging.shutdown = lambda *handlers: None
    assert command("--version").split() == ["torchlbc", torchlbc.__version__]
    assert {"train", "check", "evaluate", "report", "board"} <= set(command("--help").split())
    for group, names in PRESETS.items():
        for name in names.split():
            assert "agent.dither=" in command("train", f"{group}={name}", "--help")
    quick = ["episodes=2", "horizon=2", "run.progress=false"]
    for number, task in enumerate(TASKS):
        command("train", *task.split(), *quick, f"hydra.run.dir=task{number}")
        command("train", f"resume=task{number}", "episodes=3")
    command("evaluate", "run=task0", "episodes=1", "progress=false", "gif=grid.gif")
    assert Path("grid.gif").read_bytes().startswith(b"GIF")

    sea = ["env=deep_sea", "env.size=3", "run.evaluate_every=2", "run.layer_norms_every=1"]
    printed = command("train", *sea, *OPTIONS, "episodes=20", "hydra.run.dir=guided")
    assert "best known return 0.99" in printed and set(BEST_TAGS.split()) <= tags("guided")
    command("train", *sea, "steps=12", "hydra.run.dir=run")
    command("train", "resume=run", "steps=18")
    rows = list(csv.DictReader(Path("run/episodes.csv").read_text().splitlines()))
    assert len(rows) == 6 and {*TAGS.split(), *NORM_TAGS.split()} <= tags("run")
    assert {"version", "presets", "fixed", "contents", "job"} <= set(
        json.loads(Path("run/origin.json").read_text())
    )
    command("train", "--config-path", "run", "seed=1", "hydra.run.dir=again")
    shutil.copy("run/config.yaml", "copy.yaml")
    assert "pass" in command("check", "--config-dir", ".", "--config-name", "copy", "steps=300")
    hopeless = ["env=gym", "env.id=MountainCar-v0", "horizon=2", "episodes=12"]
    command("train", *hopeless, "hydra.run.dir=hopeless")
    assert json.loads(Path("hopeless/summary.json").read_text())["advice"]

    printed = command("train", "-m", *sea, *quick, "seed=0,1", "hydra.sweep.dir=sweep")
    assert "torchlbc board" in printed
    command("report", "sweep")
    assert Path("sweep/report.csv").exists()
    with mock.patch.object(subprocess, "Popen") as server:
        server.return_value.__enter__.return_value.wait.return_value = 0
        command("board", "sweep", "--port=6007")
    assert "--port=6007" in server.call_args.args[0]


PARTS = [training, own_loop, kinds, environments, text, commands]

if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchlbc.AssumptionWarning)
    chosen = sys.argv[1:]
    for part in PARTS:
        if part.__name__ in chosen or not chosen:
            part()
            print(part.__name__, "works")
