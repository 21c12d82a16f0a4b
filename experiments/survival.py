"""Runs killed at random moments, and a run of 20,000 episodes."""

import csv
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

from experiments.reporter import extremes, interval, table, write
from experiments.runner import Runner, build, learned_episode, parser_for, runner_for
from tests.commands.reading import assert_same_training
from torchlbc import fit

TRAIN = [sys.executable, "-m", "torchlbc.train"]
RUNS = {
    "tabular": "env=taxi episodes=60",
    "dense": "env=latent episodes=150",
    "inexact": "env=mountain_car_grid horizon=40 agent.capacity=400 episodes=25",
}


def start(overrides: str, folder: Path) -> subprocess.Popen:
    """A run that checkpoints often, once it has claimed its folder."""
    arguments = [*overrides.split(), "run.checkpoint_seconds=0.1", f"hydra.run.dir={folder}"]
    process = subprocess.Popen(
        [*TRAIN, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    while not (folder / "config.yaml").exists() and process.poll() is None:
        time.sleep(0.002)
    return process


def survives(overrides: str, kills: int, root: Path) -> dict:
    """Kill separate runs, each at one moment between its first file and its last."""
    whole = start(overrides, root / "whole")
    whole.wait()
    began, ended = (
        (root / "whole" / name).stat().st_mtime for name in ("config.yaml", "regret.png")
    )
    rng, equal, reached = np.random.default_rng(0), 0, []
    while len(reached) < kills:
        folder = Path(tempfile.mkdtemp(dir=root))
        process = start(overrides, folder)
        time.sleep(rng.uniform(0, ended - began))
        process.kill()
        if process.wait() == 0:
            continue
        logged = folder / "episodes.csv"
        reached.append(
            len(list(csv.DictReader(logged.read_text().splitlines()))) if logged.exists() else 0
        )
        subprocess.run([*TRAIN, f"resume={folder}"], check=True, capture_output=True)
        try:
            assert_same_training(root / "whole", folder)
            equal += 1
        except AssertionError:
            pass
    return {"killed at": reached, "equal": equal}


def resident_megabytes() -> float:
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def long_run(episodes: int, seed: int) -> tuple[float, float, float]:
    """Late time over early time, the growth of memory, and the gap to a fresh solve."""
    agent, env, _ = build("env=latent horizon=6", seed)
    table, block = env.feature_table, episodes // 20
    visits, sums = np.zeros(table.shape[:2]), np.zeros(table.shape[:2])
    successor, sizes = np.zeros(table.shape[:2], dtype=int), []
    for _ in range(19):
        for _ in range(block):
            episode = learned_episode(agent, env)
            pairs = (episode.observations[:-1], episode.env_actions)
            np.add.at(visits, pairs, 1)
            np.add.at(sums, pairs, episode.rewards)
            successor[pairs] = episode.observations[1:]
        sizes.append(resident_megabytes())

    seen = visits > 0
    root, whitener = np.sqrt(visits[seen]), agent.learner.whitening.matrix.numpy()
    rows = table[seen] * root[:, None]
    ridge = agent.learner.rewards.ridge(agent.learner.reward_sigma(agent.episodes))
    prior = np.sqrt(ridge) * np.linalg.inv(whitener)
    targets = np.append(sums[seen] / root, np.zeros(len(prior)))
    rewards = np.linalg.lstsq(np.vstack([rows, prior]), targets)[0]
    fresh = [rewards]
    for _ in range(agent.horizon - 1):
        values = (table @ fresh[-1]).max(axis=1)[successor[seen]]
        fresh.append(rewards + np.linalg.lstsq(rows, values * root)[0])
    fresh = torch.tensor(np.array(fresh[::-1]))
    gap = float((agent.weights() - fresh).norm() / fresh.norm())

    # A twin plays the second block in turns with the last, so that both meet the same machine.
    twin, *_ = build("env=latent horizon=6", seed)
    fit(twin, env, block)
    times = np.zeros(2)
    for _ in range(10):
        for index, each in enumerate((agent, twin)):
            began = time.process_time()
            fit(each, env, block // 10)
            times[index] += time.process_time() - began
    return times[0] / times[1], sizes[-1] - sizes[1], gap


def main(runner: Runner) -> None:
    rows = []
    for name, overrides in runner.pick(RUNS, {"dense": RUNS["dense"]}).items():
        with tempfile.TemporaryDirectory() as root:
            found = runner.keep(name, survives, overrides, runner.pick(20, 1), Path(root))
        reached = found["killed at"]
        rows.append(
            [name, f"`{overrides}`", extremes(reached), f"{found['equal']} of {len(reached)}"]
        )
    episodes = runner.pick(20_000, 200)
    found = np.transpose(
        [runner.keep(f"long {seed}", long_run, episodes, seed) for seed in runner.seeds]
    )
    labels = ["time of the last twentieth / the second", "growth of resident memory, MB"]
    labels += ["relative gap of the weights to a fresh solve on all data"]
    write(
        runner,
        "SIGKILL at random moments, then `resume=`. Equal means the same weights, CSV rows and "
        "TensorBoard steps as the unbroken run, bit for bit, timings apart.",
        table(["agent", "overrides", "episodes at the kill", "equal"], rows),
        f"{episodes:,} episodes of `env=latent horizon=6`: means and 95% intervals, five seeds.",
        table(["measure", "value"], zip(labels, map(interval, found), strict=True)),
    )


if __name__ == "__main__":
    main(runner_for("survival", parser_for(__doc__).parse_args()))
