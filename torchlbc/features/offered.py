"""Choosing a feature map for actions that are offered as a list at each step."""

import gymnasium as gym
from gymnasium import spaces
from torch import nn

from torchlbc.envs.conventions import reset
from torchlbc.errors import InputError
from torchlbc.features.base import FeatureMap
from torchlbc.features.embeddings.action_linear import Concatenation, Matching, Product
from torchlbc.features.pretrained.choice import frozen
from torchlbc.features.pretrained.passages import Passages
from torchlbc.features.tables.commands import CommandTable
from torchlbc.settings import FeatureSettings
from torchlbc.spaces.layout import gives_text, is_continuous, leaves
from torchlbc.spaces.offers import CANDIDATES, Offered

# The numbers kept of a sentence: where text meets text, and as one side of a product.
_MATCHED_WIDTH, _MULTIPLIED_WIDTH = 128, 32


def declared_actions(env: gym.Env) -> spaces.Space:
    """The action space, marked if its actions come as lists. A Box takes one reset to tell."""
    space, offers = env.action_space, env.metadata.get(CANDIDATES)
    if isinstance(space, spaces.Box) and offers is None:
        try:
            offers = reset(env, 0)[1].get(CANDIDATES) is not None
        except (InputError, NotImplementedError):  # It may only describe the spaces.
            offers = False
    marked = isinstance(space, spaces.Text) or (isinstance(space, spaces.Box) and offers)
    return Offered(space) if marked else space


def offered_features(
    observations: spaces.Space, actions: Offered, settings: FeatureSettings
) -> FeatureMap | None:
    """None for a kind that is built as it is for any other actions."""
    text, kind = isinstance(actions.space, spaces.Text), settings.kind
    if settings.file is not None:
        raise InputError(
            "features.file lists actions that are known in advance, but these are offered at each "
            "step. Leave it out."
        )
    if kind == "module" or (kind == "auto" and callable(settings.module)):
        return None
    nets = [settings.encoder, settings.action_encoder]
    if kind in ("auto", "encoder", "sentence") and any(map(callable, nets)):
        states: nn.Module | None
        items: nn.Module | None
        states, items = (
            frozen(net, settings.projection) if callable(net) else None for net in nets
        )
        if text and items is None:
            items = Passages(settings.model, settings.projection or _MULTIPLIED_WIDTH)
        if states is None and all(map(gives_text, leaves(observations))):
            states = _with_constant(
                Passages(settings.model, settings.projection or _MULTIPLIED_WIDTH)
            )
        return Product(observations, actions, states, items)
    if kind == "sentence":
        return _sentence_features(observations, actions, settings)
    if text and kind == "auto" and is_continuous(observations):
        raise InputError(
            "Text actions get a table, which learns nothing if the observations are continuous "
            "and never recur. Use features=sentence, or features=tabular if they do recur."
        )
    if text and kind in ("auto", "tabular"):
        return CommandTable(observations, actions)
    if not text and kind in ("auto", "action_embedding", "linear"):
        return (Concatenation if kind == "linear" else Product)(observations, actions)
    if text or kind in ("tabular", "dense_one_hot", "table", "adaptive"):
        usable = "tabular" if text else "action_embedding, linear"
        raise InputError(
            f"features={kind} cannot be used with lists of actions from {actions.space}. Use "
            f"features={usable}, sentence, encoder or module."
        )
    return None


def _sentence_features(
    observations: spaces.Space, actions: Offered, settings: FeatureSettings
) -> FeatureMap:
    kinds = set(map(gives_text, leaves(observations)))
    reads, writes = True in kinds, isinstance(actions.space, spaces.Text)
    if len(kinds) > 1 or not (reads or writes):
        raise InputError(
            "features=sentence needs observations that are all text, or text actions and "
            f"observations without any, not {observations} and {actions.space}. Wrap the "
            "environment to give those, or use a module of your own."
        )
    if reads and writes:
        both = Passages(settings.model, settings.projection or _MATCHED_WIDTH)
        return Matching(observations, actions, both, both)
    one = Passages(settings.model, settings.projection or _MULTIPLIED_WIDTH)
    if writes:
        return Product(observations, actions, None, one)
    return Product(observations, actions, _with_constant(one))


def _with_constant(net: nn.Module) -> nn.Module:
    return nn.Sequential(net, nn.ConstantPad1d((0, 1), 1.0))
