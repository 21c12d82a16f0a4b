"""Checking the run folders that a command line names against the code that it names."""

import dataclasses
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.errors import HydraException
from omegaconf import OmegaConf

from torchlbc.commands.arguments import (
    Arguments,
    key_of,
    resumed_folders,
    settings_given,
    typed_trust,
)
from torchlbc.commands.composing import GROUPS, config_source
from torchlbc.commands.trust import import_from_working_directory, names_in, require_trusted
from torchlbc.errors import InputError


def admit(arguments: Arguments) -> None:
    """Refuse untrusted code in the folder of --config-path or of resume=, before any job begins."""
    source = config_source(arguments)
    if not (source.run_folder or arguments.resuming):
        import_from_working_directory()  # All of the config is the user's own.
        return
    from torchlbc.commands.stored_run import StoredRun  # It imports torch.

    settings: dict[Path, dict[str, Any]] = {}
    if source.run_folder:
        settings[source.run_folder] = dataclasses.asdict(
            StoredRun(source.run_folder).stored_config()
        )
    for name in resumed_folders(arguments.overrides) if arguments.resuming else ():
        # A damaged folder fails in its own job, which stops no other.
        with suppress(InputError, LookupError, TypeError):
            folder = StoredRun(name)
            settings[folder.path] = dataclasses.asdict(folder.stored_config())
    trusted = named_by(arguments)
    require_trusted(settings, trusted)
    if trusted:
        import_from_working_directory()


def named_by(arguments: Arguments) -> set[str]:
    """Return the code that the user names: in trust=, in other options, or in their own presets."""
    names = set(typed_trust(arguments.overrides))
    for override in arguments.overrides:
        if key_of(override) not in GROUPS:
            # A sweeper's interval has no list of values, and names no code.
            with suppress(HydraException):
                for typed in settings_given(override):
                    names |= names_in(_plain(typed))
    flags = arguments.parsed
    if flags.config_dir or flags.config_path or flags.config_name:
        source = config_source(arguments)
        presets = [each for each in arguments.overrides if key_of(each) in GROUPS]
        if not source.run_folder:
            with suppress(HydraException):
                names |= names_in(_plain(source.compose(presets)))
    return names


def _plain(config: Any) -> Any:
    return OmegaConf.to_container(config)
