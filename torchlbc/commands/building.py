"""Building the environment and the agent that a config describes."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from torchlbc import envs
from torchlbc.agents.agent import Agent
from torchlbc.building.assembly import new_agent
from torchlbc.building.embeddings import pictures_in
from torchlbc.commands.arguments import key_of
from torchlbc.commands.composing import CONF
from torchlbc.envs import conventions
from torchlbc.envs.vector import one_copy
from torchlbc.errors import InputError
from torchlbc.features import embed_file
from torchlbc.files import lists_text
from torchlbc.settings import options
from torchlbc.spaces.structure import leaves
from torchlbc.support.signatures import accepts
from torchlbc.training.config import ENV_SETTINGS, Config
from torchlbc.training.folder import flattened, read_settings
from torchlbc.training.global_state import private_generators


def build_env(config: Config, render: bool = False) -> gym.Env:
    """Build one environment. With `render`, it gives RGB arrays if it can."""
    arguments = dataclasses.asdict(config.env)
    del arguments["name"]
    kind = arguments.pop("kind")
    rendering = {"render_mode": "rgb_array"} if render else {}
    if ENV_SETTINGS.get(kind) is not type(config.env):
        raise InputError(f"These presets have no env.kind={kind}. Choose a task with env=NAME.")
    if kind == "gym":
        if not arguments["id"]:
            raise InputError(
                "env=gym needs an id, such as env.id=CartPole-v1 or env.id=module:Id-v0."
            )
        return conventions.make(arguments["id"], **(arguments["kwargs"] | rendering))
    if kind == "catalog":
        arguments |= _embedded_items(config)
    if "horizon" in arguments and arguments["horizon"] is None:
        del arguments["horizon"]
        if config.horizon is not None:
            arguments["horizon"] = config.horizon
    env_class = getattr(envs, config.env.class_name())
    if env_class.metadata["render_modes"]:
        arguments |= rendering
    return env_class(**arguments)


def _embedded_items(config: Config) -> dict[str, Any]:
    """Return a catalogue's `embeddings`, if its file has sentences or pictures to embed."""
    file = config.env.file
    features = config.features
    if lists_text(file):
        texts = embed_file(file, features.model, features.projection, device=config.device)
        return {"embeddings": texts, "file": None}
    pictures = pictures_in(file, features, config.device)
    return {} if pictures is None else {"embeddings": pictures, "file": None}


@contextmanager
def training_env(config: Config) -> Iterator[gym.Env | VectorEnv]:
    """Open one environment, or the vector environment that `vector.*` asks for."""
    vector = config.vector
    with closing(build_env(config)) as single:
        if vector.copies == 1:
            yield single
            return
        # Shared memory cannot hold every space, such as text.
        shared = all(leaf.shape is not None for leaf in leaves(single.observation_space))
    kind = AsyncVectorEnv if vector.mode == "async" else SyncVectorEnv
    mode = AutoresetMode[vector.autoreset.upper()]
    arguments: Any = {"shared_memory": shared} if kind is AsyncVectorEnv else {}
    env = kind([partial(build_env, config)] * vector.copies, autoreset_mode=mode, **arguments)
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


def user_parts(config: Config) -> dict[str, Any]:
    """Return the arguments of `make_agent` that may be a user's code, with `_target_`s built."""
    guide = config.guide
    if isinstance(guide, dict) and "_target_" in guide:
        guide = _instantiate("guide", guide)
    elif guide is not None:
        named = guide if isinstance(guide, dict) else {"kind": guide}
        guide = _with_modules("guide", {"model": config.features.model} | named)
    learner = config.learner
    if "_target_" in learner:
        # The schema gives every learner this entry, which is no argument of a user's class.
        arguments = {key: x for key, x in learner.items() if (key, x) != ("kind", "auto")}
        learner = _instantiate("learner", arguments)
    limit = config.limit
    return {
        "learner": learner,
        "guide": guide,
        "controller": _callable("controller", config.controller),
        "limit": limit if isinstance(limit, str) else _callable("limit", limit),
        "argmax": _with_modules("oracle.argmax", vars(config.oracle.argmax)),
        "regression": _with_modules("oracle.regression", vars(config.oracle.regression)),
        "features": _with_modules("features", vars(config.features)),
    }


def _callable(name: str, given: Any) -> Any:
    """Return the function of the observation that a `_target_` names, or builds.

    A function that the other entries leave an argument for is that function itself. A class, or a
    function that they satisfy, is called to build it.
    """
    if given is None:
        return None
    if not (isinstance(given, dict) and given.get("_target_")):
        raise InputError(f"{name} is {given!r}. Name your code, as {name}._target_=my_module.name.")
    bound = _instantiate(name, given | {"_partial_": True})
    if given.get("_partial_") or not (isinstance(bound.func, type) or accepts(bound, 0)):
        return bound if bound.args or bound.keywords else bound.func
    return _instantiate(name, given)


def _with_modules(section: str, options: dict[str, Any]) -> dict[str, Any]:
    """Replace each mapping among the options by the module that its `_target_` names, or None."""
    built = dict(options)
    for name, value in options.items():
        if isinstance(value, dict):
            has_target = value.get("_target_")
            built[name] = _instantiate(f"{section}.{name}", value) if has_target else None
    return built


def build_agent(config: Config, env: gym.Env | VectorEnv, given: Iterable[str] = ()) -> Agent:
    """Build the agent, and warn about any of the `given` options that it does not read."""
    if config.guide is not None or getattr(config.env, "file", None):
        # The guide or the environment may be what reads these.
        given = set(given) - {"features.model", "features.projection", "features.size"}
    with one_copy(env) as single:
        arguments = vars(config) | user_parts(config) | {"budget": config.steps}
        agent = new_agent(single, arguments, vars(config.agent), given)
    agent.threads = config.run.threads
    return agent


def given_options(config: Config, overrides: Sequence[str], presets: dict[str, str]) -> set[str]:
    """Return the agent's options that the user has set, on the command line or in a preset."""
    preset_keys: set[str] = set()
    for group, name in (presets | {"env": config.env.name}).items():
        if (file := CONF / group / f"{name}.yaml").is_file() and name != "auto":
            prefix = "" if group == "env" else f"{group.replace('/', '.')}."
            preset_keys |= flattened(read_settings(file), prefix).keys()
    defaults = {key: value for key, value, _ in options(Config(env=config.env))}
    typed = set(map(key_of, overrides))
    return {
        key
        for key, value, _ in options(config)
        if key.startswith(("agent.", "features.", "oracle.")) and value not in (None, "auto")
        if key in typed or (key not in preset_keys and value != defaults[key])
    }


def _text_kept(value: Any) -> Any:
    """Pass ${...} and ??? as bytes, since `instantiate` would resolve them even if escaped."""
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
