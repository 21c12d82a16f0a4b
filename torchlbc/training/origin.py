"""A run's origin.json, which shows whether its folder still describes the task that it began on."""

import copy
import dataclasses
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from torchlbc.errors import InputError
from torchlbc.migration.run_folders import migrated_origin
from torchlbc.support.atomic import absolute, replace_text
from torchlbc.support.hashing import path_digest
from torchlbc.training.config import BUDGETS
from torchlbc.training.folder import CONFIG, ORIGIN, VERSION, RunFolder, flattened, write_settings

# The options that may name a file or a folder which may move during a run, but not change.
_DIGESTED = ("env.file", "features.file", "features.model")
#: All the options that name a path. A log is read only as the run begins, so it may then change.
PATH_OPTIONS = (*_DIGESTED, "data.file", "data.items")
#: The options that may change during a run, besides those under `run`.
_CHANGEABLE = (*BUDGETS, "device", "trust", *PATH_OPTIONS)


@dataclass(frozen=True)
class Origin:
    """How a run began.

    Attributes:
        presets: The preset that was chosen in each Hydra group.
        fixed: The repr of each setting that may not change, by dotted key.
        contents: A digest of each file that may not change, or a hub model's name, by its option.
        job: The scheduler's job that began the run, if any.
    """

    presets: dict[str, str]
    fixed: dict[str, str]
    contents: dict[str, str | None]
    job: str | None

    @classmethod
    def of(cls, settings: dict[str, Any], presets: dict[str, str], job: str | None = None) -> Self:
        values = flattened(settings)
        fixed = {
            key: repr(value)
            for key, value in values.items()
            if key not in _CHANGEABLE and not key.startswith("run.")
        }
        return cls(presets, fixed, _contents(values), job)

    def write(self, folder: RunFolder) -> None:
        content = {"version": VERSION, **dataclasses.asdict(self)}
        replace_text(folder.path / ORIGIN, json.dumps(content, indent=2) + "\n")


def begin_run(folder: RunFolder, settings: dict[str, Any], origin: Origin) -> None:
    """Write a new run's first files. A folder counts as used only once both are there."""
    origin.write(folder)
    write_settings(folder.path / CONFIG, settings)


def confirmed_origin(folder: RunFolder, settings: dict[str, Any]) -> Origin:
    """Return the folder's origin, or refuse `settings` if they are those of another task."""
    now = Origin.of(settings, {})
    try:
        origin = Origin(**migrated_origin(folder.stored_origin(), now.fixed, folder.path))
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"{folder.path / ORIGIN} is missing or damaged. Put the original back."
        ) from error
    file = folder.path / CONFIG
    edited = [
        key for key in origin.fixed | now.fixed if origin.fixed.get(key) != now.fixed.get(key)
    ]
    if edited:
        # Adding a mapping's first entry also changes the mapping, so name the deepest key.
        key = max(edited, key=lambda each: each.count("."))
        fact = f"with {key}={origin.fixed[key]}" if key in origin.fixed else f"without {key}"
        raise InputError(
            f"{file} has been edited: the run was made {fact}. Undo that, or start a new run."
        )
    for key, content in origin.contents.items():
        # A file of features may be gone, since the checkpoint can hold all that was read from it.
        if key not in now.contents and key.startswith("features.") and content is not None:
            continue
        if key not in now.contents or now.contents[key] != content:
            raise InputError(
                f"{key}={flattened(settings).get(key) or 'null'} is missing or has changed since "
                f"the run began. Put the original back, give its new path in {file}, or start a "
                "new run."
            )
    return dataclasses.replace(origin, contents=now.contents | origin.contents)


def with_absolute_paths(settings: dict[str, Any]) -> dict[str, Any]:
    """Return settings that find their files from any working directory."""
    settings = copy.deepcopy(settings)
    for key, path in flattened(settings).items():
        if key in PATH_OPTIONS and path and absolute(str(path)).exists():
            section, name = key.split(".")
            settings[section][name] = str(absolute(str(path)))
    return settings


def _contents(values: dict[str, Any]) -> dict[str, str | None]:
    """Return `Origin.contents` for settings by dotted key, leaving out any file that is missing."""
    contents = {}
    for key in _DIGESTED:
        name = values.get(key)
        if name and Path(str(name)).exists():
            contents[key] = path_digest(Path(str(name)))
        elif not Path(str(name)).is_absolute():
            contents[key] = name
    return contents
