"""Finding run folders and reading what they hold so far."""

import csv
import io
import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchlbc.errors import InputError
from torchlbc.training.folder import flattened, read_settings

METRICS = ("regret", "return", "seconds", "log10_norm_fitted", "log10_norm_perturbed")


@dataclass(frozen=True)
class Run:
    """`settings` has dotted keys. Each of `metrics` is (episodes,), with NaN where unknown."""

    folder: Path
    settings: dict[str, Any]
    metrics: dict[str, np.ndarray]
    #: Whether its summary says that training came to its end.
    ended: bool

    @property
    def episodes(self) -> int:
        return len(self.metrics["return"])

    @property
    def finished(self) -> bool:
        planned = self.settings.get("episodes")
        return self.ended and not (isinstance(planned, int) and self.episodes < planned)


def find_runs(roots: Sequence[Path]) -> tuple[list[Run], list[str]]:
    """The runs that have an episode, and a note on each run that is left out."""
    runs: list[Run] = []
    notes: list[str] = []
    for folder in _folders(roots, notes):
        try:
            if run := _read_run(folder):
                runs.append(run)
        except (InputError, OSError) as error:
            notes.append(f"{folder} is left out: {error}.")
    return runs, notes


def begun_runs(roots: Sequence[Path]) -> list[Run]:
    """Every run with its settings alone, which is quick however long the runs are."""
    folders = (each for each in _folders(roots, []) if (each / "config.yaml").is_file())
    runs = (each for each in folders if _is_run_config(each / "config.yaml"))
    return [Run(each, _read_settings(each / "config.yaml"), {}, False) for each in runs]


def _folders(roots: Sequence[Path], notes: list[str]) -> Iterator[Path]:
    """Each folder once, however many roots and links lead to it."""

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


def _read_run(folder: Path) -> Run | None:
    config, table = folder / "config.yaml", folder / "episodes.csv"
    if not table.is_file():
        if config.is_file() and _is_run_config(config):
            raise InputError("it has no episodes yet")
        return None
    if not config.is_file():
        raise InputError("it has no config.yaml")
    return Run(folder, _read_settings(config), _read_metrics(table), _ended(folder))


def _ended(folder: Path) -> bool:
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
    except (OSError, ValueError):
        return False
    return isinstance(summary, dict) and summary.get("status") not in ("failed", "interrupted")


def _is_run_config(path: Path) -> bool:
    try:
        return {"env.name", "seed"} <= _read_settings(path).keys()
    except InputError:
        return False


def _read_settings(path: Path) -> dict[str, Any]:
    # Beside a run with arguments, "env.kwargs={}" would only lengthen the labels.
    return {key: value for key, value in flattened(read_settings(path)).items() if value != {}}


def _read_metrics(path: Path) -> dict[str, np.ndarray]:
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    # A line without its end was torn by a kill, perhaps in the middle of a number.
    reader = csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1]))
    rows: list[list[float]] = []
    first = 0
    try:
        for row in reader:
            if None in row or None in row.values():
                raise ValueError("its cells do not match the header")
            # An agent may have trained before it was given a log_dir.
            first = first or int(row["episode"])
            if int(row["episode"]) != first + len(rows):
                raise ValueError(f"episode {first + len(rows)} should come next")
            rows.append([float(row.get(name) or "nan") for name in METRICS])
    except KeyError as error:
        raise InputError(f"episodes.csv has no column {error}") from error
    except (ValueError, csv.Error) as error:
        raise InputError(f"episodes.csv is damaged at line {reader.line_num} ({error})") from error
    if not rows:
        raise InputError("it has no episodes yet")
    columns = np.array(rows).T
    return dict(zip(METRICS, np.where(np.isfinite(columns), columns, np.nan), strict=True))
