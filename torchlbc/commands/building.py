"""Environments and agents from a config."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from torchlbc.agents.agent import Agent
from torchlbc.building.assembly import new_agent
from torchlbc.building.features import pictures_in
from torchlbc.commands.arguments import key_of
from torchlbc.commands.composing import CONF
from torchlbc.commands.config import Config
from torchlbc.envs import (
    LQR,
    Atari,
    Catalog,
    DeepSea,
    Feed,
    LatentStates,
    LinearSystem,
    MiniGrid,
    TextWorld,
    conventions,
)
from torchlbc.envs.vector import one_copy
from torchlbc.errors import InputError
from torchlbc.features import embed_file
from torchlbc.files import lists_text
from torchlbc.settings import options
from torchlbc.spaces.layout import leaves
from torchlbc.training.folder import flattened, read_settings
from torchlbc.training.global_state import private_generators

_OWN_ENVS: dict[str, type[gym.Env]] = {
    "deep_sea": DeepSea,
    "latent": LatentStates,
    "lqr": LQR,
    "linear_system": LinearSystem,
    "catalog": Catalog,
    "minigrid": MiniGrid,
    "atari": Atari,
    "textworld": TextWorld,
    "feed": Feed,
}


def build_env(config: Config, render: bool = False) -> gym.Env:
    arguments = dataclasses.asdict(config.env)
    kind, _ = arguments.pop("kind"), arguments.pop("name")
    if kind == "gym":
        rendering = {"render_mode": "rgb_array"} if render else {}
        return _make(arguments["id"], arguments["kwargs"] | rendering)
    if kind not in _OWN_ENVS:
        raise InputError(f"There is no env.kind={kind}. Choose an environment with env=NAME.")
    if kind == "catalog" and lists_text(arguments["file"]):
        features = config.features
        arguments["embeddings"] = embed_file(
            arguments.pop("file"), features.model, features.projection, device=config.device
        )
    elif kind == "catalog":
        found = pictures_in(arguments["file"], config.features, config.device)
        if found is not None:
            arguments |= {"embeddings": found, "file": None}
    if kind in ("lqr", "atari", "feed") and config.horizon is not None:
        arguments["horizon"] = config.horizon  # A terminal cost falls due there.
    if render and _OWN_ENVS[kind].metadata["render_modes"]:
        arguments["render_mode"] = "rgb_array"
    return _OWN_ENVS[kind](**arguments)


@contextmanager
def training_env(config: Config) -> Iterator[gym.Env | VectorEnv]:
    """One environment, or the copies that `vector.*` asks for."""
    vector = config.vector
    if vector.copies == 1:
        with closing(build_env(config)) as single:
            yield single
        return
    kind = AsyncVectorEnv if vector.mode == "async" else SyncVectorEnv
    mode = AutoresetMode[vector.autoreset.upper()]
    # Shared memory cannot hold every space, such as text.
    with closing(build_env(config)) as single:
        shared = all(leaf.shape is not None for leaf in leaves(single.observation_space))
    options: Any = {"shared_memory": shared} if kind is AsyncVectorEnv else {}
    env = kind([partial(build_env, config)] * vector.copies, autoreset_mode=mode, **options)
    try:
        yield env
    except BaseException:
        # A worker may be dead or in mid-step, and would never answer a polite request.
        for process in getattr(env, "processes", ()):
            process.kill()
        env.closed = kind is AsyncVectorEnv
        raise
    finally:
        env.close()


def feature_options(config: Config) -> dict[str, Any]:
    """The `features` argument of `make_agent`, with the modules that `_target_` names built."""
    return _with_modules(dataclasses.asdict(config.features), "features")


def user_parts(config: Config) -> dict[str, Any]:
    """The arguments of `make_agent` that may hold the user's code, with each `_target_` built."""
    learner, guide = config.learner, config.guide
    if isinstance(guide, dict) and "_target_" in guide:
        guide = _instantiate("guide", guide)
    elif guide is not None:
        named = guide if isinstance(guide, dict) else {"kind": guide}
        guide = _with_modules({"model": config.features.model} | named, "guide")
    if isinstance(learner, dict) and "_target_" in learner:
        learner = _instantiate("learner", learner)
    oracles = dataclasses.asdict(config.oracle)
    oracles = {name: _with_modules(each, f"oracle.{name}") for name, each in oracles.items()}
    return {"features": feature_options(config), "learner": learner, "guide": guide, **oracles}


def _with_modules(options: dict[str, Any], section: str) -> dict[str, Any]:
    for name, value in options.items():
        if isinstance(value, dict):
            options[name] = (
                _instantiate(f"{section}.{name}", value) if value.get("_target_") else None
            )
    return options


def build_agent(config: Config, env: gym.Env | VectorEnv, given: Iterable[str] = ()) -> Agent:
    """Warns of the options among those `given` that it does not read."""
    if config.guide is not None or getattr(config.env, "file", None):
        given = set(given) - {"features.model", "features.projection", "features.size"}
    with one_copy(env) as single:
        return new_agent(single, vars(config) | user_parts(config), vars(config.agent), given)


def given_options(config: Config, overrides: Sequence[str], presets: dict[str, str]) -> set[str]:
    """Those of the agent that were typed, or that something other than our presets has changed."""
    ours: set[str] = set()
    for group, name in (presets | {"env": config.env.name}).items():
        if (file := CONF / group / f"{name}.yaml").is_file() and name != "auto":
            prefix = "" if group == "env" else f"{group.replace('/', '.')}."
            ours |= flattened(read_settings(file), prefix).keys()
    usual = {key: value for key, value, _ in options(Config(env=config.env))}
    typed = set(map(key_of, overrides))
    return {
        key
        for key, value, _ in options(config)
        if key.startswith(("agent.", "features.", "oracle.")) and value not in (None, "auto")
        if key in typed or (key not in ours and value != usual[key])
    }


def _make(name: str | None, arguments: dict[str, Any]) -> gym.Env:
    if not name:
        raise InputError("env=gym needs an id, such as env.id=CartPole-v1 or env.id=module:Id-v0.")
    return conventions.make(name, **arguments)


def _text_kept(value: Any) -> Any:
    """`instantiate` would resolve ${...} and ??? again, escaped or not, so they go as bytes."""
    if isinstance(value, dict):
        return {key: _text_kept(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_text_kept(each) for each in value]
    if isinstance(value, str) and ("${" in value or value == "???"):
        return {"_target_": "builtins.str", "_args_": [value.encode(), "utf-8"]}
    return value


def _instantiate(name: str, target: dict[str, Any]) -> Any:
    try:
        # A module may draw random weights, and a run must depend on its config alone.
        with private_generators():
            return instantiate(_text_kept(target), _convert_="all")
    except InstantiationException as error:
        cause = " ".join(str(error.__cause__ or error).split())
        raise InputError(
            f"Cannot build {name} from {target['_target_']}: {cause} Check its import "
            "path and arguments."
        ) from error
