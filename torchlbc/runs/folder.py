"""A run folder: claiming it, its stored config, and winding its logs back to a checkpoint."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout
from omegaconf import DictConfig, OmegaConf

from torchlbc.atomic import replace_text
from torchlbc.errors import InputError
from torchlbc.runs.config import Config
from torchlbc.runs.env_settings import ENV_SETTINGS

EPISODES, EVALUATIONS, EVENTS = "episodes.csv", "evaluations.csv", "events.out.tfevents"
_CONFIG, _ORIGIN = "config.yaml", "origin.json"
_RESULTS = ("checkpoint.pt", "summary.json", "regret.png", "error.txt")
_VERSION = 1


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser().absolute()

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
                f"hydra.run.dir, or go on with that run: resume={self.path}"
            )

    def create(self, config: Config, presets: dict[str, str]) -> None:
        origin = {"version": _VERSION, "presets": presets, "env_file": _digest(config)}
        origin["fixed"] = _fixed_settings(dataclasses.asdict(config))
        replace_text(self.path / _ORIGIN, json.dumps(origin, indent=2) + "\n")
        self.write_config(config)

    def write_config(self, config: Config) -> None:
        replace_text(self.path / _CONFIG, OmegaConf.to_yaml(dataclasses.asdict(config)))

    def read_config(self) -> tuple[DictConfig, dict[str, str]]:
        """The typed config, and the presets that it was composed from."""
        try:
            origin = json.loads((self.path / _ORIGIN).read_text(encoding="utf-8"))
            if origin["version"] > _VERSION:
                raise InputError(f"A newer torchlbc wrote {self.path}. Upgrade to open it.")
            stored: Any = OmegaConf.load(self.path / _CONFIG)
            config = OmegaConf.merge(Config(env=ENV_SETTINGS[stored.env.kind]()), stored)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError, yaml.YAMLError) as error:
            raise InputError(
                f"{self.path} is not a run folder with its {_CONFIG} and {_ORIGIN} intact "
                f"({type(error).__name__}). Name the folder that training printed."
            ) from error
        assert isinstance(config, DictConfig)
        now = _fixed_settings(OmegaConf.to_container(config))
        for key in (key for key, value in origin["fixed"].items() if now.get(key) != value):
            raise InputError(
                f"{self.path / _CONFIG} has been edited: the run was made with "
                f"{key}={origin['fixed'][key]}. Put that back, or start a new run."
            )
        if _digest(config) != origin["env_file"]:
            raise InputError(
                f"env.file={config.env.file} is missing or has changed since the run began. "
                "Put the original back, or start a new run."
            )
        return config, origin["presets"]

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

    def wind_back(self, sizes: dict[str, int]) -> None:
        """Cut off what was logged after a checkpoint. Those episodes will be run again."""
        now = self.log_sizes()
        if now.get(EPISODES, 0) < sizes.get(EPISODES, 0):
            raise InputError(
                f"{self.path / EPISODES} is shorter than the checkpoint says. Put the original "
                "back, or go on from Python with torchlbc.load and torchlbc.fit."
            )
        for name, size in now.items():
            if name not in sizes:
                (self.path / name).unlink()
            elif size > sizes[name]:
                os.truncate(self.path / name, sizes[name])


def _fixed_settings(config: Any, prefix: str = "") -> dict[str, Any]:
    """The settings that cannot change during a run, by dotted key. Files may move."""
    fixed: dict[str, str] = {}
    for name, value in config.items():
        key = f"{prefix}{name}"
        if isinstance(value, dict) and key != "run":
            fixed |= _fixed_settings(value, f"{key}.")
        elif key not in ("run", "episodes", "device") and name not in ("file", "model"):
            fixed[key] = repr(value)
    return fixed


def _digest(config: Config | DictConfig) -> str | None:
    name = getattr(config.env, "file", None)
    if name is None or not Path(name).is_file():
        return None
    with Path(name).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
