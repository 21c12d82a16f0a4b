"""What the commands share: their config, --help, and turning errors into one message."""

import difflib
import os
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchlbc.commands.arguments import apply_override, key_of, parse_arguments, typed_trust
from torchlbc.commands.composing import CONF, GROUPS, config_source
from torchlbc.commands.config import as_dataclass, checked, register_schemas
from torchlbc.commands.trust import UntrustedError
from torchlbc.errors import (
    AssumptionWarning,
    DivergenceError,
    InputError,
    OptionWarning,
    RunError,
    how_to_install,
    printable,
    say,
)
from torchlbc.settings import options, shown
from torchlbc.support.signals import Terminated

#: The extra that installs each of Hydra's launchers.
_LAUNCHER_EXTRAS = {"joblib": "joblib", "submitit": "slurm", "ray": "ray"}
#: Taken once, so that the many jobs of one process do not wrap each other's format.
_USUAL_FORMAT = warnings.formatwarning


class JobFailure(BaseException):
    """Carries an error past Hydra, which adds a line of its own to any ordinary exception."""

    def __init__(self, error: Exception) -> None:
        self.error = error


def run_command(
    name: str, body: Callable[[Sequence[str]], Any], help_text: Callable[[Sequence[str]], str]
) -> None:
    """Run a command on the process's arguments, and exit with a message if it fails."""
    arguments = sys.argv[1:]
    register_schemas()
    show_warnings_plainly()
    debugging = os.environ.get("HYDRA_FULL_ERROR") == "1"
    # Hydra then raises its errors to us instead of printing a traceback.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        if {"-h", "--help"} & set(arguments):
            say(help_text(arguments))
        else:
            body(arguments)
    except KeyboardInterrupt as interrupt:
        sys.exit(143 if isinstance(interrupt, Terminated) else 130)
    except JobFailure as failure:
        _fail(failure.error, _message(failure.error, name, arguments), debugging)
    except (HydraException, OmegaConfBaseException) as error:
        _fail(error, _explain(error), debugging)
    except (InputError, DivergenceError, RunError, OSError) as error:
        _fail(error, _message(error, name, arguments), debugging)
    finally:
        os.environ["HYDRA_FULL_ERROR"] = str(int(debugging))


def composed(arguments: Sequence[str]) -> DictConfig:
    """Compose one run's config from overrides and the flags that say where the config is."""
    given = parse_arguments(arguments)
    return config_source(given).compose(given.overrides)


def config_help(summary: str, arguments: Sequence[str]) -> str:
    """Return the --help of a command that composes a config: its presets and its options."""
    source = config_source(parse_arguments(arguments))
    groups = [f"  {group}= {', '.join(source.presets(group))}" for group in GROUPS]
    config = checked(composed(arguments))
    return "\n".join([summary.strip(), "", "Presets:", *groups, "", option_help(config)])


def own_settings(arguments: Sequence[str], schema: type) -> Any:
    """Parse the options of a command that has no presets into its dataclass `schema`."""
    given = parse_arguments(arguments, schema)
    if given.flags:
        raise InputError(f"This command takes no {given.flags[0]}. Options are written KEY=VALUE.")
    raw = OmegaConf.structured(schema)
    for override in given.overrides:
        apply_override(raw, override)
    return as_dataclass(raw)


def option_help(settings: Any) -> str:
    lines = [f"  {f'{key}={shown(value)}':<38} {text}" for key, value, text in options(settings)]
    return "\n".join(["Options, with their values as chosen:", *lines])


def show_warnings_plainly() -> None:
    """Print our warnings as a line for the user, without the source line that Python adds."""
    warnings.formatwarning = _plain_warning


def _plain_warning(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> str:
    if category in (AssumptionWarning, OptionWarning):
        return f"\nWarning: {message}\n"
    return printable(_USUAL_FORMAT(message, category, *rest, **more))


def _message(error: Exception, name: str, arguments: Sequence[str]) -> str:
    """Return the error's text. A refusal to run code ends with the command that allows it."""
    if not isinstance(error, UntrustedError):
        return str(error)
    names = dict.fromkeys([*typed_trust(arguments), *error.names])
    others = [each for each in arguments if key_of(each) != "trust"]
    command = shlex.join(["torchlbc", name, *others, f"trust={','.join(names)}"])
    return f"{error} If you trust it, run: {command}"


def _explain(error: Exception) -> str:
    """Turn an error of Hydra or OmegaConf into one line that names a remedy."""
    text = str(error)
    if isinstance(error, MissingConfigException):
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if group in GROUPS:
            return f"There is no {group}={name}. Choose from {', '.join(error.options or ())}."
        if error.missing_cfg_file and not group:
            return f"There is no config {name} in {CONF} or the folders given. Check --config-dir."
        if group == "hydra/launcher" and (extra := _LAUNCHER_EXTRAS.get(name.split("_")[0])):
            return f"The {name} launcher is not installed. {how_to_install(extra)}"
    if unknown := re.match(r"Could not override '([^']+)'", text):
        key = unknown[1]
        known = [*GROUPS, *(each[0] for each in options(checked(composed([]))))]
        if re.match(r"env\.kwargs\.|(features|oracle\.\w+)\.\w+\.", key):
            return f"{key} is an argument of your own, so write it with a plus: +{key}=VALUE."
        close = difflib.get_close_matches(key, known, n=1, cutoff=0.75)
        guess = f" Did you mean {close[0]}?" if close else ""
        return f"There is no option {key} with these presets.{guess} Add --help to list them."
    lines = [*text.splitlines(), *str(error.__cause__ or "").splitlines()]
    causes = dict.fromkeys(line.rstrip(".") for line in lines if line and not line[0].isspace())
    return ". ".join(causes) + ". Add --help to list the options."


def _fail(error: Exception, message: str, debugging: bool) -> NoReturn:
    if debugging:
        raise error
    sys.exit(printable(f"Error: {message}"))
