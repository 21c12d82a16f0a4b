"""Grouping runs that differ only in their seed, and naming groups and runs by their settings."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchlbc.errors import printable
from torchlbc.reports.run_folders import Run
from torchlbc.training.config import BUDGETS

_SEED_KEYS = ("seed", "env.instance")
# An environment's preset sets these for every agent, though no baseline reads them.
_NOISE_KEYS = ("agent.noise", "agent.reward_noise")


@dataclass(frozen=True)
class Group:
    """Runs with the same settings, one for each seed.

    Attributes:
        number: Its place in the report, from 1.
        label: Enough of its settings to tell it from the other groups on its environment.
        settings: All of its settings in which any two groups differ.
        runs: Its runs, in the order of their seeds.
    """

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
        return self.runs[0].environment

    def metric(self, name: str) -> pd.DataFrame:
        """Return a column for each run, with NaN where a value is unknown and past a run's end."""
        return pd.concat([run.metrics[name] for run in self.runs], axis=1, ignore_index=True)

    def cumulative_regret(self) -> pd.DataFrame:
        """Return each run's running sum of known regrets. All are NaN if any run has none."""
        regrets = [run.metrics["regret"] for run in self.runs]
        sums = pd.concat([each.fillna(0).cumsum() for each in regrets], axis=1, ignore_index=True)
        return sums if all(each.notna().any() for each in regrets) else sums * np.nan


def group_runs(runs: Sequence[Run]) -> tuple[list[Group], list[str]]:
    """Return the groups in the order of their settings, and a note on each run that is left out."""
    keys = _differing_keys(runs)
    by_settings: dict[tuple, dict[tuple, Run]] = defaultdict(dict)
    notes = []
    # A repeated seed is no new evidence, and would narrow the interval. The longest run stays.
    for run in sorted(runs, key=lambda run: -run.episodes):
        kept = by_settings[_values(run, keys)].setdefault(_values(run, _SEED_KEYS), run)
        if kept is not run:
            notes.append(
                f"{run.folder} is left out: it repeats the settings and seed of {kept.folder}."
            )
    groups = []
    for number, (_, by_seed) in enumerate(sorted(by_settings.items()), start=1):
        members = [by_seed[seed] for seed in sorted(by_seed)]
        first = members[0]
        rivals = [run for run in runs if run.environment == first.environment]
        label = describe(_settings_of(first, _distinguishing_keys(rivals, keys)))
        label = label or str(first.settings.get("agent.kind", "defaults"))
        groups.append(Group(number, label, _settings_of(first, keys), members))
    return groups, notes


def run_names(runs: Sequence[Run]) -> list[str]:
    """Name each run by the settings that tell it from the others, or else by its folder."""
    keys = _distinguishing_keys(runs, [*_differing_keys(runs), *_SEED_KEYS, *BUDGETS])
    return [describe(_settings_of(run, keys)) or run.folder.resolve().name for run in runs]


def describe(settings: dict[str, Any]) -> str:
    """Write settings as a list of Hydra's overrides."""
    pairs = (f"{key}={'null' if value is None else value}" for key, value in settings.items())
    return printable(", ".join(pairs))


def _settings_of(run: Run, keys: Sequence[str]) -> dict[str, Any]:
    """Return those of the settings that the run has, without the noise of a baseline."""
    unread = () if run.settings.get("agent.kind", "null_space") == "null_space" else _NOISE_KEYS
    return {key: run.settings[key] for key in keys if key in run.settings and key not in unread}


def _differing_keys(runs: Sequence[Run]) -> list[str]:
    """Return the keys that vary, with causes before the settings that presets derive from them.

    Names come first, then the environment's options and each part's kind. The noise comes last.
    """
    keys = {key for run in runs for key in run.settings if key.partition(".")[0] != "run"}
    keys -= {*_SEED_KEYS, *BUDGETS, "resume"}

    def priority(key: str) -> tuple[bool | str, ...]:
        last = key.rpartition(".")[2]
        return (
            last not in ("name", "id"),
            key == "agent.noise",
            last.startswith("_"),
            not key.startswith("env."),
            last not in ("kind", "learner"),
            key,
        )

    return sorted((key for key in keys if _count_distinct(runs, [key]) > 1), key=priority)


def _distinguishing_keys(runs: Sequence[Run], keys: Sequence[str]) -> list[str]:
    """Return the keys that each split the runs further than the keys before them do."""
    chosen: list[str] = []
    for key in keys:
        if _count_distinct(runs, [*chosen, key]) > _count_distinct(runs, chosen):
            chosen.append(key)
    return chosen


def _count_distinct(runs: Sequence[Run], keys: Sequence[str]) -> int:
    return len({_values(run, keys) for run in runs})


def _values(run: Run, keys: Sequence[str]) -> tuple:
    """Return settings in a form that hashes and sorts. Numbers go by size, so 1 equals 1.0."""
    values = (run.settings.get(key, ...) for key in keys)
    return tuple(
        (0, value) if type(value) in (int, float) and value == value else (1, repr(value))
        for value in values
    )
