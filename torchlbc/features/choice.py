"""Choosing and building a feature map for an environment."""

from typing import Any

import gymnasium as gym

from torchlbc.errors import InputError
from torchlbc.features.action_linear import Concatenation, Product
from torchlbc.features.base import FeatureMap
from torchlbc.features.lookup import Lookup, dense_one_hot
from torchlbc.features.module import ModuleFeatures
from torchlbc.features.quadratic import Quadratic
from torchlbc.features.tabular import Tabular
from torchlbc.files import read_embeddings, written_precision
from torchlbc.settings import FeatureSettings
from torchlbc.spaces import is_continuous


def as_feature_map(features: Any, observations: gym.Space, actions: gym.Space) -> FeatureMap:
    """One of our maps as it is, and a user's module wrapped."""
    if not isinstance(features, FeatureMap):
        return ModuleFeatures(observations, actions, features)
    if features.actions.space != actions or features.observation_space.shape != observations.shape:
        raise InputError(
            f"The feature map was built for {features.observation_space} and "
            f"{features.actions.space}, not {observations} and {actions}. Build it for these."
        )
    return features


def feature_map_for(env: gym.Env, features: Any, dense: bool = False) -> FeatureMap:
    """The map for `make_agent`'s `features`. With `dense`, "auto" writes one-hot features out."""
    if features is None or isinstance(features, str | dict):
        features = _build(env, FeatureSettings.from_choice(features or "auto"), dense)
    return as_feature_map(features, env.observation_space, env.action_space)


def _build(env: gym.Env, settings: FeatureSettings, dense: bool) -> Any:
    kind = _fitting_kind(env, settings, dense) if settings.kind == "auto" else settings.kind
    both = (env.observation_space, env.action_space)
    match kind:
        case "tabular":
            return Tabular(*both)
        case "dense_one_hot":
            return dense_one_hot(*both, settings.condition)
        case "table":
            if not hasattr(env.unwrapped, "feature_table"):
                raise InputError(
                    "features=table needs an environment with an array feature_table (S, A, d). "
                    "Add one, or use features=auto."
                )
            return Lookup(*both, env.unwrapped.feature_table)
        case "quadratic":
            return Quadratic(*both)
        case "linear" | "action_embedding":
            return _embedded(env, settings, kind)
        case "module":
            if not callable(settings.module):
                raise InputError(
                    "features=module needs your module: features.module._target_=package.Class."
                )
            return settings.module
        case "encoder" | "sentence":
            from torchlbc.features.pretrained import pretrained_features

            return pretrained_features(env, settings)
    raise InputError(f"The environment asks for features {kind!r}, which is not a kind of ours.")


def _fitting_kind(env: gym.Env, settings: FeatureSettings, dense: bool) -> str:
    if callable(settings.module):
        return "module"
    if callable(settings.encoder) or callable(settings.action_encoder):
        return "encoder"
    kind = env.unwrapped.metadata.get("features")
    if kind is None and settings.file is not None:
        return "action_embedding"
    if kind is None and not is_continuous(env.observation_space):
        kind = "tabular"
    if kind is None:
        kind = "linear"
    return "dense_one_hot" if kind == "tabular" and (dense or settings.condition > 1) else kind


def _embedded(env: gym.Env, settings: FeatureSettings, kind: str) -> FeatureMap:
    own = getattr(env.unwrapped, "item_embeddings", None)
    items = own if settings.file is None else read_embeddings(settings.file)
    if items is None and kind == "action_embedding":
        raise InputError(
            "features=action_embedding needs the embeddings: give features.file=PATH, with one row "
            "for each action."
        )
    build = Product if kind == "action_embedding" else Concatenation
    features = build(env.observation_space, env.action_space, actions=items)
    if items is not None:
        features.precision = max(features.precision, written_precision(items))
    return features
