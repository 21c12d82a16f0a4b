"""Building each kind of feature map for a problem."""

import copy
from typing import Any

import torch

from torchlbc.building import embeddings
from torchlbc.building.problem import Problem
from torchlbc.building.registry import kind_of, learned_kinds
from torchlbc.errors import InputError, short
from torchlbc.features.base import FeatureMap
from torchlbc.features.embeddings.action_linear import ActionLinear, Concatenation, Product
from torchlbc.features.embeddings.bilinear import Bilinear
from torchlbc.features.module import ModuleFeatures
from torchlbc.features.quadratic import Quadratic
from torchlbc.features.smooth.layout import smooth_states
from torchlbc.features.smooth.parabolas import Parabolas
from torchlbc.features.tables.commands import table_for
from torchlbc.features.tables.lookup import Lookup, dense_one_hot
from torchlbc.settings import FeatureSettings, has_nets
from torchlbc.spaces.actions import (
    Combinations,
    ConstrainedEntries,
    OfferedActions,
    Slates,
    action_set,
)
from torchlbc.spaces.structure import gives_text, same_layout

#: The fixed kinds that can score an action which is chosen part by part.
FOR_COMBINATIONS = ("additive", "action_embedding", "module")
# These kinds all give a slate the sum of its items' embeddings.
_FOR_SLATES = ("additive", "action_embedding", "encoder", "sentence")
# A table has to try every action in every state, so it takes at most this many.
_MAX_TABLE_ACTIONS = 10**6


class _RecordingSettings:
    """Wraps the `features.*` options and records which of them are read."""

    def __init__(self, settings: FeatureSettings) -> None:
        self.settings = settings
        self.read = {"kind"}

    def __getattr__(self, name: str) -> Any:
        self.read.add(name)
        return getattr(self.settings, name)


def features_for(
    problem: Problem,
    given: Any,
    kind: str,
    settings: FeatureSettings,
    device: torch.device,
    dual: bool | None,
) -> tuple[FeatureMap, set[str]]:
    """Return the `given` ready-made map or build one, with the keys of the options it has read.

    `dual` says whether embeddings are for `agent.memory=dual`. With None, their width decides.
    """
    if isinstance(given, FeatureMap):
        return fitted_to(problem, given).to(device), set()
    if settings.file is not None and problem.offers_actions:
        raise InputError(
            "features.file lists actions that are known in advance, but these are offered at each "
            "step. Leave it out."
        )
    recording: Any = _RecordingSettings(settings)
    if kind in learned_kinds():
        features = learned_kinds()[kind](problem, recording)
    else:
        features = _fixed_features(problem, kind, recording, device, dual)
    if settings.file is not None and "file" not in recording.read:
        raise InputError(
            f"features={kind} does not read features.file. Leave the file out, or use "
            "features=action_embedding."
        )
    if settings.columns is not None and "columns" not in recording.read:
        raise InputError(
            "features.columns names the columns of a table, and features.file gives none. Leave "
            "it out; for the columns of env.file, set env.columns."
        )
    read = {f"features.{name}" for name in recording.read}
    return fitted_to(problem, features).to(device), read


def fitted_to(problem: Problem, features: FeatureMap) -> FeatureMap:
    """Check that a feature map suits a problem, and adapt it if the actions come as lists."""
    wanted = problem.actions
    observations = features.observation_space
    actions = features.actions
    if not (actions.fits(wanted.space) and same_layout(observations, problem.observations)):
        raise InputError(
            f"The feature map was built for {observations} and {actions.space}, not "
            f"{problem.observations} and {wanted.space}. Build it for these."
        )
    if isinstance(wanted, ConstrainedEntries) and not isinstance(actions, ConstrainedEntries):
        raise InputError(
            "The feature map was built for actions with no constraints. Use features=auto."
        )
    if not problem.offers_actions or isinstance(actions, OfferedActions):
        return features
    if actions.count or kind_of(features) in learned_kinds():
        raise InputError(
            f"{type(features).__name__} was built for all of {wanted.space}, and cannot score "
            "lists from it. Use features=auto, or a module of your own."
        )
    if isinstance(features, ActionLinear) and type(features) in (Product, Bilinear, Concatenation):
        parts = (features.states, features.action_module)
        return type(features)(observations, wanted.declared, *parts)
    features = copy.deepcopy(features)  # Another agent may be using the original.
    features.actions = action_set(wanted.declared).to(features.device)
    return features


def _fixed_features(
    problem: Problem, kind: str, settings: FeatureSettings, device: torch.device, dual: bool | None
) -> FeatureMap:
    observations, actions = problem.spaces
    if problem.offers_actions:
        _require_usable_with_offers(problem, kind)
    if isinstance(problem.actions, Slates) and kind in _FOR_SLATES:
        return embeddings.for_slates(problem, settings, device)
    if isinstance(problem.actions, Combinations) and kind not in FOR_COMBINATIONS:
        raise InputError(
            f"features={kind} needs actions that can be listed or that are continuous, but "
            f"these are {short(problem.actions.space)}, taken part by part. Use features=auto."
        )
    match kind:
        case "tabular" | "dense_one_hot" if problem.actions.count > _MAX_TABLE_ACTIONS:
            raise InputError(
                f"A table tries each action in each state, so it takes at most "
                f"{_MAX_TABLE_ACTIONS:,}, and {actions} has {problem.actions.count:,}. Give "
                "embeddings of the actions in features.file, or use features=additive or a module."
            )
        case "tabular":
            table = table_for(observations, actions)
            table.resolution = problem.probe.resolution
            return table
        case "dense_one_hot":
            return dense_one_hot(observations, actions, settings.condition)
        case "table" if problem.feature_table is None:
            raise InputError(
                "features=table needs an environment with an array feature_table (S, A, d), "
                "and no wrapper outside it that changes observations or actions. Give the "
                "outermost wrapper such a table, or use features=auto."
            )
        case "table":
            return Lookup(observations, actions, problem.feature_table)
        case "quadratic":
            return Quadratic(observations, problem.actions.space)
        case "grid" | "rbf" | "fourier" | "random_fourier" | "polynomial":
            starts = problem.probe.starts
            states = smooth_states(observations, starts, kind, settings, problem.horizon)
            parabolas = None if problem.actions.listable else Parabolas(actions)
            return Product(observations, actions, states, parabolas)
        case "parabola":
            return Product(observations, actions, actions=Parabolas(actions))
        case "additive":
            return embeddings.additive(problem, None)
        case "linear" if problem.offers_actions:  # An offered vector is its own embedding.
            return Concatenation(observations, actions)
        case "linear":
            return embeddings.concatenation(problem, settings, device)
        case "module" if isinstance(settings.module, dict | None):
            raise InputError(
                "features=module needs your module: features.module._target_=package.Class."
            )
        case "module" if isinstance(settings.module, FeatureMap):
            return settings.module
        case "module":
            return ModuleFeatures(observations, actions, settings.module, device)
        case "encoder" if not has_nets(settings):
            raise InputError(
                "features=encoder needs a net: features.encoder._target_=package.Class for "
                "observations, or features.action_encoder._target_=package.Class for actions."
            )
        case "action_embedding" | "encoder" | "sentence" if problem.offers_actions:
            return embeddings.for_offers(problem, kind, settings, dual)
        case "sentence" if not (gives_text(observations) or embeddings.lists_sentences(settings)):
            raise InputError(
                f"features=sentence has no text to embed: the observations are {observations} "
                "and features.file is not a .txt file. Wrap the environment to give strings, or "
                "list the actions, one on each line, in features.file=items.txt."
            )
    return embeddings.product(problem, kind, settings, device, dual)


def _require_usable_with_offers(problem: Problem, kind: str) -> None:
    if problem.offers_texts:
        usable = kind in ("tabular", "module", "encoder", "sentence")
    else:
        usable = kind not in ("tabular", "dense_one_hot", "table")
    if not usable:
        usual = "tabular" if problem.offers_texts else "action_embedding"
        raise InputError(
            f"features={kind} cannot be used with lists of actions from "
            f"{problem.actions.space}. Use features={usual}, sentence, encoder or module."
        )
