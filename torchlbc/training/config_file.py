"""A run's config.yaml. It is plain YAML, in which ${...} and ??? are text like any other."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

# OmegaConf's own dialect, where 1e3 is a number. Its load and save would also interpret the text.
from omegaconf._utils import get_omega_conf_dumper, get_yaml_loader

from torchlbc.errors import InputError
from torchlbc.support.atomic import replace_text


def read_settings(path: Path) -> dict[str, Any]:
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
