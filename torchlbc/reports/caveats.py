"""What a reader must know before trusting a report's numbers."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchlbc.reports.groups import Group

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
