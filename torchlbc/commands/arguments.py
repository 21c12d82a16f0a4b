"""Parsing a command's arguments, and quoting them so that Hydra keeps text and paths as typed."""

import argparse
import re
import shlex
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra._internal.utils import get_args_parser
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchlbc.commands.config import QUESTION_MARKS, escaped
from torchlbc.errors import InputError
from torchlbc.support.atomic import absolute
from torchlbc.training.config import Config, option_types

#: Hydra's own options that name a folder.
_HYDRA_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir", "hydra.sweep.subdir")
#: These options name a folder that exists, so any ${...} in them is part of its name.
_RUN_FOLDERS = ("resume", "run")
#: Matches text in single or double quotes.
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
#: Matches one value of a sweep. A comma that is quoted, escaped or in ${...} does not end it.
_SWEPT_VALUE = re.compile(rf"(?:^|,)((?:{_QUOTED})(?=,|$)|(?:\\,|\$\{{[^}}]*\}}|[^,])*)", re.DOTALL)
#: Matches a sweep that is written with one of Hydra's functions.
_SWEEP_FUNCTION = re.compile(r"(choice|range|sort|shuffle|tag)\(.*\)")
#: Matches ${...}, or else a character that is escaped for Hydra's grammar.
_HYDRA_ESCAPE = re.compile(r"(\$\{[^}]*\})|\\([ ()\[\]{}:=,])")
#: Matches ??? as a whole value, also inside a list or a mapping.
_LONE_QUESTION_MARKS = re.compile(r"""(?<![^\s,:\['"])\?\?\?(?![^\s,\]}'"])""")
#: Matches the start of an override of a learner's constants, as opposed to learner=NAME, or of an
#: entry of a controller or a limit.
_OPEN_ENTRY = re.compile(r"^\+*(?=learner(\.|=\{)|(controller|limit)\.)")


@dataclass(frozen=True)
class Arguments:
    """A command's arguments.

    Attributes:
        overrides: Each KEY=VALUE, rewritten in Hydra's grammar.
        flags: Hydra's flags, as they were typed.
        parsed: Hydra's flags, as it parses them.
        sweeping: Whether comma-separated values are a sweep.
    """

    overrides: list[str]
    flags: list[str]
    parsed: argparse.Namespace
    sweeping: bool

    @property
    def composes_one_config(self) -> bool:
        """Whether the flags do no more than say where the config is."""
        harmless = ("overrides", "run", "help", "config_dir", "config_path", "config_name")
        asked = (value for name, value in vars(self.parsed).items() if name not in harmless)
        return not (self.sweeping or any(asked))

    @property
    def resuming(self) -> bool:
        return _last_value(self.overrides, "resume") not in (None, "null")


def parse_arguments(arguments: Sequence[str], schema: type = Config) -> Arguments:
    """Parse the arguments of a command whose options are the fields of `schema`."""
    parsed, unknown = get_args_parser().parse_known_intermixed_args(arguments)
    if unknown:
        raise InputError(f"There is no flag {unknown[0]}. Options are written KEY=VALUE.")
    flags = list(arguments)
    for override in parsed.overrides:
        flags.remove(override)
    sweeping = parsed.multirun or "hydra.mode=MULTIRUN" in parsed.overrides
    types = option_types(schema) | {key: {str} for key in _HYDRA_FOLDERS}
    overrides = [_override(each, types.get(key_of(each)), sweeping) for each in parsed.overrides]
    # The schema does not know these entries, so Hydra has to be told to add them.
    overrides = [_OPEN_ENTRY.sub("++", each) for each in overrides]
    return Arguments(overrides, flags, parsed, sweeping)


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+")


def _last_value(overrides: Sequence[str], key: str) -> str | None:
    values = [each.partition("=")[2] for each in overrides if key_of(each) == key]
    return values[-1] if values else None


def trusted_names(text: str | None) -> list[str]:
    """Return the names in a value of trust=, which may have brackets or quotes around it."""
    return [name for name in re.findall(r"[\w.-]+", text or "") if name != "null"]


def typed_trust(arguments: Sequence[str]) -> list[str]:
    """Return the names in the last trust=. Only a typed one counts, and never one from a file."""
    return trusted_names(_last_value(arguments, "trust"))


def settings_given(override: str) -> list[DictConfig]:
    """Return a config with this option alone, or one for each value that it sweeps over."""
    (parsed,) = OverridesParser.create().parse_overrides([override])
    singles = [override]
    if parsed.is_sweep_override():
        singles = [f"{key_of(override)}={value}" for value in parsed.sweep_string_iterator()]
    configs = [OmegaConf.create() for _ in singles]
    for config, single in zip(configs, singles, strict=True):
        apply_override(config, single)
    return configs


def resumed_folder(overrides: Sequence[str]) -> str:
    """Return the folder that the last resume= names."""
    config = OmegaConf.create()
    apply_override(config, f"resume={_last_value(overrides, 'resume')}")
    return str(config.resume)


def apply_override(raw: DictConfig, override: str) -> None:
    """Set an option of a config that Hydra has not composed. An unknown key is added."""
    (parsed,) = OverridesParser.create().parse_overrides([override])
    if parsed.is_sweep_override():
        raise InputError(f"{override} gives several values. Give one, or sweep training with -m.")
    try:
        OmegaConf.update(raw, parsed.key_or_group, parsed.value(), force_add=True)
    except OmegaConfBaseException as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"Cannot take {override}: {cause}. Add --help for the options.") from error


def resume_argument(folder: Path) -> str:
    """Return what to paste into a shell to resume the run in an absolute `folder`."""
    text = str(folder)
    return f"resume={shlex.quote(text if _unquoted(text) == text else _quoted(text))}"


def _override(argument: str, types: set[Any] | None, sweeping: bool) -> str:
    """Rewrite KEY=VALUE so that Hydra reads the value of a text option as the text that it is."""
    start, equals, value = argument.partition("=")
    if equals and key_of(argument) == "trust":  # Its commas are no sweep.
        return f"trust={_quoted(','.join(trusted_names(value)))}"
    is_text = types is not None and types <= {str, str | None}
    if not (equals and is_text) or (sweeping and _SWEEP_FUNCTION.fullmatch(value)):
        return start + equals + _LONE_QUESTION_MARKS.sub(QUESTION_MARKS, value)
    values = _SWEPT_VALUE.findall(value) if sweeping else [value]
    texts = (
        each if each == "null" and types != {str} else _text(key_of(argument), each)
        for each in values
    )
    return f"{start}={','.join(texts)}"


def _text(key: str, typed: str) -> str:
    """Return one value of a text option in Hydra's grammar."""
    text = _unquoted(typed)
    if key in _HYDRA_FOLDERS and text.startswith(("~/", "???")):
        # Hydra would make a folder named ~, or take the name for a missing value.
        text = str(absolute(text))
    if key in _RUN_FOLDERS or text == "???":
        text = escaped(text)
    # Needless quotes would show in folders that are named after the overrides.
    return text if text and "\\" not in text and _hydra_reading(text) == text else _quoted(text)


def _unquoted(typed: str) -> str:
    """Remove the quotes or escapes that a user of Hydra may have put in."""
    if re.fullmatch(_QUOTED, typed, re.DOTALL):
        return str(_hydra_reading(typed))
    return _HYDRA_ESCAPE.sub(lambda found: found[1] or found[2], typed)


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _hydra_reading(value: str) -> object:
    """Return what Hydra parses a value to, or None if it cannot."""
    with suppress(HydraException):
        return OverridesParser.create().parse_overrides([f"key={value}"])[0].value()
    return None
