"""A run folder: claiming it, its stored config, and winding its logs back to a checkpoint."""

import dataclasses
import json
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from omegaconf.errors import OmegaConfBaseException

from torchlbc.atomic import replace_text
from torchlbc.errors import InputError
from torchlbc.reports.config_file import read_settings, write_settings
from torchlbc.runs.arguments import resume_argument
from torchlbc.runs.config import Config, absolute, checked, make_paths_absolute, typed
from torchlbc.runs.origin import VERSION, Origin

EPISODES, EVALUATIONS, EVENTS = "episodes.csv", "evaluations.csv", "events.out.tfevents"
_CONFIG, _ORIGIN = "config.yaml", "origin.json"
_RESULTS = ("checkpoint.pt", "summary.json", "regret.png", "error.txt")


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = absolute(path)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes out. The system lifts the lock if this one is killed."""
        try:
            lock = FileLock(self.path / ".lock").acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"Another process is training in {self.path}. Stop it, or wait for it to end."
            ) from None
        with lock:
            yield

    def require_unused(self) -> None:
        ours = [self.path / name for name in (_CONFIG, *_RESULTS)]
        if taken := [path.name for path in ours if path.exists()] + list(self.log_sizes()):
            raise InputError(
                f"{self.path} already holds {taken[0]}, and nothing is overwritten. Choose another "
                f"hydra.run.dir, or go on with that run: {resume_argument(self.path)}"
            )

    def write(self, config: Config, origin: Origin) -> None:
        replace_text(self.path / _ORIGIN, origin.to_json())
        write_settings(self.path / _CONFIG, dataclasses.asdict(config))

    def read(self) -> tuple[Config, Origin]:
        """The run's config and origin, unless they are no longer of the same task."""
        try:
            stored = self._stored_origin()
            config = self._stored_config()
            origin = Origin.from_json(stored, config)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{self.path} is not a run folder with its {_CONFIG} and {_ORIGIN} intact "
                f"({type(error).__name__}). Name the folder that training printed."
            ) from error
        make_paths_absolute(config)
        return config, origin.confirmed(config, self.path / _CONFIG)

    def begun_by(self, job: str | None) -> bool:
        with suppress(OSError, ValueError, KeyError, TypeError):
            return job is not None and self._stored_origin()["job"] == job
        return False

    def holds(self, origin: Origin) -> bool:
        """Whether this very job began this very run here, as a requeued one has."""
        begun = self.begun_by(origin.job) and (self.path / _CONFIG).exists()
        return begun and self.read()[1] == origin

    def _stored_origin(self) -> dict[str, Any]:
        stored = json.loads((self.path / _ORIGIN).read_text(encoding="utf-8"))
        if stored["version"] > VERSION:
            raise InputError(f"A newer torchlbc wrote {self.path}. Upgrade to open it.")
        return stored

    def _stored_config(self) -> Config:
        try:
            return checked(typed(read_settings(self.path / _CONFIG)))
        except (InputError, OmegaConfBaseException) as error:
            key, cause = getattr(error, "full_key", None), str(error).splitlines()[0].rstrip(".")
            cause = f"{key}: {cause}" if key else cause
            raise InputError(
                f"{self.path / _CONFIG} has been edited or damaged: {cause}. Put the original "
                "back, or start a new run."
            ) from error

    def require_replayable(self, episodes: int) -> None:
        """Without a checkpoint a run starts again, which must not cost it any results."""
        logged = self.path / EPISODES
        rows = logged.read_bytes().count(b"\n") - 1 if logged.exists() else 0
        if rows > episodes or (self.path / "summary.json").exists():
            raise InputError(
                f"{self.path} has {rows} episodes of results but no checkpoint.pt, so resuming "
                "would replace them. Put the checkpoint back, or start a new run."
            )

    def log_sizes(self) -> dict[str, int]:
        """The length in bytes of each file that a run appends to."""
        logs = [self.path / EPISODES, self.path / EVALUATIONS, *self.path.glob(f"{EVENTS}.*")]
        return {path.name: path.stat().st_size for path in logs if path.exists()}

    def next_events_name(self) -> str:
        """TensorBoard reads files in the order of their names, so no clock may set one back."""
        stamps = re.findall(rf"{EVENTS}\.(\d+)", " ".join(self.log_sizes()))
        return f"{EVENTS}.{max([int(time.time()), *(int(each) + 1 for each in stamps)])}"

    def wind_back(self, sizes: dict[str, int]) -> None:
        """Cut off what was logged after a checkpoint. Those episodes will be run again."""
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
