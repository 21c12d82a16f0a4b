"""The commands' options, and converting between plain settings, OmegaConf and dataclasses."""

import functools
import re
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from torchlbc.errors import InputError
from torchlbc.settings import Settings, option
from torchlbc.training.config import ENV_SETTINGS, TRUST_HELP, Config
from torchlbc.training.folder import written_by_fit

#: Resolves to the text ???, which OmegaConf cannot escape and would take as a missing value.
QUESTION_MARKS = "${oc.select:_,???}"


@dataclass
class EvaluationSettings(Settings):
    run: str = option("", "The run folder whose checkpoint to evaluate.")
    trust: str | None = option(None, TRUST_HELP)
    episodes: int = option(100, "Episodes to average over.", least=1)
    seed: int = option(0, "Decides their starts, which training never uses.", least=0)
    baselines: bool = option(True, "Play random actions, and no input, from the same starts.")
    progress: bool = option(True, "Show a progress bar.")
    gif: str | None = option(None, "A new file for a GIF of the first episode.")
    plot: str | None = option(None, "A new .png, .svg or .pdf file for that episode's curves.")
    device: str = option("cpu", "The torch device.")


@dataclass
class ExportSettings(Settings):
    run: str = option("", "The run folder, or a checkpoint.")
    to: str = option("", "The file to write, which ends in .pt2 or .onnx.")
    trust: str | None = option(None, TRUST_HELP)
    step: bool | None = option(None, "Make the step an input; null does if the policy needs it.")
    mask: bool | None = option(None, "Make a mask an input; null does if the policy needs it.")
    memory: bool | None = option(
        None, "Make the memory an input and an output; null does if the policy needs it."
    )
    top_k: int | None = option(None, "Return this many best actions, and their values.", least=1)


@functools.cache
def register_schemas() -> None:
    """Give Hydra the group `schema`, on which config.yaml and the environments' presets build."""
    store = ConfigStore.instance()
    store.store(group="schema", name="root", node=Config, package="_global_")
    for name, settings in ENV_SETTINGS.items():
        store.store(group="schema", name=name, node=settings, package="env")


def escaped(value: Any) -> Any:
    """Escape ${...} and ??? in plain values, so that OmegaConf resolves them to themselves."""
    if isinstance(value, dict):
        return {key: escaped(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [escaped(each) for each in value]
    if not isinstance(value, str):
        return value
    return QUESTION_MARKS if value == "???" else re.sub(r"(\\*)\$\{", r"\1\1\\${", value)


def under_schema(settings: dict[str, Any]) -> DictConfig:
    """Merge a run's plain settings into the schema, which has a default for any that they lack."""
    env = settings.get("env")
    if not isinstance(env, dict) or env.get("kind") not in list(ENV_SETTINGS):
        raise InputError(f"env.kind must be one of {', '.join(ENV_SETTINGS)}.")
    if written_by_fit(settings):
        settings = settings | {"features": {}}  # Their label is no option.
    config = OmegaConf.merge(Config(env=ENV_SETTINGS[env["kind"]]()), escaped(settings))
    assert isinstance(config, DictConfig)
    return config


def checked(raw: DictConfig) -> Config:
    """Convert a run's config to dataclasses, each of which checks its options."""
    if OmegaConf.get_type(raw) is not Config:
        raise InputError(
            "The file that --config-name names is neither a run's config.yaml nor built on ours. "
            "Begin it with `defaults: [config, _self_]`, and pass its folder as --config-dir."
        )
    if not is_dataclass(OmegaConf.get_type(raw, "env")):
        raise InputError(
            "The env preset has no schema. Begin it with `# @package _global_` and "
            "`defaults: [/schema/gym@env, _self_]`, as the presets under conf/env do."
        )
    return as_dataclass(raw)


def as_dataclass(raw: DictConfig, prefix: str = "") -> Any:
    """Work like OmegaConf.to_object, but keep the text ??? and refuse keys added by +KEY=VALUE."""
    schema: Any = OmegaConf.get_type(raw)
    values: Any = OmegaConf.to_container(raw, resolve=True, throw_on_missing=True)
    names = {each.name for each in fields(schema)}
    for name, value in values.items():
        if name not in names:
            raise InputError(f"There is no option {prefix}{name}. Add --help to list them.")
        if isinstance(value, dict) and is_dataclass(OmegaConf.get_type(raw, name)):
            values[name] = as_dataclass(raw[name], f"{prefix}{name}.")
    return schema(**values)
