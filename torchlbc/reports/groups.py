"""Runs that differ only in their seed, gathered and named."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchlbc.errors import printable
from torchlbc.reports.run_folders import Run, begun_runs

_NOT_COMPARED = {"seed", "episodes", "steps", "resume", "run", "env.instance"}
_NAMING_KEYS = ("name", "id")
# An environment's preset sets these for every agent, though no baseline reads them.
_NOISE_KEYS = ("agent.noise", "agent.reward_noise")


@dataclass(frozen=True)
class Group:
    """`settings` are those in which groups differ, and `label` is enough of them to tell which."""

    number: int
    label: str
    settings: dict[str, Any]
    runs: list[Run]

    @property
    def episodes(self) -> int:
        """How many episodes every run has."""
        return min(run.episodes for run in self.runs)

    @property
    def environment(self) -> str:
        return _environment(self.runs[0])

    def metric(self, name: str) -> np.ndarray:
        """(seeds, episodes of the longest run), with NaN where unknown and past a run's end."""
        values = np.full((len(self.runs), max(run.episodes for run in self.runs)), np.nan)
        for row, run in zip(values, self.runs, strict=True):
            row[: run.episodes] = run.metrics[name]
        return values

    def cumulative_regret(self) -> np.ndarray:
        """Like `metric`, summed over the episodes of known regret. All NaN if a run has none."""
        regret = self.metric("regret")
        if np.isnan(regret).all(axis=1).any():
            return np.full_like(regret, np.nan)
        ends = np.array([[run.episodes] for run in self.runs])
        return np.where(np.arange(regret.shape[1]) < ends, np.nancumsum(regret, axis=1), np.nan)


def group_runs(runs: Sequence[Run]) -> tuple[list[Group], list[str]]:
    """The groups in order of their settings, and a note on each repeated run that is left out."""
    keys = _differing_keys(runs)
    members: dict[tuple, dict[tuple, Run]] = defaultdict(dict)
    notes = []
    # A repeated seed is no new evidence, and would narrow the interval. The longest run stays.
    for run in sorted(runs, key=lambda run: -run.episodes):
        seed = _values(run, ["seed", "env.instance"])
        kept = members[_values(run, keys)].setdefault(seed, run)
        if kept is not run:
            notes.append(
                f"{run.folder} is left out: it repeats the settings and seed of {kept.folder}."
            )
    by_seed = [[seeds[seed] for seed in sorted(seeds)] for _, seeds in sorted(members.items())]
    groups = []
    for number, own in enumerate(by_seed, start=1):
        first = own[0]
        neighbours = [
            other[0] for other in by_seed if _environment(other[0]) == _environment(first)
        ]
        shown = _settings_of(first, _telling_keys(neighbours, keys))
        label = describe(shown) or str(first.settings.get("agent.kind", "defaults"))
        groups.append(Group(number, label, _settings_of(first, keys), own))
    return groups, notes


def run_names(runs: Sequence[Run]) -> list[str]:
    """Each run's settings that tell it from the others, or else its folder's name."""
    keys = _telling_keys(
        runs, [*_differing_keys(runs), "seed", "env.instance", "episodes", "steps"]
    )
    return [describe(_settings_of(run, keys)) or run.folder.resolve().name for run in runs]


def _settings_of(run: Run, keys: Sequence[str]) -> dict[str, Any]:
    """Return those of the settings that the run has, without the noise of a baseline."""
    unread = () if run.settings.get("agent.kind", "null_space") == "null_space" else _NOISE_KEYS
    return {key: run.settings[key] for key in keys if key in run.settings and key not in unread}


def describe(settings: dict[str, Any]) -> str:
    pairs = (f"{key}={'null' if value is None else value}" for key, value in settings.items())
    return printable(", ".join(pairs))


def _environment(run: Run) -> str:
    return str(run.settings.get("env.id") or run.settings.get("env.name", "environment"))


def _differing_keys(runs: Sequence[Run]) -> list[str]:
    """Return the keys that vary, with causes before the settings that presets derive from them.

    Names come first, then the environment's options and each part's kind. The noise comes last.
    """
    keys = {key for run in runs for key in run.settings} - _NOT_COMPARED
    differing = [key for key in keys if not key.startswith("run.") and _count(runs, [key]) > 1]

    def priority(key: str) -> tuple[bool | str, ...]:
        last = key.rpartition(".")[2]
        return (
            last not in _NAMING_KEYS,
            key == "agent.noise",
            last.startswith("_"),
            not key.startswith("env."),
            last not in ("kind", "learner"),
            key,
        )

    return sorted(differing, key=priority)


def _telling_keys(runs: Sequence[Run], keys: Sequence[str]) -> list[str]:
    """The keys that each split the runs further than those before them."""
    chosen: list[str] = []
    for key in keys:
        if _count(runs, [*chosen, key]) > _count(runs, chosen):
            chosen.append(key)
    return chosen


def _count(runs: Sequence[Run], keys: Sequence[str]) -> int:
    return len({_values(run, keys) for run in runs})


def _values(run: Run, keys: Sequence[str]) -> tuple:
    """The settings in a form that hashes and sorts: numbers by size, so that 1 equals 1.0."""
    values = (run.settings.get(key, ...) for key in keys)
    return tuple(
        (0, value) if type(value) in (int, float) and value == value else (1, repr(value))
        for value in values
    )


_LONGEST_NAME = 200


def named_runs(roots: Sequence[Path]) -> dict[str, Path]:
    """The folder of each run under `roots`, by a name that any system's files may have."""
    runs, named, repeats = begun_runs(roots), {}, Counter[str]()
    for run, name in zip(runs, run_names(runs), strict=True):
        safe = re.sub(r'[/\\:*?"<>|]', "_", printable(name)).encode(errors="replace")
        name = safe[-_LONGEST_NAME:].decode(errors="ignore")
        repeats[name] += 1
        named[name + f" ({repeats[name]})" * (repeats[name] > 1)] = run.folder.resolve()
    return named


def link_runs(roots: Sequence[Path], view: Path) -> None:
    """Bring the links in `view` up to date with the runs under `roots`."""
    wanted = named_runs(roots)
    for link in view.iterdir():
        if wanted.get(link.name) == link.readlink():
            del wanted[link.name]
        else:
            link.unlink()
    for name, folder in wanted.items():
        (view / name).symlink_to(folder, target_is_directory=True)
