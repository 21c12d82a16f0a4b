"""Choosing and building a feature map for an environment."""

import copy
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from torchlbc.envs.labels import labelled_array
from torchlbc.errors import InputError
from torchlbc.features.base import FeatureMap
from torchlbc.features.embeddings.action_linear import Concatenation, Product
from torchlbc.features.module import ModuleFeatures
from torchlbc.features.offered import declared_actions, offered_features
from torchlbc.features.pretrained.choice import lists_sentences, pretrained_features
from torchlbc.features.quadratic import Quadratic
from torchlbc.features.smooth.layout import first_observations, reset_entries, smooth_features
from torchlbc.features.smooth.maps import is_smooth
from torchlbc.features.smooth.parabolas import Parabolas
from torchlbc.features.tables.lookup import Lookup, dense_one_hot
from torchlbc.features.tables.tabular import Tabular
from torchlbc.files import read_embeddings, written_precision
from torchlbc.learners.kernel.afterstates import MOST_ACTIONS, Afterstates
from torchlbc.settings import FeatureSettings
from torchlbc.spaces.actions import ActionSet
from torchlbc.spaces.layout import entry_bounds, is_continuous, same_layout
from torchlbc.spaces.offers import Offered, action_set
from torchlbc.support.machine import require_memory

_FEWEST_BOARD_ENTRIES = 9
_MOST_SMOOTH_ENTRIES = 512
_GRID_OPTIONS = ("low", "high", "angles", "centres", "width", "order", "count", "length_scale")
_KINDS_WITH_A_FILE = ("action_embedding", "linear", "encoder", "sentence")


def as_feature_map(
    features: Any, observations: gym.Space, actions: gym.Space, device: torch.device | None = None
) -> FeatureMap:
    """One of our maps as it is, and a user's module wrapped."""
    if not isinstance(features, FeatureMap):
        return ModuleFeatures(observations, actions, features, device)
    wanted = action_set(actions)
    if not (
        features.actions.fits(wanted.space)
        and same_layout(features.observation_space, observations)
    ):
        raise InputError(
            f"The feature map was built for {features.observation_space} and "
            f"{features.actions.space}, not {observations} and {wanted.space}. Build it for these."
        )
    if wanted.offered and not features.actions.offered:
        if features.actions.finite or isinstance(features, Afterstates):
            raise InputError(
                f"{type(features).__name__} was built for all of {wanted.space}, and cannot score "
                "lists from it. Use features=auto, or a module of your own."
            )
        if type(features) is Product or type(features) is Concatenation:
            parts = (features.states, features.action_module)
            features = type(features)(features.observation_space, actions, *parts)
        else:
            features = copy.deepcopy(features)  # Another agent may be using it as it is.
            features.actions = wanted.to(features.device)
    return features if device is None else features.to(device)


def feature_map_for(
    env: gym.Env,
    features: Any,
    dense: bool = False,
    device: torch.device | None = None,
    adaptive: bool = False,
) -> FeatureMap:
    """The map for `make_agent`'s `features`.

    With `dense`, "auto" writes one-hot features out. Only with `adaptive` may it adapt.
    """
    observations, actions = env.observation_space, declared_actions(env)
    offered = isinstance(actions, Offered)
    if features is None or isinstance(features, str | dict):
        settings, features = FeatureSettings.from_choice(features or "auto"), None
        if isinstance(actions, Offered):
            features = offered_features(observations, actions, settings)
        if features is None:
            features = _build(env, settings, dense, adaptive)
    features = as_feature_map(features, observations, actions, device)
    known = features.complete or is_smooth(features) or isinstance(features, Tabular | Afterstates)
    if is_continuous(observations) and not (known or offered):
        features.examples = first_observations(env)
    return features


def _build(env: gym.Env, settings: FeatureSettings, dense: bool, adaptive: bool) -> Any:
    kind = _fitting_kind(env, settings, dense) if settings.kind == "auto" else settings.kind
    if kind == "grid" and settings.kind == "auto" and adaptive and _can_adapt(env, settings):
        kind = "adaptive"
    if settings.file is not None and kind not in _KINDS_WITH_A_FILE:
        raise InputError(
            f"features={kind} does not read features.file. Leave the file out, or use "
            "features=action_embedding."
        )
    if settings.columns is not None and (settings.file is None or lists_sentences(settings)):
        raise InputError(
            "features.columns names the columns of a table, and features.file gives none. Leave "
            "it out; for the columns of env.file, set env.columns."
        )
    both = (env.observation_space, env.action_space)
    match kind:
        case "tabular":
            return Tabular(*both)
        case "dense_one_hot":
            return dense_one_hot(*both, settings.condition)
        case "table":
            if (table := labelled_array(env, "feature_table", by_observation=True)) is None:
                raise InputError(
                    "features=table needs an environment with an array feature_table (S, A, d), "
                    "and no wrapper outside it that changes observations or actions. Give the "
                    "outermost wrapper such a table, or use features=auto."
                )
            return Lookup(*both, table)
        case "quadratic":
            return Quadratic(*both)
        case "adaptive":
            if described := _grid_options(settings):
                raise InputError(
                    f"features=adaptive follows the data, and takes no features.{described[0]}. "
                    "Leave that out, or use features=grid."
                )
            return Afterstates(*both)
        case "grid":
            return smooth_features(env, replace(settings, kind="auto"))
        case "rbf" | "fourier" | "random_fourier" | "polynomial":
            return smooth_features(env, replace(settings, kind=kind))
        case "one_hot_parabolas":
            return Product(*both, actions=Parabolas(env.action_space))
        case "linear" | "action_embedding":
            return _embedded(env, settings, kind)
        case "module":
            if not callable(settings.module):
                raise InputError(
                    "features=module needs your module: features.module._target_=package.Class."
                )
            return settings.module
        case "encoder" | "sentence":
            return pretrained_features(env, settings)
    raise InputError(f"The environment asks for features {kind!r}, which is not a kind of ours.")


def _grid_options(settings: FeatureSettings) -> list[str]:
    """The given options that lay features out in advance."""
    return [
        name
        for name in _GRID_OPTIONS
        if (value := getattr(settings, name)) is not None
        and ((usual := getattr(FeatureSettings, name)) is None or value != usual)
    ]


def _can_adapt(env: gym.Env, settings: FeatureSettings) -> bool:
    few = ActionSet(env.action_space).count <= MOST_ACTIONS
    return few and is_continuous(env.observation_space) and not _grid_options(settings)


def _fitting_kind(env: gym.Env, settings: FeatureSettings, dense: bool) -> str:
    if callable(settings.module):
        return "module"
    if callable(settings.encoder) or callable(settings.action_encoder):
        return "encoder"
    kind = _declared_kind(env)
    if settings.file is not None and kind != "linear":
        return "sentence" if lists_sentences(settings) else "action_embedding"
    if kind is None:
        kind = _kind_for_spaces(env, dense)
    return "dense_one_hot" if kind == "tabular" and (dense or settings.condition > 1) else kind


def _declared_kind(env: gym.Env) -> str | None:
    """The kind in the environment's metadata, unless its wrappers have left it unfit."""
    kind = env.metadata.get("features")
    if env is env.unwrapped:
        return kind
    observations, finite = env.observation_space, ActionSet(env.action_space).finite
    vector = isinstance(observations, gym.spaces.Box) and is_continuous(observations)
    match kind:
        case "table":
            fits = labelled_array(env, "feature_table", by_observation=True) is not None
        case "action_embedding":
            fits = (
                labelled_array(env, "item_embeddings") is not None
                and observations.shape is not None
            )
        case "linear":
            fits = vector or observations == env.unwrapped.observation_space
        case "quadratic":
            fits = vector and not finite
        case _:
            fits = finite or env.action_space == env.unwrapped.action_space
    return kind if fits else None


def _kind_for_spaces(env: gym.Env, dense: bool) -> str:
    observations, finite = env.observation_space, ActionSet(env.action_space).finite
    if not is_continuous(observations):
        if finite:
            return "tabular"
        if isinstance(observations, gym.spaces.Discrete):
            return "one_hot_parabolas"
    elif finite and not dense and _is_board(env):
        return "tabular"
    if len(entry_bounds(observations)[0]) > _MOST_SMOOTH_ENTRIES:
        raise InputError(
            f"Observations from {observations} have too many entries for smooth features to tell "
            "them apart. Embed them with features=encoder or a module of your own, or ask for "
            "features=random_fourier."
        )
    return "grid"


def _is_board(env: gym.Env) -> bool:
    """Whether a large Box holds whole numbers at reset, as a one-hot grid does."""
    space = env.observation_space
    if not isinstance(space, gym.spaces.Box) or space.low.size < _FEWEST_BOARD_ENTRIES:
        return False
    samples = reset_entries(env)
    # A physical system that starts at rest is all zeros, and leaves the whole numbers at once.
    return not samples.frac().any() and bool(samples.any() or len(space.shape) > 1)


def _embedded(env: gym.Env, settings: FeatureSettings, kind: str) -> FeatureMap:
    own = labelled_array(env, "item_embeddings")
    items = own if settings.file is None else read_embeddings(settings.file, settings.columns)
    if items is None and kind == "action_embedding":
        raise InputError(
            "features=action_embedding needs the embeddings: give features.file=PATH, with one row "
            "for each action."
        )
    build = Product if kind == "action_embedding" else Concatenation
    table = _with_constant(items) if settings.file is not None and build is Product else items
    features = build(env.observation_space, env.action_space, actions=table)
    if items is not None:
        features.precision = max(features.precision, written_precision(items))
    return features


def _with_constant(items: Any) -> np.ndarray:
    """Without a constant coordinate, a product cannot hold a value that all actions share."""
    require_memory(2 * items.size, f"Embeddings of shape {items.shape}", "Use fewer items.")
    table = np.ones((len(items), items.shape[1] + 1))
    table[:, :-1] = items
    return table
