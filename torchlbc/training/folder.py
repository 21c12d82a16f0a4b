"""A run folder: claiming it, its config.yaml, and winding its logs back to a checkpoint."""

import csv
import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from filelock import FileLock, Timeout

# OmegaConf's own dialect, where 1e3 is a number. Its load and save would also interpret the text.
from omegaconf._utils import get_omega_conf_dumper, get_yaml_loader

from torchlbc.errors import InputError
from torchlbc.support.atomic import absolute, replace_text

EPISODES, EVALUATIONS, EVENTS = "episodes.csv", "evaluations.csv", "events.out.tfevents"
CONFIG = "config.yaml"
#: Only the command line writes this, and `resume=` needs it.
ORIGIN = "origin.json"
_RESULTS = ("checkpoint.pt", "summary.json", "regret.png", "error.txt")


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = absolute(path)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes out. The system lifts the lock if this one is killed."""
        if (file := self.path / ".lock").is_symlink():  # Locking may empty what it leads to.
            file.unlink()
        try:
            lock = FileLock(file).acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"Another process is training in {self.path}. Stop it, or wait for it to end."
            ) from None
        with lock:
            yield

    def require_unused(self) -> None:
        ours = [self.path / name for name in (CONFIG, *_RESULTS)]
        if taken := [path.name for path in ours if path.exists()] + list(self.log_sizes()):
            raise InputError(
                f"{self.path} already holds {taken[0]}, and nothing is overwritten. "
                + self._remedy()
            )

    def holds_a_run(self) -> bool:
        """Whether a run has written here, as opposed to a user who keeps a config here."""
        return (self.path / ORIGIN).exists() or (self.path / EPISODES).exists()

    def _remedy(self) -> str:
        return "Choose another log_dir, or go on with the agent that torchlbc.load finds there."

    def log_sizes(self) -> dict[str, int]:
        """The length in bytes of each file that a run appends to."""
        return {path.name: path.stat().st_size for path in self._logs() if path.exists()}

    def _logs(self) -> list[Path]:
        return [self.path / EPISODES, self.path / EVALUATIONS, *self.path.glob(f"{EVENTS}.*")]

    def episode_columns(self, *names: str) -> np.ndarray:
        """Some columns (len(names), episodes) of episodes.csv, with NaN for an empty cell."""
        with (self.path / EPISODES).open(newline="") as file:
            rows = ([float(row[name] or "nan") for name in names] for row in csv.DictReader(file))
            return np.fromiter(rows, (float, len(names))).T

    def next_events_name(self) -> str:
        """TensorBoard reads files in the order of their names, so no clock may set one back."""
        stamps = re.findall(rf"{EVENTS}\.(\d+)", " ".join(self.log_sizes()))
        return f"{EVENTS}.{max([int(time.time()), *(int(each) + 1 for each in stamps)])}"

    def wind_back(self, sizes: dict[str, int]) -> None:
        """Cut off what was logged after a checkpoint. Those episodes will be run again."""
        if links := [path for path in self._logs() if path.is_symlink()]:
            raise InputError(
                f"{links[0]} is a link, and training would change the file that it leads to. "
                "Put a copy of that file in its place."
            )
        now = self.log_sizes()
        if now.get(EPISODES, 0) < sizes.get(EPISODES, 0):
            raise InputError(
                f"{self.path / EPISODES} is shorter than the checkpoint says. Put the original "
                "back, or go on from Python with torchlbc.load and torchlbc.fit."
            )
        for name, size in now.items():
            # An open TensorBoard would wait for ever on an events file that has gone.
            if name not in sizes and not name.startswith(EVENTS):
                (self.path / name).unlink()
            elif size > sizes.get(name, 0):
                os.truncate(self.path / name, sizes.get(name, 0))


def read_settings(path: Path) -> dict[str, Any]:
    """From plain YAML, in which ${...} and ??? are text like any other."""
    try:
        settings = yaml.load(path.read_bytes(), get_yaml_loader())
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise InputError(f"{path.name} cannot be read ({' '.join(str(error).split())})") from error
    if not (isinstance(settings, dict) and settings):
        raise InputError(f"{path.name} holds no settings")
    return settings


def write_settings(path: Path, settings: dict[str, Any]) -> None:
    # YAML reads U+0085 back as a line break unless it is escaped.
    readable = "\\x85" not in repr(settings)
    dumper = get_omega_conf_dumper()
    replace_text(path, yaml.dump(settings, Dumper=dumper, allow_unicode=readable, sort_keys=False))


def flattened(settings: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """The values by dotted key. An empty mapping is a value, since it can be an argument."""
    values: dict[str, Any] = {}
    for name, value in settings.items():
        if isinstance(value, Mapping) and value:
            values |= flattened(value, f"{prefix}{name}.")
        else:
            values[f"{prefix}{name}"] = value
    return values
