"""What the commands share: finding conf/, --help, and turning errors into one message."""

import dataclasses
import difflib
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

from hydra import compose, initialize_config_dir
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchlbc.errors import AssumptionWarning, DivergenceError, InputError, RunError
from torchlbc.runs.config import Config, register_schemas
from torchlbc.runs.signals import Terminated

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries conf/ inside the package, and a checkout has it beside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
GROUPS = ("env", "agent", "features", "oracle/argmax", "oracle/regression", "launcher")
_LAUNCHER_EXTRAS = {"joblib": "joblib", "submitit": "slurm", "ray": "ray"}


class JobFailure(BaseException):
    """Carries an error past Hydra, which adds a line of its own to any ordinary exception."""

    def __init__(self, error: Exception) -> None:
        self.error = error


def run_command(
    body: Callable[[Sequence[str]], Any], help_text: Callable[[Sequence[str]], str]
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
            print(help_text([each for each in arguments if "=" in each and each[0] != "-"]))
        else:
            body(arguments)
    except KeyboardInterrupt as interrupt:
        sys.exit(143 if isinstance(interrupt, Terminated) else 130)
    except JobFailure as failure:
        _fail(failure.error, str(failure.error), debugging)
    except (HydraException, OmegaConfBaseException) as error:
        _fail(error, _explain(error), debugging)
    except (InputError, DivergenceError, RunError, OSError) as error:
        _fail(error, str(error), debugging)
    finally:
        os.environ["HYDRA_FULL_ERROR"] = str(int(debugging))


def composed(overrides: Sequence[str]) -> DictConfig:
    register_schemas()
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose("config", list(overrides))


def checked(raw: DictConfig) -> Config:
    """The config as dataclasses, each of which has checked its options."""
    config = OmegaConf.to_object(raw)
    assert isinstance(config, Config)
    _refuse_additions(config)
    return config


def _refuse_additions(settings: Any, prefix: str = "") -> None:
    """Hydra lets +KEY=VALUE add an option, which nothing would then read."""
    names = {field.name for field in dataclasses.fields(settings)}
    for name, value in vars(settings).items():
        if name not in names:
            raise InputError(f"There is no option {prefix}{name}. Add --help to list them.")
        if dataclasses.is_dataclass(value):
            _refuse_additions(value, f"{prefix}{name}.")


def config_help(summary: str, overrides: Sequence[str]) -> str:
    groups = [f"  {group}= {', '.join(_presets(group))}" for group in GROUPS]
    options = option_help(checked(composed(overrides)))
    return "\n".join([summary.strip(), "", "Presets:", *groups, "", options])


def option_help(settings: Any) -> str:
    lines = [f"  {f'{key}={shown(value)}':<38} {text}" for key, value, text in options(settings)]
    return "\n".join(["Options, with their values as chosen:", *lines])


def options(settings: Any, prefix: str = "") -> Iterator[tuple[str, Any, str]]:
    """The key, value and line of help of every option."""
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if dataclasses.is_dataclass(value):
            yield from options(value, f"{prefix}{field.name}.")
        else:
            words = field.metadata["choices"]
            listed = f" ({', '.join(words)})" if len(words) > 1 else ""
            yield prefix + field.name, value, field.metadata["help"] + listed


def shown(value: Any) -> str:
    """A value as one would type it."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{shown(each)}" for key, each in value.items()) + "}"
    return (
        "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    )


def show_warnings_plainly() -> None:
    """Print our warnings as a line for the user, without the source line that Python adds."""
    usual = warnings.formatwarning

    def formatted(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> str:
        if category is AssumptionWarning:
            return f"\nWarning: {message}\n"
        return usual(message, category, *rest, **more)

    warnings.formatwarning = formatted


def _presets(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def _explain(error: Exception) -> str:
    text = str(error)
    if isinstance(error, MissingConfigException):
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        if group in GROUPS:
            return f"There is no {group}={name}. Choose from {', '.join(_presets(group))}."
        if group == "hydra/launcher" and (extra := _LAUNCHER_EXTRAS.get(name.split("_")[0])):
            return f'The {name} launcher is not installed. Run pip install ".[{extra}]".'
    if unknown := re.match(r"Could not override '([^']+)'", text):
        key = unknown[1]
        known = [*GROUPS, *(each[0] for each in options(checked(composed([]))))]
        if re.match(r"env\.kwargs\.|features\.\w+\.", key):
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
    sys.exit(f"Error: {message}")
