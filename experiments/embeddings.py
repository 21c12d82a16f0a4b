"""The agent on whole embeddings, beside similarity alone, σ = 0 and a tuned LinUCB.

The parts on public data need its files, which docs/results.md says where to get.
"""

import itertools
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch

from experiments.baselines.linucb import DisjointLinUCB, SharedLinUCB, Similarity, play
from experiments.reporter import number, table, write
from experiments.runner import Runner, parser_for, runner_for
from experiments.tasks import embeddings as tasks
from torchlbc import evaluate_policy, fit, make_agent
from torchlbc.settings import FeatureSettings

AGENTS = {"ours": "the defaults", "greedy": "σ = 0", "similarity": "similarity alone"}
AGENTS["linucb"] = "tuned LinUCB"
TITLES = {
    "categories": "WordNet's categories, 3,000 episodes, judged on 2,000 new definitions",
    "banking77": "Banking77, 3,000 episodes, judged on 2,000 new queries",
    "wikispeedia": "Wikispeedia, 2,000 episodes, judged on 500 with goals never trained on",
    "wordnet": "WordNet, 3,000 episodes, judged on 2,000 new definitions",
    "generated": "A generated graph, 1,000 episodes, judged on 500 episodes with new goals",
}
#: A navigating agent is also judged after these fractions of its episodes.
ON_THE_WAY = (0.05, 0.25)
#: LinUCB gets the best of these bonuses and ridges, on half of the intents or a generated graph.
GRIDS = {
    "disjoint": list(itertools.product((0.03, 0.1, 0.3), (0.1, 0.3, 1.0))),
    "shared": list(itertools.product((0.0, 0.1), (1.0, 10.0, 100.0))),
}
TUNING_SEED = 100
#: Returns the environment to train on and the one to be judged on, given a seed.
Split = Callable[[int], tuple[gym.Env, gym.Env]]


def measure(name: str, peer, split: Split, seed: int, episodes: int, judged: int) -> dict:
    """Train our agent or a peer, and return its scores and its CPU time for an episode."""
    env, test = split(seed)
    stops = [round(share * episodes) for share in ON_THE_WAY if env.horizon > 1] + [episodes]
    if peer is None:
        agent = make_agent(env, seed=seed, **({"sigma": 0} if name == "greedy" else {}))
    returns, scores, seconds = [], [], 0.0
    for stop in stops:
        start = time.process_time()
        if peer is None:
            returns += list(fit(agent, env, stop - len(returns)).returns)
        else:
            returns += [
                play(peer, env, seed * episodes + n, True) for n in range(len(returns), stop)
            ]
        seconds += time.process_time() - start
        # Every agent is judged on the same episodes.
        policy = peer or _Deployed(agent)
        scores.append(np.mean([play(policy, test, 10**6 + n, False) for n in range(judged)]))
    return {
        "new": round(scores[-1], 4),
        "on_the_way": np.round(scores[:-1], 4).tolist(),
        "training": round(np.mean(returns), 4),
        "ms": round(1000 * seconds / episodes, 2),
    }


class _Deployed:
    """Lets an agent's deployed policy be played as a peer is."""

    def __init__(self, agent) -> None:
        self.agent = agent

    def choose(self, observation: np.ndarray, items: np.ndarray, explore: bool) -> int:
        if self.agent.features.actions.count:
            return self.agent.act(observation)
        return int((items == self.agent.act(observation, candidates=items)).all(axis=1).argmax())


def labelling(data: tuple, episodes: int, seed: int) -> tuple[gym.Env, gym.Env]:
    """Shuffle the queries, and give the first to training and the others to the test."""
    queries, answers, items = data
    order = np.random.default_rng(seed).permutation(len(queries))
    halves = np.split(order, [episodes])
    return tuple(tasks.Labelling(queries[x], [answers[at] for at in x], items) for x in halves)


def navigation(graph: tuple, seed: int) -> tuple[gym.Env, gym.Env]:
    return tasks.Navigation(*graph), tasks.Navigation(*graph, test=True)


def half_of_the_intents(data: tuple) -> tuple:
    queries, answers, items = data
    kept = [at for at, (intent,) in enumerate(answers) if intent % 2 == 0]
    return queries[kept], [{min(answers[at]) // 2} for at in kept], items[::2]


def linucb(kind: str, env: gym.Env, setting: list[float]):
    if kind == "disjoint":
        return DisjointLinUCB(env.item_embeddings, *setting)
    return SharedLinUCB(env.observation_space.shape[0], *setting)


def tuned(runner: Runner, kind: str, split: Split, episodes: int) -> list[float]:
    """Return LinUCB's best setting, by the sum of its training and test scores."""
    if (run := f"tuning {kind}") not in runner.read():

        def score(setting: list[float]) -> float:
            peer = linucb(kind, split(TUNING_SEED)[0], setting)
            found = measure("linucb", peer, split, TUNING_SEED, episodes, episodes // 2)
            return found["new"] + found["training"]

        runner.add(run, setting=max(GRIDS[kind], key=score))
    return runner.read()[run]["setting"]


def compare(
    runner: Runner, seeds: range, part: str, split: Split, sizes: tuple, peer: tuple
) -> None:
    """Run whichever of a task's agents and seeds are missing. `peer` says how to tune LinUCB."""
    for seed, name in itertools.product(seeds, AGENTS):
        if (run := f"{part} {name} {seed}") not in runner.read():
            other = Similarity() if name == "similarity" else None
            if name == "linucb":
                other = linucb(peer[0], split(seed)[0], tuned(runner, *peer))
            runner.add(run, **measure(name, other, split, seed, *sizes))


def catalogue_costs(count: int, episodes: int, seed: int) -> dict:
    """Time an episode among many items of 384 entries, in turns with the bare product."""
    generator = np.random.default_rng(seed)
    # Real embeddings lie in clusters, which an index relies on.
    centres = generator.standard_normal((1000, 384), dtype=np.float32)
    items = generator.standard_normal((count, 384), dtype=np.float32)
    for rows in np.array_split(items, 100):
        rows[:] = tasks.unit(rows + centres[generator.integers(1000, size=len(rows))])
    wanted = generator.integers(count, size=4 * episodes)
    queries = tasks.unit(items[wanted] + generator.normal(0, 0.2, (len(wanted), 384)))
    table = torch.from_numpy(items)
    figures = {"items": count}
    for oracle in ("enumerate", "index"):
        env = tasks.Labelling(queries, [{each} for each in wanted.tolist()], items)
        agent = make_agent(env, argmax=oracle, seed=seed)
        # These episodes build the index, and settle how many clusters it reads.
        fit(agent, env, 3 * episodes // 4)
        ours = bare = 0.0
        for turn in range(5):
            start = time.process_time()
            fit(agent, env, episodes // 5)
            middle = time.process_time()
            for query in queries[turn::5][:4]:
                (table @ torch.from_numpy(query)).argmax()
            ours += (middle - start) / (episodes // 5)
            bare += (time.process_time() - middle) / 4
        figures |= {f"{oracle}_ms": round(200 * ours, 2), f"{oracle}_ratio": round(ours / bare, 3)}
        figures[f"{oracle}_new"] = evaluate_policy(agent, env, 10).mean
    return figures


def costs_over_time(episodes: int) -> dict:
    """Time the episodes of one long run, among 77 items of 384 entries."""
    generator = np.random.default_rng(0)
    items = tasks.unit(generator.normal(size=(77, 384)))
    wanted = generator.integers(77, size=episodes)
    meanings = items + tasks.unit(generator.normal(size=items.shape))
    queries = tasks.unit(meanings[wanted] + generator.normal(0, 0.4, (episodes, 384)))
    env = tasks.Labelling(queries, [{each} for each in wanted.tolist()], items)
    agent = make_agent(env)
    spans = []
    for stop in (episodes // 100, episodes // 10, episodes // 2, episodes):
        count, start = stop - agent.episodes, time.process_time()
        earned = np.mean(fit(agent, env, count).returns)
        spans.append(
            [stop, round(1000 * (time.process_time() - start) / count, 2), round(earned, 3)]
        )
    return {"spans": spans}


def report(rows: dict[str, dict]) -> list[str]:
    def cell(values: list[float]) -> str:
        return f"{np.median(values):.3f} ({min(values):.3f} to {max(values):.3f})"

    blocks = []
    for part, title in TITLES.items():
        lines = []
        for name, label in AGENTS.items():
            if runs := [row for key, row in rows.items() if key.startswith(f"{part} {name} ")]:
                early = np.median([run["on_the_way"] for run in runs], axis=0)
                scores = [cell([run[key] for run in runs]) for key in ("new", "training")]
                cost = number(np.median([run["ms"] for run in runs if "ms" in run]))
                lines.append([label, len(runs), *scores, cost, *(f"{x:.3f}" for x in early)])
        if lines:
            header = ["agent", "seeds", "new cases won", "won in training", "CPU ms an episode"]
            header += [f"new cases after {share:.0%}" for share in ON_THE_WAY]
            blocks += [
                f"{title}: medians, and ranges over seeds.",
                table(header[: len(lines[0])], lines),
            ]
    if runs := [row for key, row in rows.items() if key.startswith("million ")]:
        lines = [
            [
                oracle,
                number(np.median([run[f"{oracle}_ms"] for run in runs])),
                cell([run[f"{oracle}_ratio"] for run in runs]),
            ]
            for oracle in ("enumerate", "index")
        ]
        blocks += [
            f"{runs[0]['items']:,} generated items of 384 entries in float32, at horizon 1: "
            f"medians, and ranges over {len(runs)} seeds.",
            table(["oracle", "CPU ms an episode", "over the bare product's time"], lines),
        ]
    if row := rows.get("long"):
        blocks += [
            "One long run among 77 generated items, with 384 entries on each side.",
            table(["up to episode", "CPU ms an episode", "won in training"], row["spans"]),
        ]
    return blocks


def run(runner: Runner, parts: list[str], files: dict[str, Path | None], model: str) -> None:
    seeds = runner.pick(runner.seeds, range(1))
    small = (20, 4)
    graph = cache(lambda: tasks.generated_graph(TUNING_SEED, runner.pick(2000, 100)))
    shared = ("shared", lambda seed: navigation(graph(), seed), runner.pick(1000, 4))
    readers = {
        "banking77": lambda: tasks.banking77(files["banking77"], model),
        "categories": lambda: tasks.wordnet_categories(files["categories"], 5000, model),
    }
    for part in (each for each in readers if each in parts):
        data, sizes = readers[part](), runner.pick((3000, 2000), small)
        half = partial(labelling, half_of_the_intents(data), sizes[0] // 2)
        split = partial(labelling, data, sizes[0])
        compare(runner, seeds, part, split, sizes, ("disjoint", half, sizes[0] // 2))
    if "wikispeedia" in parts:
        split = partial(navigation, tasks.wikispeedia(files["wikispeedia"], model))
        compare(runner, seeds, "wikispeedia", split, runner.pick((2000, 500), small), shared)
    for seed in seeds if "million" in parts else ():
        runner.keep(
            f"million {seed}", catalogue_costs, *runner.pick((10**6, 100), (1000, 20)), seed
        )
    if "long" in parts:
        runner.keep("long", costs_over_time, runner.pick(100_000, 100))
    if "wordnet" in parts:
        sizes = runner.pick((3000, 2000), small)
        split = partial(labelling, tasks.wordnet(files["wordnet"], 10_000, model), sizes[0])
        compare(runner, seeds, "wordnet", split, sizes, shared)
    if "generated" in parts:
        compare(runner, seeds, "generated", shared[1], runner.pick((1000, 500), small), shared)
    write(runner, *report(runner.read()))


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--banking77", type=Path, help="Banking77's train.csv")
    parser.add_argument("--wikispeedia", type=Path, help="Wikispeedia's links.tsv")
    parser.add_argument("--wordnet", type=Path, help="the folder with WordNet's data.noun")
    parser.add_argument("--categories", type=Path, help="the same folder, for its categories")
    others = ("million", "long", "generated")
    parser.add_argument("--part", nargs="*", choices=others, default=others)
    parser.add_argument("--model", default=FeatureSettings().model)
    arguments = parser.parse_args()
    names = ("banking77", "wikispeedia", "wordnet", "categories")
    files = {name: getattr(arguments, name) for name in names}
    parts = [*arguments.part, *(name for name, path in files.items() if path)]
    run(runner_for("embeddings", arguments), parts, files, arguments.model)


if __name__ == "__main__":
    main()
