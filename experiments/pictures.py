"""Pendulum from pictures, with and without a pretrained net, and with looks that keep changing.

It needs the vision and render extras.
"""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import median

import gymnasium as gym
import numpy as np
import torch
from PIL import Image

from experiments.reporter import extremes, number, table, write
from experiments.runner import parser_for, runner_for
from torchlbc import evaluate_policy, fit, make_agent
from torchlbc.settings import IMAGE_MODEL

SIDE, STEPS, STARTS, SEEDS = 56, 5000, 20, range(3)


class Filmed(gym.ObservationWrapper):
    """The observation is one frame of Gymnasium's own rendering."""

    def __init__(self, name: str = "Pendulum-v1") -> None:
        super().__init__(gym.make(name, render_mode="rgb_array"))
        self.observation_space = gym.spaces.Box(0, 255, (SIDE, SIDE, 3), np.uint8)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        return np.array(Image.fromarray(self.env.render()).resize((SIDE, SIDE), reducing_gap=2))


class NewLooks(Filmed):
    """Each episode has a new background of coloured blurs, and a new colour for all that moves."""

    def reset(self, *, seed=None, options=None):
        rng = np.random.default_rng(seed)
        blurs = Image.fromarray(rng.integers(128, 256, (4, 4, 3), dtype=np.uint8))
        self.background = np.array(blurs.resize((SIDE, SIDE)))
        self.colour = rng.integers(0, 128, 3)
        return super().reset(seed=seed, options=options)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        cover = 1 - super().observation(observation).min(axis=2, keepdims=True) / 255
        return np.uint8(self.background + cover * (self.colour - self.background))


TASKS = {"one look": Filmed, "new looks": NewLooks}
EMBEDDINGS = ("pixels", "pretrained", "random weights")


@contextmanager
def features_for(embedding: str) -> Iterator[dict | None]:
    with tempfile.TemporaryDirectory() as folder:
        if embedding == "random weights":
            from huggingface_hub import hf_hub_download
            from transformers import AutoConfig, AutoModel

            torch.manual_seed(0)
            AutoModel.from_config(AutoConfig.from_pretrained(IMAGE_MODEL)).save_pretrained(folder)
            shutil.copy(hf_hub_download(IMAGE_MODEL, "preprocessor_config.json"), folder)
        model = IMAGE_MODEL if embedding == "pretrained" else folder
        yield None if embedding == "pixels" else {"model": model, "size": SIDE}


def measured(task: str, embedding: str, steps: int, starts: int, seed: int) -> float:
    env = TASKS[task]()
    with features_for(embedding) as features:
        agent = make_agent(env, features, seed=seed)
    fit(agent, env, steps=steps)
    return evaluate_policy(agent, env, starts, seed=seed).mean


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--tasks", nargs="*", choices=TASKS, default=TASKS)
    parser.add_argument("--embeddings", nargs="*", choices=EMBEDDINGS, default=EMBEDDINGS)
    arguments = parser.parse_args()
    runner = runner_for("pictures", arguments)
    for seed in runner.pick(SEEDS, SEEDS[:1]):
        for task in runner.pick(arguments.tasks, ["one look"]):
            for embedding in runner.pick(arguments.embeddings, ["pixels"]):
                given = (task, embedding, *runner.pick((STEPS, STARTS), (1200, 3)), seed)
                runner.keep(f"{task}/{embedding}/{seed}", measured, *given, key="mean")

    def cell(task: str, embedding: str) -> str:
        rows = runner.read().items()
        means = [row["mean"] for run, row in rows if run.startswith(f"{task}/{embedding}/")]
        return f"{number(median(means))} ({extremes(means)}); {len(means)}" if means else "not run"

    write(
        runner,
        f"The deployed policy's mean return on {STARTS} fresh starts, after {STEPS:,} steps of "
        f"Pendulum seen at {SIDE} by {SIDE} pixels: the median, the range and the number of seeds. "
        f"The net is {IMAGE_MODEL}. With new looks, each test episode has one never seen.",
        table(["task", *EMBEDDINGS], ([x, *(cell(x, e) for e in EMBEDDINGS)] for x in TASKS)),
    )


if __name__ == "__main__":
    main()
