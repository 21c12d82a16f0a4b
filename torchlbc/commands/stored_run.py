"""A run folder with its config, and the origin by which a later command knows the same task."""

import dataclasses
import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from omegaconf.errors import OmegaConfBaseException

from torchlbc.commands.arguments import resume_argument
from torchlbc.commands.config import PATH_OPTIONS, Config, checked, make_paths_absolute, typed
from torchlbc.errors import InputError
from torchlbc.support.atomic import replace_text
from torchlbc.support.hashing import path_digest
from torchlbc.training.folder import (
    CONFIG,
    EPISODES,
    ORIGIN,
    RunFolder,
    flattened,
    read_settings,
    write_settings,
)

VERSION = 3
_ABSENT = object()
_CHANGEABLE = ("episodes", "steps", "device", "trust", *PATH_OPTIONS)


@dataclass(frozen=True)
class Origin:
    """The content of origin.json."""

    presets: dict[str, str]
    #: The repr of each setting that may not change, by dotted key.
    fixed: dict[str, str]
    #: What each of `PATH_OPTIONS` led to. Files may move, but not change.
    contents: dict[str, str | None]
    #: The scheduler's job that began the run.
    job: str | None

    @classmethod
    def of(cls, config: Config, presets: dict[str, str], job: str | None) -> Self:
        return cls(presets, _fixed_settings(config), _contents(config), job)

    @classmethod
    def from_json(cls, stored: dict[str, Any], config: Config) -> Self:
        """In today's format, with the defaults of the options that the run is too old to know."""
        if stored["version"] == 1:
            stored = _from_version_1(stored, config)
        defaults = _fixed_settings(Config(env=type(config.env)()))
        # What lies inside an option, such as env.kwargs.size, is the user's and has no default.
        newer = {
            key: value
            for key, value in defaults.items()
            if not any(_nested(key, known) for known in stored["fixed"])
        }
        return cls(stored["presets"], newer | stored["fixed"], stored["contents"], stored["job"])

    def to_json(self) -> str:
        return json.dumps({"version": VERSION, **dataclasses.asdict(self)}, indent=2) + "\n"

    def confirmed(self, config: Config, file: Path) -> Self:
        """Refuse a config that is another task, and note any contents that were not known."""
        now = _fixed_settings(config)
        changed = [key for key in self.fixed | now if self.fixed.get(key) != now.get(key)]
        if changed:
            # With its first argument added or its last removed, a mapping differs as well.
            key = max(changed, key=lambda each: each.count("."))
            fact = f"with {key}={self.fixed[key]}" if key in self.fixed else f"without {key}"
            raise InputError(
                f"{file} has been edited: the run was made {fact}. Undo that, or start a new run."
            )
        contents, values = _contents(config), flattened(dataclasses.asdict(config))
        for key, was in self.contents.items():
            # A checkpoint may hold all that the features took from a file which has since gone.
            spare = key not in contents and key.startswith("features.") and was is not None
            if contents.get(key, _ABSENT) != was and not spare:
                raise InputError(
                    f"{key}={values.get(key) or 'null'} is missing or has changed since the run "
                    f"began. Put the original back, give its new path in {file}, or start a new "
                    "run."
                )
        return dataclasses.replace(self, contents=contents | self.contents)


def _from_version_1(stored: dict[str, Any], config: Config) -> dict[str, Any]:
    """It left out empty mappings and all that is named file or model, so those are believed."""
    unrecorded = {
        key: value
        for key, value in _fixed_settings(config).items()
        if value == "{}" or key.endswith((".file", ".model"))
    }
    fixed, contents = unrecorded | stored["fixed"], {"env.file": stored["env_file"]}
    return {"presets": stored["presets"], "fixed": fixed, "contents": contents, "job": None}


def _nested(one: str, other: str) -> bool:
    return one.startswith(f"{other}.") or other.startswith(f"{one}.")


def _fixed_settings(config: Config) -> dict[str, str]:
    return {
        key: repr(value)
        for key, value in flattened(dataclasses.asdict(config)).items()
        if key not in _CHANGEABLE and not key.startswith("run.")
    }


def _contents(config: Config) -> dict[str, str | None]:
    """A digest for a file or a folder, and a hub name as it is. A missing file is left out."""
    values, contents = flattened(dataclasses.asdict(config)), {}
    for key in PATH_OPTIONS:
        name = values.get(key)
        if name and Path(name).exists():
            contents[key] = path_digest(Path(name))
        elif not (name and Path(name).is_absolute()):
            contents[key] = name
    return contents


class StoredRun(RunFolder):
    def write(self, config: Config, origin: Origin) -> None:
        replace_text(self.path / ORIGIN, origin.to_json())
        settings = dataclasses.asdict(config)
        del settings["trust"]
        write_settings(self.path / CONFIG, settings)

    def read(self) -> tuple[Config, Origin]:
        """The run's config and origin, unless they are no longer of the same task."""
        try:
            stored = self._stored_origin()
            config = self.stored_config()
            origin = Origin.from_json(stored, config)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{self.path} is not a run folder with its {CONFIG} and {ORIGIN} intact "
                f"({type(error).__name__}). Name the folder that training printed. One that fit "
                "wrote as its log_dir opens with torchlbc.load."
            ) from error
        make_paths_absolute(config)
        return config, origin.confirmed(config, self.path / CONFIG)

    def begun_by(self, job: str | None) -> bool:
        with suppress(OSError, ValueError, KeyError, TypeError):
            return job is not None and self._stored_origin()["job"] == job
        return False

    def holds(self, origin: Origin) -> bool:
        """Whether this very job began this very run here, as a requeued one has."""
        begun = self.begun_by(origin.job) and (self.path / CONFIG).exists()
        return begun and self.read()[1] == origin

    def _stored_origin(self) -> dict[str, Any]:
        stored = json.loads((self.path / ORIGIN).read_text(encoding="utf-8"))
        if stored["version"] > VERSION:
            raise InputError(f"A newer torchlbc wrote {self.path}. Upgrade to open it.")
        return stored

    def stored_config(self) -> Config:
        """Read config.yaml as plain data under the schema, without comparing it to the origin."""
        try:
            return checked(typed(read_settings(self.path / CONFIG)))
        except (InputError, OmegaConfBaseException) as error:
            key, cause = getattr(error, "full_key", None), str(error).splitlines()[0].rstrip(".")
            cause = f"{key}: {cause}" if key else cause
            raise InputError(
                f"{self.path / CONFIG} has been edited or damaged: {cause}. Put the original "
                "back, or start a new run."
            ) from error

    def require_replayable(self, episodes: int | None) -> None:
        """Without a checkpoint a run starts again, which must not cost it any results."""
        logged = self.path / EPISODES
        rows = logged.read_bytes().count(b"\n") - 1 if logged.exists() else 0
        summary = self.path / "summary.json"
        ended = summary.exists() and b'"status": "failed"' not in summary.read_bytes()
        if rows > (episodes or rows) or (ended and not (self.path / "error.txt").exists()):
            raise InputError(
                f"{self.path} has {rows} episodes of results but no checkpoint.pt, so resuming "
                "would replace them. Put the checkpoint back, or start a new run."
            )

    def _remedy(self) -> str:
        return f"Choose another hydra.run.dir, or go on with that run: {resume_argument(self.path)}"
