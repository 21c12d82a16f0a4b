"""Writing an experiment's results as a Markdown page of tables, and as figures."""

from collections.abc import Iterable, Sequence
from statistics import median

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.runner import Runner
from torchlbc.support.intervals import bootstrap_interval

OURS = "null-space"


def write(runner: Runner, *blocks: str) -> None:
    text = "\n\n".join(blocks) + "\n"
    (runner.out / f"{runner.name}.md").write_text(text, encoding="utf-8")
    print(text)


def save(runner: Runner, figure: Figure) -> None:
    """With one legend for all panels, in which a label stands once and ours come first."""
    lines = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        lines |= dict(zip(labels, handles, strict=True))
    if lines and not (figure.legends or any(axes.get_legend() for axes in figure.axes)):
        labels = sorted(lines, key=lambda label: -lines[label].get_zorder())
        place = {"loc": "outside lower center", "frameon": False}
        columns = min(len(labels), int(figure.get_figwidth() / 2.4))
        figure.legend([lines[each] for each in labels], labels, ncols=columns, **place)
    figure.savefig(runner.out / f"{runner.name}.png", dpi=110)


def number(value: float) -> str:
    if 100 <= abs(value) < 1e6:
        return f"{value:,.0f}"
    return f"{value:.3g}".replace("e+0", "e").replace("e-0", "e-").replace("e+", "e")


def interval(samples: Iterable[float]) -> str:
    """The mean, with its 95% bootstrap interval over seeds."""
    values = np.array(list(samples), dtype=float)
    if values.min() == values.max():
        return number(values[0])
    low, high = bootstrap_interval(values)
    return f"{number(values.mean())} ({number(low)} to {number(high)})"


def extremes(samples: Iterable[float]) -> str:
    values = sorted(samples)
    return " to ".join(dict.fromkeys([number(values[0]), number(values[-1])]))


def spread(samples: Iterable[float]) -> str:
    """The median, with the range if the samples differ."""
    values = list(samples)
    whole = extremes(values)
    return whole if " to " not in whole else f"{number(median(values))} ({whole})"


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4.4 * columns, 3.4 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for each in axes:
        each.grid(alpha=0.3)
    return figure, axes


def band(
    axes: Axes, x: Sequence[float], samples: np.ndarray, label: str | None = None, **style
) -> None:
    """The mean of samples (seeds, points), with its interval shaded."""
    samples = np.asarray(samples, dtype=float)
    if label and label.startswith(OURS):
        style = {"zorder": 3, "linewidth": 2.4} | style
    marker = "o" if len(x) < 30 else None
    (line,) = axes.plot(x, samples.mean(axis=0), label=label, marker=marker, markersize=3, **style)
    axes.fill_between(x, *bootstrap_interval(samples), color=line.get_color(), alpha=0.2, lw=0)


def exponents(x: Sequence[float], samples: np.ndarray) -> np.ndarray:
    """Each seed's slope of log(sample) against log(x)."""
    return np.polyfit(np.log(x), np.log(np.maximum(samples, 1e-12)).T, 1)[0]
