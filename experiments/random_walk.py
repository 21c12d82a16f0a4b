"""Separation calls and speed of the random-walk solver."""

import math
import statistics
import time
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from experiments.reporter import band, interval, panels, save, table, write
from experiments.runner import Runner, parser_for, runner_for
from torchlbc.oracles.feasibility import CuttingPlaneSolver, Halfspace, Status, ball_walk
from torchlbc.oracles.linear import ListedOracle
from torchlbc.oracles.regression.base import Rows
from torchlbc.oracles.regression.random_walk import RandomWalkRegression

DIM, TOLERANCE = 16, 1e-4


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def calls_to_find_a_cube(dim: int, ratio: float, seed: int) -> int:
    """Separation calls to find a rotated cube of radius 1/ratio, hidden in [−1, 1]^dim."""
    generator = torch.Generator().manual_seed(1000 + seed)
    centre = torch.empty(dim, dtype=torch.float64).uniform_(-0.9, 0.9, generator=generator)
    axes = torch.linalg.qr(centre.new_empty(dim, dim).normal_(generator=generator)).Q
    normals = torch.cat([axes, -axes])
    offsets = normals @ centre + 1 / ratio

    def separate(point: Tensor) -> Halfspace | None:
        excess, face = (normals @ point - offsets).max(0)
        return None if excess <= 0 else Halfspace(normals[face], float(offsets[face]))

    outcome = CuttingPlaneSolver(dim, seed=seed)(separate, inner_radius=1 / ratio, outer_radius=1)
    if outcome.status is not Status.FEASIBLE:
        raise RuntimeError(f"d={dim}, R/r={ratio:g}, seed {seed} ended as {outcome.status.name}.")
    return outcome.calls


def plot_calls(runner: Runner, dims: Sequence[int], ratios: Sequence[float]) -> list[float]:
    """Draw the calls against d·ln(R/r), and return each seed's slope through the origin."""

    def calls(*case: float) -> int:
        return runner.keep(f"calls {case}", calls_to_find_a_cube, *case)

    figure, (axes,) = panels(1, 1)
    sizes, counts = [], []
    for dim in dims:
        sizes += [dim * math.log(ratio) for ratio in ratios]
        counts += [[calls(dim, ratio, seed) for seed in runner.seeds] for ratio in ratios]
        band(axes, sizes[-len(ratios) :], np.transpose(counts[-len(ratios) :]), f"d = {dim}")
    slopes = [
        statistics.linear_regression(sizes, column, proportional=True).slope
        for column in zip(*counts, strict=True)
    ]
    slope = statistics.mean(slopes)
    axes.axline((0, 0), slope=slope, color="grey", linewidth=1, label=f"{slope:.2f}·d·ln(R/r)")
    axes.set(xlabel="d·ln(R/r)", ylabel="separation calls", title="Finding a cube of radius r")
    axes.legend()
    save(runner, figure)
    return slopes


def value_solve_seconds(seed: int) -> float:
    """Algorithm 4 on 2d rows of 200 unit features, with W = 1 and the truth on its boundary."""
    generator = torch.Generator().manual_seed(1000 + seed)
    noise = torch.randn(201, DIM, generator=generator, dtype=torch.float64)
    features, truth = torch.nn.functional.normalize(noise[1:]), noise[:1].T
    rows = features[: 2 * DIM]
    targets = rows @ truth / (features @ truth).abs().max()
    oracle = RandomWalkRegression(ListedOracle(features), TOLERANCE, seed)
    data = Rows(rows, torch.linalg.pinv(rows).mm)
    return seconds(lambda: oracle.fit_values(data, targets, 1.0))


def batching_speedup(seed: int) -> float:
    """The solver's walk in an isotropic cube: a chain at a time, over all chains at once."""
    generator, solver = torch.Generator().manual_seed(seed), CuttingPlaneSolver(DIM)
    identity = torch.eye(DIM, dtype=torch.float64)
    faces = torch.cat([identity, -identity]), identity.new_full((2 * DIM,), math.sqrt(3))
    starts = math.sqrt(3) * identity.new_empty(solver.chains, DIM).uniform_(
        -1, 1, generator=generator
    )

    def walk(batches: Sequence[Tensor]) -> None:
        for batch in [*batches] * 10:
            ball_walk(*faces, batch, radius=5 / DIM**0.5, steps=solver.steps, generator=generator)

    return seconds(lambda: walk(starts.split(1))) / seconds(lambda: walk([starts]))


def main() -> None:
    runner = runner_for("random_walk", parser_for(__doc__).parse_args())
    dims = runner.pick((2, 4, 8, 12, 16), (2, 4, 8))
    ratios = runner.pick((1e2, 1e4, 1e6, 1e8), (1e2, 1e5))
    rows = [["Separation calls ÷ d·ln(R/r)", interval(plot_calls(runner, dims, ratios))]]
    for label, measure in (
        (f"Seconds for one value solve, d={DIM}, ε={TOLERANCE:g}, W=1", value_solve_seconds),
        (f"Speed of the batched sampler ÷ one chain at a time, d={DIM}", batching_speedup),
    ):
        found = (runner.keep(f"{measure.__name__} {x}", measure, x) for x in runner.seeds)
        rows.append([label, interval(found)])
    method = "Means and 95% intervals over five seeds, in CPU time on one thread."
    write(runner, method, table(["measure", "value"], rows))


if __name__ == "__main__":
    main()
