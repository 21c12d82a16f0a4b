"""Separation calls and speed of the random-walk solver.

python -m experiments.random_walk [--quick] [--out DIR]
"""

import argparse
import math
import platform
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchlbc.oracles.feasibility import CuttingPlaneSolver, Halfspace, Status, ball_walk
from torchlbc.oracles.linear import ListedOracle
from torchlbc.oracles.regression.random_walk import RandomWalkRegression

DIM, TOLERANCE = 16, 1e-4
# Student's t at 97.5%, by the number of seeds.
T_QUANTILES = {2: 12.706, 5: 2.776}


@dataclass
class Rows:
    rows: Tensor

    def solve(self, targets: Tensor) -> Tensor:
        return torch.linalg.pinv(self.rows) @ targets


def interval(values: Sequence[float]) -> tuple[float, float]:
    """The mean and the half-width of its 95% interval."""
    error = statistics.stdev(values) / math.sqrt(len(values))
    return statistics.mean(values), T_QUANTILES[len(values)] * error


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


def plot_calls(
    dims: Sequence[int], ratios: Sequence[float], seeds: range, path: Path
) -> list[float]:
    """Draws the calls against d·ln(R/r), and returns each seed's slope through the origin."""
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    sizes, counts = [], []
    for dim in dims:
        sizes += [dim * math.log(ratio) for ratio in ratios]
        counts += [[calls_to_find_a_cube(dim, ratio, seed) for seed in seeds] for ratio in ratios]
        means, errors = zip(*map(interval, counts[-len(ratios) :]), strict=True)
        axes.errorbar(sizes[-len(ratios) :], means, errors, fmt="o", capsize=3, label=f"d = {dim}")
    slopes = [
        statistics.linear_regression(sizes, column, proportional=True).slope
        for column in zip(*counts, strict=True)
    ]
    slope = statistics.mean(slopes)
    axes.axline((0, 0), slope=slope, color="grey", linewidth=1, label=f"{slope:.2f}·d·ln(R/r)")
    axes.set(xlabel="d·ln(R/r)", ylabel="separation calls")
    axes.set_title(f"Finding a cube of radius r ({len(seeds)} seeds, 95% intervals)")
    axes.legend()
    figure.savefig(path, dpi=150)
    return slopes


def value_solve_seconds(seed: int) -> float:
    """Algorithm 4 on 2d rows of 200 unit features, with W = 1 and the truth on its boundary."""
    generator = torch.Generator().manual_seed(1000 + seed)
    noise = torch.randn(201, DIM, generator=generator, dtype=torch.float64)
    features, truth = torch.nn.functional.normalize(noise[1:]), noise[:1].T
    rows = features[: 2 * DIM]
    targets = rows @ truth / (features @ truth).abs().max()
    oracle = RandomWalkRegression(ListedOracle(features), TOLERANCE, seed)
    return seconds(lambda: oracle.fit_values(Rows(rows), targets, 1.0))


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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two seeds and small dimensions")
    parser.add_argument("--out", type=Path, default=Path("docs/figures"), help="output folder")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    seeds = range(2 if arguments.quick else 5)
    dims = (2, 4, 8) if arguments.quick else (2, 4, 8, 12, 16)
    ratios = (1e2, 1e5) if arguments.quick else (1e2, 1e4, 1e6, 1e8)

    slopes = plot_calls(dims, ratios, seeds, arguments.out / "random_walk_calls.png")
    results = [
        ("Separation calls ÷ d·ln(R/r)", slopes, "a constant"),
        (
            f"Seconds for one value solve, d={DIM}, ε={TOLERANCE:g}, W=1",
            [value_solve_seconds(seed) for seed in seeds],
            "at most 1.2",
        ),
        (
            f"Speed of the batched sampler ÷ one chain at a time, d={DIM}",
            [batching_speedup(seed) for seed in seeds],
            "at least 20",
        ),
    ]
    lines = ["| measure | mean ± 95% interval | range | target |", "|---|---|---|---|"]
    for name, values, target in results:
        mean, error = interval(values)
        spread = f"{min(values):.3g} to {max(values):.3g}"
        lines.append(f"| {name} | {mean:.3g} ± {error:.2g} | {spread} | {target} |")
    lines += [
        "",
        f"From `python -m experiments.random_walk{' --quick' * arguments.quick}`: {len(seeds)} "
        f"seeds, CPU time of one {platform.machine()} thread, PyTorch {torch.__version__}.",
    ]
    table = "\n".join(lines) + "\n"
    (arguments.out / "random_walk.md").write_text(table, encoding="utf-8")
    print(table)


if __name__ == "__main__":
    main()
