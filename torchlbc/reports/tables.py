"""The report's table and its caveats, as Markdown and as CSV. Users' text stays text in both."""

import csv
import io
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from torchlbc.errors import printable
from torchlbc.reports.groups import Group, describe
from torchlbc.support.intervals import bootstrap_interval, mean_of_known

MARKDOWN_SIGNATURE = "<!-- Written by torchlbc.report, which overwrites this file. -->"
_COUNTS = ("group", "environment", "label", "seeds", "unfinished", "episodes")
CSV_SIGNATURE = ",".join(_COUNTS) + ",total_regret,"
_ESTIMATES = ("total_regret", "final_return", "seconds")
_EXPLANATION = (
    "Means over seeds, with 95% bootstrap intervals, for the episodes that every seed of a group "
    "has. The final return is the mean over the last tenth of them."
)


def markdown_report(groups: Sequence[Group], notes: Sequence[str]) -> str:
    names = [name.replace("_", " ") for name in (*_COUNTS, *_ESTIMATES)]
    rows = [names, ["---"] * len(names)]
    for group in groups:
        counts = [_markdown_text(str(value)) for value in _counts(group)]
        rows.append(counts + [_markdown_estimate(*estimate) for estimate in _estimates(group)])
    lines = [MARKDOWN_SIGNATURE, "", "# Report", "", "![Curves by episode](report.png)", ""]
    lines += [f"| {' | '.join(row)} |" for row in rows]
    lines += ["", _EXPLANATION]
    if notes:
        lines += ["", "## Notes", "", *(f"- {_markdown_text(note)}" for note in notes)]
    if len(groups) > 1:
        lines += ["", "## Settings that differ", ""]
        lines += [f"{group.number}. {_markdown_text(describe(group.settings))}" for group in groups]
    return "\n".join(lines) + "\n"


def csv_report(groups: Sequence[Group]) -> str:
    keys = list(dict.fromkeys(key for group in groups for key in group.settings))
    estimates = [name + part for name in _ESTIMATES for part in ("", "_low", "_high")]
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_csv_cell, [*_COUNTS, *estimates, *keys]))
    for group in groups:
        numbers = [number for estimate in _estimates(group) for number in estimate]
        settings = [group.settings.get(key, "") for key in keys]
        writer.writerow(map(_csv_cell, [*_counts(group), *numbers, *settings]))
    return buffer.getvalue()


def _counts(group: Group) -> list[int | str]:
    unfinished = sum(not run.finished for run in group.runs)
    return [
        group.number,
        group.environment,
        group.label,
        len(group.runs),
        unfinished,
        group.episodes,
    ]


def _estimates(group: Group) -> list[tuple[float, float, float]]:
    """(mean, low, high) for each of the estimates, with NaN where there is none."""
    end = group.episodes
    last_tenth = slice(end - math.ceil(end / 10), end)
    samples = np.column_stack(
        [
            group.cumulative_regret()[:, end - 1],
            mean_of_known(group.metric("return")[:, last_tenth], axis=1),
            group.metric("seconds")[:, :end].sum(axis=1),
        ]
    )
    low, high = (
        bootstrap_interval(samples) if len(samples) > 1 else np.full((2, len(_ESTIMATES)), np.nan)
    )
    return list(zip(samples.mean(axis=0).tolist(), low.tolist(), high.tolist(), strict=True))


def _markdown_estimate(mean: float, low: float, high: float) -> str:
    if math.isnan(mean):
        return "unknown"
    return f"{mean:.5g}" if math.isnan(low) else f"{mean:.5g} ({low:.5g} to {high:.5g})"


def _markdown_text(text: str) -> str:
    # An underscore within a word starts no emphasis, and settings are full of them.
    return re.sub(
        r"[\\`*\[\]<>|$~&#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", printable(" ".join(text.split()))
    )


def _csv_cell(value: Any) -> str:
    if isinstance(value, int | float):
        return "" if isinstance(value, float) and math.isnan(value) else str(value)
    text = "null" if value is None else printable(str(value))
    # A spreadsheet would run such a cell as a formula.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


_FEW_SEEDS = 5


def caveats(groups: Sequence[Group]) -> Iterator[str]:
    for group in groups:
        yield from _group_caveats(group)
    if len({(group.environment, group.episodes) for group in groups}) > len(
        {group.environment for group in groups}
    ):
        yield "Groups cover different numbers of episodes. Compare their curves, not their totals."
    if few := [str(group.number) for group in groups if len(group.runs) < _FEW_SEEDS]:
        yield (
            f"With fewer than {_FEW_SEEDS} seeds an interval is too narrow, and one seed gives "
            f"none. This concerns group {', '.join(few)}."
        )


def _group_caveats(group: Group) -> Iterator[str]:
    for run in group.runs:
        if not run.finished:
            yield f"Group {group.number}: {run.folder} is unfinished, at episode {run.episodes}."
    longest = max(run.episodes for run in group.runs)
    if longest > group.episodes:
        yield (
            f"Group {group.number} has runs of {group.episodes} to {longest} episodes. Its table "
            f"row and solid curves cover the first {group.episodes}, which every seed has."
        )
    total = sum(run.episodes for run in group.runs)
    for name in ("regret", "return"):
        unknown = sum(int(np.isnan(run.metrics[name]).sum()) for run in group.runs)
        if 0 < unknown < total:
            yield (
                f"Group {group.number}: the {name} of {unknown} of {total} episodes is unknown, "
                "and they are left out of sums and means."
            )
