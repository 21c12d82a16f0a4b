"""A run folder with the config and the origin that let a command go on with it."""

import dataclasses
import json
from contextlib import suppress
from typing import Any

from omegaconf.errors import OmegaConfBaseException

from torchlbc.commands.arguments import resume_argument
from torchlbc.commands.config import Config, checked, make_paths_absolute, typed
from torchlbc.commands.origin import VERSION, Origin
from torchlbc.errors import InputError
from torchlbc.support.atomic import replace_text
from torchlbc.training.config_file import read_settings, write_settings
from torchlbc.training.folder import CONFIG, EPISODES, RunFolder

_ORIGIN = "origin.json"


class StoredRun(RunFolder):
    def write(self, config: Config, origin: Origin) -> None:
        replace_text(self.path / _ORIGIN, origin.to_json())
        write_settings(self.path / CONFIG, dataclasses.asdict(config))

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
                f"{self.path} is not a run folder with its {CONFIG} and {_ORIGIN} intact "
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
        stored = json.loads((self.path / _ORIGIN).read_text(encoding="utf-8"))
        if stored["version"] > VERSION:
            raise InputError(f"A newer torchlbc wrote {self.path}. Upgrade to open it.")
        return stored

    def _stored_config(self) -> Config:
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
        failed = (self.path / "error.txt").exists()
        if rows > (episodes or rows) or ((self.path / "summary.json").exists() and not failed):
            raise InputError(
                f"{self.path} has {rows} episodes of results but no checkpoint.pt, so resuming "
                "would replace them. Put the checkpoint back, or start a new run."
            )

    def _remedy(self) -> str:
        return f"Choose another hydra.run.dir, or go on with that run: {resume_argument(self.path)}"
