"""The config.yaml of a run that `fit` begins, worked out from its agent and its environment.

The settings follow the command line's schema. `env.kind` is present only if the `env` section is
enough to build the same environment again. The features come from the checkpoint, so the settings
hold only a label for them, by which a report tells runs apart.
"""

import inspect
import json
from contextlib import suppress
from dataclasses import fields
from os import PathLike
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AsyncVectorEnv, VectorEnv
from gymnasium.wrappers import OrderEnforcing, TimeLimit
from torch import Tensor

from torchlbc import envs
from torchlbc.agents.agent import Agent
from torchlbc.building.registry import kind_of, learned_kinds
from torchlbc.features.base import FeatureMap
from torchlbc.features.description import ForeignPartError, describe
from torchlbc.support.hashing import hash32
from torchlbc.training.config import ENV_SETTINGS

#: The largest array, such as a system's matrix, that is written into config.yaml.
_MAX_ARRAY_ENTRIES = 10_000
#: What `_as_data` gives in place of a value that config.yaml cannot hold.
_OPAQUE = "<object>"
#: The keys that `gymnasium.make` and `make_vec` put in a spec, and that do not change the task.
_NOT_OF_THE_TASK = ("render_mode", "num_envs", "vectorization_mode", "vector_kwargs")


def settings_of(agent: Agent, env: gym.Env | VectorEnv) -> dict[str, Any]:
    """Return the settings of a run of this agent in this environment. They have no budget."""
    recipe = agent.recipe.as_data()
    defaults = agent.learner.Constants
    constants = vars(agent.learner.constants)
    changed = {name: x for name, x in constants.items() if x != getattr(defaults, name, None)}
    guide = agent.recipe.guide
    settings = {
        "episodes": None,
        "horizon": agent.horizon,
        "seed": agent.recipe.seed,
        "device": str(agent.features.device),
        "learner": {"kind": agent.learner.name, **changed},
        "guide": _label(guide) if isinstance(guide, FeatureMap) else guide,
        "env": _registered_env(env) if env.spec else _built_in_env(env, agent.horizon),
        "agent": recipe["agent"],
        "features": {"name": _label(agent.features)},
        "oracle": {"argmax": recipe["argmax"], "regression": recipe["regression"]},
        "run": {"threads": agent.threads},
    }
    if (controller := agent.recipe.controller) is not None:
        settings["controller"] = _name_of(controller)
    if (limit := agent.recipe.limit) is not None:
        settings["limit"] = limit.key or _name_of(limit.function)
    if isinstance(env, VectorEnv):
        mode = "async" if isinstance(env, AsyncVectorEnv) else "sync"
        settings["vector"] = {"copies": env.num_envs, "mode": mode}
    return _as_data(settings)


def _registered_env(env: Any) -> dict[str, Any]:
    """Return the `env` section for an environment that came from Gymnasium's registry."""
    spec = env.spec
    registered = gym.registry.get(spec.id, spec)
    kwargs = {
        name: value
        for name, value in spec.kwargs.items()
        if name not in _NOT_OF_THE_TASK
        if name not in registered.kwargs or repr(value) != repr(registered.kwargs[name])
    }
    if spec.max_episode_steps != registered.max_episode_steps:
        kwargs["max_episode_steps"] = spec.max_episode_steps or -1  # To Gymnasium, -1 is no limit.
    section = {"name": spec.id, "kwargs": kwargs}
    entry_point = registered.entry_point
    module = getattr(entry_point, "__module__", str(entry_point)).partition(":")[0]
    is_importable = spec.id in gym.registry and module != "__main__"
    survives_yaml = repr(_as_data(kwargs)) == repr(kwargs)
    if not (is_importable and survives_yaml and _is_as_made(env, spec)):
        return section
    # Given module:Id, another process first imports the module that is likely to register the id.
    env_id = spec.id if module.startswith("gymnasium.") else f"{module}:{spec.id}"
    return section | {"kind": "gym", "id": env_id}


def _is_as_made(env: Any, spec: EnvSpec) -> bool:
    """Return whether an environment has only the wrappers that `make` or `make_vec` gives it."""
    if isinstance(env, VectorEnv):
        return env is env.unwrapped and not spec.additional_wrappers
    if isinstance(env, TimeLimit):
        env = env.env
    return isinstance(env, OrderEnforcing)


def _built_in_env(env: Any, horizon: int) -> dict[str, Any]:
    """Return the `env` section for one of our environments. Any other gets only its name."""
    kinds = {getattr(envs, each.class_name(), None): kind for kind, each in ENV_SETTINGS.items()}
    kind = kinds.get(type(env))
    if kind is None:
        return {"name": type(env.unwrapped).__name__}
    args, kwargs = env.constructor_call
    call = inspect.signature(env.__init__).bind(*args, **kwargs)
    call.apply_defaults()
    given = _as_data(call.arguments)
    if given.get("horizon") == horizon:
        given["horizon"] = None
    options = {field.name for field in fields(ENV_SETTINGS[kind])}
    section = {name: value for name, value in given.items() if name in options}
    # Where `horizon` is no option, it only suggests the agent's horizon.
    left_out = given.keys() - options - {"horizon", "render_mode"}
    if _OPAQUE in repr(section) or any(given[name] is not None for name in left_out):
        return {"name": kind, **section}
    return {"name": kind, "kind": kind, **section}


def _name_of(code: Any) -> str:
    return getattr(code, "__name__", type(code).__name__)


def _label(features: FeatureMap) -> str:
    """Return a name that differs between unlike features, but not between seeds."""
    parts = [type(each).__name__ for each in features.children() if each is not features.actions]
    if kind_of(features) not in ("tabular", *learned_kinds()):  # Their dimension may still grow.
        parts.append(f"d={features.dim}")
    with suppress(ForeignPartError):
        # Tensors are left out, since they may be drawn from the seed.
        arguments = json.dumps(describe(features), default=lambda tensor: None)
        parts.append(f"{hash32(arguments):08x}")
    return f"{type(features).__name__}({', '.join(parts)})"


def _as_data(value: Any) -> Any:
    """Return a copy made of dicts, lists, text and numbers, with `_OPAQUE` for anything else."""
    if isinstance(value, dict):
        return {str(key): _as_data(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_as_data(each) for each in value]
    if isinstance(value, np.ndarray | np.generic | Tensor):
        return _as_data(value.tolist()) if np.prod(value.shape) <= _MAX_ARRAY_ENTRIES else _OPAQUE
    if isinstance(value, PathLike):
        return str(value)
    return value if type(value) in (type(None), bool, int, float, str) else _OPAQUE
