"""Regret, time and memory of the recommender up to ten million items, with and without the index.

The real embeddings are those of WordNet 3.0's definitions of nouns (copyright 2006 Princeton
University), which need the `text` extra and Debian's wordnet-base.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch

from experiments.reporter import interval, table, write
from experiments.runner import build, parser_for, runner_for
from torchlbc import fit
from torchlbc.envs import Catalog
from torchlbc.features import embed_file
from torchlbc.oracles import States
from torchlbc.settings import FeatureSettings

ORACLES, _RECALLED_EPISODES = ("enumerate", "index"), 20
SIZES = [str(10**power) for power in range(3, 8)]


def definitions() -> np.ndarray:
    lines = Path("/usr/share/wordnet/data.noun").read_text("utf-8").splitlines()
    texts = [x.partition("|")[2].partition('; "')[0].strip() for x in lines if x[0].isdigit()]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "definitions.txt").write_text("\n".join(texts), "utf-8")
        return embed_file(path, FeatureSettings().model, projection=28)


def recall(agent) -> float:
    """How often the oracle finds the best item, over the stages and steps of new noisy plans."""
    features, hits = agent.features, []
    states = States(torch.eye(features.state_dim, dtype=torch.float64))
    oracle = agent.learner.oracles.argmax
    for seed in range(_RECALLED_EPISODES):
        head = agent.learner.explorer(seed, agent.episodes).heads[seed % agent.horizon]
        slopes = head.weights[:, -1].view(features.state_dim, -1)
        best = torch.stack([(features.items @ slope).max() for slope in slopes])
        found = (features.items[oracle(states, head).actions] * slopes).sum(dim=1)
        hits += (found >= best - 1e-12).tolist()
    return float(np.mean(hits))


def measured(items: str, oracle: str, episodes: int, seed: int) -> dict:
    torch.set_num_threads(1)
    given = Catalog(embeddings=definitions(), instance=seed) if items == "WordNet" else None
    size = "" if given else f"env.items={items}"
    agent, env, _ = build(f"env=catalog {size} oracle/argmax={oracle}", seed, given)
    times = [time.process_time()]
    regrets = fit(agent, env, 2).regrets  # The index is built in these.
    times.append(time.process_time())
    regrets += fit(agent, env, episodes - 2).regrets
    times.append(time.process_time())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    figures = {"regret": sum(regrets), "last fifth": sum(regrets[-episodes // 5 :])}
    figures |= {"start": times[1] - times[0], "ms": 1000 * (times[2] - times[1]) / (episodes - 2)}
    figures["MB"] = peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    if oracle == "index":
        figures |= {"recall": recall(agent), "probes": agent.learner.oracles.argmax.probes}
    return {name: float(f"{each:.4g}") for name, each in figures.items()}


def report(rows: dict[str, dict], episodes: int) -> list[str]:
    figures, lines = ("regret", "last fifth", "ms", "start", "MB", "recall", "probes"), []
    for items in (*SIZES, "WordNet"):
        for oracle in ORACLES:
            if own := [row for run, row in rows.items() if run.startswith(f"{items} {oracle} ")]:
                cells = [interval(row[x] for row in own) if x in own[0] else "" for x in figures]
                lines.append(
                    [f"{int(items):,}" if items in SIZES else items, oracle, len(own), *cells]
                )
    header = ["items", "oracle", "seeds", "regret", "in the last fifth", "ms an episode"]
    return [
        f"{episodes:,} episodes with embeddings of 32 numbers: means and 95% intervals over seeds. "
        "The two oracles run in turns, each in a process of its own, whose peak memory is given. "
        "*Recall* is how often the index found the very best item in 80 choices after the run. "
        "WordNet has 82,115 definitions, embedded by MiniLM.",
        table([*header, "s for the first two", "peak MB", "recall", "probes"], lines),
    ]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--items", nargs="*", choices=[*SIZES, "WordNet"])
    parser.add_argument("--seeds", nargs="*", type=int)
    arguments = parser.parse_args()
    runner = runner_for("catalog", arguments)
    episodes = runner.pick(1000, 50)
    sizes = runner.pick([*SIZES, "WordNet"], SIZES[:1])
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for items in sizes if arguments.items is None else arguments.items:
            for seed in arguments.seeds or runner.pick(runner.seeds, [0]):
                for oracle in ORACLES[items == SIZES[-1] :]:
                    if (run := f"{items} {oracle} {seed}") not in runner.read():
                        figures = pool.submit(measured, items, oracle, episodes, seed).result()
                        runner.add(run, **figures)
    write(runner, *report(runner.read(), episodes))


if __name__ == "__main__":
    main()
