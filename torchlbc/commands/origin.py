"""What a run began as, by which a later command knows that it goes on with the same task."""

import dataclasses
import hashlib
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from torchlbc.commands.config import PATH_OPTIONS, Config
from torchlbc.errors import InputError
from torchlbc.training.config_file import flattened

VERSION = 2
_ABSENT = object()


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
        if key not in ("episodes", "steps", "device", *PATH_OPTIONS) and not key.startswith("run.")
    }


def _contents(config: Config) -> dict[str, str | None]:
    """A digest for a file or a folder, and a hub name as it is. A missing file is left out."""
    values, contents = flattened(dataclasses.asdict(config)), {}
    for key in PATH_OPTIONS:
        name = values.get(key)
        if name and Path(name).exists():
            contents[key] = _digest(Path(name))
        elif not (name and Path(name).is_absolute()):
            contents[key] = name
    return contents


def _digest(path: Path) -> str | None:
    if path.is_dir():
        entries = sorted(each for each in path.iterdir() if not each.name.startswith("."))
        listing = "".join(f"{each.name}/{_digest(each)}/" for each in entries)
        return hashlib.sha256(os.fsencode(listing)).hexdigest()
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
