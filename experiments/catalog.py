"""Regret, time and memory of the recommender from a thousand items to a million."""

import resource
import sys
import time

import numpy as np
import torch

from experiments.common import band, build, interval, panels, parse, table
from torchlbc import fit


def bare_episode(items: torch.Tensor, stages: int, horizon: int, chunk: int) -> None:
    """The least that an episode needs: all stages at steps 2 to H, and the start at step 1."""
    for states in [stages] * (horizon - 1) + [1]:
        slopes = torch.ones(states, items.shape[1], dtype=torch.float64)
        torch.stack([(block @ slopes.T).max(dim=0).values for block in items.split(chunk)]).max(
            dim=0
        )


def train(items: int, episodes: int, seed: int) -> tuple[list[float], float, float]:
    """Regrets, and the CPU seconds of a late episode and of its bare calls, timed in turns."""
    agent, env, _ = build(f"env=catalog env.items={items}", seed)
    timed = min(20, episodes // 2)
    regrets, ours, bare = fit(agent, env, episodes - timed).regrets, [], []
    sizes = (env.observation_space.n, agent.horizon, agent.learner.oracles.argmax.chunk_size)
    for _ in range(timed):
        start = time.process_time()
        regrets += fit(agent, env, 1).regrets
        middle = time.process_time()
        bare_episode(agent.features.items, *sizes)
        ours.append(middle - start)
        bare.append(time.process_time() - middle)
    return regrets, float(np.median(ours)), float(np.median(bare))


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def main() -> None:
    options = parse(__doc__)
    episodes = options.pick(1000, 10)
    sizes = options.pick([10**3, 10**4, 10**5, 10**6], [100, 1000])
    figure, (curves, times) = panels(1, 2)
    rows, seconds = [], []
    for items in sizes:
        regrets, ours, bare = map(
            np.array, zip(*(train(items, episodes, s) for s in options.seeds), strict=True)
        )
        band(curves, range(1, episodes + 1), regrets.cumsum(axis=1), f"{items:,} items")
        fifths = regrets.reshape(len(regrets), 5, -1).sum(axis=2)
        totals = [interval(each) for each in (regrets.sum(axis=1), fifths[:, 0], fifths[:, -1])]
        costs = [interval(1000 * ours), interval(ours / bare), f"{peak_megabytes():,.0f}"]
        rows.append([f"{items:,}", *totals, *costs])
        seconds.append(ours)
        print(*rows[-1], flush=True)
    curves.set(xlabel="episode", ylabel="cumulative regret")
    band(times, sizes, np.transpose(seconds), color="black")
    times.set(xscale="log", yscale="log", xlabel="items", ylabel="CPU seconds an episode")
    options.save("catalog", figure)
    header = ["items", "total regret", "in the first fifth", "in the last fifth", "ms an episode"]
    options.write(
        "catalog",
        f"{episodes:,} episodes with 32-dimensional embeddings: means and 95% intervals "
        "over five seeds. The bare calls are the H chunked products and maxima of an episode. "
        "Peak memory is the whole process's; a million embeddings take 256 MB of it.",
        table([*header, "time / bare calls", "peak MB"], rows),
    )


if __name__ == "__main__":
    main()
