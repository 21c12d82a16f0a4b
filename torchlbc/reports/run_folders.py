"""Finding run folders, and reading what they hold so far."""

import io
import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchlbc.errors import InputError
from torchlbc.training.folder import CONFIG, EPISODES, SUMMARY, RunFolder, flattened

_METRICS = ("regret", "return", "seconds", "log10_norm_fitted", "log10_norm_perturbed")


@dataclass(frozen=True)
class Run:
    """A run's folder, and its settings by dotted key. Its logs are read on first use."""

    folder: Path
    settings: dict[str, Any]

    @cached_property
    def metrics(self) -> pd.DataFrame:
        """A row for each episode, numbered from 1, with NaN where a value is unknown."""
        return _read_metrics(self.folder / EPISODES)

    @property
    def episodes(self) -> int:
        return len(self.metrics)

    @property
    def environment(self) -> str:
        return str(self.settings.get("env.id") or self.settings.get("env.name", "environment"))

    @cached_property
    def finished(self) -> bool:
        """Whether training came to its end, with all the episodes that the settings ask for."""
        try:
            summary = json.loads((self.folder / SUMMARY).read_bytes())
        except (OSError, ValueError):
            return False
        if not isinstance(summary, dict) or summary.get("status") in ("failed", "interrupted"):
            return False
        planned = self.settings.get("episodes")
        return not isinstance(planned, int) or self.episodes >= planned


def find_runs(roots: Sequence[Path], need_episodes: bool = True) -> tuple[list[Run], list[str]]:
    """Return the runs under some folders, and a note on each run that is left out.

    Without `need_episodes` no logs are read, which is quick however long the runs are.
    """
    runs: list[Run] = []
    notes: list[str] = []
    for folder in filter(_holds_a_run, _folders(roots, notes)):
        try:
            run = Run(folder, _read_settings(folder))
            if need_episodes and not run.episodes:
                raise InputError("it has played no episodes yet")
            runs.append(run)
        except (InputError, OSError) as error:
            notes.append(f"{folder} is left out: {error}.")
    return runs, notes


def _holds_a_run(folder: Path) -> bool:
    """Return whether a folder has a log of episodes, or a config.yaml that a run has written."""
    if (folder / EPISODES).is_file():
        return True
    try:
        return {"env.name", "seed"} <= _read_settings(folder).keys()
    except InputError:
        return False


def _folders(roots: Sequence[Path], notes: list[str]) -> Iterator[Path]:
    """Yield each folder under the roots once, however many roots and links lead to it."""

    def note_unreadable(error: OSError) -> None:
        notes.append(f"{error.filename} is left out: {error.strerror}.")

    seen = set()
    for root in roots:
        if not root.is_dir():
            raise InputError(
                f"{root} is not a folder. Give a run's folder, or one that holds runs."
            )
        for name, children, _ in os.walk(root, onerror=note_unreadable, followlinks=True):
            folder = Path(name)
            if folder.resolve() in seen:
                children.clear()
                continue
            seen.add(folder.resolve())
            children[:] = sorted(child for child in children if child != ".hydra")
            yield folder


def _read_settings(folder: Path) -> dict[str, Any]:
    if not (folder / CONFIG).is_file():
        raise InputError("it has no config.yaml")
    settings = flattened(RunFolder(folder).settings())
    # Beside a run with arguments, "env.kwargs={}" would only lengthen the labels.
    return {key: value for key, value in settings.items() if value != {}}


def _read_metrics(path: Path) -> pd.DataFrame:
    try:
        # A line without its end was torn by a kill, perhaps in the middle of a number.
        whole_lines = io.BytesIO(path.read_bytes().rpartition(b"\n")[0])
        types = dict.fromkeys(("episode", *_METRICS), float) | {"episodes": int}
        table = pd.read_csv(whole_lines, dtype=types)
    except (FileNotFoundError, pd.errors.EmptyDataError):
        return pd.DataFrame()
    except ValueError as error:
        raise InputError(f"episodes.csv is damaged ({str(error).strip()})") from error
    if "episode" not in table:
        raise InputError("episodes.csv has no column 'episode'")
    # The first number may be any, since an agent may have trained before it was given a log_dir.
    counts = table.get("episodes", pd.Series(1, table.index))  # A row may be a whole generation.
    if len(gaps := np.flatnonzero(np.diff(table["episode"]) != counts[1:])):
        raise InputError(f"episodes.csv is damaged (line {gaps[0] + 3} is not the next episode)")
    metrics = table.reindex(columns=_METRICS)
    metrics["seconds"] /= counts
    metrics = metrics.loc[metrics.index.repeat(counts)].set_axis(range(1, counts.sum() + 1))
    return metrics.where(np.isfinite(metrics))
